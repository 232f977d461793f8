"""Work on every training row, done where the table is: here, on a GPU or on the workers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from types import ModuleType
from typing import Any, Protocol

import numpy as np

from gpuvar.arrays import Array, move, move_all, namespace, require_current
from gpuvar.engines.pools import device_memory
from gpuvar.engines.protocol import Engine
from gpuvar.execution.protocol import RunSettings
from gpuvar.execution.threads import Threads, one_blas_thread
from gpuvar.trees.training import RemoteFeatures, TrainingSet

ROWS_IN_A_RUN, CELLS_IN_A_DEVICE_RUN = 1 << 15, 1 << 26
"""Fixed, so that no sum depends on the number of threads."""

Columns = Sequence[Array | None]
"""Each has a value for every training row."""


class Where(Protocol):
    """The work runs on the engine's device if it has one, and on the workers if there are any."""

    @property
    def engine(self) -> Engine: ...

    @property
    def settings(self) -> RunSettings: ...

    @property
    def shipped(self) -> Any: ...


class RowStatistic(ABC):
    """Sums over rows, as a `Statistic` is a sum over trees."""

    @abstractmethod
    def of_rows(self, features: Array, *columns: Any) -> list[Array]:
        """Of a run of rows, in the array library of `features`."""


def sum_over_rows(
    training: TrainingSet, statistic: RowStatistic, columns: Columns, where: Where
) -> list[np.ndarray]:
    if table := _on_workers(training, where):
        return table.reduce(partial(_total, statistic, where.engine, 1), columns, added)
    return _total(statistic, where.engine, where.settings.n_threads, training.features, *columns)


def values_at_rows(
    training: TrainingSet, function: Callable[..., Array], columns: Columns, where: Where
) -> Array:
    """`function(features, *columns)` of each run of rows, end to end, beside the response."""
    if not (table := _on_workers(training, where)):
        return _joined(
            function, where.engine, where.settings.n_threads, training.features, *columns
        )
    found: Array = None
    for rows, values in table.map(partial(_joined, function, where.engine, 1), columns):
        found = np.empty((training.n_rows, *values.shape[1:])) if found is None else found
        found[rows] = values
    return move(found, namespace(training.response))


def _on_workers(training: TrainingSet, where: Where) -> Any:
    return training.features if isinstance(training.features, RemoteFeatures) else where.shipped


def _total(statistic: RowStatistic, engine: Engine, n_threads: int, *arrays: Any) -> list[Any]:
    with device_memory(xp := _library(engine, arrays[0])), one_blas_thread():
        return move_all(reduce(added, _by_run(statistic.of_rows, xp, n_threads, *arrays)), np)


def _joined(function: Callable[..., Array], engine: Engine, n_threads: int, *arrays: Any) -> Array:
    with device_memory(xp := _library(engine, arrays[0])):
        home, runs = namespace(arrays[0]), _by_run(function, xp, n_threads, *arrays)
        return home.concatenate([move(each, home) for each in runs])


def _library(engine: Engine, features: Array) -> ModuleType:
    return namespace(features) if engine.xp is np else engine.xp


def _by_run(
    work: Callable[..., Any], xp: ModuleType, n_threads: int, *arrays: Any
) -> Iterator[Any]:
    require_current(features := arrays[0])
    step = ROWS_IN_A_RUN if xp is np else max(1, CELLS_IN_A_DEVICE_RUN // features.shape[1])

    def of_run(start: int) -> Any:
        own, *columns = (None if each is None else each[start : start + step] for each in arrays)
        return work(move(own, xp), *columns)

    starts = range(0, len(features), step)
    if xp is not np or min(n_threads, len(starts)) == 1:
        yield from map(of_run, starts)
        return
    with Threads(n_threads, np) as threads:
        yield from threads.map(of_run, starts)


def added(first: list[Array], second: list[Array]) -> list[Array]:
    """The sums of two runs of rows, together."""
    return [a + b for a, b in zip(first, second, strict=True)]
