"""The regression forest."""

from typing import Any

from gpuvar.data.tables import library_of
from gpuvar.forests.base.estimator import in_one_pool
from gpuvar.forests.base.parameters import check_level
from gpuvar.forests.means.families import require_mean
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
    ) -> None:
        self._take_parameters(locals())

    @in_one_pool
    def predict_quantiles(
        self, X: Any, quantiles: Any = (0.05, 0.5, 0.95), level: float = 0.95
    ) -> Intervals:
        """Quantiles of y at each point, each with a confidence interval.

        They are those of the training rows' y under `row_weights(X)`, so they never cross and never
        leave the range of y. An interval covers the forest's expected quantile over training sets.
        On a noisy table `tune=True` makes them more accurate. They need a single output.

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
        if self.n_outputs_ > 1:
            raise ValueError(
                f"predict_quantiles is for one output, and this forest has {self.n_outputs_}. "
                "Fit a forest to each."
            )
        options, new = (wanted, level, self._settings()), self._batches(X)
        limits = join([quantile_limits(model, each, *options) for each in new])
        self._warn_if_too_few_trees()
        about: Any = {"index": new.labels, "outputs": tuple(wanted.tolist()), "kind": model.covers}
        return intervals_from(limits, level, library_of(X), Quantiles, **about)
