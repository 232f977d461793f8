"""A fitted ensemble, and what every fitted model answers."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol, cast

import numpy as np

from gpuvar.arrays import Array, move, namespace
from gpuvar.engines.residence import KeptBlocks
from gpuvar.ensemble.pilot import calibrate
from gpuvar.ensemble.plan import Plan
from gpuvar.ensemble.quantity import Quantity
from gpuvar.ensemble.statistics import OutOfBagMoments, PointSummaries, Predictions, TreeValues
from gpuvar.estimands import Sample
from gpuvar.execution.local import LocalForest
from gpuvar.execution.once import Once
from gpuvar.execution.protocol import (
    Blocks,
    Forest,
    Functional,
    Job,
    Runner,
    RunSettings,
    Statistic,
)
from gpuvar.memory import require_room_for_result
from gpuvar.sampling.design import Subsamples
from gpuvar.trees.training import TrainingSet
from gpuvar.variance.calibration import Calibration
from gpuvar.variance.estimate import Bounds, Estimate
from gpuvar.variance.forest import MatchedVariance, PooledVariance
from gpuvar.variance.matched import join
from gpuvar.variance.support import PointMasses, Support, supporting_rows

POINTS_PER_TASK = 1 << 14
POINTS_PER_DEVICE_TASK = 1 << 20


class Points(NamedTuple):
    """Where to predict. Training `rows` are predicted out of bag."""

    features: Array
    rows: Any = None
    units: Any = None

    @classmethod
    def of_training(
        cls, training: TrainingSet, rows: np.ndarray | None = None
    ) -> Iterator["Points"]:
        """These rows at once; or by default all, in batches."""
        units = training.units.of_rows(training.n_rows)
        runs = training.feature_batches() if rows is None else [(rows, training.features_at(rows))]
        return (cls(features, run, units[run]) for run, features in runs)


@dataclass
class Foreseen:
    """Training rows that join the first pass, so that trees need not be grown again for them."""

    points: Points
    summary: Any = None

    def along_with(
        self, asked: Sequence[Points], score: Callable[[Sequence[Points]], list[Any]]
    ) -> list[Any]:
        if self.summary is None:
            *found, self.summary = score([*asked, self.points])
            return found
        is_asked = len(asked) == 1 and np.array_equal(asked[0].rows, self.points.rows)
        return [self.summary] if is_asked else score(asked)


class Model(Protocol):
    """An `Ensemble`, or a `TwoStage` model that has one."""

    @property
    def ensemble(self) -> "Ensemble":
        """Its trees, which may have been grown on something other than the response."""

    @property
    def training(self) -> TrainingSet: ...

    @property
    def covers(self) -> str:
        """The `Intervals.kind` of its confidence intervals."""

    def means(self, asked: Sequence[Points], settings: RunSettings) -> list[Any]:
        """In one pass, a summary of the trees at each, whose `mean` is the model's prediction."""

    def estimate(
        self, quantity: Quantity, settings: RunSettings, method: str = "pooled"
    ) -> Estimate:
        """`method` estimates the forest's variance."""

    def from_forest(self, quantity: Quantity, forest: Estimate, settings: RunSettings) -> Estimate:
        """The model's estimate, were this its forest's."""

    def covariance(
        self, quantity: Quantity, settings: RunSettings, method: str = "pooled"
    ) -> tuple[Estimate, Array]: ...

    def out_of_bag(self, points: Points, settings: RunSettings) -> Estimate: ...

    def tree_values(self, points: Array, settings: RunSettings) -> Array:
        """(trees, points, outputs): the prediction, plus each tree's influence on it."""

    def trees_alone(self, what: str, error: type[Exception] = ValueError) -> "Ensemble":
        """For `what` takes the prediction to be the trees'. Raises `error` if it is not."""

    def wrapper(self) -> Callable[["Ensemble"], "Model"]:
        """Makes a model for new points out of a copy of the ensemble. It is small, and pickles."""

    def stored_parts(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """The fields and the arrays that a file holds beside the trees and `training`."""


@dataclass(eq=False)
class Ensemble:
    job: Job
    grown_by: str
    """The name of the engine that grew the trees. After loading, another may be scoring them."""
    plan: Plan
    forests: tuple[Forest, ...]
    """The forest and, where k > n/2, its companion."""
    runner: Runner | None
    """For the pilot, until that has been grown."""
    pilot: Once[Calibration]
    memo: dict[str, Once[Any]] = field(default_factory=dict)
    foreseen: Foreseen | None = None
    covers = "confidence"

    @property
    def ensemble(self) -> "Ensemble":
        return self

    @property
    def forest(self) -> Forest:
        return self.forests[0]

    @property
    def training(self) -> TrainingSet:
        return self.job.training

    def without_table(self) -> "Ensemble":
        """An auxiliary forest that pickles, and has only new points to predict."""
        job = replace(self.job, training=self.training.without_rows())
        blocks, size = cast(Blocks, self.forest.gather())
        forest = LocalForest(job, self.plan.forest, KeptBlocks(blocks), size)
        return replace(self, job=job, forests=(forest,), runner=None, memo={})

    def memo_for_workers(self, kind: str) -> dict[str, Once[Any]]:
        """What holds trees or rows says in `for_workers` what this kind of interval needs of it."""
        known: dict[str, Any] = {name: each.value for name, each in self.memo.items()}
        return {
            name: Once(value.for_workers(kind) if hasattr(value, "for_workers") else value)
            for name, value in known.items()
        }

    def remembered(self, name: str, compute: Callable[[], Any]) -> Any:
        """Worked out on first use, and kept for as long as this fit."""
        return self.memo.setdefault(name, Once()).get(compute)

    def parts(self, count: int) -> list[slice]:
        """Runs of points that are scored as separate tasks."""
        step = POINTS_PER_DEVICE_TASK if self.job.engine.can.uses_gpu else POINTS_PER_TASK
        return [slice(start, start + step) for start in range(0, count, step)]

    def statistics(self, points: Points) -> list[Statistic]:
        runs = [(Predictions(points.features[at]), at) for at in self.parts(len(points.features))]
        if points.rows is None:
            return [PointSummaries(run) for run, _ in runs]
        return [OutOfBagMoments(run, points.units[at]) for run, at in runs]

    def means(self, asked: Sequence[Points], settings: RunSettings) -> list[Any]:
        def score(each: Sequence[Points]) -> list[Any]:
            runs = list(map(self.statistics, each))
            found = iter(self.forest.reduce([one for run in runs for one in run], settings))
            return [join([next(found) for _ in run]) for run in runs]

        return score(asked) if self.foreseen is None else self.foreseen.along_with(asked, score)

    def estimate(
        self, quantity: Quantity, settings: RunSettings, method: str = "pooled"
    ) -> Estimate:
        return quantity.estimate(self, settings, method)

    def from_forest(self, quantity: Quantity, forest: Estimate, settings: RunSettings) -> Estimate:
        return forest

    def covariance(
        self, quantity: Quantity, settings: RunSettings, method: str = "pooled"
    ) -> tuple[Estimate, Array]:
        return quantity.covariance(self, settings, method)

    def tree_values(self, points: Array, settings: RunSettings, of_forest: int = 0) -> Array:
        forest, at_points = self.forests[of_forest], Predictions(points)
        require_room_for_result(
            namespace(points),
            2 * 8 * forest.design.n_trees * len(points) * self.job.n_outputs,
            f"The predictions of {forest.design.n_trees:,} trees at {len(points):,} points",
            "Pass fewer points at a time.",
        )
        (averages,) = self.averages(forest, [at_points], settings)
        return forest.reduce([TreeValues(at_points, averages)], settings)[0]

    def averages(
        self, forest: Forest, functionals: Sequence[Functional], settings: RunSettings
    ) -> Sequence[Array | None]:
        """What an estimand needs of the whole forest before it can tell a tree's influence."""
        if not self.job.estimand.needs_averages:
            return [None] * len(functionals)
        summaries = forest.reduce(list(map(PointSummaries, functionals)), settings)
        return [
            summary.averages.reshape(functional.n_sets, len(functional.rows), -1)
            for functional, summary in zip(functionals, summaries, strict=True)
        ]

    def out_of_bag(self, points: Points, settings: RunSettings) -> Estimate:
        return self.pooled_variance(settings).out_of_bag(*self.means([points], settings))

    def trees_alone(self, what: str, error: type[Exception] = ValueError) -> "Ensemble":
        return self

    def wrapper(self) -> Callable[["Ensemble"], Model]:
        return _unwrapped

    def stored_parts(self) -> tuple[dict[str, Any], dict[str, Array]]:
        return {}, {}

    def calibration(self, settings: RunSettings) -> Calibration:
        def grow_pilot() -> Calibration:
            assert self.runner is not None
            return calibrate(self.runner, self.plan, settings)

        found, self.runner = self.pilot.get(grow_pilot), None
        return found

    def matched_variance(self, settings: RunSettings) -> MatchedVariance:
        """It grows no pilot unless the forest has a scaled companion."""
        source = self.plan.source
        growth = self.calibration(settings).growth if source == "scaled" else None
        return MatchedVariance(source, growth)

    def outline_of_y(self) -> tuple[Bounds, PointMasses] | None:
        """Its range and point masses, on the host. None unless a prediction is an average of it."""
        if not self.job.averages_outcome:
            return None
        return self.remembered(
            "y", lambda: (Bounds.of(self.job.outcomes()), point_masses_of(self.job))
        )

    def pooled_variance(self, settings: RunSettings) -> PooledVariance:
        design, (bounds, masses) = self.plan.forest, self.outline_of_y() or (None, None)
        support = masses and self.support(masses, settings)
        calibration = self.calibration(settings)
        return PooledVariance(
            self.plan.source, design.n_trees, design.group_size, calibration, bounds, support
        )

    def supporting_rows(self, settings: RunSettings) -> float:
        return supporting_rows(self.plan.forest.n_units, self.calibration(settings).leaf_rows)

    def support(self, masses: PointMasses, settings: RunSettings) -> Support | None:
        if not masses.step.any():
            return None
        return Support(masses, self.plan.forest.n_units, self.supporting_rows(settings))


def point_masses_of(job: Job) -> PointMasses:
    """The rows weigh what they would in a tree that had them all."""
    training, weights = job.training, None
    if job.estimand.needs_averages:
        response, given = training.sampled(training.response), training.relative_weights
        xp, count = namespace(response), len(response)
        given = None if given is None else move(training.sampled(given), xp)
        one_tree = Subsamples(xp.arange(count), np.array([0, count]), np.zeros(1, np.uint64))
        weights = job.estimand.sample_weights(Sample(response, given, one_tree))
    return PointMasses.of(job.outcomes(), weights)


def _unwrapped(ensemble: Ensemble) -> Model:
    return ensemble
