"""How much of a prediction to keep, as judged on rows that it never saw."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

SLOPES = np.linspace(0, 1.5, 151)
"""Above one, because splines and forests both understate what they find."""
# Priors, as the log of each slope's chance.
EVEN = np.zeros(len(SLOPES))
DOUBTFUL = -2 * SLOPES
TRUSTING = np.where(np.isclose(SLOPES, 1), np.log(len(SLOPES)), 0.0)
"""Half of it is on a slope of one."""


class Line(NamedTuple):
    intercept: float
    slope: float

    @classmethod
    def through(
        cls,
        predicted: np.ndarray,
        observed: np.ndarray,
        weights: np.ndarray,
        units: np.ndarray,
        prior: np.ndarray = EVEN,
    ) -> "Line":
        """The slope is its posterior mean. Rows of unit -1 are left out."""
        if not (kept := units >= 0).any():
            return cls(0.0, float(softmax(prior) @ SLOPES))
        shares = weights[kept] / weights[kept].sum()
        centres = [shares @ each[kept] for each in (predicted, observed)]
        x, y = predicted[kept] - centres[0], observed[kept] - centres[1]
        log_posterior, size = prior, shares @ x**2
        # A constant varies by its rounding, which is no evidence.
        if size > 1e-18 * (shares @ y**2):
            influence = shares * x / size
            best = influence @ y
            variance = np.sum(np.bincount(units[kept], influence * (y - best * x)) ** 2)
            log_posterior = log_posterior - (SLOPES - best) ** 2 / max(2 * variance, 1e-12)
        slope = float(softmax(log_posterior) @ SLOPES)
        return cls(float(centres[1] - slope * centres[0]), slope)

    def at(self, predicted: np.ndarray) -> np.ndarray:
        return self.intercept + self.slope * predicted
