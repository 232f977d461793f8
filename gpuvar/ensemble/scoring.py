"""Asking an ensemble's trees for their values and moments."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from gpuvar.arrays import Array
from gpuvar.ensemble.functionals import Predictions
from gpuvar.ensemble.model import Ensemble
from gpuvar.ensemble.statistics import MatchedMoments, OutOfBagMoments, PointSummaries, TreeValues
from gpuvar.execution.protocol import Forest, Functional, RunSettings, Statistic
from gpuvar.memory import require_memory
from gpuvar.variance.covariance import Covariances
from gpuvar.variance.forest import ForestMoments
from gpuvar.variance.matched import Moments, join
from gpuvar.variance.out_of_bag import PartialMoments

POINTS_PER_TASK = 1 << 14
POINTS_PER_DEVICE_TASK = 1 << 20


def parts(ensemble: Ensemble, count: int) -> list[slice]:
    """Runs of points that are scored as separate tasks."""
    step = POINTS_PER_TASK if ensemble.forest.xp is np else POINTS_PER_DEVICE_TASK
    return [slice(start, start + step) for start in range(0, count, step)]


def at_points(ensemble: Ensemble, points: Array) -> list[Statistic]:
    return [PointSummaries(Predictions(points[part])) for part in parts(ensemble, len(points))]


def predict(ensemble: Ensemble, points: Array, settings: RunSettings) -> Array:
    summaries = ensemble.forest.reduce(at_points(ensemble, points), settings)
    return ensemble.whole_mean(join(summaries).mean, points)


def point_moments(ensemble: Ensemble, points: Array, settings: RunSettings) -> ForestMoments:
    statistics = at_points(ensemble, points)
    found = [
        join([summary.moments() for summary in forest.reduce(statistics, settings)])
        for forest in ensemble.forests
    ]
    return ForestMoments(found[0], found[-1])


def functional_moments(
    ensemble: Ensemble,
    functionals: Sequence[Functional],
    settings: RunSettings,
    of_single_trees: bool = False,
) -> ForestMoments:
    """For functionals with successive runs of items. With `of_single_trees` they are given each
    tree's own estimate, and not its share in the forest's."""

    def of(forest: Forest) -> Moments:
        averages: Sequence[Array | None] = [None] * len(functionals)
        if not of_single_trees:
            averages = _averages(ensemble, forest, functionals, settings)
        return join(forest.reduce(list(map(MatchedMoments, functionals, averages)), settings))

    found = list(map(of, ensemble.forests))
    return ForestMoments(found[0], found[-1])


def tree_values(ensemble: Ensemble, forest: Forest, points: Array, settings: RunSettings) -> Array:
    """(trees, points, outputs)."""
    ensemble.require_plain("Looking at single trees")
    n_trees = forest.design.n_trees
    require_memory(
        2 * 8 * n_trees * len(points) * ensemble.n_outputs,
        f"The predictions of {n_trees:,} trees at {len(points):,} points",
        "Pass fewer points at a time.",
    )
    (averages,) = _averages(ensemble, forest, [Predictions(points)], settings)
    return forest.reduce([TreeValues(Predictions(points), averages)], settings)[0]


def covariances(
    ensemble: Ensemble, functional: Functional, count: int, settings: RunSettings
) -> tuple[ForestMoments, ForestMoments]:
    """The moments of `count` items, and the same with matrices in place of their variances."""
    cells = count * ensemble.n_outputs * (ensemble.plan.forest.n_trees + 2 * count)
    require_memory(3 * 8 * cells, f"The covariance of {count:,} points", "Pass fewer points.")

    def of(forest: Forest) -> Covariances:
        (averages,) = _averages(ensemble, forest, [functional], settings)
        statistic = TreeValues(functional, averages, forest.design.group_size)
        return forest.reduce([statistic], settings)[0]

    found = list(map(of, ensemble.forests))
    own, companion = found[0], found[-1]
    matrices = ForestMoments(own.as_moments(), companion.as_moments())
    return ForestMoments(own.moments, companion.moments), matrices


def out_of_bag_moments(
    ensemble: Ensemble, settings: RunSettings, rows: np.ndarray | None = None
) -> PartialMoments:
    """At these training rows; by default at all. The mean is the whole model's."""
    training = ensemble.training
    batches = training.feature_batches() if rows is None else [(rows, training.features_at(rows))]
    return join([each for _, each in out_of_bag_batches(ensemble, batches, settings)])


def out_of_bag_batches(
    ensemble: Ensemble, batches: Iterable[tuple[Any, Array]], settings: RunSettings
) -> Iterator[tuple[Array, PartialMoments]]:
    """From training rows and their features, those features and their moments."""
    all_units = ensemble.training.units.of_rows(ensemble.training.n_rows)
    for batch, rows in batches:
        units, runs = all_units[batch], parts(ensemble, len(rows))
        statistics = [OutOfBagMoments(Predictions(rows[part]), units[part]) for part in runs]
        found = join(ensemble.forest.reduce(statistics, settings))
        yield rows, found._replace(mean=ensemble.whole_mean(found.mean, rows, batch))


def _averages(
    ensemble: Ensemble, forest: Forest, functionals: Sequence[Functional], settings: RunSettings
) -> Sequence[Array | None]:
    if not ensemble.job.estimand.needs_averages:
        return [None] * len(functionals)
    summaries = forest.reduce(list(map(PointSummaries, functionals)), settings)
    return [
        summary.averages.reshape(functional.n_sets, len(functional.rows), -1)
        for functional, summary in zip(functionals, summaries, strict=True)
    ]
