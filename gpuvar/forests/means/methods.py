"""The methods that take a prediction to be a mean of y."""

from typing import Any

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score

from gpuvar.arrays import Array, namespace
from gpuvar.data import check_response
from gpuvar.data.collections import computed_together
from gpuvar.data.named import in_order_of, split_off_named, split_off_y
from gpuvar.ensemble.model import Model, Points
from gpuvar.ensemble.score import predict_out_of_bag
from gpuvar.estimands import Estimand
from gpuvar.estimands.means import MEANS
from gpuvar.forests.base.diagnostics import OutOfBagScore
from gpuvar.forests.base.estimator import library_of
from gpuvar.forests.base.inference import InferenceMethods
from gpuvar.forests.base.one_pass import OnePass
from gpuvar.forests.base.parameters import check_level
from gpuvar.forests.means.class_weights import BalancedShares
from gpuvar.inference import permutation
from gpuvar.inference.prediction_intervals import noise_and_means, prediction_limits
from gpuvar.intervals import Intervals
from gpuvar.sampling.sizes import check_integer, resolve_seed
from gpuvar.variance.estimate import Limits


def require_mean(estimand: Estimand, what: str, error: type[Exception] = ValueError) -> None:
    """A user's subclass may have changed the estimand, and kept these methods."""
    if type(estimand) not in (*MEANS[0], *MEANS[1], BalancedShares):
        raise error(
            f"{what} is for a forest that predicts y, and this one estimates {estimand.name!r}. "
            "docs/architecture.md shows how a new kind of forest chooses its methods."
        )


class MeanMethods(InferenceMethods, OnePass, OutOfBagScore):
    def permutation_importance(
        self,
        X_test: Any = None,
        y_test: Any = None,
        n_repeats: int = 3,
        level: float = 0.95,
        random_state: Any = 0,
    ) -> Intervals:
        """How much a tree's squared error on unseen rows rises when a feature is shuffled.

        With no rows given, each tree is tested on the training rows that it never saw (up to 5,000
        of them), and the intervals cover the importance in the population. Test rows and their
        shuffles are held fixed instead.

        Several outputs are summed; for classes it is the Brier score. It is a mean over single
        trees, so in a weighted forest it uses each leaf's own weighted mean.

        Parameters
        ----------
        X_test : array or data frame of shape (rows, features), optional
            Rows that the ensemble was not fitted on.
        y_test : array of shape (rows,) or (rows, outputs), optional
            Their responses.
        n_repeats : int, default=3
            Shuffles of each feature.
        level : float, default=0.95
            The nominal coverage.
        random_state : int, Generator or RandomState, default=0
            The seed of the shuffles.

        Returns
        -------
        Intervals
            Its arrays have shape (features,), and its index is the feature names.
        """
        check_level(level)
        check_integer("n_repeats", n_repeats, 1)
        if (X_test is None) != (y_test is None):
            raise ValueError("Give both X_test and y_test, or neither to test out of bag.")
        ensemble = self._mean_of_y("permutation_importance").trees_alone("permutation_importance")
        options = n_repeats, resolve_seed(random_state), self._settings()
        if X_test is None:
            estimate = permutation.out_of_bag(ensemble, *options)
        else:
            rows, response = self._test_rows(X_test, y_test)
            estimate = permutation.on_held_out_rows(ensemble, rows, response, *options)
        self._warn_if_too_few_trees()
        xp = namespace(ensemble.training.features) if X_test is None else library_of(X_test)
        return permutation.by_feature(estimate, level, self.schema_, xp)

    def _test_rows(self, X_test: Any, y_test: Any) -> tuple[Array, Array]:
        table, y_test = computed_together(*split_off_y(X_test, y_test))
        rows = self._encode(table)
        permutation.require_two_rows(rows)
        response = self._encode_targets(y_test, len(rows))
        permutation.warn_if_trained_on(self._fitted().training, rows, response)
        return rows, response

    def _encode_targets(self, y: Any, n_rows: int) -> Array:
        values = check_response(in_order_of(self.target_names_, y), n_rows).values
        if values.shape[1] != self.n_outputs_:
            raise ValueError(
                f"y_test has {values.shape[1]} outputs, but the model has {self.n_outputs_}."
            )
        return values

    def _predict_out_of_bag(self, rows: np.ndarray | None) -> tuple[Array, Array]:
        model = self._mean_of_y("oob_score_", AttributeError)
        moments = predict_out_of_bag(model, self._settings(), rows)
        return moments.n_trees, moments.mean

    def _mean_of_y(self, what: str, error: type[Exception] = ValueError) -> Model:
        require_mean(self._fitted().ensemble.job.estimand, what, error)
        return self._fitted()


class RegressionMethods(RegressorMixin, MeanMethods):
    _score_name = "R²"
    _estimate_name = "prediction"
    _instead_of_prediction_intervals = None

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The ensemble's prediction.

        Parameters
        ----------
        X : array or data frame of shape (points, features)
            Where to predict.
        return_std : bool, default=False
            Also return the standard error, by the pooled method. It leaves out the noise in y, so
            it is not the spread of a new observation.

        Returns
        -------
        mean : array of shape (points,) or (points, outputs)
            The prediction.
        std : array of the same shape
            Only if `return_std`.
        """
        if not return_std:
            return self._mean(X)
        intervals = self.predict_interval(X)
        return intervals.estimate, intervals.std

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R² of `predict`.

        Parameters
        ----------
        X, y, sample_weight
            As in `fit`, for rows that it did not see.

        Returns
        -------
        float
            One is perfect, and zero is no better than the mean.
        """
        X, named = split_off_named(X, {"y": y, "sample_weight": sample_weight})
        return super().score(X, in_order_of(self.target_names_, named["y"]), named["sample_weight"])

    def _prepare_intervals(self, level: float, method: str, kind: str) -> None:
        super()._prepare_intervals(level, method, kind)
        if kind == "prediction":
            noise, _ = noise_and_means(self._mean_of_y(f"{kind=}"), [], self._settings())
            noise.warn_if_out_of_reach(level)

    def _limits_at(self, points: Array, level: float, method: str, kind: str) -> Limits:
        if kind == "prediction":
            model = self._mean_of_y(f"{kind=}")
            return prediction_limits(model, Points(points), level, self._settings())
        return super()._limits_at(points, level, method, kind)

    def _limits_out_of_bag(self, rows: Points, level: float, kind: str) -> Limits:
        if kind == "prediction":
            return prediction_limits(self._mean_of_y(f"{kind=}"), rows, level, self._settings())
        return super()._limits_out_of_bag(rows, level, kind)

    def _agreement(
        self, observed: np.ndarray, predicted: np.ndarray, weights: np.ndarray | None
    ) -> float:
        return float(r2_score(observed, predicted, sample_weight=weights))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags
