"""A family whose predictions can be judged against y: out of bag, on test rows or by shuffling."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from gpuvar.arrays import Array, to_host
from gpuvar.ensemble.model import Ensemble, Model
from gpuvar.execution.protocol import RegrownForest, RunSettings
from gpuvar.forests.base.family import Family
from gpuvar.inference.permutation import TestRows
from gpuvar.reports import Lines
from gpuvar.trees.training import TrainingSet
from gpuvar.warn import warn

MOST_PREDICTIONS = 40_000_000  # rows times trees times leaf values: a few seconds on one core
FEWEST_ROWS = 5000


class Scored(Family, ABC):
    score_name: ClassVar[str]
    score_takes_weights: ClassVar[bool] = True

    @abstractmethod
    def encode(self, y: Any, n_rows: int) -> Array:
        """The response of test rows."""

    @abstractmethod
    def score_out_of_bag(
        self, model: Model, rows: np.ndarray | None, settings: RunSettings
    ) -> float:
        """On these training rows, or on all."""

    def to_judge(self, ensemble: Ensemble, test: TestRows) -> TestRows:
        """With what a tree estimates in place of the response."""
        return test

    def oob_score(self, model: Model, settings: RunSettings) -> float:
        return model.ensemble.remembered(
            "oob_score_", lambda: self.score_out_of_bag(model, None, settings)
        )

    def results(self, model: Model, settings: RunSettings) -> Lines:
        rows, training = rows_to_score(model.ensemble), model.training
        try:
            score = self.score_out_of_bag(model, rows, settings)
        except (AttributeError, ValueError, MemoryError) as error:
            return [("Out of bag", f"no score: {error}")]
        name = "weighted " * (self.score_takes_weights and training.weights is not None)
        sample = f", on {len(rows):,} rows drawn at random" * (len(rows) < training.units.n_rows)
        return [("Out of bag", f"{name}{self.score_name} {score:.3f}{sample}")]


def rows_to_score(ensemble: Ensemble) -> np.ndarray:
    """For the summary."""
    most = MOST_PREDICTIONS // (ensemble.plan.forest.n_trees * ensemble.job.layout.leaf_width)
    # Trees that were not stored regrow only the branches that these rows reach.
    most = max(FEWEST_ROWS, 0 if isinstance(ensemble.forest, RegrownForest) else most)
    return ensemble.training.units.sample_of_rows(most, seed=0)


def out_of_bag_rows(
    training: TrainingSet, rows: np.ndarray | None, n_trees: Array
) -> tuple[np.ndarray, np.ndarray]:
    """Flags those of the `rows` that some tree never saw; and gives their place in the table."""
    rows = np.arange(training.n_rows) if rows is None else rows
    sampled = training.units.of_rows(training.n_rows)[rows] >= 0
    scored = sampled & (to_host(n_trees)[:, 0] > 0)
    if lacking := int(sampled.sum() - scored.sum()):
        warn(
            f"oob_score_ leaves out {lacking:,} of {sampled.sum():,} training rows, which "
            "every tree saw. Raise n_estimators or lower max_samples."
        )
    return scored, rows[scored]
