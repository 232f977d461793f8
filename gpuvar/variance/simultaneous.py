"""The critical value at which a band covers a whole curve at once, by simulation."""

from functools import lru_cache
from types import ModuleType
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from gpuvar.arrays import Array, move, namespace, ratio

DRAWS = 4096
FEWEST_MISSES = 16
"""With fewer of the draws outside the band, Bonferroni's bound is used instead."""
CELLS_AT_ONCE, DEVICE_CELLS_AT_ONCE = 1 << 17, 1 << 24
ROUNDING = 1e-12


class Simulation(NamedTuple):
    level: float
    pointwise: float
    bonferroni: float
    """The least and the most that a band can need, in standard errors."""
    normals: Array
    """(items, draws)."""

    @classmethod
    def of(cls, level: float, count: int, xp: ModuleType, draws: int = DRAWS) -> "Simulation":
        ends = -ndtri((1 - level) / 2 / np.array([1, count]))
        return cls(level, float(ends[0]), float(ends[1]), move(_normals(count, draws), xp))

    def critical_values(self, covariances: Array) -> Array:
        """For each of (curves, items, items) matrices, the `level` quantile of the largest
        standardised error."""
        xp, draws = namespace(covariances), self.normals.shape[1]
        if (1 - self.level) * draws < FEWEST_MISSES:
            return xp.full(len(covariances), self.bonferroni)
        scale = ratio(1.0, xp.sqrt(xp.diagonal(covariances, axis1=1, axis2=2)))
        roots = symmetric_roots(covariances * scale[:, :, None] * scale[:, None, :])
        step = max(1, (CELLS_AT_ONCE if xp is np else DEVICE_CELLS_AT_ONCE) // self.normals.size)
        below, share = divmod(self.level * (draws - 1), 1)
        found = []
        for start in range(0, len(roots), step):
            errors = roots[start : start + step] @ self.normals
            largest = xp.sort(xp.abs(errors, out=errors).max(axis=1), axis=1)
            found.append((1 - share) * largest[:, int(below)] + share * largest[:, int(below) + 1])
        return xp.clip(xp.concatenate(found), self.pointwise, self.bonferroni)


def symmetric_roots(matrices: Array) -> Array:
    """Of the nearest semi-definite matrices. They are unique, so rounding cannot flip a sign."""
    xp = namespace(matrices)
    values, vectors = xp.linalg.eigh(matrices)
    # The root of a rounding error is far more than one.
    values = xp.where(values > ROUNDING * xp.abs(values).max(axis=1, keepdims=True), values, 0.0)
    return (vectors * xp.sqrt(values)[:, None, :]) @ vectors.transpose(0, 2, 1)


@lru_cache(maxsize=4)
def _normals(count: int, draws: int) -> np.ndarray:
    """Each row is spread evenly over the normal quantiles."""
    shuffle, quantiles = np.random.RandomState(0).permutation, (np.arange(draws) + 0.5) / draws
    return ndtri(np.stack([shuffle(quantiles) for _ in range(count)]))
