"""What runs on a worker."""

import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from threading import BoundedSemaphore, Event, Thread
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
from dask.sizeof import sizeof
from distributed import get_worker

from gpuvar._version import __version__
from gpuvar.arrays import Array, move_all
from gpuvar.engines.protocol import Control
from gpuvar.engines.residence import KeptBlocks, for_keeping
from gpuvar.engines.streams import finish_queued_work
from gpuvar.execution.cluster.heap import reusing_memory
from gpuvar.execution.cluster.partitions import assemble
from gpuvar.execution.cluster.spilling import MayBeOnDevice, library_of
from gpuvar.execution.cluster.workers import require_version
from gpuvar.execution.local import LocalRunner, merge_each
from gpuvar.execution.once import Once
from gpuvar.execution.protocol import Job, Statistic
from gpuvar.execution.threads import Threads
from gpuvar.sampling.design import Design

WATCH_SECONDS = 0.1


class Shard(NamedTuple):
    """An aligned run of 2**j blocks, or what is left of one at the end of the design."""

    design: Design
    ranges: list[range]

    @property
    def n_trees(self) -> int:
        return sum(map(len, self.ranges)) * self.design.group_size


class Box(MayBeOnDevice):
    """A task's result, which Dask weighs but does not look into.

    It is pickled in one piece. Dask's own framing can hand arrays back unaligned, which would
    recompile kernels and change the order of NumPy's sums.
    """

    def __init__(self, value: Any, nbytes: int | None = None) -> None:
        self.value = value
        self.nbytes = sizeof(value) if nbytes is None else nbytes

    @property
    def on_device(self) -> bool:
        return library_of(self.value) is not np

    def __sizeof__(self) -> int:
        return self.nbytes

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle_box, (cloudpickle.dumps(self.value), self.nbytes)


def _unpickle_box(parcel: bytes, nbytes: int) -> Box:
    value = pickle.loads(parcel)
    finish_queued_work(library_of(value))  # Tasks on the worker's other threads will read it.
    return Box(value, nbytes)


class WorkerJob(MayBeOnDevice):
    """One worker's copy of a job. It is prepared on first use, and never travels prepared.

    It has no weight for Dask. One that outweighed a limit would be prepared again for every task.
    """

    def __init__(self, job: Job, n_threads: int, binned: Once[Any] | None = None) -> None:
        self.job = job
        self._n_threads = n_threads
        self._runner = LocalRunner(job, binned)
        # Dask runs n_threads tasks at once. Between them they work on as many blocks as the
        # engine asks for: one each on a CPU, several in the one task of a GPU worker.
        blocks = job.engine.concurrent_blocks(n_threads)
        self._turns = BoundedSemaphore(min(blocks, n_threads))
        self._blocks_per_task = blocks_per_task(job.engine.concurrent_blocks, n_threads)

    @property
    def on_device(self) -> bool:
        return library_of(self.job.training.features) is not np

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle_job, (cloudpickle.dumps(self.job), self._n_threads)

    def grow(
        self, design: Design, groups: range, cancelled: np.ndarray, points: Array | None = None
    ) -> Any:
        # The other tasks wait for the table, so its preparation may use all the worker's threads.
        grower = self._runner.grower(self._n_threads)
        return grower.grow(design, groups, Control(cancelled), points)

    @contextmanager
    def threads(self) -> Iterator[Threads]:
        with (
            self._turns,
            reusing_memory(),
            Threads(self._blocks_per_task, self.job.engine.xp) as threads,
            _watch(threads.cancelled),
        ):
            yield threads


def _unpickle_job(parcel: bytes, n_threads: int) -> WorkerJob:
    job = pickle.loads(parcel)
    finish_queued_work(library_of(job.training.features))
    return WorkerJob(job, n_threads)


def blocks_per_task(concurrent_blocks: Callable[[int], int], n_threads: int) -> int:
    return max(1, concurrent_blocks(n_threads) // n_threads)


@contextmanager
def _watch(cancelled: np.ndarray) -> Iterator[None]:
    """Dask lets a task that nobody wants any more run to its end. This stops its kernels."""
    worker = get_worker()
    task = worker.state.tasks[worker.get_current_task()]
    finished = Event()

    def watch() -> None:
        while not finished.wait(WATCH_SECONDS):
            if task.state == "cancelled":
                cancelled[0] = 1

    Thread(target=watch, name="gpuvar-watch", daemon=True).start()
    try:
        yield
    finally:
        finished.set()


def open_table(client_version: str, widths: list[int], parcel: Any, *bundles: Any) -> WorkerJob:
    """A Dask table comes as `bundles` of binned columns, each of one of the `widths`."""
    worker = get_worker()
    # A worker that joined during the fit has not been checked yet.
    require_version(worker.address, __version__, client_version)
    job = pickle.loads(b"".join(parcel) if bundles else parcel)
    if bundles:
        job = replace(job, training=replace(job.training, features=assemble(bundles, widths)))
    return WorkerJob(job, worker.state.nthreads)


class WorkerTable:
    """One worker's copy of features that several jobs share, and their binnings."""

    def __init__(self, features: np.ndarray) -> None:
        self.features = features
        self.binned: dict[str, Once[Any]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return open_features, (pickle.dumps(self.features, pickle.HIGHEST_PROTOCOL),)


def open_features(parcel: bytes) -> WorkerTable:
    return WorkerTable(pickle.loads(parcel))


def open_on_features(version: str, binning: str, parcel: bytes, table: WorkerTable) -> WorkerJob:
    job = open_table(version, [], parcel).job
    job = replace(job, training=replace(job.training, features=table.features))
    return WorkerJob(job, get_worker().state.nthreads, table.binned.setdefault(binning, Once()))


def open_points(parcel: bytes, local: WorkerJob) -> Box:
    """Per request, its statistics, in the engine's array library."""
    xp = local.job.engine.xp
    statistics = move_all(pickle.loads(parcel), xp)
    finish_queued_work(xp)  # Tasks on the worker's other threads will read them.
    return Box(statistics, len(parcel))


def grow(shard: Shard, local: WorkerJob) -> Box:
    with local.threads() as threads:

        def grow_block(groups: range) -> Any:
            return for_keeping(local.grow(shard.design, groups, threads.cancelled))

        blocks = KeptBlocks(threads.map(grow_block, shard.ranges))
    return Box(blocks, sum(block.nbytes for block in blocks))


def weigh(shard: Shard, local: WorkerJob) -> Box:
    return Box(grow(shard, local).nbytes)


def size_of(_: WorkerJob, blocks: Box) -> Box:
    return Box(blocks.nbytes)


def hand_over(_: WorkerJob, blocks: Box) -> Box:
    return Box(move_all(list(blocks.value), np), blocks.nbytes)


def score(
    shard: Shard, request: int, local: WorkerJob, points: Box, blocks: Box | None = None
) -> Box:
    """Each statistic's total over the shard. Without `blocks`, trees are grown and dropped."""
    job, design, statistics = local.job, shard.design, points.value[request]
    queries = job.query_points(design, statistics) if blocks is None else None
    with local.threads() as threads:

        def score_block(at: int) -> list[Any]:
            groups, cancelled = shard.ranges[at], threads.cancelled
            block = blocks.value[at] if blocks else local.grow(design, groups, cancelled, queries)
            scorer = job.scorer(block, design, groups, cancelled)
            return [statistic.of_block(scorer) for statistic in statistics]

        totals = merge_each(statistics, threads.map(score_block, range(len(shard.ranges))))
    return Box(move_all(totals, np))


def merge(request: int, local: WorkerJob, points: Box, *parts: Box) -> Box:
    return Box(move_all(_merged(points.value[request], local, parts), np))


def finish(request: int, local: WorkerJob, points: Box, *parts: Box) -> Box:
    statistics = points.value[request]
    totals = zip(statistics, _merged(statistics, local, parts), strict=True)
    return Box(move_all([statistic.finish(total) for statistic, total in totals], np))


def _merged(statistics: Sequence[Statistic], local: WorkerJob, parts: Sequence[Box]) -> list[Any]:
    return merge_each(statistics, (move_all(part.value, local.job.engine.xp) for part in parts))
