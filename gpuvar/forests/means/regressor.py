"""The regression forest."""

from functools import partial
from numbers import Real
from typing import Any, Self

from gpuvar.arrays import to_host
from gpuvar.data.alignment import read_beside
from gpuvar.data.tables import library_of
from gpuvar.data.targets import check_weights
from gpuvar.forests.base import lazy
from gpuvar.forests.base.estimator import in_one_pool
from gpuvar.forests.base.intervals import Request
from gpuvar.forests.base.one_pass import in_one_pass
from gpuvar.forests.base.parameters import check_level
from gpuvar.forests.means.exposure import of_new_rows
from gpuvar.forests.means.families import Numbers, require_mean
from gpuvar.forests.means.forest import MeanForest
from gpuvar.forests.means.methods import RegressionMethods
from gpuvar.forests.means.quantiles.residuals import quantile_limits
from gpuvar.forests.means.quantiles.results import Quantiles, check_quantiles
from gpuvar.intervals import Intervals, intervals_from
from gpuvar.variance.matched import join


class MatchedForestRegressor(RegressionMethods, MeanForest):
    """A random forest whose predictions come with confidence intervals.

    Trees grow on groups of disjoint subsamples, from which the forest's variance can be estimated
    (Xu, Zhu and Shao). The intervals cover the forest's expected prediction over training sets,
    and not a new observation. With `debias=True` they aim at the true regression function.

    Parameters
    ----------
    n_estimators : int or "auto", default=2000
        The number of trees, rounded up to whole groups. "auto" takes the fewest whose default
        intervals are nearly as narrow as a large forest's: from 200 to 2,000.
    max_samples : float or int, default=0.5
        The size of a tree's subsample: a fraction of the rows, or a count. It must leave some out.
    group_size : int, optional
        Disjoint subsamples in a group, from 2 to as many as fit in the table. By default the most
        that leaves 20 groups.
    large_subsample : {"scaled", "bootstrap"}, default="scaled"
        Where the variance comes from when a subsample is over half the table: a second forest on
        halves, extrapolated; or the paper's bootstrap trees, which overstate it.
    max_features : float, int, "sqrt", "log2" or None, default=0.5
        Features tried at each split, as in scikit-learn.
    min_samples_split : int or float, default=6
        The fewest rows in a node that splits: a count, or a fraction of a tree's rows.
    min_samples_leaf : int or float, default=1
        The fewest rows in a leaf. In an honest forest both count the half that picks the splits.
    max_depth : int, optional
        The most levels in a tree.
    max_bins : int, default=256
        Columns with no more distinct values than this are split exactly.
    engine : {"auto", "cpu", "cuml", "cuda"}, default="auto"
        What grows and scores the trees.
    n_jobs : int, default=-1
        Threads; -1 is all cores. It never changes a result.
    random_state : int, Generator or RandomState, optional
        The seed.
    verbose : "auto" or bool, default="auto"
        "auto" shows a progress bar when work is long and a person is watching.
    honest : bool, default=False
        Half of each subsample picks the splits, and the other half fills the leaves. Predictions
        are smoother and intervals narrower, at the price of more bias.
    store_trees : bool, default=True
        False keeps only the table and the seed, and regrows what each call needs, with the same
        results.
    debias : bool, default=False
        Fit a generalised additive model (GAM) first, and let the trees correct it as far as they
        help on held-out rows. Confidence intervals then allow for bias too. This rests on
        simulation, not on proof.
    tune : bool, default=False
        Choose `max_features`, the size of leaves and `max_categories` by the error on held-out
        rows. The given values stay unless others are clearly better.
    max_categories : int, optional
        A column with more categories than this is split by their codes, as a number is. That keeps
        trees from fitting noise in a column of many categories that say little.
    link : {"identity", "log"}, default="identity"
        "log" is for counts and amounts, where y >= 0 and effects multiply. `debias` then fits the
        log of the mean, so that estimates and limits are positive, and `tune` minimises the
        Poisson deviance.

    Attributes
    ----------
    n_estimators_, n_groups_, group_size_, subsample_size_ : int
        The sizes that were used.
    engine_ : str
        The engine that grew the trees.
    n_features_in_, n_outputs_ : int
        As in scikit-learn.
    feature_names_in_ : array of shape (features,)
        If X had names.
    tuned_params_ : dict
        With `tune=True`, what was chosen, ready for `set_params`.
    schema_ : object
        How each column was read. `schema_.encode(X)` gives the matrix that the trees see.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True)
    >>> forest = MatchedForestRegressor(random_state=0).fit(X[3:], y[3:])
    >>> forest.predict_interval(X[:3]).to_frame().shape
    (3, 4)
    """

    __module__ = "gpuvar"
    _task = "regression"

    def __init__(
        self,
        n_estimators: int | str = 2000,
        *,
        max_samples: float = 0.5,
        group_size: int | None = None,
        large_subsample: str = "scaled",
        max_features: float | str | None = 0.5,
        min_samples_split: float = 6,
        min_samples_leaf: float = 1,
        max_depth: int | None = None,
        max_bins: int = 256,
        engine: str = "auto",
        n_jobs: int | None = -1,
        random_state: Any = None,
        verbose: bool | str = "auto",
        honest: bool = False,
        store_trees: bool = True,
        debias: bool = False,
        tune: bool = False,
        max_categories: int | None = None,
        link: str = "identity",
    ) -> None:
        self._take_parameters(locals())

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        clusters: Any = None,
        client: Any = None,
        *,
        exposure: Any = None,
    ) -> Self:
        """Grow the forest on matched groups of subsamples.

        Parameters
        ----------
        X : array or data frame of shape (rows, features)
            NumPy, pandas, Polars, CuPy, cuDF or Dask. Text, dates and missing values can stay.
            Each argument with a value for each row may name a column, which is then no feature.
        y : array of shape (rows,) or (rows, outputs)
            The response.
        sample_weight : array of shape (rows,), optional
            How much each row counts, such as survey weights. A row is still one observation,
            whatever its weight. Rows of weight zero are left out.
        clusters : array of shape (rows,), optional
            Labels of dependent rows. Whole clusters are sampled, and `max_samples` counts them.
        client : distributed.Client, optional
            Shard the groups over this cluster. The trees stay on its workers, and so does a Dask
            table.
        exposure : array of shape (rows,), optional
            y is a count or an amount over this exposure, such as policy years. Predictions are
            then rates, for an exposure of 1. Rows of exposure zero are left out.

        Returns
        -------
        self
            The fitted estimator.
        """
        by_row = {"y": y, "sample_weight": sample_weight, "clusters": clusters}
        return self._fit(X, by_row | {"exposure": exposure}, client)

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
        *,
        exposure: Any = None,
    ) -> Intervals:
        """The result of `fit` then `predict_interval`, in one pass that keeps no trees.

        Memory does not grow with the number of trees. Afterwards the estimator has its fitted
        attributes and its `summary`, but cannot predict until `fit` is called.

        Parameters
        ----------
        X, y, sample_weight, clusters, client
            As in `fit`.
        X_new : array or data frame of shape (points, features)
            Where to predict.
        level, method, kind
            As in `predict_interval`.
        exposure : array of shape (rows,), optional
            As in `fit`. For prediction intervals it must name a column that X_new has too.

        Returns
        -------
        Intervals
            Its arrays have shape (points,) or (points, outputs), and its index is that of X_new.
        """
        request = Request.checked(self, level, method, kind)
        if kind == "prediction" and exposure is not None:
            if not isinstance(exposure, str):
                raise ValueError(
                    "Prediction intervals need the new rows' exposure. Give exposure the name of "
                    "a column of both X and X_new, or call fit and then predict_interval."
                )
            request = request._replace(exposure=partial(of_new_rows, exposure))
        by_row = {"y": y, "sample_weight": sample_weight, "clusters": clusters}
        return in_one_pass(self, X_new, request, X, client, **by_row, exposure=exposure)

    @in_one_pool
    def predict_interval(
        self,
        X: Any,
        level: float = 0.95,
        method: str = "pooled",
        kind: str = "confidence",
        exposure: Any = None,
    ) -> Intervals:
        """An interval around each prediction.

        Parameters
        ----------
        X : array or data frame of shape (points, features)
            Where to predict.
        level : float, default=0.95
            The nominal coverage.
        method : {"pooled", "ms", "ms-smooth"}, default="pooled"
            As in `predict_variance`.
        kind : {"confidence", "prediction"}, default="confidence"
            Cover the expected prediction, or with `debias=True` the true mean; or cover a new
            observation, by calibration out of bag.
        exposure : float, array of shape (points,) or column name, optional
            After a fit with an exposure, a prediction interval is for y over this one: by default
            1. Confidence intervals are always for the rate.

        Returns
        -------
        Intervals
            Its arrays have shape (points,) or (points, outputs), and its index is that of X.
        """
        return self._at_new_rows(X, self._request(level, method, kind, exposure))

    @in_one_pool
    def map_intervals(
        self, collection: Any, level: float = 0.95, kind: str = "confidence", exposure: Any = None
    ) -> Any:
        """`predict_interval` for a Dask table, lazily and where its partitions are.

        Each worker that scores a partition gets a copy of the trees, once.

        Parameters
        ----------
        collection : Dask data frame or array of shape (points, features)
            Where to predict.
        level, kind
            As in `predict_interval`.
        exposure : float or column name, optional
            As in `predict_interval`.

        Returns
        -------
        dask.dataframe.DataFrame
            The columns of `Intervals.to_frame`, with the same partitions and index.
        """
        if not (exposure is None or isinstance(exposure, str | Real)):
            raise TypeError("Here exposure must be one number, or the name of a column.")
        return lazy.map_intervals(self, collection, self._request(level, "pooled", kind, exposure))

    @in_one_pool
    def score(self, X: Any, y: Any, sample_weight: Any = None, *, exposure: Any = None) -> float:
        """R² of `predict`.

        Parameters
        ----------
        X, y, sample_weight, exposure
            As in `fit`, for rows that it did not see. With an exposure it is the R² of the rates,
            weighted by that.

        Returns
        -------
        float
            One is perfect, and zero is no better than the mean.
        """
        if exposure is None and self._predicts_rates():
            raise ValueError("This forest predicts rates, so score needs these rows' exposure.")
        if exposure is None:
            return super().score(X, y, sample_weight)
        X, given = read_beside(X, y=y, sample_weight=sample_weight, exposure=exposure)
        n_rows = len(predicted := to_host(self.predict(X)))
        weights = check_weights(given["sample_weight"], n_rows)
        rates, weights, *_ = Numbers.read(given["y"], weights, n_rows, given)
        return self._family.agreement(to_host(rates), predicted.reshape(n_rows, -1), weights)

    def _predicts_rates(self) -> bool:
        self._fitted()
        return self._family._row_values is not None

    def _request(self, level: float, method: str, kind: str, exposure: Any) -> Request:
        request = Request.checked(self, level, method, kind)
        if self._predicts_rates() and kind == "prediction":
            return request._replace(exposure=partial(of_new_rows, exposure))
        if exposure is not None:
            raise ValueError(
                "exposure is for kind='prediction', after a fit that had one. A confidence "
                "interval is for the rate: multiply it by an exposure to get the expected y."
            )
        return request

    @in_one_pool
    def predict_quantiles(
        self, X: Any, quantiles: Any = (0.05, 0.5, 0.95), level: float = 0.95
    ) -> Intervals:
        """Quantiles of y at each point, each with a confidence interval.

        They are those of the training rows' y under `row_weights(X)`, so they never cross and never
        leave the range of y. An interval covers the forest's expected quantile over training sets.
        They need a single output. On a noisy table `tune=True` makes them more accurate. If the
        tuned trees miss how the spread of y varies, the first call grows a forest that follows it.

        With `debias=True` they are the prediction plus a quantile of the residuals of like rows,
        and an interval aims at the true quantile. The first call grows a forest on those residuals.

        Parameters
        ----------
        X : array or data frame of shape (points, features)
            Where to predict.
        quantiles : float or sequence of floats, default=(0.05, 0.5, 0.95)
            Probabilities, strictly between 0 and 1.
        level : float, default=0.95
            The nominal coverage.

        Returns
        -------
        Intervals
            Its arrays have shape (points, quantiles), its `outputs` are the quantiles, and its
            index is that of X.
        """
        level, wanted, model = check_level(level), check_quantiles(quantiles), self._fitted()
        require_mean(model.ensemble.job.estimand, "predict_quantiles")
        if self._predicts_rates():
            raise ValueError(
                "predict_quantiles does not work after a fit with an exposure, on which they "
                "depend. Use predict_interval(kind='prediction'), or make the exposure a feature."
            )
        if self.n_outputs_ > 1:
            raise ValueError(
                f"predict_quantiles is for one output, and this forest has {self.n_outputs_}. "
                "Fit a forest to each."
            )
        is_tuned = hasattr(self, "tuned_params_")
        options, new = (wanted, level, self._settings()), self._batches(X)
        limits = join([quantile_limits(model, is_tuned, each, *options) for each in new])
        self._warn_if_too_few_trees()
        about: Any = {"index": new.labels, "outputs": tuple(wanted.tolist()), "kind": model.covers}
        return intervals_from(limits, level, library_of(X), Quantiles, **about)
