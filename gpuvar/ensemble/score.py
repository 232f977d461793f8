"""Asking an ensemble's trees for their values and moments."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpuvar.arrays import Array, namespace
from gpuvar.ensemble.model import Ensemble, Model, Points
from gpuvar.ensemble.statistics import MatchedMoments, TreeValues
from gpuvar.execution.protocol import Forest, Functional, RunSettings
from gpuvar.memory import require_room_for_result
from gpuvar.variance.covariance import Covariances
from gpuvar.variance.forest import ForestMoments
from gpuvar.variance.matched import Moments, join
from gpuvar.variance.out_of_bag import PartialMoments


def predict(model: Model, points: Array, settings: RunSettings) -> Array:
    return model.means([Points(points)], settings)[0].mean


def predict_out_of_bag(
    model: Model, settings: RunSettings, rows: np.ndarray | None = None
) -> PartialMoments:
    """At these training rows; by default at all."""
    batches = Points.of_training(model.training, rows)
    return join([model.means([batch], settings)[0] for batch in batches])


def point_moments(ensemble: Ensemble, points: Array, settings: RunSettings) -> ForestMoments:
    each = [ensemble, *(replace(ensemble, forests=(other,)) for other in ensemble.forests[1:])]
    found = [one.means([Points(points)], settings)[0].moments() for one in each]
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
            averages = ensemble.averages(forest, functionals, settings)
        return join(forest.reduce(list(map(MatchedMoments, functionals, averages)), settings))

    found = list(map(of, ensemble.forests))
    return ForestMoments(found[0], found[-1])


def covariances(
    ensemble: Ensemble, functional: Functional, count: int, settings: RunSettings
) -> tuple[ForestMoments, ForestMoments]:
    """The moments of `count` items, and the same with matrices in place of their variances."""
    cells = count * ensemble.job.n_outputs * (ensemble.plan.forest.n_trees + 2 * count)
    require_room_for_result(
        namespace(functional.rows),
        3 * 8 * cells,
        f"The covariance of {count:,} points",
        "Pass fewer points.",
    )

    def of(forest: Forest) -> Covariances:
        (averages,) = ensemble.averages(forest, [functional], settings)
        statistic = TreeValues(functional, averages, forest.design.group_size)
        return forest.reduce([statistic], settings)[0]

    found = list(map(of, ensemble.forests))
    own, companion = found[0], found[-1]
    matrices = ForestMoments(own.as_moments(), companion.as_moments())
    return ForestMoments(own.moments, companion.moments), matrices
