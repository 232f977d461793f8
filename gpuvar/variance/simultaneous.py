"""How far a band must reach to cover a whole curve at once, by simulation."""

from functools import lru_cache

import numpy as np
from scipy.special import ndtr, ndtri

from gpuvar.arrays import ratio

DRAWS = 4096
FEWEST_MISSES = 16
"""With fewer of the draws outside the band, Bonferroni's bound stands in for them."""


def simultaneous_tails(covariances: np.ndarray, level: float, draws: int = DRAWS) -> np.ndarray:
    """For each of (curves, items, items) matrices, the one-sided tail to leave at every item."""
    count, pointwise = covariances.shape[1], (1 - level) / 2
    if (1 - level) * draws < FEWEST_MISSES:
        return np.full(len(covariances), pointwise / count)
    scale = ratio(1.0, np.sqrt(np.diagonal(covariances, axis1=1, axis2=2)))
    roots = symmetric_roots(covariances * scale[:, :, None] * scale[:, None, :])
    normals = _normals(count, draws)
    largest = [np.quantile(np.abs(root @ normals).max(axis=0), level) for root in roots]
    return np.clip(ndtr(-np.array(largest)), pointwise / count, pointwise)


def symmetric_roots(matrices: np.ndarray) -> np.ndarray:
    """Of the nearest semi-definite matrices. They are unique, so rounding cannot flip a sign."""
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * np.sqrt(np.maximum(values, 0))[:, None, :]) @ vectors.transpose(0, 2, 1)


@lru_cache(maxsize=4)
def _normals(count: int, draws: int) -> np.ndarray:
    """(count, draws), with each row spread evenly over the normal quantiles."""
    shuffle, quantiles = np.random.RandomState(0).permutation, (np.arange(draws) + 0.5) / draws
    return ndtri(np.stack([shuffle(quantiles) for _ in range(count)]))
