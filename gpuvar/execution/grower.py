"""Where an engine meets an estimand: the one makes partitions, and the other fills their leaves."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from gpuvar.arrays import Array, move, move_all, namespace
from gpuvar.engines.protocol import Control, Paths, TreeEngine
from gpuvar.estimands import Sample
from gpuvar.execution.once import Once
from gpuvar.execution.protocol import Job
from gpuvar.sampling.design import Design, Subsamples
from gpuvar.trees.descent import at_bin_centres, between_bins, bin_borders, bin_centres
from gpuvar.trees.format import Trees, concatenate
from gpuvar.trees.leaves import Leaves, with_leaf_values
from gpuvar.trees.pruning import prune_empty


class Grower:
    """A job's table, made ready in this process. It grows any block of any design."""

    def __init__(
        self, job: Job, mapper: Callable[..., Any] = map, binned: Once[Any] | None = None
    ) -> None:
        self._job, self._xp = job, job.engine.xp
        self._refills = job.rules.honest or not job.estimand.keeps_engine_leaves
        training = job.training
        if self._refills:
            training = replace(training, response=move(training.response, self._xp))
        self._response = training.response
        if binned is not None and binned.value is not None:
            training = replace(training, features=binned.value)
        self._table = job.engine.prepare(training, job.rules, mapper)
        if binned is not None:
            binned.value = cast(TreeEngine, job.engine).binned(self._table)

    def grow(
        self, design: Design, groups: range, control: Control, points: Array | None = None
    ) -> Any:
        """The block of these groups. Given `points`, it is right for those points alone."""
        engine, units = self._job.engine, self._job.training.units
        if points is not None and self._job.rules.honest:
            points = at_bin_centres(points, *self._bin_values)
        runs = []
        for subsamples in engine.subsamples(self._table, units, design, groups):
            runs += self._grow_what_fits(subsamples, design.k, control, points)
        return runs[0] if len(runs) == 1 else concatenate(runs)

    def _grow_what_fits(
        self, subsamples: Subsamples, k: int, control: Control, points: Array | None
    ) -> list[Any]:
        """An engine sizes a run for a GPU's memory, but cannot foresee what an estimand takes."""
        count = len(subsamples.keys)
        try:
            return [self._grow_run(subsamples, k, control, points)]
        except MemoryError:
            if self._xp is np or count == 1:
                raise
        # Out here the error is gone, and with it the arrays that its frames held.
        halves = subsamples.section(0, count // 2), subsamples.section(count // 2, count)
        return [run for half in halves for run in self._grow_what_fits(half, k, control, points)]

    def _grow_run(
        self, subsamples: Subsamples, k: int, control: Control, points: Array | None
    ) -> Any:
        splitters, fillers = subsamples, None
        if self._job.rules.honest:
            splitters, fillers = subsamples.halves(k, self._first_rows)
        paths = None if points is None else Paths(points, fillers)
        run = self._partition(splitters, control, paths)
        if control.cancelled[0]:
            raise InterruptedError
        return self._fill(run, fillers or splitters) if self._refills else run

    def _partition(self, subsamples: Subsamples, control: Control, paths: Paths | None) -> Any:
        engine, estimand = self._job.engine, self._job.estimand
        if estimand.splits_on_table:
            return engine.grow(self._table, subsamples, control, paths)
        target = estimand.split_target(self._sample(subsamples))
        rows, count = subsamples.rows, len(subsamples.rows)
        if paths is not None and paths.fillers is not None:
            # The filling rows have to be in the table too, though they need no target.
            rows = self._xp.concatenate([rows, paths.fillers.rows])
            paths = Paths(paths.points, self._renumbered(paths.fillers, count))
        table = cast(TreeEngine, engine).with_target(self._table, rows, target)
        return engine.grow(table, self._renumbered(subsamples, 0), control, paths)

    def _fill(self, grown: Trees, subsamples: Subsamples) -> Trees:
        trees = move_all(grown, self._xp)
        nodes = cast(TreeEngine, self._job.engine).locate(self._table, trees, subsamples)
        if self._job.rules.honest:
            trees, nodes = prune_empty(trees, nodes)
            trees = between_bins(trees, *self._bin_values)
        values = self._job.estimand.leaf_values(self._sample(subsamples), Leaves.of(nodes))
        return move_all(with_leaf_values(trees, values), namespace(grown.value))

    def _sample(self, subsamples: Subsamples) -> Sample:
        rows, weights = subsamples.rows, self._weights
        return Sample(
            self._response.take(rows, axis=0),
            None if weights is None else weights[rows],
            subsamples,
        )

    def _renumbered(self, subsamples: Subsamples, start: int) -> Subsamples:
        stop = start + len(subsamples.rows)
        return subsamples._replace(rows=self._xp.arange(start, stop, dtype=np.int32))

    @cached_property
    def _weights(self) -> Array | None:
        return move_all(self._job.training.relative_weights, self._xp)

    @cached_property
    def _first_rows(self) -> Array | None:
        training = self._job.training
        return move_all(training.units.first_rows(training.n_rows), self._xp)

    @cached_property
    def _bin_values(self) -> tuple[Array, Array]:
        return move_all((bin_centres(self._table.bins), bin_borders(self._table.bins)), self._xp)
