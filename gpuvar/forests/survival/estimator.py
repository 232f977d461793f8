"""The survival forest."""

from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from gpuvar.arrays import Array, move, to_host
from gpuvar.data.alignment import read_beside
from gpuvar.data.tables import library_of
from gpuvar.forests.base.estimator import in_one_pool
from gpuvar.forests.base.forest import BaseForest
from gpuvar.forests.base.importance import permutation_importance
from gpuvar.forests.survival import scoring
from gpuvar.forests.survival.concordance import concordance
from gpuvar.forests.survival.curve_methods import CurveMethods
from gpuvar.forests.survival.family import CensoredTimes, SurvivalTrees
from gpuvar.forests.survival.follow_up import FollowUp
from gpuvar.forests.survival.life_table import Survival
from gpuvar.forests.survival.step_functions import StepFunction, cumulative_hazards
from gpuvar.intervals import Intervals
from gpuvar.trees.training import TrainingSet
from gpuvar.variance.matched import join


class MatchedSurvivalForest(CurveMethods, BaseForest):
    """A random forest for right-censored times, whose survival curves come with bands.

    A point's curve is the Kaplan-Meier estimate from the rows that share its leaves. Bands cover
    the forest's expected curve over training sets, which is a smoothed form of the true one.
    Censoring must be independent of the event time, given X.

    Parameters
    ----------
    n_estimators : int or "auto", default="auto"
        As in `MatchedForestRegressor`.
    max_samples, group_size, large_subsample, max_features, min_samples_split
        As in `MatchedForestRegressor`.
    min_samples_leaf : int, float or "auto", default="auto"
        The fewest rows in a leaf. "auto" is the cube root of twice a tree's rows: 10 for a table of
        1,000. Larger leaves give smoother curves and narrower bands.
    max_depth, max_bins, engine, n_jobs, random_state, verbose, honest, store_trees
        As in `MatchedForestRegressor`.
    tune, max_categories
        As there. Tuning minimises the Brier score, weighted for censoring.
    max_periods : int, default=32
        Follow-up is cut into this many periods, up to 256, and memory grows with them. With no more
        distinct event times than this, each is a period. Otherwise, within a period, every curve
        falls at the times at which the whole table's does.

    Attributes
    ----------
    times_ : array of shape (times,)
        The default times of a curve: 0, up to about 100 event times, and the last follow-up.
    unique_times_ : array of shape (times,)
        The same, under scikit-survival's name.
    n_outputs_ : int
        The number of periods. The other attributes are those of `MatchedForestRegressor`.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = rng.random((500, 3))
    >>> death, censoring = rng.exponential(1 + 4 * X[:, 0]), rng.exponential(6, 500)
    >>> y = (death <= censoring, np.minimum(death, censoring))
    >>> forest = MatchedSurvivalForest(random_state=0).fit(X, y)
    >>> forest.predict_survival(X[:2], times=[1, 2, 5]).lower.shape
    (2, 3)
    """

    __module__ = "gpuvar"
    _task = "survival"
    _family_type = CensoredTimes
    _learner_type = SurvivalTrees
    max_periods: int

    def __init__(
        self,
        n_estimators: int | str = "auto",
        *,
        max_samples: float = 0.5,
        group_size: int | None = None,
        large_subsample: str = "scaled",
        max_features: float | str | None = 0.5,
        min_samples_split: float = 6,
        min_samples_leaf: float | str = "auto",
        max_depth: int | None = None,
        max_bins: int = 256,
        engine: str = "auto",
        n_jobs: int | None = -1,
        random_state: Any = None,
        verbose: bool | str = "auto",
        honest: bool = False,
        store_trees: bool = True,
        max_periods: int = 32,
        tune: bool = False,
        max_categories: int | None = None,
    ) -> None:
        self._take_parameters(locals())

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        clusters: Any = None,
        client: Any = None,
        event_value: Any = None,
    ) -> Self:
        """Grow the forest on matched groups of subsamples.

        Parameters
        ----------
        X, sample_weight, clusters, client
            As in `MatchedForestRegressor.fit`.
        y : structured array, frame or array of shape (rows, 2), or a pair of arrays
            The event flag and the time, in either order. The flag is 1 or True where the event
            happened, and 0 or False where the time is censored; words such as "yes" and "dead" are
            read too. A duration, or a start and an end date as two columns, gives a time in days.
        event_value : str or number, optional
            The flag's value that means an event, such as 2 where 1 is censored. `score` and
            `permutation_importance` read their y in the same way.

        Returns
        -------
        self
            The fitted estimator.
        """
        by_row = {"y": y, "sample_weight": sample_weight, "clusters": clusters}
        return self._fit(X, by_row, client, event_value=event_value)

    @property
    def oob_score_(self) -> float:
        """The concordance, with each training row predicted by the trees that never saw it.

        Rows that the whole forest gives the same risk count as tied. It is computed on first use.
        """
        return self._family.oob_score(self._fitted(), self._settings())

    @property
    def unique_times_(self) -> np.ndarray:
        return self.times_

    @in_one_pool
    def predict(self, X: Any) -> Array:
        """A risk score from 0 to 1: the chance of having had the event, averaged over the periods.

        Parameters
        ----------
        X : array or data frame of shape (points, features)
            Where to predict.

        Returns
        -------
        array of shape (points,)
            Higher means an earlier event.
        """
        risks = [1 - knots[:, 1:].mean(axis=1) for knots in self._knots(X)]
        return move(join(risks), library_of(X))

    @in_one_pool
    def predict_survival_function(self, X: Any, return_array: bool = False) -> np.ndarray:
        """Each point's curve as a function, without a band, as in scikit-survival.

        Parameters
        ----------
        X : array or data frame of shape (points, features)
            Where to predict.
        return_array : bool, default=False
            Return the values at `unique_times_` instead.

        Returns
        -------
        object array of shape (points,), or array of shape (points, times)
            Functions of a time or an array of times. Their `y` holds the values at the times `x`.
        """
        return self._functions(to_host(join(list(self._knots(X)))), return_array)

    @in_one_pool
    def predict_cumulative_hazard_function(self, X: Any, return_array: bool = False) -> np.ndarray:
        """Each point's Nelson-Aalen estimate as a function, without a band, as in scikit-survival.

        Parameters
        ----------
        X : array or data frame of shape (points, features)
            Where to predict.
        return_array : bool, default=False
            Return the values at `unique_times_` instead.

        Returns
        -------
        object array of shape (points,), or array of shape (points, times)
            Functions of a time or an array of times. Their `y` holds the values at the times `x`.
        """
        knots = cumulative_hazards(to_host(join(list(self._knots(X)))))
        return self._functions(knots, return_array)

    @in_one_pool
    def permutation_importance(
        self,
        X_test: Any = None,
        y_test: Any = None,
        n_repeats: int = 3,
        level: float = 0.95,
        random_state: Any = 0,
    ) -> Intervals:
        """How much a tree's Brier score on unseen rows rises when a feature is shuffled.

        The score has inverse probability of censoring weights (IPCW), and is averaged over the
        ends of the periods.

        Parameters
        ----------
        X_test, y_test, n_repeats, level, random_state
            As in `MatchedForestRegressor.permutation_importance`. With no rows given, each tree is
            tested on the training rows that it never saw.

        Returns
        -------
        Intervals
            Its arrays have shape (features,), and its index is the feature names.
        """
        return permutation_importance(self, X_test, y_test, n_repeats, level, random_state, True)

    @in_one_pool
    def score(self, X: Any, y: Any) -> float:
        """Harrell's concordance index of `predict`.

        Parameters
        ----------
        X : array or data frame of shape (points, features)
            Rows that the forest was not fitted on.
        y : as in `fit`
            Their events and times.

        Returns
        -------
        float
            How often the row that has its event first has the higher risk. Chance is 0.5.
        """
        X, given = read_beside(X, y=y)
        risk = to_host(self.predict(X))
        happened, time = self._family.encode(given["y"], len(risk)).T
        return concordance(happened > 0, time, risk)

    def _estimand(self, training: TrainingSet) -> Survival:
        firsts, lasts = FollowUp.of(training).periods(self.max_periods)
        return Survival(tuple(firsts.tolist()), tuple(lasts.tolist()))

    def _knots(self, X: Any) -> Iterator[Array]:
        ensemble, settings = self._fitted().ensemble, self._settings()
        return (scoring.survival(ensemble, each, settings) for each in self._batches(X))

    def _functions(self, knots: np.ndarray, as_array: bool) -> np.ndarray:
        follow_up, ends = self._time_axis()
        if as_array:
            return follow_up.interpolation(self.times_, ends).read(knots)
        return np.array([StepFunction(self.times_, follow_up, ends, row) for row in knots], object)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags
