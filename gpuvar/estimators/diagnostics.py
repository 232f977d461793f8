"""scikit-learn's fitted attributes that take a pass over the trees, computed on first use."""

from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from sklearn.base import is_classifier
from sklearn.metrics import r2_score

from gpuvar.arrays import Array, to_host
from gpuvar.ensemble.model import Ensemble
from gpuvar.ensemble.nodes import impurity_importances
from gpuvar.ensemble.scoring import out_of_bag_moments
from gpuvar.estimators.core import MatchedEstimator
from gpuvar.execution.once import Once
from gpuvar.warn import warn

ON_FIRST_USE = ("feature_importances_", "oob_score_")
_COMPUTED: WeakKeyDictionary[Ensemble, dict[str, Once[Any]]] = WeakKeyDictionary()
"""By ensemble and not by estimator, so that no value outlives its fit."""


class ComputedOnFirstUse(MatchedEstimator):
    def _on_first_use(self, name: str, compute: Callable[[Ensemble], Any]) -> Any:
        ensemble = self._fitted()
        once = _COMPUTED.setdefault(ensemble, {}).setdefault(name, Once())
        return once.get(lambda: compute(ensemble))

    def __dir__(self) -> list[str]:
        # A notebook that shows an estimator reads all that is listed here, as does scikit-learn's
        # own __dir__.
        names = (name for name in object.__dir__(self) if name not in ON_FIRST_USE)
        return [name for name in names if hasattr(self, name)]


class OutOfBagScore(ComputedOnFirstUse):
    @property
    def oob_score_(self) -> float:
        """`score`, with each training row predicted by the trees that never saw it.

        That is R², accuracy or a survival forest's concordance. In the first two, rows count by the
        weights of the fit, `class_weight` included. It is computed on first use.
        """
        return self._on_first_use("oob_score_", self._score_out_of_bag)

    def _score_out_of_bag(self, ensemble: Ensemble, rows: np.ndarray | None = None) -> float:
        """On these training rows; by default on all."""
        n_trees, predicted = map(to_host, self._predict_out_of_bag(ensemble, rows))
        training, asked = ensemble.training, slice(None) if rows is None else rows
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

    def _predict_out_of_bag(
        self, ensemble: Ensemble, rows: np.ndarray | None
    ) -> tuple[Array, Array]:
        """How many trees never saw each row, and what they predict."""
        if not ensemble.job.estimand.averages_response:
            raise AttributeError(f"{type(self).__name__} has no oob_score_: it does not predict y.")
        moments = out_of_bag_moments(ensemble, self._settings(), rows)
        return moments.n_trees, moments.mean

    def _agreement(
        self, observed: np.ndarray, predicted: np.ndarray, weights: np.ndarray | None
    ) -> float:
        if not is_classifier(self):
            return float(r2_score(observed, predicted, sample_weight=weights))
        observed, predicted = (
            self._public_outputs(shares, "level").argmax(axis=1) for shares in (observed, predicted)
        )
        return float(np.average(observed == predicted, weights=weights))


class ImpurityImportances(ComputedOnFirstUse):
    @property
    def feature_importances_(self) -> np.ndarray:
        """Each feature's share of the fall in impurity, as in scikit-learn. They sum to one.

        It favours features with many values; `permutation_importance` does not, and has intervals.
        It is computed on first use.
        """
        self._fitted().require_plain("feature_importances_", AttributeError)
        return self._on_first_use(
            "feature_importances_", lambda fitted: impurity_importances(fitted, self._settings())
        ).copy()
