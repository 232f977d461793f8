"""Inference beyond one prediction. Each quantity is an average over trees."""

from typing import Any

import numpy as np
import pandas as pd

from gpuvar.arrays import Array, move, namespace, to_host
from gpuvar.data.collections import computed_together
from gpuvar.forests.base.estimator import library_of
from gpuvar.forests.base.intervals import METHODS, IntervalMethods
from gpuvar.forests.base.parameters import check_choice, check_level
from gpuvar.inference import paper, quantities
from gpuvar.inference.grouping import Grouping
from gpuvar.inference.new_rows import paired_rows
from gpuvar.intervals import Intervals
from gpuvar.sampling.sizes import check_integer

GRID_QUANTILES = (0.05, 0.95)


class InferenceMethods(IntervalMethods):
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
        model, points, settings = self._fitted(), self._encode(X), self._settings()
        if method == "pooled":
            _, matrices = model.covariance(quantities.AtPoints(points), settings)
        else:
            matrices = paper.covariance(model.trees_alone(f"{method=}"), points, settings)
            matrices = self._matrices_from_trees(points, matrices)
        return move(self._public_outputs(matrices, "variance"), library_of(X))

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
        model, settings = self._fitted(), self._settings()
        first, second, index = paired_rows(self._batches, X_a, X_b)
        pairs = quantities.Differences(first, second)
        if method == "pooled":
            estimate = model.estimate(pairs, settings)
            self._warn_if_too_few_trees()
        else:
            estimate = paper.contrast(model.trees_alone(f"{method=}"), pairs, settings)
            paper.warn_if_negative(estimate := self._from_trees(pairs, estimate), method)
        return self._intervals(estimate.limits(level), level, "change", library_of(X_a), index)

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
        rows = self._encode(table)
        labels, order, shares, ends_group, _ = Grouping.of(table, len(rows), by, weights)
        means = quantities.GroupMeans(rows[move(order, namespace(rows))], shares, ends_group)
        estimate = model.estimate(means, self._settings())
        self._warn_if_too_few_trees()
        limits = self._confidence_limits(estimate, level)
        return self._intervals(limits, level, "level", library_of(X), labels)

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
            values = self._default_grid(to_host(rows[:, column]), column, grid_resolution)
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
        limits = self._confidence_limits(estimate, pointwise)
        index = pd.Index(self.schema_.decode_values(column, values), name=name)
        return self._intervals(limits, level, "level", library_of(X), index)

    def _matrices_from_trees(self, points: Array, trees: Array) -> Array:
        """As `_from_trees`."""
        return trees

    def _default_grid(self, values: np.ndarray, column: int, resolution: int) -> np.ndarray:
        present = values[~pd.isna(values)]
        distinct = np.unique(present)
        if len(distinct) <= resolution or self.schema_.columns[column].kind == "category":
            return distinct
        low, high = np.quantile(present, GRID_QUANTILES)
        if low == high:
            low, high = distinct[0], distinct[-1]
        return np.linspace(low, high, resolution)
