"""The ends of the response's range, which limits should not pass."""

from typing import NamedTuple

import numpy as np

from gpuvar.arrays import to_host
from gpuvar.trees.training import TrainingSet
from gpuvar.variance.estimate import Bounds

FEWEST_SHARING, LEAST_SHARE = 5, 0.01


class Extremes(NamedTuple):
    seen: Bounds
    """An average of responses lies within these."""
    shared: Bounds
    """Those that many rows have, such as the zero of a count. The others are infinite."""

    @classmethod
    def of(cls, training: TrainingSet) -> "Extremes":
        response = training.sampled(training.response)
        ends = response.min(axis=0), response.max(axis=0)
        many = max(FEWEST_SHARING, LEAST_SHARE * len(response))
        shared = (
            np.where(to_host((response == end).sum(axis=0)) >= many, to_host(end), otherwise)
            for end, otherwise in zip(ends, (-np.inf, np.inf), strict=True)
        )
        return cls(Bounds(*map(to_host, ends)), Bounds(*shared))
