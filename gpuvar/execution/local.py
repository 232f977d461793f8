"""Running a job in this process."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

from gpuvar.arrays import move_all
from gpuvar.engines.protocol import Engine, Layout
from gpuvar.execution.footprint import require_room_for_trees
from gpuvar.execution.progress import progress_bar
from gpuvar.execution.protocol import (
    Job,
    Pace,
    PairwiseMerge,
    Request,
    Scorer,
    Statistic,
    block_ranges,
)
from gpuvar.execution.threads import Threads
from gpuvar.sampling.design import Design


def merge_each(statistics: Sequence[Statistic], rows: Iterable[Sequence[Any]]) -> list[Any]:
    """Each statistic's total, from rows that hold a value for every statistic."""
    totals = [PairwiseMerge(statistic.merge) for statistic in statistics]
    for row in rows:
        for total, value in zip(totals, row, strict=True):
            total.add(value)
    return [total.pop_total() for total in totals]


@dataclass(frozen=True, eq=False)
class LocalGrove:
    engine: Engine
    layout: Layout
    design: Design
    blocks: list[Any]
    groups_per_block: int

    @property
    def xp(self) -> ModuleType:
        return self.engine.xp

    def gather(self) -> tuple[list[Any], int]:
        return self.blocks, self.groups_per_block

    def reduce(self, statistics: Sequence[Statistic], pace: Pace) -> list[Any]:
        statistics = move_all(list(statistics), self.xp)
        ranges = block_ranges(self.design, self.groups_per_block)
        tasks = [(each, at) for each in statistics for at in range(len(ranges))]
        results = []
        with (
            Threads(self.engine.concurrent_blocks(pace.n_threads)) as threads,
            progress_bar("Scoring", self.design.n_trees * len(statistics), pace.verbose) as bar,
        ):

            def score(task: tuple[Statistic, int]) -> Any:
                statistic, at = task
                block, groups = self.blocks[at], ranges[at]
                return statistic.of_block(
                    Scorer.of(
                        self.engine, self.layout, block, self.design, groups, threads.cancelled
                    )
                )

            values = threads.map(score, tasks)
            for statistic in statistics:
                total = PairwiseMerge(statistic.merge)
                for groups in ranges:
                    total.add(next(values))
                    bar.update(len(groups) * self.design.group_size)
                results.append(statistic.finish(total.pop_total()))
        return results


class LocalRunner:
    def __init__(self, job: Job, n_threads: int) -> None:
        self.job = job
        with Threads(job.engine.concurrent_blocks(n_threads)) as threads:
            self._prepared = job.engine.prepare(job.training, job.rules, threads.map)

    @property
    def xp(self) -> ModuleType:
        return self.job.engine.xp

    def grow(self, design: Design, groups: range, cancelled: np.ndarray) -> Any:
        units = self.job.training.units
        return self.job.engine.grow(self._prepared, units, design, groups, cancelled)

    def keep(self, design: Design, pace: Pace) -> LocalGrove:
        job, step = self.job, self.job.groups_per_block(design)
        blocks = []
        with (
            Threads(job.engine.concurrent_blocks(pace.n_threads)) as threads,
            progress_bar("Growing", design.n_trees, pace.verbose) as bar,
        ):

            def grow(groups: range) -> Any:
                return self.grow(design, groups, threads.cancelled)

            require_room_for_trees(job, design, lambda groups: next(threads.map(grow, [groups])))
            ranges = block_ranges(design, step)
            for groups, block in zip(ranges, threads.map(grow, ranges), strict=True):
                blocks.append(block)
                bar.update(len(groups) * design.group_size)
        return LocalGrove(job.engine, job.layout, design, blocks, step)

    def stream(self, requests: Sequence[Request], pace: Pace) -> list[list[Any]]:
        job = self.job
        requests = [Request(design, move_all(list(each), self.xp)) for design, each in requests]
        plans = [
            (each, block_ranges(each.design, job.groups_per_block(each.design)))
            for each in requests
        ]
        n_trees = sum(request.design.n_trees for request in requests)
        results = []
        with (
            Threads(job.engine.concurrent_blocks(pace.n_threads)) as threads,
            progress_bar("Growing and scoring", n_trees, pace.verbose) as bar,
        ):

            def grow_and_score(task: tuple[Request, range]) -> list[Any]:
                (design, statistics), groups = task
                block = self.grow(design, groups, threads.cancelled)
                scorer = Scorer.of(job.engine, job.layout, block, design, groups, threads.cancelled)
                return [statistic.of_block(scorer) for statistic in statistics]

            tasks = ((request, groups) for request, ranges in plans for groups in ranges)
            values = threads.map(grow_and_score, tasks)

            def rows(design: Design, ranges: list[range]) -> Iterator[list[Any]]:
                for groups in ranges:
                    yield next(values)
                    bar.update(len(groups) * design.group_size)

            for (design, statistics), ranges in plans:
                totals = zip(statistics, merge_each(statistics, rows(design, ranges)), strict=True)
                results.append([statistic.finish(total) for statistic, total in totals])
        return results
