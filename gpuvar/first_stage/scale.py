"""The scale that a first stage works on: that of y, or that of a link function."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpuvar.arrays import Array, move, namespace, to_host
from gpuvar.first_stage.sample import Sample
from gpuvar.trees.training import TrainingSet
from gpuvar.variance.links import Link

BALANCING_STEPS, FEW_EVENTS = 3, 30
DAMPING = 0.05
"""Of the usual working weight. It is added to each row's, so that one unexpected event cannot
carry a leaf away."""


class Scale(NamedTuple):
    link: Link | None = None
    means: np.ndarray = np.empty(0)
    """Of each output over the table, with a link."""
    least_dispersion: float = 0.0
    """For weights with a mean of one."""

    @classmethod
    def of(cls, training: TrainingSet, link: Link | None) -> "Scale":
        if link is None:
            return cls()
        y, given = to_host(training.sampled(training.response)), training.relative_weights
        weights = np.ones(len(y)) if given is None else training.sampled(given)
        means = np.average(y, axis=0, weights=weights)
        # Half a row of each class, as one of them may have no weight.
        extra = link.least_dispersion / len(y)
        return cls(
            link,
            (means + extra / 2) / (1 + extra),
            0.0 if link.least_dispersion else _of_few_events(y[:, 0] * weights / weights.mean()),
        )

    def offset(self, output: int) -> float:
        return float(self.link.of(self.means)[output]) if self.link else 0.0

    def to_balance(self, training: TrainingSet, predictor: Array) -> np.ndarray:
        """What to add to each output's predictor, for the total to be that of y. Each fold's GAM
        balances, but their mean on a link's scale falls short where they disagree."""
        assert self.link is not None
        weights = training.weights_or_zero()
        xp, shifts = namespace(predictor), np.zeros(len(self.means))
        shares = move(weights / weights.sum(), xp)
        for _ in range(BALANCING_STEPS):
            found = to_host(shares @ self.link.inverse(predictor + move(shifts, xp)))
            shifts = shifts + self.link.of(self.means) - self.link.of(found)
        return shifts

    def working(self, y: Array, predictor: Array) -> tuple[Array, Array | None]:
        """The (rows, outputs) residuals on this scale, and what multiplies each row's weight.

        A row has one weight for all classes. It is the largest, so no class's step is too long.
        """
        if self.link is None:
            return y - predictor, None
        means, usual = self.link.inverse(predictor), float(self.link.slope(self.means).max())
        weights = self.link.slope(means).max(axis=1) / usual + DAMPING
        return (y - means) / (usual * weights[:, None]), weights

    def observed(
        self, rows: Sample, y: np.ndarray, out_of_fold: np.ndarray
    ) -> tuple[Sample, np.ndarray]:
        """The working weights and response, from GAMs that never saw these rows."""
        residuals, working = self.working(y, out_of_fold)
        if working is None:
            return rows, y
        return rows._replace(weights=rows.weights * working), out_of_fold + residuals

    def left_by(self, table: TrainingSet, predictor: Array) -> TrainingSet:
        """The table of the working residuals."""
        residuals, working = self.working(table.response, predictor)
        if working is None:
            return replace(table, response=residuals)
        given = 1.0 if table.weights is None else table.weights / table.weights.max()
        return replace(table, response=residuals, weights=given * to_host(working))


def _of_few_events(amounts: np.ndarray) -> float:
    """The dispersion of a compound Poisson amount that is mostly zero. A GAM can fit a few events
    exactly, and would then take its residuals to show that there is no noise."""
    n_events = np.count_nonzero(amounts)
    doubt = (1 - n_events / len(amounts)) ** 2 * min(FEW_EVENTS / n_events, 1.0)
    return float(doubt * (amounts / amounts.sum()) @ amounts)
