"""A Dask table that stays on the workers.

Each partition is computed once, and waits on its worker's disk. These are ordinary tasks, so Dask
recomputes any that are lost.
"""

from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from itertools import count
from typing import Any
from uuid import uuid4

import dask
import numpy as np
import pandas as pd
from distributed import Client, Future, wait

from gpuvar.arrays import move_all
from gpuvar.data import Schema
from gpuvar.data.collections import computed_together, is_lazy, is_partitioned, partitions_of
from gpuvar.data.schema import schema_of_partitions
from gpuvar.data.tables import joined_labels
from gpuvar.execution.cluster import partitions
from gpuvar.execution.cluster.partitions import Origin, Outline, Partition
from gpuvar.execution.cluster.shipment import new_key, through_the_scheduler
from gpuvar.execution.cluster.workers import Roster
from gpuvar.sampling.design import Units
from gpuvar.trees.training import RemoteFeatures

CELLS_PER_BUNDLE = 1 << 23
"""Columns are binned whole, so that their bins are the local ones, and this many at a time."""


class ClusterTable(RemoteFeatures):
    def __init__(self, client: Client, parts: list[Future], outlines: list[Outline]) -> None:
        filled = [at for at, outline in enumerate(outlines) if outline.n_rows]
        if not filled:
            raise ValueError("X has 0 sample(s) while a minimum of 1 is required.")
        self._roster = Roster(client)
        self._client, self._parts = client, [parts[at] for at in filled]
        outlines = [outlines[at] for at in filled]
        if len({(each.names, len(each.summaries)) for each in outlines}) > 1:
            raise ValueError("The partitions of X do not all have the same columns.")
        self.schema: Schema = schema_of_partitions(
            outlines[0].names, [each.summaries for each in outlines]
        )
        self._starts = np.cumsum([0, *(each.n_rows for each in outlines)])
        self._origins = list(map(Origin, self._starts.tolist(), (e.fingerprint for e in outlines)))
        self.shape = int(self._starts[-1]), len(self.schema.columns)
        self.on_device = outlines[0].on_device
        labels = [each.labels for each in outlines]
        # Partitions that each count from 0 have no labels, and are not worth 8 bytes a row.
        only_count = all(isinstance(each, pd.RangeIndex) and not each.start for each in labels)
        self.labels = None if only_count and labels[1:] else joined_labels(labels)

    def take(self, rows: np.ndarray) -> np.ndarray:
        homes = np.searchsorted(self._starts, rows, side="right") - 1
        found, every_column = np.empty((len(rows), self.shape[1])), range(self.shape[1])
        waiting = deque(
            (at, self._on(at, partitions.encode_for_client, every_column, own))
            for at in np.unique(homes).tolist()
            for own in [(rows[homes == at] - self._starts[at]).astype(np.int32)]
        )
        while waiting:
            at, future = waiting.popleft()
            found[homes == at] = future.result()
        return found

    def map(self, work: Callable[..., Any], columns: Sequence[Any]) -> Iterator[tuple[slice, Any]]:
        return ((self._rows(at), future.result()) for at, future in self._worked(work, columns))

    def reduce(
        self, work: Callable[..., Any], columns: Sequence[Any], merge: Callable[[Any, Any], Any]
    ) -> Any:
        """In a fixed binary tree over the partitions, whatever the order of the work."""

        def merged(*pair: Future) -> Future:
            return self._client.submit(merge, *pair, key=new_key("merge"))

        waiting: dict[tuple[int, int], Future] = {}
        for first, future in self._worked(work, columns):
            size = 1
            while (other := waiting.pop((first ^ size, size), None)) is not None:
                future = merged(other, future) if first & size else merged(future, other)
                first, size = first & ~size, 2 * size
            waiting[first, size] = future
        return reduce(merged, (waiting.pop(run) for run in sorted(waiting))).result()

    def binned(
        self, units: Units, n_levels: np.ndarray, max_bins: int
    ) -> tuple[list[Future], list[int]]:
        """The arguments of `partitions.assemble`. Every cell is checked on the way."""
        n_rows, n_columns = self.shape
        sampled = None if units.n_rows == n_rows else np.packbits(units.of_rows(n_rows) >= 0)
        step = max(1, CELLS_PER_BUNDLE // n_rows)
        bundles = [range(n_columns)[at : at + step] for at in range(0, n_columns, step)]
        n_workers = len(self._roster.current())
        results: list[Future] = []
        for columns in bundles:
            # More at once would fill the workers with float64 pieces.
            if len(results) >= n_workers:
                _finish([results[-n_workers]])
            pieces = [self._on(at, partitions.encode, columns) for at in range(len(self._parts))]
            own_levels = n_levels[columns.start : columns.stop].tolist()
            arguments = own_levels, max_bins, sampled, *pieces
            results.append(
                self._client.submit(partitions.bin_columns, *arguments, key=new_key("bin"))
            )
            del pieces, arguments
        _finish(results)
        return results, list(map(len, bundles))

    def _worked(
        self, work: Callable[..., Any], columns: Sequence[Any]
    ) -> Iterator[tuple[int, Future]]:
        """A few partitions ahead, so that neither their columns nor their results pile up."""
        self._roster.require_open()
        ahead = 4 * sum(self._client.nthreads().values())
        running: deque[tuple[int, Future]] = deque()
        shared = through_the_scheduler(self._client, work, "work")
        for at in (order := self._in_turns()):
            own = move_all([None if each is None else each[self._rows(at)] for each in columns], np)
            parcel = through_the_scheduler(self._client, own, "rows")
            running.append((at, self._on(at, partitions.work_on_rows, needs=[shared, parcel])))
            while running and (len(running) > ahead or at == order[-1]):
                _finish([running[0][1]])
                yield running.popleft()

    def _in_turns(self) -> list[int]:
        """Dask gives each worker runs of partitions, so in their own order one would work alone."""
        homes, turns = self._client.who_has(self._parts), defaultdict[Any, Iterator[int]](count)
        places = [next(turns[min(homes.get(part.key) or [""])]) for part in self._parts]
        return sorted(range(len(places)), key=places.__getitem__)

    def _rows(self, at: int) -> slice:
        return slice(*self._starts[at : at + 2].tolist())

    def _on(self, at: int, function: Any, *arguments: Any, needs: Sequence[Future] = ()) -> Future:
        self._roster.require_open()
        task = _Bound(function, self._origins[at], self.schema, *arguments)
        return self._client.submit(task, self._parts[at], *needs, key=_unstealable_key())


class _Bound:
    """Keeps Dask from looking into the arguments."""

    def __init__(self, function: Any, *arguments: Any) -> None:
        self._function, self._arguments = function, arguments

    def __call__(self, partition: Partition, *needs: Any) -> Any:
        return self._function(partition, *self._arguments, *needs)


def read_on_workers(
    client: Client, X: Any, others: Sequence[Any]
) -> tuple[ClusterTable, list[Any]]:
    """X stays there. The `others`, such as y, are computed along with it and brought here."""
    Roster(client).require_same_gpuvar()
    if X.ndim != 2:
        raise ValueError(
            f"X must be a 2-D array or a data frame, but it has {X.ndim} dimension(s)."
        )
    lazy = [at for at, other in enumerate(others) if is_partitioned(other)]
    runs = [partitions_of(each, alone=not lazy) for each in (X, *(others[at] for at in lazy))]
    # Parts with the same number are read by one task, so that a loss cannot set them apart.
    read = dask.delayed(Partition, pure=False)
    by_number = (
        [run[at] if at < len(run) else None for run in runs] for at in range(max(map(len, runs)))
    )
    parts = client.compute([read(own, rest) for own, *rest in by_number], optimize_graph=False)
    keys = [_unstealable_key() for _ in parts]
    outlines = client.gather(client.map(partitions.outline_of, parts, key=keys))
    table, values = ClusterTable(client, parts, outlines), list(others)

    def fetched(number: int) -> Iterator[Any]:
        for part, outline in list(zip(parts, outlines, strict=True))[: len(runs[1 + number])]:
            arguments = part, outline.fingerprint, number
            yield client.submit(partitions.other_of, *arguments, key=_unstealable_key()).result()

    for number, at in enumerate(lazy):
        values[at] = _joined(fetched(number), table.shape[0])
    return table, list(computed_together(*values) if any(map(is_lazy, values)) else values)


def _joined(pieces: Iterator[Any], n_rows: int) -> Any:
    """Numbers go straight to their place, so that a long y is never held twice."""
    first = next(pieces)
    dtype = getattr(first, "dtype", None)
    whole, filled, rest = None, 0, [first]
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf" and first.ndim == 1:
        whole = np.empty(n_rows, dtype)
        while rest and rest[0].dtype == dtype and filled + len(rest[0]) <= n_rows:
            whole[filled : filled + len(rest[0])] = rest[0]
            filled += len(rest[0])
            rest = [piece for piece in [next(pieces, None)] if piece is not None]
        done = whole[:filled]
        if isinstance(first, pd.Series):
            done = pd.Series(done, name=first.name, copy=False)
        if not rest:
            return done
        rest = [done, *rest]
    rest += pieces
    return np.concatenate(rest) if isinstance(first, np.ndarray) else pd.concat(rest)


def _unstealable_key() -> str:
    """A parked partition looks weightless to Dask, which would move dozens at once to balance the
    tasks on them. It never moves tasks with this prefix, and unlike pinned ones they can rerun."""
    return f"split-shuffle-{uuid4().hex}"


def _finish(futures: list[Future]) -> None:
    """Wait, and raise what went wrong, without fetching the results."""
    for future in futures:
        with future.client.as_current():
            wait([future])
        if error := future.exception():
            raise error
