"""What tuning minimises: a weighted squared error or a Poisson deviance, row by row."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import rel_entr

from gpuvar.arrays import Array, ratio, to_host
from gpuvar.estimands import Estimand
from gpuvar.trees.training import TrainingSet

LEAST_RATE = 0.02
"""Over the table's. An event where a small forest predicts none would have an infinite loss."""


@dataclass(frozen=True, eq=False)
class Loss:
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

    def of_both(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Each row's loss under an infinite forest, from the `errors` of two independent ones.
        Their product leaves out their own noise, which would count against small leaves."""
        return (first * second).sum(axis=1)


class Deviance(Loss):
    @classmethod
    def of_means(cls, table: TrainingSet, estimand: Estimand) -> "Loss":
        y, weights = to_host(table.response), table.relative_weights
        weights = np.ones(table.n_rows) if weights is None else weights
        usual = np.average(y, axis=0, weights=weights)
        return cls(ratio(y, usual), weights[:, None], partial(ratio, bottom=usual))

    def errors(self, mean: Array) -> np.ndarray:
        """They are the rates themselves, over the table's."""
        assert self.estimates is not None
        return LEAST_RATE + (1 - LEAST_RATE) * self.estimates(to_host(mean))

    def of_both(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The deviance of their mean, less what their noise adds to it."""
        y, rate = self.targets, (first + second) / 2
        noise = y * ((first - second) / (2 * rate)) ** 2
        return (self.weights * (2 * (rel_entr(y, rate) - y + rate) - noise)).sum(axis=1)
