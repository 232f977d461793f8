"""Predictions, their variances and their intervals."""

from types import ModuleType
from typing import Any

from gpuvar.arrays import Array, move, namespace
from gpuvar.ensemble import score
from gpuvar.ensemble.model import Points, Quantity
from gpuvar.forests.base import lazy
from gpuvar.forests.base.estimator import MatchedEstimator, Measure, in_one_pool, library_of
from gpuvar.forests.base.parameters import check_choice, check_level
from gpuvar.inference import paper
from gpuvar.inference.new_rows import NewRows
from gpuvar.inference.quantities import AtPoints
from gpuvar.intervals import DIFFERENCE, Intervals
from gpuvar.variance.estimate import Estimate, Limits
from gpuvar.variance.matched import join

METHODS = ("pooled", "ms", "ms-smooth")
KINDS = ("confidence", "prediction")


class IntervalMethods(MatchedEstimator):
    """For any estimate that is an average over trees, or a ratio of two."""

    _instead_of_prediction_intervals: str | None = "This forest does not predict y itself."
    """The advice for kind="prediction". A kind that has those intervals sets it to None."""

    def predict_trees(self, X: Any) -> Array:
        """Every tree's prediction. Their mean is the ensemble's, and their spread its variance.

        A weighted forest counts heavier leaves for more. A tree's value is then the forest's
        prediction plus that tree's influence on it, which can lie outside the range of y.

        Parameters
        ----------
        X : array or data frame of shape (points, features)
            Where to predict.

        Returns
        -------
        array of shape (trees, points) or (trees, points, outputs)
            The trees of a group are adjacent.
        """
        ensemble = self._fitted().trees_alone("Looking at single trees")
        values = score.tree_values(ensemble, ensemble.forest, self._encode(X), self._settings())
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
        estimates = (self._estimate_at(each, method) for each in self._batches(X))
        found = zip(*((each.variance, each.variance_error) for each in estimates), strict=True)
        variance, error = (
            move(self._public_outputs(join(values), "variance"), library_of(X)) for values in found
        )
        if method == "pooled":
            self._warn_if_too_few_trees()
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
            observation; it is calibrated out of bag and does not use `method`.

        Returns
        -------
        Intervals
            Its arrays have shape (points,) or (points, outputs), and its index is that of X.
        """
        self._check_options(level, method, kind)
        intervals = self._intervals_at(X, self._batches(X), level, method, kind)
        self._prepare_intervals(level, method, kind)
        return intervals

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
        self._check_options(level, "pooled", kind)
        training = self._fitted().training
        runs = Points.of_training(training)
        limits = join([self._limits_out_of_bag(run, level, kind) for run in runs])
        self._prepare_intervals(level, "pooled", kind)
        xp = namespace(training.features)
        return self._intervals(limits, level, "level", xp, self._training_index, kind)

    def _check_options(self, level: Any, method: Any, kind: Any) -> None:
        check_level(level)
        check_choice("method", method, METHODS)
        check_choice("kind", kind, KINDS)
        if kind == "prediction" and (advice := self._instead_of_prediction_intervals):
            raise ValueError(f"kind='prediction' is for regression. {advice}")

    def _mean(self, X: Any) -> Array:
        model, settings = self._fitted(), self._settings()
        means = [score.predict(model, each, settings) for each in self._batches(X)]
        return move(self._public_outputs(join(means), "level"), library_of(X))

    def _estimate_at(self, points: Array, method: str) -> Estimate:
        model, settings = self._fitted(), self._settings()
        if method == "pooled":
            return model.estimate(AtPoints(points), settings)
        found = paper.at_points(model.trees_alone(f"{method=}"), points, method, settings)
        return self._from_trees(AtPoints(points), found)

    def _from_trees(self, quantity: Quantity, trees: Estimate) -> Estimate:
        """The paper's methods see only the trees. A kind that has another part adds it here."""
        return trees

    def _prepare_intervals(self, level: float, method: str, kind: str) -> None:
        """Work out, and warn of, whatever does not depend on the points."""
        if kind == "confidence" and method == "pooled":
            self._fitted().ensemble.pooled_variance(self._settings())
            self._warn_if_too_few_trees()

    @in_one_pool
    def _intervals_at(
        self, X: Any, new: NewRows, level: float, method: str, kind: str
    ) -> Intervals:
        limits = join([self._limits_at(each, level, method, kind) for each in new])
        return self._intervals(limits, level, "level", library_of(X), new.labels, kind)

    def _limits_at(self, points: Array, level: float, method: str, kind: str) -> Limits:
        estimate = self._estimate_at(points, method)
        paper.warn_if_negative(estimate, method)
        return self._confidence_limits(estimate, level)

    def _limits_out_of_bag(self, rows: Points, level: float, kind: str) -> Limits:
        return self._confidence_limits(self._fitted().out_of_bag(rows, self._settings()), level)

    def _confidence_limits(self, estimate: Estimate, level: float) -> Limits:
        return estimate.limits(level)

    def _intervals(
        self,
        limits: Limits,
        level: float,
        measure: Measure,
        xp: ModuleType,
        index: Any,
        kind: str = "confidence",
    ) -> Intervals:
        estimate, lower, upper = (
            self._public_outputs(values, measure)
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
        outputs, kind = (
            self._output_names(),
            self._fitted().covers if kind == "confidence" else kind,
        )
        about: Any = {"kind": kind, "comparison": DIFFERENCE if measure == "change" else None}
        return Intervals(
            estimate, std, lower, upper, float(level), index=index, outputs=outputs, **about
        )
