"""Work on every training row, done where the table is: here, on a GPU or on the workers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from gpuvar.arrays import Array, move, move_all, namespace, require_current
from gpuvar.engines.pools import device_memory
from gpuvar.execution.protocol import RunSettings
from gpuvar.execution.threads import Threads, one_blas_thread
from gpuvar.trees.training import RemoteFeatures, TrainingSet

ROWS_IN_A_RUN, ROWS_IN_A_DEVICE_RUN = 1 << 16, 1 << 22
"""Fixed, so that no sum depends on the number of threads."""

Columns = Sequence[Array | None]
"""Each has a value for every training row."""


class RowStatistic(ABC):
    """Sums over rows, as a `Statistic` is a sum over trees."""

    @abstractmethod
    def of_rows(self, features: Array, *columns: Any) -> list[Array]:
        """Of a run of rows, in the array library of `features`."""


def sum_over_rows(
    training: TrainingSet, statistic: RowStatistic, columns: Columns, settings: RunSettings
) -> list[np.ndarray]:
    if isinstance(table := training.features, RemoteFeatures):
        return table.reduce(partial(_total, statistic, 1), columns, _added)
    return _total(statistic, settings.n_threads, table, *columns)


def values_at_rows(
    training: TrainingSet, function: Callable[..., Array], columns: Columns, settings: RunSettings
) -> Array:
    """`function(features, *columns)` of each run of rows, end to end, beside the response."""
    if not isinstance(table := training.features, RemoteFeatures):
        return _joined(function, settings.n_threads, table, *columns)
    found: Array = None
    for rows, values in table.map(partial(_joined, function, 1), columns):
        found = np.empty((training.n_rows, *values.shape[1:])) if found is None else found
        found[rows] = values
    return move(found, namespace(training.response))


def _total(statistic: RowStatistic, n_threads: int, *arrays: Any) -> list[np.ndarray]:
    with device_memory(namespace(arrays[0])), one_blas_thread():
        return move_all(reduce(_added, _by_run(statistic.of_rows, n_threads, *arrays)), np)


def _joined(function: Callable[..., Array], n_threads: int, *arrays: Any) -> Array:
    with device_memory(xp := namespace(arrays[0])):
        return xp.concatenate(list(_by_run(function, n_threads, *arrays)))


def _by_run(work: Callable[..., Any], n_threads: int, *arrays: Any) -> Iterator[Any]:
    require_current(features := arrays[0])
    step = ROWS_IN_A_RUN if namespace(features) is np else ROWS_IN_A_DEVICE_RUN

    def of_run(start: int) -> Any:
        return work(*(None if each is None else each[start : start + step] for each in arrays))

    starts = range(0, len(features), step)
    if namespace(features) is not np or min(n_threads, len(starts)) == 1:
        yield from map(of_run, starts)
        return
    with Threads(n_threads, np) as threads:
        yield from threads.map(of_run, starts)


def _added(first: list[Array], second: list[Array]) -> list[Array]:
    return [a + b for a, b in zip(first, second, strict=True)]
