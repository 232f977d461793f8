"""Covariances, contrasts and effects, each through the one reduction."""

import numpy as np
from scipy.special import ndtr

from gpuvar.arrays import Array, to_host
from gpuvar.ensemble import scoring
from gpuvar.ensemble.functionals import (
    Differences,
    GroupMeans,
    PartialDependence,
    Predictions,
)
from gpuvar.ensemble.model import Ensemble
from gpuvar.execution.protocol import RunSettings
from gpuvar.variance.covariance import with_diagonal
from gpuvar.variance.estimate import Estimate

BAND_DRAWS = 20_000


def covariance(ensemble: Ensemble, points: Array, method: str, settings: RunSettings) -> Array:
    """(points, points, outputs)."""
    if method == "ms":
        ensemble.require_plain(f"{method=}")
    variance = ensemble.variance(settings)
    moments, matrices = scoring.covariances(ensemble, Predictions(points), len(points), settings)
    if method == "ms":
        return variance.ms_matrix(matrices)
    forest = with_diagonal(matrices.own.spread, variance.at_points(moments).variance)
    return ensemble.whole_covariance(forest, Predictions(points))


def contrast(
    ensemble: Ensemble, first: Array, second: Array, method: str, settings: RunSettings
) -> Estimate:
    if method == "ms":
        ensemble.require_plain(f"{method=}")
    pairs = [Differences(first[part], second[part]) for part in scoring.parts(ensemble, len(first))]
    moments, width = scoring.functional_moments(ensemble, pairs, settings), ensemble.n_outputs
    difference, *terms = (
        moments.select(np.s_[:, at * width : (at + 1) * width]) for at in range(3)
    )
    variance = ensemble.variance(settings)
    if method == "ms":
        return variance.ms(difference)
    forest = variance.of_difference(difference, *terms)
    return ensemble.whole_estimate(forest, Differences(first, second), is_level=False)


def average(ensemble: Ensemble, means: GroupMeans, settings: RunSettings) -> Estimate:
    moments = scoring.functional_moments(ensemble, [means], settings)
    return ensemble.whole_estimate(ensemble.variance(settings).of_average(moments), means)


def partial_dependence(
    ensemble: Ensemble,
    rows: Array,
    column: int,
    grid: np.ndarray,
    simultaneous_level: float | None,
    settings: RunSettings,
) -> tuple[Estimate, float | None]:
    """The curve and, if asked, the pointwise level at which its band is simultaneous."""
    curve, variance = PartialDependence(rows, column, grid), ensemble.variance(settings)
    moments, matrices = scoring.covariances(ensemble, curve, len(grid), settings)
    estimate = ensemble.whole_estimate(variance.as_shares(variance.unpooled(moments)), curve)
    if simultaneous_level is None:
        return estimate, None
    covariances = ensemble.whole_covariance(variance.ms_matrix(matrices), curve)
    return estimate, _pointwise_level(to_host(covariances), simultaneous_level)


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
