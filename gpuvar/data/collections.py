"""Dask collections as input. Dask is imported only once one has been seen."""

from typing import Any

from gpuvar.data.series import is_from


def is_lazy(value: Any) -> bool:
    return hasattr(type(value), "__dask_graph__")


def is_partitioned(value: Any) -> bool:
    """Whether it is a Dask array, frame or series, as opposed to some other lazy value."""
    return is_lazy(value) and hasattr(type(value), "to_delayed") and value.ndim > 0


def computed_together(*values: Any) -> tuple[Any, ...]:
    """Lazy values are computed in one graph: a shuffle orders its rows afresh each time it runs."""
    lazy = {at: value for at, value in enumerate(values) if is_lazy(value)}
    if not lazy:
        return values
    import dask

    results = dict(zip(lazy, dask.compute(*lazy.values()), strict=True))
    return tuple(results.get(at, value) for at, value in enumerate(values))


def partitions_of(collection: Any, alone: bool = True) -> list[Any]:
    """Delayed runs of whole rows. Optimising one of several collections would rename its tasks,
    and the work that they share would then be done once for each."""
    if is_from(collection, "dask.array", "Array"):
        whole_rows = collection.rechunk(dict.fromkeys(range(1, collection.ndim), -1))
        return list(whole_rows.to_delayed(optimize_graph=alone).ravel())
    return list(collection.to_delayed(optimize_graph=alone))
