"""A fitted ensemble, and the variance of anything averaged over its trees."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpuvar.arrays import Array, move, move_all, namespace, ratio
from gpuvar.engines.protocol import Engine, Layout
from gpuvar.engines.select import engine_for_scoring
from gpuvar.ensemble.functionals import Predictions
from gpuvar.ensemble.pilot import Calibration, calibrate
from gpuvar.ensemble.plan import NEIGHBOURS, Plan
from gpuvar.ensemble.statistics import MatchedMoments, OutOfBagMoments, TreeValues
from gpuvar.execution.local import LocalGrove, LocalRunner
from gpuvar.execution.protocol import Grove, Job, Pace, Runner, Statistic, TransientGrove
from gpuvar.memory import require_memory
from gpuvar.sampling.design import Design
from gpuvar.trees.training import TrainingSet
from gpuvar.variance import pooled
from gpuvar.variance.estimate import Estimate, Shares
from gpuvar.variance.matched import Moments, join
from gpuvar.variance.out_of_bag import PartialMoments
from gpuvar.variance.smoothing import N_NEIGHBOURS, neighbourhoods

METHODS = ("pooled", "ms", "ms-smooth")
POINTS_PER_TASK = 1 << 14
POINTS_PER_DEVICE_TASK = 1 << 20


class Reading(NamedTuple):
    """Moments of one quantity: the forest's own, and the matched ones that give its variance.

    They differ only where k > n/2.
    """

    forest: Moments
    matched: Moments


@dataclass(eq=False)
class Ensemble:
    engine: Engine
    engine_name: str
    """The engine that grew the trees. After loading, another may be scoring them."""
    training: TrainingSet
    plan: Plan
    _calibration: Calibration | Callable[[], Calibration]
    forest: Grove
    companion: Grove | None
    cache: dict[str, Any] = field(default_factory=dict)
    """Things derived from the rest on first use."""

    @classmethod
    def grow(cls, job: Job, runner: Runner, plan: Plan, pace: Pace, keep: bool) -> "Ensemble":
        def grove(design: Design) -> Grove:
            return runner.keep(design, pace) if keep else TransientGrove(runner, design)

        forest = grove(plan.forest)
        companion = None if plan.companion is None else grove(plan.companion)
        pilot = partial(calibrate, runner, job.training, plan, pace, job.engine.name != "bagging")
        # Plain predictions need no pilot, so it can wait, unless that ties up a cluster or a GPU.
        calibration = pilot if isinstance(runner, LocalRunner) and runner.xp is np else pilot()
        return cls(job.engine, job.engine.name, job.training, plan, calibration, forest, companion)

    @classmethod
    def restore(
        cls,
        engine: Engine | str,
        training: TrainingSet,
        plan: Plan,
        calibration: Calibration,
        gathered: list[tuple[list[Any], int]],
    ) -> "Ensemble":
        """From host arrays and the `Grove.gather` of each design. A named engine may be absent."""
        name = engine if isinstance(engine, str) else engine.name
        scoring = engine_for_scoring(engine) if isinstance(engine, str) else engine
        layout = Layout(training.n_levels, training.response.shape[1])
        designs = [plan.forest, *filter(None, [plan.companion])]
        groves = [
            LocalGrove(scoring, layout, design, *blocks)
            for design, blocks in zip(designs, gathered, strict=True)
        ]
        companion = groves[1] if plan.companion else None
        return cls(scoring, name, training, plan, calibration, groves[0], companion)

    @property
    def calibration(self) -> Calibration:
        found = self._calibration
        if not isinstance(found, Calibration):
            found = self._calibration = found()
        return found

    def __reduce__(self) -> tuple[Any, ...]:
        engine = self.engine if self.engine_name == "bagging" else self.engine_name
        state = (engine, self.training.on_host(), self.plan, self.calibration, self.gather())
        return type(self).restore, state

    def gather(self) -> list[tuple[list[Any], int]]:
        return [grove.gather() for grove in (self.forest, self.companion) if grove is not None]

    def parts(self, count: int) -> list[slice]:
        """Runs of points that are scored as separate tasks."""
        step = POINTS_PER_TASK if self.forest.xp is np else POINTS_PER_DEVICE_TASK
        return [slice(start, start + step) for start in range(0, count, step)]

    def at_points(self, points: Array) -> list[Statistic]:
        return [MatchedMoments(Predictions(points[part])) for part in self.parts(len(points))]

    def predict(self, points: Array, pace: Pace) -> Array:
        return join(self.forest.reduce(self.at_points(points), pace)).mean

    def tree_predictions(self, points: Array, pace: Pace) -> Array:
        n_trees = self.plan.forest.n_trees
        require_memory(
            2 * 8 * n_trees * len(points) * self.training.response.shape[1],
            f"The predictions of {n_trees:,} trees at {len(points):,} points",
            "Pass fewer points at a time.",
        )
        return self.forest.reduce([TreeValues(Predictions(points))], pace)[0]

    def read(self, statistics: Sequence[Statistic], pace: Pace) -> Reading:
        """For statistics whose values are the `Moments` of successive runs of items."""
        own = join(self.forest.reduce(statistics, pace))
        other = own if self.companion is None else join(self.companion.reduce(statistics, pace))
        return self.reading(own, other)

    def reading(self, own: Moments, other: Moments) -> Reading:
        if not self.plan.bootstrap:
            return Reading(own, other)
        # The bootstrap trees' spread stands in for Vh, with the precision of a normal sample's.
        within = other.spread * own.n_groups
        norm = within * math.sqrt(3 / own.n_groups)
        return Reading(own, own._replace(within=within, within_norm=norm))

    def estimate(self, points: Array, method: str, pace: Pace) -> Estimate:
        if method == "ms-smooth":
            return self._smoothed(points, pace)
        reading = self.read(self.at_points(points), pace)
        return self.pooled_at_points(reading) if method == "pooled" else self.carry(reading)

    def pooled_at_points(self, reading: Reading) -> Estimate:
        factor = self._share_factor(reading.forest.mean)
        return self.as_shares(self.blended(reading, factor))

    def blended(self, reading: Reading, factor: Array) -> Estimate:
        """`factor` scales the anchors' tree correlation to that of the quantity in hand."""
        if self.plan.bootstrap:
            return self.carry(reading, pooled.unpooled)
        xp = namespace(reading.forest.mean)
        fitted = move_all(self.calibration, xp)
        correlation = xp.minimum(fitted.correlation * factor, 1 / reading.matched.group_size)
        error = fitted.correlation_error * factor
        return self.carry(reading, lambda moments: pooled.pooled(moments, correlation, error))

    def carry(
        self, reading: Reading, estimator: Callable[[Moments], Estimate] = pooled.plain
    ) -> Estimate:
        """Apply `estimator` to the matched moments, and carry the result over to the forest."""
        estimate = estimator(reading.matched)
        if self.companion is None or self.plan.bootstrap:
            return estimate
        own, matched = reading
        growth = move(self.calibration.growth, namespace(own.mean))
        finite_part = matched.tree_variance / matched.n_trees
        infinite = (estimate.variance - finite_part) / (1 - 1 / matched.n_groups)
        return estimate._replace(
            value=own.mean,
            variance=growth * infinite + own.spread / own.n_trees,
            variance_error=growth * estimate.variance_error,
        )

    def as_shares(self, estimate: Estimate) -> Estimate:
        if not self.calibration.span.any():
            return estimate
        return estimate._replace(
            shares=self._shares(estimate.value), n_trees=self.plan.forest.n_trees
        )

    def out_of_bag(self, pace: Pace) -> Estimate:
        """The spread of the trees that never saw a row, times the anchors' ratio."""
        rows = self.training.features
        units = self.training.units.of_rows(len(rows))
        statistics = [OutOfBagMoments(rows[part], units[part]) for part in self.parts(len(rows))]
        tiles = self.forest.reduce(statistics, pace)
        xp = namespace(tiles[0].mean)
        moments = PartialMoments(*map(xp.concatenate, zip(*tiles, strict=True)))
        moments.require_two_trees()
        fitted = move_all(self.calibration, xp)
        factor = self._share_factor(moments.mean)
        r = fitted.spread_ratio * factor + 1 / moments.n_trees
        pilot_error = (
            ratio(fitted.correlation_error, fitted.correlation) * fitted.spread_ratio * factor
        )
        monte_carlo = (pilot_error / r) ** 2 + 2 / moments.n_trees
        size = max(2, self.plan.forest.group_size)
        inverse_df = (monte_carlo + pooled.sampling_noise(fitted.correlation * factor, size)) / 2
        variance = r * moments.spread
        error = variance * xp.sqrt(monte_carlo)
        return self.as_shares(Estimate(moments.mean, variance, error, inverse_df))

    def _shares(self, like: Array) -> Shares:
        return move_all(Shares(self.calibration.low, self.calibration.span), namespace(like))

    def _share_factor(self, mean: Array) -> Array:
        typical = move(self.calibration.balance, namespace(mean))
        return ratio(pooled.balance(self._shares(mean).of(mean)), typical, 1.0)

    def _smoothed(self, points: Array, pace: Pace) -> Estimate:
        xp, training = self.forest.xp, self.training
        if training.features.dtype == object:
            raise ValueError(
                "method='ms-smooth' needs numeric features here; use 'pooled' or 'ms'."
            )
        count = 1 + N_NEIGHBOURS
        require_memory(
            3 * count * points.nbytes, "method='ms-smooth'", "Pass fewer points at a time."
        )
        around = neighbourhoods(
            move(points, xp),
            move(training.features, xp),
            training.n_levels,
            self.plan.seed(NEIGHBOURS),
        )
        each = self.estimate(around.reshape(-1, points.shape[1]), "ms", pace)
        value, variance, error = (array.reshape(len(points), count, -1) for array in each[:3])
        # The error is an upper bound: it takes the neighbours' errors to move together.
        return Estimate(value[:, 0], variance.mean(axis=1), error.mean(axis=1))
