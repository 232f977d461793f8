"""scikit-learn's fitted attributes that take a pass over the trees, computed on first use."""

from abc import abstractmethod
from functools import partial
from typing import ClassVar

import numpy as np

from gpuvar.arrays import Array, to_host
from gpuvar.ensemble.model import Foreseen, Points
from gpuvar.execution.protocol import RegrownForest
from gpuvar.forests.base.estimator import MatchedEstimator
from gpuvar.forests.base.summary import SummaryMethod
from gpuvar.inference.nodes import impurity_importances
from gpuvar.reports import Lines
from gpuvar.warn import warn

MOST_PREDICTIONS = 40_000_000  # rows times trees times leaf values: a few seconds on one core
FEWEST_ROWS = 5000


class OutOfBagScore(SummaryMethod):
    _score_name: ClassVar[str]
    _score_takes_weights: ClassVar[bool] = True

    @property
    def oob_score_(self) -> float:
        """`score`, with each training row predicted by the trees that never saw it.

        That is R², accuracy or a survival forest's concordance. In the first two, rows count by the
        weights of the fit, `class_weight` included. It is computed on first use.
        """
        return self._fitted().ensemble.remembered("oob_score_", self._score_out_of_bag)

    def _results(self) -> Lines:
        rows, n_rows = self._rows_to_score(), self._fitted().training.units.n_rows
        try:
            score = self._score_out_of_bag(rows)
        except (AttributeError, ValueError, MemoryError) as error:
            return [("Out of bag", f"no score: {error}")]
        is_weighted = self._score_takes_weights and self._fitted().training.weights is not None
        sample = f", on {len(rows):,} rows drawn at random" * (len(rows) < n_rows)
        return [
            ("Out of bag", f"{'weighted ' * is_weighted}{self._score_name} {score:.3f}{sample}")
        ]

    def _foresee_results(self) -> None:
        model = self._fitted()
        (sample,) = Points.of_training(model.training, self._rows_to_score())
        model.ensemble.foreseen = Foreseen(sample)

    def _rows_to_score(self) -> np.ndarray:
        ensemble = self._fitted().ensemble
        most = MOST_PREDICTIONS // (self.n_estimators_ * ensemble.job.layout.leaf_width)
        # Trees that were not stored regrow only the branches that these rows reach.
        most = max(FEWEST_ROWS, 0 if isinstance(ensemble.forest, RegrownForest) else most)
        return ensemble.training.units.sample_of_rows(most, seed=0)

    def _score_out_of_bag(self, rows: np.ndarray | None = None) -> float:
        """On these training rows; by default on all."""
        n_trees, predicted = map(to_host, self._predict_out_of_bag(rows))
        training, asked = self._fitted().training, slice(None) if rows is None else rows
        sampled = training.units.of_rows(training.n_rows)[asked] >= 0
        scored = sampled & (n_trees[:, 0] > 0)
        if lacking := int(sampled.sum() - scored.sum()):
            warn(
                f"oob_score_ leaves out {lacking:,} of {sampled.sum():,} training rows, which "
                "every tree saw. Raise n_estimators or lower max_samples."
            )
        weights = None if training.weights is None else training.weights[asked][scored]
        weights = None if weights is None else weights / weights.max()
        return self._agreement(
            to_host(training.response)[asked][scored], predicted[scored], weights
        )

    @abstractmethod
    def _predict_out_of_bag(self, rows: np.ndarray | None) -> tuple[Array, Array]:
        """How many trees never saw each row, and what they predict."""

    @abstractmethod
    def _agreement(
        self, observed: np.ndarray, predicted: np.ndarray, weights: np.ndarray | None
    ) -> float: ...


class ImpurityImportances(MatchedEstimator):
    @property
    def feature_importances_(self) -> np.ndarray:
        """Each feature's share of the fall in impurity, as in scikit-learn. They sum to one.

        It favours features with many values; `permutation_importance` does not, and has intervals.
        It is computed on first use.
        """
        ensemble = self._fitted().trees_alone("feature_importances_", AttributeError)
        compute = partial(impurity_importances, ensemble, self._settings())
        return ensemble.remembered("feature_importances_", compute).copy()
