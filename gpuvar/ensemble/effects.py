"""Covariances, contrasts and effects, each through the one reduction."""

import numpy as np
from scipy.special import ndtr

from gpuvar.arrays import Array, move, namespace, to_host
from gpuvar.ensemble.fitted import Ensemble, Reading
from gpuvar.ensemble.functionals import (
    Differences,
    Functional,
    PartialDependence,
    PermutationLoss,
    Predictions,
)
from gpuvar.ensemble.statistics import MatchedMoments, TreeValues
from gpuvar.execution.protocol import Pace
from gpuvar.memory import require_memory
from gpuvar.sampling.design import shuffle
from gpuvar.sampling.generator import U, derive
from gpuvar.variance import pooled
from gpuvar.variance.covariance import Covariances, with_diagonal
from gpuvar.variance.estimate import Estimate
from gpuvar.variance.matched import Moments

BAND_DRAWS = 20_000


def covariance(ensemble: Ensemble, points: Array, method: str, pace: Pace) -> Array:
    """(points, points, outputs)."""
    own, other = _covariances(ensemble, Predictions(points), len(points), pace)
    if method == "ms":
        return ensemble.carry(ensemble.reading(own.as_moments(), other.as_moments()), _raw).variance
    variances = ensemble.pooled_at_points(ensemble.reading(own.moments, other.moments)).variance
    return with_diagonal(own.as_moments().spread, variances)


def _raw(moments: Moments) -> Estimate:
    return Estimate(moments.mean, moments.matched_variance, 0.0)


def contrast(ensemble: Ensemble, first: Array, second: Array, method: str, pace: Pace) -> Estimate:
    parts = ensemble.parts(len(first))
    statistics = [MatchedMoments(Differences(first[part], second[part])) for part in parts]
    own, matched = ensemble.read(statistics, pace)
    width = own.mean.shape[1] // 3
    difference, *terms = (np.s_[:, at * width : (at + 1) * width] for at in range(3))
    reading = Reading(own.select(difference), matched.select(difference))
    if method == "ms":
        return ensemble.carry(reading)
    correlation = move(ensemble.calibration.correlation, namespace(own.mean))
    factor = pooled.closeness_factor(
        reading.matched, matched.select(terms[0]), matched.select(terms[1]), correlation
    )
    return ensemble.blended(reading, factor)


def partial_dependence(
    ensemble: Ensemble,
    rows: Array,
    column: int,
    grid: np.ndarray,
    simultaneous_level: float | None,
    pace: Pace,
) -> tuple[Estimate, float | None]:
    """The curve and, if asked, the pointwise level at which its band is simultaneous."""
    own, other = _covariances(ensemble, PartialDependence(rows, column, grid), len(grid), pace)
    reading = ensemble.reading(own.moments, other.moments)
    estimate = ensemble.as_shares(ensemble.carry(reading, pooled.unpooled))
    if simultaneous_level is None:
        return estimate, None
    matrices = ensemble.carry(ensemble.reading(own.as_moments(), other.as_moments()), _raw).variance
    return estimate, _pointwise_level(to_host(matrices), simultaneous_level)


def permutation_importance(
    ensemble: Ensemble, rows: Array, response: Array, n_repeats: int, seed: int, pace: Pace
) -> Estimate:
    keys = derive(np.array([seed], U), np.arange(n_repeats, dtype=U))
    losses = PermutationLoss(rows, response, shuffle(keys, len(rows), len(rows)))
    estimate = ensemble.carry(ensemble.read([MatchedMoments(losses)], pace), pooled.unpooled)
    # Outputs were summed, so a growth factor for each has only made copies.
    variance, error = (array.mean(axis=1, keepdims=True) for array in estimate[1:3])
    return estimate._replace(variance=variance, variance_error=error)


def _covariances(
    ensemble: Ensemble, functional: Functional, count: int, pace: Pace
) -> tuple[Covariances, Covariances]:
    """Of the forest, and of its companion if it has one, else of the forest again."""
    cells = count * ensemble.training.response.shape[1] * (ensemble.plan.forest.n_trees + 2 * count)
    require_memory(3 * 8 * cells, f"The covariance of {count:,} points", "Pass fewer points.")
    results = [
        grove.reduce([TreeValues(functional, grove.design.group_size)], pace)[0]
        for grove in (ensemble.forest, ensemble.companion)
        if grove is not None
    ]
    return results[0], results[-1]


def _pointwise_level(covariances: np.ndarray, level: float) -> float:
    """The level that bounds the largest standardised error along a curve, by simulation.

    With several outputs it is the highest that any of their curves needs.
    """
    normals = np.random.RandomState(0).standard_normal((BAND_DRAWS, len(covariances)))
    needed = level
    for matrix in np.moveaxis(covariances, 2, 0):
        values, vectors = np.linalg.eigh(matrix)
        root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
        std = np.linalg.norm(root, axis=0)
        if std.any():
            largest = np.abs(normals @ (root[:, std > 0] / std[std > 0])).max(axis=1)
            needed = max(needed, 1 - 2 * ndtr(-np.quantile(largest, level)))
    return float(needed)
