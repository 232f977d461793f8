"""Cutting a job into shards, and those into steps for the workers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from threading import Lock
from types import ModuleType
from typing import Any

import numpy as np
from distributed import Client, Future

from gpuvar._version import __version__
from gpuvar.arrays import move_all, to_host
from gpuvar.execution.cluster import tasks
from gpuvar.execution.cluster.shared import ShippedTable
from gpuvar.execution.cluster.shipment import Shipment, new_key
from gpuvar.execution.cluster.steps import Dispatch, Step
from gpuvar.execution.cluster.table import ClusterTable
from gpuvar.execution.cluster.tasks import Shard
from gpuvar.execution.cluster.workers import Roster
from gpuvar.execution.footprint import SMALLER_FOREST, describe_trees, most_bytes, room_on_device
from gpuvar.execution.once import Once
from gpuvar.execution.progress import progress_bar
from gpuvar.execution.protocol import Blocks, Job, Request, RunSettings, Statistic, block_ranges
from gpuvar.memory import ALWAYS_FITS, require_memory
from gpuvar.sampling.design import Design

# Enough shards to balance the load and move the progress bar; each costs a round trip.
FEWEST_SHARDS = 32
SHARDS_PER_THREAD = 8
QUIET = RunSettings(1, verbose=False)
MERGE_WIDTH = 4
"""A power of two, so that each merge is a subtree of PairwiseMerge's."""


class ClusterRunner:
    """Grows a job on Dask workers, which hold its table for as long as this object lives."""

    def __init__(
        self,
        client: Client,
        job: Job,
        binned: Once[Any] | None = None,
        shipped: ShippedTable | None = None,
    ) -> None:
        """`shipped` has the features, if other jobs have them too."""
        self.job, self.shipped, shared = job, shipped, shipped.shipment if shipped else None
        self._roster = Roster(client)
        self._roster.require_same_gpuvar()
        self._require_room_for_table()
        widths = self._roster.ask(partial(tasks.blocks_per_task, job.engine.concurrent_blocks))
        self._blocks_per_task = max(widths.values())
        bundles: list[Future] = []
        bundle_widths: list[int] = []
        if isinstance(features := job.training.features, ClusterTable):
            binning = partial(
                features.binned, job.training.units, job.training.n_levels, job.rules.max_bins
            )
            bundles, bundle_widths = (binned or Once()).get(binning)
        opener = partial(tasks.open_table, __version__, bundle_widths)
        contents = partial(_on_host, job, not bundles and shared is None)
        if shared is not None:
            binning_key = (binned or Once()).get(partial(new_key, "bins"))
            opener = partial(tasks.open_on_features, __version__, binning_key)
        self._table = Shipment(client, "table", contents, opener, bundles, shared)
        # Calls share the table and the kept trees, and any of them may have to replace some.
        self._one_call = Lock()

    @property
    def xp(self) -> ModuleType:
        return np

    @property
    def client(self) -> Client:
        return self._roster.client

    def lend(self, grown: list[Step]) -> list[Future]:
        """Tasks that are not ours cannot have lost trees regrown by us, so Dask is left to."""
        self.run(grown, "Growing", 0)
        futures = [step.future for step in grown if step.future is not None]
        with self._one_call:
            keys = [future.key for future in futures] + self._table.opened_keys()
            scheduler: Any = self.client.scheduler
            self.client.sync(scheduler.set_restrictions, worker={key: [] for key in keys})
            # Scoring needs no table, and an idle copy must not be rebuilt beside another.
            self._table.keep_only(())
        return futures

    def keep(self, design: Design, settings: RunSettings) -> "ClusterForest":
        self._require_room_for_trees(design)
        (shards,) = self._cut([design])
        grown = [Step(partial(tasks.grow, each), (), each.n_trees, kept=True) for each in shards]
        try:
            self.run(grown, "Growing", design.n_trees, settings)
        except BaseException:
            # An interactive session holds on to the traceback, and with it to these.
            for step in grown:
                step.forget()
            raise
        for step in grown:
            step.n_trees = 0  # Later bars count the trees scored, not those regrown.
        return ClusterForest(self, design, shards, grown)

    def stream(self, requests: Sequence[Request], settings: RunSettings) -> list[list[Any]]:
        designs = [request.design for request in requests]
        goals = [
            _total(at, [Step(partial(tasks.score, each, at), (), each.n_trees) for each in shards])
            for at, shards in enumerate(self._cut(designs))
        ]
        n_trees = sum(design.n_trees for design in designs)
        statistics = [list(request.statistics) for request in requests]
        return self.run(goals, "Growing and scoring", n_trees, settings, statistics)

    def run(
        self,
        goals: list[Step],
        action: str,
        n_trees: int,
        settings: RunSettings = QUIET,
        statistics: list[list[Statistic]] | None = None,
    ) -> list[Any]:
        points = None
        if statistics is not None:
            contents = partial(move_all, statistics, np)
            points = Shipment(self._roster.client, "points", contents, tasks.open_points)
        with (
            self._one_call,
            progress_bar(action, n_trees, settings.verbose, settings.may_shrink) as bar,
        ):
            return Dispatch(self._roster, goals, self._table, points, bar.update).run()

    def _cut(self, designs: Sequence[Design]) -> list[list[Shard]]:
        plans = [(each, block_ranges(each, self.job.groups_per_block(each))) for each in designs]
        n_blocks = sum(len(ranges) for _, ranges in plans)
        n_threads = sum(worker.n_threads for worker in self._roster.current().values())
        balanced = n_blocks // max(FEWEST_SHARDS, SHARDS_PER_THREAD * n_threads)
        # A GPU worker overlaps the blocks of one shard: give it enough, unless others would idle.
        overlapped = min(2 * self._blocks_per_task - 1, n_blocks // n_threads)
        size = 1 << (max(1, balanced, overlapped).bit_length() - 1)
        return [
            [Shard(design, ranges[at : at + size]) for at in range(0, len(ranges), size)]
            for design, ranges in plans
        ]

    def _require_room_for_table(self) -> None:
        # While it is being unpickled, a worker holds the table twice.
        features = self.job.training.features
        if not isinstance(features, ClusterTable):
            needed = 2 * features.nbytes
        elif features.on_device and self.job.engine.name != "cpu":
            needed = 0
        else:
            needed = math.prod(features.shape)
        needed += 2 * self.job.training.response.nbytes
        if needed > ALWAYS_FITS:
            room = min(self._roster.room().values(), default=math.inf)
            advice = (
                "Every worker holds all of it, at a byte a cell if it is given as a Dask table."
            )
            _require_room(needed, room, "The training table", "the smallest Dask worker", advice)

    def _require_room_for_trees(self, design: Design) -> None:
        """Where the worst case would not fit, the size of the first group's trees decides."""
        worst = most_bytes(self.job, design)
        if worst > ALWAYS_FITS and worst > self._room_for_trees():
            first_group = Step(partial(tasks.weigh, Shard(design, [range(1)])))
            needed = self.run([first_group], "Weighing", 0)[0] * design.n_groups
            room, advice = self._room_for_trees(), f"{SMALLER_FOREST} Or add workers."
            _require_room(needed, room, describe_trees(design), "the Dask workers", advice)

    def _room_for_trees(self) -> float:
        """Workers grow trees in proportion to their threads, so the first to fill up decides."""
        engine, room = self.job.engine, self._roster.room()
        on_device = self._roster.ask(lambda _: room_on_device(engine))
        workers = self._roster.current()
        n_threads = sum(worker.n_threads for worker in workers.values())
        return n_threads * min(
            (room.get(address, math.inf) + on_device.get(address, 0)) / worker.n_threads
            for address, worker in workers.items()
        )


@dataclass(frozen=True, eq=False)
class ClusterForest:
    """Trees that stay on the workers. Any that are lost are grown again when next needed."""

    runner: ClusterRunner
    design: Design
    shards: list[Shard]
    grown: list[Step]

    @property
    def xp(self) -> ModuleType:
        return np

    def reduce(self, statistics: Sequence[Statistic], settings: RunSettings) -> list[Any]:
        def scored(at: int) -> list[Step]:
            return [
                Step(partial(tasks.score, shard, at), [blocks], shard.n_trees)
                for shard, blocks in zip(self.shards, self.grown, strict=True)
            ]

        # One statistic after another, as locally, so that few unfinished totals exist at once.
        goals = [_total(at, scored(at)) for at in range(len(statistics))]
        n_trees = self.design.n_trees * len(statistics)
        requests = [[each] for each in statistics]
        settings = settings._replace(may_shrink=False)
        results = self.runner.run(goals, "Scoring", n_trees, settings, requests)
        return [result for (result,) in results]

    def gather(self) -> Blocks:
        job = self.runner.job
        if most_bytes(job, self.design) > ALWAYS_FITS:
            needed = sum(self._from_each_shard(partial(tasks.size_of)))
            advice = "They can still predict where they are."
            require_memory(needed, f"Fetching {describe_trees(self.design)}", advice)
        runs = self._from_each_shard(partial(tasks.hand_over))
        return Blocks([block for run in runs for block in run], job.groups_per_block(self.design))

    def lend(self, settings: RunSettings) -> tuple[list[Any], int]:
        return self.runner.lend(self.grown), self.runner.job.groups_per_block(self.design)

    @property
    def client(self) -> Client:
        return self.runner.client

    def _from_each_shard(self, function: partial[Any]) -> list[Any]:
        return self.runner.run([Step(function, [each]) for each in self.grown], "Fetching", 0)


def _total(request: int, parts: list[Step]) -> Step:
    while len(parts) > MERGE_WIDTH:
        runs = (parts[at : at + MERGE_WIDTH] for at in range(0, len(parts), MERGE_WIDTH))
        parts = [Step(partial(tasks.merge, request), run) if run[1:] else run[0] for run in runs]
    return Step(partial(tasks.finish, request), parts)


def _on_host(job: Job, with_features: bool) -> Job:
    features = to_host(job.training.features) if with_features else None
    response = to_host(job.training.response)
    return replace(job, training=replace(job.training, features=features, response=response))


def _require_room(needed: float, room: float, subject: str, holder: str, advice: str) -> None:
    if needed > room:
        raise MemoryError(
            f"{subject} would need about {needed / 1e9:,.2f} GB of memory, and {holder} can take "
            f"{room / 1e9:,.2f} GB more. {advice}"
        )
