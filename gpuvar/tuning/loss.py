"""What tuning minimises: a weighted squared error, row by row."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpuvar.arrays import Array, ratio, to_host
from gpuvar.estimands import Estimand
from gpuvar.trees.training import TrainingSet


class Loss(NamedTuple):
    """Host (rows, outputs) arrays; or one column of weights, for all outputs."""

    targets: np.ndarray
    weights: np.ndarray
    estimates: Callable[[Array], Array] | None = None
    """From the trees' out-of-bag mean to an estimate of the targets, where it is not one."""

    @classmethod
    def of_means(cls, table: TrainingSet, estimand: Estimand) -> "Loss":
        """Each output counts alike, or the noise of common classes would drown a rare one."""
        response, weights = to_host(estimand.outcome(table.response)), table.relative_weights
        weights = np.ones(table.n_rows) if weights is None else weights
        centred = response - np.average(response, axis=0, weights=weights)
        variance = np.average(centred**2, axis=0, weights=weights)
        return cls(response, weights[:, None] * ratio(1.0, variance))

    def errors(self, mean: Array) -> np.ndarray:
        """Their squares are the loss."""
        estimates = mean if self.estimates is None else self.estimates(mean)
        return (to_host(estimates) - self.targets) * np.sqrt(self.weights)
