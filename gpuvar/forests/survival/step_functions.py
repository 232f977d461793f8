"""Curves as functions of time, in the form that scikit-survival's scripts and scorers use."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuvar.arrays import ratio
from gpuvar.data.censored import check_times
from gpuvar.forests.survival.follow_up import FollowUp


@dataclass(frozen=True, eq=False, repr=False)
class StepFunction:
    """Call it at any times up to the last follow-up. `y` holds its values at the times `x`."""

    x: np.ndarray
    follow_up: FollowUp
    ends: np.ndarray
    knots: np.ndarray

    @property
    def y(self) -> np.ndarray:
        return self(self.x)

    @property
    def domain(self) -> tuple[float, float]:
        return 0.0, self.follow_up.end

    def __call__(self, times: Any) -> Any:
        checked = check_times(times, self.follow_up.end, "times")
        values = self.follow_up.interpolation(checked, self.ends).read(self.knots)
        return values if np.ndim(times) else float(values[0])


def cumulative_hazards(survival: np.ndarray) -> np.ndarray:
    """Nelson and Aalen's, at the same (points, knots). It stays finite where a curve reaches 0."""
    hazards = 1 - ratio(survival[:, 1:], survival[:, :-1], 1.0)
    return np.cumsum(np.column_stack([np.zeros(len(hazards)), hazards]), axis=1)
