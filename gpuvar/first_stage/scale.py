"""The scale that a first stage works on: that of y, or that of a link function."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpuvar.arrays import Array, to_host
from gpuvar.first_stage.sample import Sample
from gpuvar.trees.training import TrainingSet
from gpuvar.variance.links import Link

DAMPING = 0.05
"""Of the usual working weight. It is added to each row's, so that one unexpected event cannot
carry a leaf away."""


class Scale(NamedTuple):
    link: Link | None = None
    means: np.ndarray = np.empty(0)
    """Of each output over the table, with a link."""

    @classmethod
    def of(cls, training: TrainingSet, link: Link | None) -> "Scale":
        if link is None:
            return cls()
        y, weights = to_host(training.sampled(training.response)), training.relative_weights
        means = np.average(
            y, axis=0, weights=None if weights is None else training.sampled(weights)
        )
        # Half a row of each class, as one of them may have no weight.
        extra = link.least_dispersion / len(y)
        return cls(link, (means + extra / 2) / (1 + extra))

    def offset(self, output: int) -> float:
        return float(self.link.of(self.means)[output]) if self.link else 0.0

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
