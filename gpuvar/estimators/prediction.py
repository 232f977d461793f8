"""Predictions, their variances and their intervals."""

import sys
from collections.abc import Iterable, Iterator
from itertools import chain
from types import ModuleType
from typing import Any

import numpy as np

from gpuvar.arrays import Array, move, namespace
from gpuvar.data import lives_on_device, row_labels
from gpuvar.ensemble import estimates, scoring
from gpuvar.ensemble.estimates import METHODS
from gpuvar.ensemble.model import Ensemble
from gpuvar.ensemble.residuals import prediction_limits
from gpuvar.estimators import lazy
from gpuvar.estimators.core import MatchedEstimator, Quantity
from gpuvar.estimators.parameters import check_choice, check_level
from gpuvar.intervals import Intervals
from gpuvar.variance.estimate import Estimate, Limits
from gpuvar.variance.matched import join
from gpuvar.warn import warn

KINDS = ("confidence", "prediction")


def library_of(X: Any) -> ModuleType:
    """The array library that results for `X` are returned in."""
    return sys.modules["cupy"] if lives_on_device(X) else np


class PredictionMethods(MatchedEstimator):
    def predict_trees(self, X: Any) -> Array:
        """Every tree's prediction. Their mean is the ensemble's, and their spread its variance.

        A weighted forest counts heavier leaves for more. A tree's value is then the forest's
        prediction plus that tree's pull on it, which can lie outside the range of y.

        Parameters
        ----------
        X : array or data frame of shape (points, features)
            Where to predict.

        Returns
        -------
        array of shape (trees, points) or (trees, points, outputs)
            The trees of a group are adjacent.
        """
        ensemble = self._fitted()
        values = scoring.tree_values(ensemble, ensemble.forest, self._encode(X), self._settings())
        return move(self._public_outputs(values, "level"), library_of(X))

    def predict_variance(self, X: Any, method: str = "pooled", return_error: bool = False) -> Any:
        """The variance of the prediction over training sets, the forest's own noise included.

        Parameters
        ----------
        X : array or data frame of shape (points, features)
            Where to predict.
        method : {"pooled", "ms", "ms-smooth"}, default="pooled"
            "pooled" is steady and positive. The other two are the paper's MS and MS-s, left raw,
            so they may be negative.
        return_error : bool, default=False
            Also return the Monte Carlo standard error of each variance, which more trees reduce.

        Returns
        -------
        variance : array of shape (points,) or (points, outputs)
            The variance of each prediction.
        error : array of the same shape
            Only if `return_error`.
        """
        check_choice("method", method, METHODS)
        ensemble = self._fitted()

        def variances(points: Array) -> tuple[Array, Array]:
            estimate = estimates.at_points(ensemble, points, method, self._settings())
            return estimate.variance, estimate.variance_error

        found = zip(*map(variances, self._batches(ensemble, X)), strict=True)
        variance, error = (
            move(self._public_outputs(join(values), "variance"), library_of(X)) for values in found
        )
        if method == "pooled":
            self._warn_if_too_few_trees(ensemble)
        return (variance, error) if return_error else variance

    def predict_interval(
        self, X: Any, level: float = 0.95, method: str = "pooled", kind: str = "confidence"
    ) -> Intervals:
        """An interval around each prediction.

        Parameters
        ----------
        X : array or data frame of shape (points, features)
            Where to predict.
        level : float, default=0.95
            The nominal coverage.
        method : {"pooled", "ms", "ms-smooth"}, default="pooled"
            As in `predict_variance`. Negative variances count as zero, with a warning.
        kind : {"confidence", "prediction"}, default="confidence"
            A confidence interval covers the forest's expected prediction over training sets: not
            the true function, and not a new observation. A prediction interval covers a new
            observation; it is calibrated on out-of-bag residuals and does not use `method`.

        Returns
        -------
        Intervals
            Its arrays have shape (points,) or (points, outputs), and its index is that of X.
        """
        self._check_options(level, method, kind)
        ensemble = self._fitted()
        return self._intervals_at(ensemble, X, self._batches(ensemble, X), level, method, kind)

    def map_intervals(self, collection: Any, level: float = 0.95, kind: str = "confidence") -> Any:
        """`predict_interval` for a Dask table, lazily and where its partitions are.

        Each worker that scores a partition gets a copy of the trees, once.

        Parameters
        ----------
        collection : Dask DataFrame or array of shape (points, features)
            Where to predict.
        level, kind
            As in `predict_interval`.

        Returns
        -------
        dask.dataframe.DataFrame of shape (points, 4) or (points, 4 * outputs)
            With the index of `collection`, and the columns estimate, std, lower and upper. Those
            of several outputs or classes are named like "price_lower".
        """
        self._check_options(level, "pooled", kind)
        return lazy.map_intervals(self, collection, level, "pooled", kind)

    def fit_predict_interval(
        self,
        X: Any,
        y: Any,
        X_new: Any,
        level: float = 0.95,
        method: str = "pooled",
        kind: str = "confidence",
        sample_weight: Any = None,
        clusters: Any = None,
        client: Any = None,
    ) -> Intervals:
        """The result of `fit` then `predict_interval`, in one pass that keeps no trees.

        Memory does not grow with the number of trees. Afterwards the estimator has its fitted
        attributes, but cannot predict until `fit` is called.

        Parameters
        ----------
        X, y, sample_weight, clusters, client
            As in `fit`.
        X_new : array or data frame of shape (points, features)
            Where to predict.
        level, method, kind
            As in `predict_interval`.

        Returns
        -------
        Intervals
            Its arrays have shape (points,) or (points, outputs), and its index is that of X_new.
        """
        self._check_options(level, method, kind)
        fit = self._check_fit(X, y, sample_weight, clusters, client)
        schema, owner = fit.attributes["schema_"], type(self).__name__
        batches = lazy.batches_of(
            X_new, client, lambda part, at: schema.encode(part, owner, offset=at)
        )
        points = chain([next(batches)], batches)  # A fault in X_new shows before any tree grows.
        ensemble = self._grow(fit, client, keep=False)
        before = dict(vars(self))
        try:
            self._adopt(ensemble, fit.attributes)
            intervals = self._intervals_at(ensemble, X_new, points, level, method, kind)
        except BaseException:
            self.__dict__ = before
            raise
        self._ensemble = None
        return intervals

    def oob_interval(self, level: float = 0.95) -> Intervals:
        """Confidence intervals at the training rows, each from the trees that never saw it.

        Parameters
        ----------
        level : float, default=0.95
            The nominal coverage.

        Returns
        -------
        Intervals
            Its arrays have shape (rows,) or (rows, outputs), and its index is the training one.
        """
        check_level(level)
        ensemble = self._fitted()
        estimate = estimates.out_of_bag(ensemble, self._settings())
        self._warn_if_too_few_trees(ensemble)
        limits = self._confidence_limits(estimate, level)
        xp = namespace(ensemble.training.features)
        return self._intervals(limits, level, "level", xp, self._training_index)

    def _check_options(self, level: Any, method: Any, kind: Any) -> None:
        check_level(level)
        check_choice("method", method, METHODS)
        check_choice("kind", kind, KINDS)

    def _batches(self, ensemble: Ensemble, X: Any) -> Iterator[Array]:
        return lazy.batches_of(X, ensemble.forest.client, self._encode)

    def _mean(self, X: Any) -> Array:
        ensemble, settings = self._fitted(), self._settings()
        means = [scoring.predict(ensemble, each, settings) for each in self._batches(ensemble, X)]
        return move(self._public_outputs(join(means), "level"), library_of(X))

    def _intervals_at(
        self,
        ensemble: Ensemble,
        X: Any,
        batches: Iterable[Array],
        level: float,
        method: str,
        kind: str,
    ) -> Intervals:
        limits = join([self._limits_at(ensemble, each, level, method, kind) for each in batches])
        if kind == "confidence" and method == "pooled":
            self._warn_if_too_few_trees(ensemble)
        return self._intervals_for(X, limits, level, kind)

    def _limits_at(
        self, ensemble: Ensemble, points: Array, level: float, method: str, kind: str
    ) -> Limits:
        if kind == "prediction":
            return prediction_limits(ensemble, points, level, self._settings())
        estimate = estimates.at_points(ensemble, points, method, self._settings())
        warn_if_negative(estimate, method)
        return self._confidence_limits(estimate, level)

    def _intervals_for(self, X: Any, limits: Limits, level: float, kind: str) -> Intervals:
        return self._intervals(limits, level, "level", library_of(X), row_labels(X), kind)

    def _confidence_limits(self, estimate: Estimate, level: float) -> Limits:
        return estimate.limits(level)

    def _intervals(
        self,
        limits: Limits,
        level: float,
        quantity: Quantity,
        xp: ModuleType,
        index: Any,
        kind: str = "confidence",
    ) -> Intervals:
        estimate, lower, upper = (
            self._public_outputs(values, quantity)
            for values in (limits.estimate, limits.lower, limits.upper)
        )
        # The other class of a binary problem has its limits the other way round.
        here = namespace(lower)
        arrays = (
            estimate,
            self._public_outputs(limits.std, "variance"),
            here.minimum(lower, upper),
            here.maximum(lower, upper),
        )
        estimate, std, lower, upper = (move(array, xp) for array in arrays)
        outputs, kind = self._output_names(), self._covers if kind == "confidence" else kind
        return Intervals(
            estimate, std, lower, upper, float(level), index=index, outputs=outputs, kind=kind
        )


def warn_if_negative(estimate: Estimate, method: str) -> None:
    if negative := int((estimate.variance < 0).sum()):
        warn(
            f"{negative} of {estimate.variance.size} variances from method={method!r} were "
            "negative and are clipped to zero. Use more trees, or method='pooled'."
        )
