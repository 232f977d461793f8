"""Work other than trees, on data that each worker gets once."""

import pickle
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
from distributed import Client, get_worker

from gpuvar.arrays import Array, move_all, to_host
from gpuvar.execution.cluster.heap import reusing_memory
from gpuvar.execution.cluster.shipment import Shipment
from gpuvar.execution.cluster.steps import Dispatch, Step
from gpuvar.execution.cluster.tasks import Box, WorkerTable, open_features
from gpuvar.execution.cluster.workers import Roster
from gpuvar.execution.threads import one_blas_thread

MOST_RUNS, FEWEST_ROWS_IN_A_RUN, RUNS_IN_A_MERGE = 256, 1 << 16, 16
"""Fixed, so that no sum depends on the number of workers."""


class OnWorkers:
    """`SharedWork` on a cluster."""

    def __init__(self, client: Client, work: Any) -> None:
        self._roster, self._work = Roster(client), Shipment(client, "work", lambda: work, _open)

    def map(self, tasks: list[Any]) -> list[Any]:
        at_once = -(-len(tasks) // len(self._roster.current()))
        steps = [Step(partial(_run, Box(task, 0), at_once)) for task in tasks]
        return Dispatch(self._roster, steps, self._work).run()


class ShippedTable:
    """Features in the client's memory, for all the forests and the sums of one fit."""

    def __init__(self, client: Client, features: Array) -> None:
        self.features, self._roster = features, Roster(client)
        self.shipment = Shipment(client, "features", partial(to_host, features), open_features)

    def map(self, work: Callable[..., Any], columns: Sequence[Any]) -> Iterator[tuple[slice, Any]]:
        runs, steps = zip(*self._steps(columns), strict=True)
        return zip(runs, self._results(steps, work), strict=True)

    def reduce(
        self, work: Callable[..., Any], columns: Sequence[Any], merge: Callable[[Any, Any], Any]
    ) -> Any:
        steps, merged = [step for _, step in self._steps(columns)], partial(_merged, merge)
        starts = range(0, len(steps), RUNS_IN_A_MERGE)
        parts = [Step(merged, steps[at : at + RUNS_IN_A_MERGE]) for at in starts]
        return self._results([Step(merged, parts)], work)[0]

    def _steps(self, columns: Sequence[Any]) -> Iterator[tuple[slice, Step]]:
        size = max(FEWEST_ROWS_IN_A_RUN, -(-len(self.features) // MOST_RUNS))
        for rows in (slice(at, at + size) for at in range(0, len(self.features), size)):
            own = move_all([None if each is None else each[rows] for each in columns], np)
            yield rows, Step(partial(_on_rows, rows, Box(own, 0)))

    def _results(self, goals: Sequence[Step], work: Callable[..., Any]) -> list[Any]:
        shipped = Shipment(self._roster.client, "work", lambda: work, _open)
        return Dispatch(self._roster, goals, self.shipment, shipped).run()


def _open(parcel: bytes, *_: Any) -> Box:
    return Box(pickle.loads(parcel), len(parcel))


def _run(task: Box, at_once: int, work: Box) -> Box:
    with one_blas_thread(), reusing_memory():
        return Box(work.value(task.value, -(-get_worker().state.nthreads // at_once)))


def _on_rows(rows: slice, columns: Box, table: WorkerTable, work: Box) -> Box:
    with reusing_memory():
        return Box(work.value(table.features[rows], *columns.value))


def _merged(merge: Callable[[Any, Any], Any], _table: Any, _work: Any, *parts: Box) -> Box:
    return Box(reduce(merge, (part.value for part in parts)))
