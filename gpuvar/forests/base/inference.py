"""The methods of any estimate that is an average over trees, or a ratio of two."""

from typing import Any

import numpy as np
import pandas as pd

from gpuvar.arrays import Array, move, namespace, to_host
from gpuvar.data.alignment import warn_if_reordered
from gpuvar.data.collections import computed_together
from gpuvar.data.tables import library_of, row_labels
from gpuvar.ensemble import score
from gpuvar.ensemble.model import Points
from gpuvar.forests.base import intervals, lazy
from gpuvar.forests.base.estimator import MatchedEstimator, in_one_pool
from gpuvar.forests.base.family import Measure
from gpuvar.forests.base.intervals import METHODS, Request
from gpuvar.forests.base.parameters import check_choice, check_level
from gpuvar.inference import paper, quantities
from gpuvar.inference.grouping import Grouping
from gpuvar.inference.new_rows import paired_rows
from gpuvar.intervals import Intervals
from gpuvar.sampling.sizes import check_integer
from gpuvar.variance.estimate import Limits
from gpuvar.variance.matched import join

GRID_QUANTILES = (0.05, 0.95)


class InferenceMethods(MatchedEstimator):
    @in_one_pool
    def predict_trees(self, X: Any) -> Array:
        """Every tree's prediction. Their mean is the ensemble's, and their spread its variance.

        With weights, with `debias=True` and in a causal forest, a tree's value is the prediction
        plus that tree's influence on it, which can lie outside the range of y. In the last two the
        spread leaves out the error of the first stage.

        Parameters
        ----------
        X : array or data frame of shape (points, features)
            Where to predict.

        Returns
        -------
        array of shape (trees, points) or (trees, points, outputs)
            The trees of a group are adjacent.
        """
        values = self._fitted().tree_values(self._encode(X), self._settings())
        return self._public(values, "level", X)

    @in_one_pool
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
        model, settings = self._fitted(), self._settings()
        found = [model.estimate(quantities.AtPoints(p), settings, method) for p in self._batches(X)]
        variance = self._public(join([each.variance for each in found]), "variance", X)
        if method == "pooled":
            self._warn_if_too_few_trees()
        if not return_error:
            return variance
        return variance, self._public(join([each.variance_error for each in found]), "variance", X)

    @in_one_pool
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
            a new observation and, without `debias`, not the true function. A prediction interval
            covers a new observation; it is calibrated out of bag and does not use `method`.

        Returns
        -------
        Intervals
            Its arrays have shape (points,) or (points, outputs), and its index is that of X.
        """
        return self._at_new_rows(X, Request.checked(self, level, method, kind))

    @in_one_pool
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
        return lazy.map_intervals(self, collection, Request.checked(self, level, "pooled", kind))

    @in_one_pool
    def oob_interval(self, level: float = 0.95, kind: str = "confidence") -> Intervals:
        """Intervals at the training rows, each from the trees that never saw it.

        Parameters
        ----------
        level, kind
            As in `predict_interval`. A row outside its prediction interval is an unusual one.

        Returns
        -------
        Intervals
            Its arrays have shape (rows,) or (rows, outputs), and its index is the training one.
        """
        request, training = Request.checked(self, level, "pooled", kind), self._fitted().training
        limits = join(
            [intervals.limits_at(self, each, request) for each in Points.of_training(training)]
        )
        intervals.prepare(self, request)
        xp = namespace(training.features)
        return intervals.labelled(self, limits, request, xp, self._training_index)

    @in_one_pool
    def predict_covariance(self, X: Any, method: str = "pooled") -> Array:
        """The covariance, over training sets, of the predictions at X.

        Parameters
        ----------
        X : array or data frame of shape (points, features)
            Where to predict.
        method : {"pooled", "ms"}, default="pooled"
            "pooled" is positive semi-definite and has `predict_variance` on its diagonal. It takes
            its correlations from single trees, which understates them for points close together.
            So do not add up its entries: use `average` for a mean, and `contrast` for a
            difference. "ms" is the raw unbiased estimate.

        Returns
        -------
        array of shape (points, points) or (points, points, outputs)
            A matrix for each output.
        """
        check_choice("method", method, METHODS[:2])
        model, points = self._fitted(), quantities.AtPoints(self._encode(X))
        return self._public(model.covariance(points, self._settings(), method)[1], "variance", X)

    @in_one_pool
    def contrast(
        self, X_a: Any, X_b: Any, level: float = 0.95, method: str = "pooled"
    ) -> Intervals:
        """Confidence intervals for f(X_a) - f(X_b), row by row.

        Parameters
        ----------
        X_a, X_b : array or data frame of shape (points, features)
            Either may have a single row, which is then compared with every row of the other.
        level : float, default=0.95
            The nominal coverage.
        method : {"pooled", "ms"}, default="pooled"
            As in `predict_variance`.

        Returns
        -------
        Intervals
            Its arrays have shape (points,) or (points, outputs).
        """
        check_level(level)
        check_choice("method", method, METHODS[:2])
        model, (first, second, index) = self._fitted(), paired_rows(self._batches, X_a, X_b)
        estimate = model.estimate(quantities.Differences(first, second), self._settings(), method)
        if method == "pooled":
            self._warn_if_too_few_trees()
        paper.warn_if_negative(estimate, method)
        return self._intervals(estimate.limits(level), level, "change", X_a, index)

    @in_one_pool
    def average(
        self, X: Any, by: Any = None, weights: Any = None, level: float = 0.95
    ) -> Intervals:
        """The mean prediction over the rows of X, or over each group of them.

        The rows are held fixed: the interval allows for another training set, not for another X.

        Parameters
        ----------
        X : array or data frame of shape (rows, features)
            The rows to average over. A frame may have more columns than the model uses.
        by : str, list of str, or array of shape (rows,), optional
            Columns of X to group by, or a label for each row. Missing labels form a group.
        weights : str or array of shape (rows,), optional
            How much each row counts in its group, or the column of X that says so.
        level : float, default=0.95
            The nominal coverage.

        Returns
        -------
        Intervals
            Its arrays have shape (groups,) or (groups, outputs), and its index is the labels.
        """
        check_level(level)
        model, (table, by, weights) = self._fitted(), computed_together(X, by, weights)
        warn_if_reordered(row_labels(table), by=by, weights=weights)
        rows = self._encode(table)
        labels, order, shares, ends_group, _ = Grouping.of(table, len(rows), by, weights)
        means = quantities.GroupMeans(rows[move(order, namespace(rows))], shares, ends_group)
        estimate = model.estimate(means, self._settings())
        self._warn_if_too_few_trees()
        return self._intervals(estimate.limits(level), level, "level", X, labels)

    @in_one_pool
    def partial_dependence(
        self,
        X: Any,
        feature: str | int,
        grid: Any = None,
        grid_resolution: int = 20,
        level: float = 0.95,
        simultaneous: bool = False,
    ) -> Intervals:
        """The mean prediction over the rows of X, with `feature` set to each value of a grid.

        The intervals cover the forest's expected curve over training sets. The rows of X and the
        grid are held fixed.

        Parameters
        ----------
        X : array or data frame of shape (rows, features)
            Time grows with its rows, and a few hundred usually do.
        feature : str or int
            The name or position of a column.
        grid : array of shape (values,), optional
            By default, the feature's values in X if there are at most `grid_resolution` or they
            are categories; else that many even steps from its 5th to its 95th percentile.
        grid_resolution : int, default=20
            The most values in the default grid of a number.
        level : float, default=0.95
            The nominal coverage.
        simultaneous : bool, default=False
            Cover the whole curve at once, instead of each value on its own.

        Returns
        -------
        Intervals
            Its arrays have shape (values,) or (values, outputs), and its index is the grid.
        """
        check_level(level)
        check_integer("grid_resolution", grid_resolution, 2)
        model, rows = self._fitted(), self._encode(X)
        column = self.schema_.position(feature)
        name = self.schema_.columns[column].name
        if grid is None:
            values = _default_grid(
                to_host(rows[:, column]), self.schema_.columns[column].kind, grid_resolution
            )
        else:
            values = self.schema_.encode_values(column, grid)
        if not len(values):
            raise ValueError(f"There are no values of {name!r} to compute the dependence at.")
        curve, pointwise = quantities.PartialDependence(rows, column, values), level
        if simultaneous:
            estimate, covariances = model.covariance(curve, self._settings())
            pointwise = quantities.pointwise_level(covariances, level)
        else:
            estimate = model.estimate(curve, self._settings())
        self._warn_if_too_few_trees()
        index = pd.Index(self.schema_.decode_values(column, values), name=name)
        return self._intervals(estimate.limits(pointwise), level, "level", X, index)

    def _at_new_rows(self, X: Any, request: Request) -> Intervals:
        found = intervals.at_new_rows(self, X, self._batches(X), request)
        intervals.prepare(self, request)
        return found

    def _mean(self, X: Any) -> Array:
        model, settings = self._fitted(), self._settings()
        means = [score.predict(model, each, settings) for each in self._batches(X)]
        return self._public(join(means), "level", X)

    def _public(self, values: Array, measure: Measure, X: Any) -> Array:
        return move(self._family.public(values, measure), library_of(X))

    def _intervals(
        self, limits: Limits, level: float, measure: Measure, X: Any, index: Any
    ) -> Intervals:
        about = {"index": index, "kind": self._fitted().covers}
        return self._family.intervals(limits, level, measure, library_of(X), **about)


def _default_grid(values: np.ndarray, kind: str, resolution: int) -> np.ndarray:
    present = values[~pd.isna(values)]
    distinct = np.unique(present)
    if len(distinct) <= resolution or kind == "category":
        return distinct
    low, high = np.quantile(present, GRID_QUANTILES)
    if low == high:
        low, high = distinct[0], distinct[-1]
    return np.linspace(low, high, resolution)
