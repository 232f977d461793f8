"""Dask collections as input. Dask is imported only once one has been seen."""

from collections.abc import Callable, Iterator
from typing import Any

from gpuvar.arrays import Array, namespace
from gpuvar.data.series import is_from

BYTES_PER_BATCH = 1 << 27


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


def batches_of(X: Any, client: Any, encode: Callable[[Any, int], Array]) -> Iterator[Array]:
    """Encoded rows. From a cluster they come a few partitions at a time."""
    client = client or (_default_client() if is_partitioned(X) else None)
    if client is None or not is_partitioned(X) or X.ndim != 2:
        yield encode(X, 0)
        return
    waiting, batch, offset = client.compute(partitions_of(X))[::-1], [], 0
    while waiting:
        part = waiting.pop().result()
        if len(part) or not (waiting or offset):
            batch.append(encode(part, offset))
            offset += len(part)
        if batch and (not waiting or sum(each.nbytes for each in batch) >= BYTES_PER_BATCH):
            yield namespace(batch[0]).concatenate(batch)
            batch = []


def _default_client() -> Any:
    try:
        from distributed import default_client

        return default_client()
    except (ImportError, ValueError):
        return None
