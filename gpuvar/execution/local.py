"""Running a job in this process."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from gpuvar.arrays import Array, move_all
from gpuvar.engines.protocol import Control, Directory
from gpuvar.engines.residence import KeptBlocks, for_keeping
from gpuvar.execution.footprint import require_room_for_trees
from gpuvar.execution.grower import Grower
from gpuvar.execution.once import Once
from gpuvar.execution.progress import progress_bar
from gpuvar.execution.protocol import (
    Blocks,
    Job,
    PairwiseMerge,
    Request,
    RunSettings,
    Scorer,
    Statistic,
    block_ranges,
)
from gpuvar.execution.threads import Threads
from gpuvar.sampling.design import Design

FEWEST_BLOCKS_IN_A_RUN = 16
MOST_DESCENTS_IN_A_RUN = 512
"""For each block. With more, a call for each block pays, and threads share the work."""


def merge_each(statistics: Sequence[Statistic], rows: Iterable[Sequence[Any]]) -> list[Any]:
    """Each statistic's total, from rows that hold a value for every statistic."""
    totals = [PairwiseMerge(statistic.merge) for statistic in statistics]
    for row in rows:
        for total, value in zip(totals, row, strict=True):
            total.add(value)
    return [total.pop_total() for total in totals]


@dataclass(frozen=True, eq=False)
class LocalForest:
    job: Job
    design: Design
    blocks: list[Any]
    groups_per_block: int
    _directory: Once[Directory] = field(default_factory=Once)
    client = None

    @property
    def xp(self) -> ModuleType:
        return self.job.engine.xp

    def gather(self) -> Blocks:
        blocks = list(self.blocks)
        return Blocks(blocks if self.xp is np else move_all(blocks, np), self.groups_per_block)

    def lend(self, settings: RunSettings) -> tuple[list[Any], int]:
        return [SimpleNamespace(value=self.gather().blocks)], self.groups_per_block

    def reduce(self, statistics: Sequence[Statistic], settings: RunSettings) -> list[Any]:
        statistics = move_all(list(statistics), self.xp)
        plans = [(each, self._runs(each)) for each in statistics]
        tasks = [(each, groups) for each, runs in plans for groups in runs]
        results = []
        with (
            Threads(self.job.engine.concurrent_blocks(settings.n_threads), self.xp) as threads,
            progress_bar("Scoring", self.design.n_trees * len(statistics), settings.verbose) as bar,
        ):

            def score(task: tuple[Statistic, range]) -> Any:
                statistic, groups = task
                return statistic.of_block(self._scorer(groups, threads.cancelled))

            # Starting a thread would take as long as a small call.
            small = len(tasks) == 1 and self.xp is np and not statistics[0].reads_trees
            small = small and statistics[0].functional.n_sets == 1
            values = map(score, tasks) if small else threads.map(score, tasks)
            for statistic, runs in plans:
                total = PairwiseMerge(statistic.merge)
                for groups in runs:
                    total.add(next(values))
                    bar.update(len(groups) * self.design.group_size)
                results.append(statistic.finish(total.pop_total()))
        return results

    def _runs(self, statistic: Statistic) -> list[range]:
        """The groups of each task: a block or, for few points, an aligned run of 2**j blocks.

        Such a run takes its points in one tile, as each of its blocks would, so no bit changes.
        """
        if self.job.engine.can.directory is None or statistic.reads_trees:
            return block_ranges(self.design, self.groups_per_block)
        n_points = len(statistic.functional.rows)
        trees_per_block = self.groups_per_block * self.design.group_size
        fitting = self.job.points_per_tile(trees_per_block) // n_points
        if trees_per_block * n_points > MOST_DESCENTS_IN_A_RUN or fitting < FEWEST_BLOCKS_IN_A_RUN:
            return block_ranges(self.design, self.groups_per_block)
        return block_ranges(self.design, self.groups_per_block << (fitting.bit_length() - 1))

    def _scorer(self, groups: range, cancelled: np.ndarray) -> Scorer:
        job, step, size = self.job, self.groups_per_block, self.design.group_size
        if len(groups) <= step or (make_directory := job.engine.can.directory) is None:
            block = self.blocks[groups.start // step]
            return self.job.scorer(block, self.design, groups, cancelled)
        directory = self._directory.get(lambda: make_directory(self.blocks, job.layout))
        score = directory.scorer(slice(groups.start * size, groups.stop * size))
        tile = self.job.points_per_tile(len(groups) * size)
        return Scorer(job, self.design, groups, step, score, tile, cancelled)


class LocalRunner:
    client = None

    def __init__(self, job: Job, binned: Once[Any] | None = None) -> None:
        self.job, self._binned = job, binned
        self._grower: Once[Grower] = Once()

    @property
    def xp(self) -> ModuleType:
        return self.job.engine.xp

    def grower(self, n_threads: int) -> Grower:
        """The table is binned when first needed, on this many threads."""

        def prepare() -> Grower:
            with Threads(self.job.engine.concurrent_blocks(n_threads), self.xp) as threads:
                return Grower(self.job, threads.map, self._binned)

        return self._grower.get(prepare)

    def keep(self, design: Design, settings: RunSettings) -> LocalForest:
        job, step = self.job, self.job.groups_per_block(design)
        grower, blocks = self.grower(settings.n_threads), KeptBlocks()
        with (
            Threads(job.engine.concurrent_blocks(settings.n_threads), self.xp) as threads,
            progress_bar("Growing", design.n_trees, settings.verbose, settings.may_shrink) as bar,
        ):

            def grow(groups: range) -> Any:
                control = Control(threads.cancelled, settings.n_threads)
                return for_keeping(grower.grow(design, groups, control))

            require_room_for_trees(job, design, lambda groups: next(threads.map(grow, [groups])))
            ranges = block_ranges(design, step)
            for groups, block in zip(ranges, threads.map(grow, ranges), strict=True):
                blocks.append(block)
                bar.update(len(groups) * design.group_size)
        return LocalForest(job, design, blocks, step)

    def stream(self, requests: Sequence[Request], settings: RunSettings) -> list[list[Any]]:
        job, grower = self.job, self.grower(settings.n_threads)
        requests = [Request(design, move_all(list(each), self.xp)) for design, each in requests]
        plans = [
            (each, block_ranges(each.design, job.groups_per_block(each.design)))
            for each in requests
        ]
        n_trees = sum(request.design.n_trees for request in requests)
        results = []
        with (
            Threads(job.engine.concurrent_blocks(settings.n_threads), self.xp) as threads,
            progress_bar(
                "Growing and scoring", n_trees, settings.verbose, settings.may_shrink
            ) as bar,
        ):
            control = Control(threads.cancelled, settings.n_threads)

            def grow_and_score(task: tuple[Request, Array | None, range]) -> list[Any]:
                (design, statistics), points, groups = task
                block = grower.grow(design, groups, control, points)
                scorer = job.scorer(block, design, groups, threads.cancelled)
                return [statistic.of_block(scorer) for statistic in statistics]

            tasks = (
                (request, points, groups)
                for request, ranges in plans
                for points in [job.query_points(*request)]
                for groups in ranges
            )
            values = threads.map(grow_and_score, tasks)

            def rows(design: Design, ranges: list[range]) -> Iterator[list[Any]]:
                for groups in ranges:
                    yield next(values)
                    bar.update(len(groups) * design.group_size)

            for (design, statistics), ranges in plans:
                totals = zip(statistics, merge_each(statistics, rows(design, ranges)), strict=True)
                results.append([statistic.finish(total) for statistic, total in totals])
        return results
