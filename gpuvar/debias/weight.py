"""How much of a forest to add to the splines, by least squares on rows that neither has seen."""

from typing import NamedTuple

import numpy as np

from gpuvar.debias.ridge import Observations

MOST_ON_RESIDUALS = 1.5
"""Above one, because a forest understates what it finds."""
DISAGREEMENT = 1.5


class Weight(NamedTuple):
    fitted: float
    earned: float
    """Shrunk, and zero within one standard error of that."""
    gain: float
    size: float
    """The mean square of the forest's correction."""

    @classmethod
    def of(
        cls, rows: Observations, trend: np.ndarray, on_residuals: bool, *forests: np.ndarray
    ) -> "Weight":
        """Two independent forests stand for an infinite one: their product has no noise in it."""
        parts = [each if on_residuals else each - trend for each in forests]
        size, correction = np.average(parts[0] * parts[-1], weights=rows.weights), np.mean(parts, 0)
        if size <= 0:
            return cls(0.0, 0.0, 0.0, 0.0)
        residuals, influence = rows.response - trend, rows.weights / size / len(trend)
        best = (influence * correction) @ residuals
        scores = influence * (correction * residuals - best * parts[0] * parts[-1])
        variance = np.sum(rows.by_cluster(scores) ** 2)
        fitted = float(np.clip(best, 0, MOST_ON_RESIDUALS if on_residuals else 1.0))
        earned = float(max(fitted - variance / fitted, 0)) if fitted else 0.0
        return cls(fitted, earned, fitted * (2 * best - fitted) * size, size)

    @property
    def is_certain(self) -> bool:
        """Two standard errors above zero."""
        return self.earned > 0.75 * self.fitted

    @property
    def missed(self) -> float:
        """Where a forest on y can compete, the function is rougher than the splines believe."""
        return DISAGREEMENT * self.fitted * (1 - self.fitted) * self.size
