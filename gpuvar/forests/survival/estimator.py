"""The survival forest."""

from collections.abc import Callable, Iterator
from functools import partial
from numbers import Real
from types import SimpleNamespace
from typing import Any, Self, cast

import numpy as np

from gpuvar.arrays import Array, move, move_all, namespace, to_host
from gpuvar.curves import Curves
from gpuvar.data import row_labels
from gpuvar.data.collections import computed_together
from gpuvar.ensemble.model import Model
from gpuvar.ensemble.plan import AUTO
from gpuvar.estimands import Estimand
from gpuvar.forests.base.diagnostics import OutOfBagScore
from gpuvar.forests.base.estimator import Targets, library_of
from gpuvar.forests.base.forest import BaseForest
from gpuvar.forests.base.inference import paired_rows
from gpuvar.forests.base.parameters import check_level, resolve_rules
from gpuvar.forests.survival import scoring
from gpuvar.forests.survival.bands import at_times
from gpuvar.forests.survival.brier import brier_loss
from gpuvar.forests.survival.concordance import concordance
from gpuvar.forests.survival.follow_up import FollowUp
from gpuvar.forests.survival.life_table import Survival
from gpuvar.forests.survival.response import check_survival, check_times
from gpuvar.intervals import Intervals
from gpuvar.memory import require_memory
from gpuvar.sampling.design import Units
from gpuvar.sampling.sizes import check_integer
from gpuvar.trees.training import TrainingSet, TreeRules
from gpuvar.tuning.loss import Loss
from gpuvar.variance.estimate import Limits
from gpuvar.variance.matched import join

MOST_PERIODS = 256
MOST_DEFAULT_TIMES = 100


class MatchedSurvivalForest(BaseForest, OutOfBagScore):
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
    n_outputs_ : int
        The number of periods. The other attributes are those of `MatchedForestRegressor`.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = rng.random((500, 3))
    >>> death, dropout = rng.exponential(1 + 4 * X[:, 0]), rng.exponential(6, 500)
    >>> y = (death <= dropout, np.minimum(death, dropout))
    >>> forest = MatchedSurvivalForest(random_state=0).fit(X, y)
    >>> forest.predict_survival(X[:2], times=[1, 2, 5]).lower.shape
    (2, 3)
    """

    __module__ = "gpuvar"
    _task = "survival"
    _score_name = "concordance"
    min_samples_leaf: float | str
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
        self, X: Any, y: Any, sample_weight: Any = None, clusters: Any = None, client: Any = None
    ) -> Self:
        """Grow the forest on matched groups of subsamples.

        Parameters
        ----------
        X, sample_weight, clusters, client
            As in `MatchedForestRegressor.fit`.
        y : structured array, frame or array of shape (rows, 2), or a pair of arrays
            The event flag and the time, in either order. The flag is 1 or True where the event
            happened, and 0 or False where the time is censored.

        Returns
        -------
        self
            The fitted estimator.
        """
        return super().fit(X, y, sample_weight, clusters, client)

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

    def predict_survival(
        self, X: Any, times: Any = None, level: float = 0.95, simultaneous: bool = False
    ) -> Intervals:
        """The chance of outliving each time, with a band that stays in [0, 1] and never rises.

        Parameters
        ----------
        X : array or data frame of shape (points, features)
            Where to predict.
        times : number or array of shape (times,), optional
            From 0 to the last follow-up. By default `times_`.
        level : float, default=0.95
            The nominal coverage.
        simultaneous : bool, default=False
            Cover a point's whole curve at once, from the earliest of `times` to the latest, instead
            of each time on its own.

        Returns
        -------
        Intervals
            Its arrays have shape (points, times), its index is that of X, and its outputs are the
            times.
        """

        def knots_of(bands: scoring.Bands) -> Limits:
            return join([bands.curves(each) for each in self._batches(X)])

        return self._curves(knots_of, X, times, level, simultaneous, is_difference=False)

    def predict_survival_function(self, X: Any) -> np.ndarray:
        """Each point's curve as a function, without a band, as scikit-survival's scorers expect.

        Parameters
        ----------
        X : array or data frame of shape (points, features)
            Where to predict.

        Returns
        -------
        object array of shape (points,)
            Functions from a time, or an array of times, to the chance of outliving it.
        """
        axis, knots = self._time_axis(), to_host(join(list(self._knots(X))))
        return np.array([partial(_survival_at, *axis, row) for row in knots], dtype=object)

    def restricted_mean(self, X: Any, horizon: float, level: float = 0.95) -> Intervals:
        """The mean time without the event up to `horizon`, which is the area under the curve.

        Parameters
        ----------
        X : array or data frame of shape (points, features)
            Where to predict.
        horizon : float
            Positive, and at most the last follow-up.
        level : float, default=0.95
            The nominal coverage.

        Returns
        -------
        Intervals
            Its arrays have shape (points,), in the unit of the times, and its index is that of X.
        """
        level, (follow_up, ends) = check_level(level), self._time_axis()
        if not isinstance(horizon, Real) or not float(horizon) > 0:
            raise ValueError(f"horizon must be a positive number; got horizon={horizon!r}.")
        (horizon,) = check_times(horizon, follow_up.end, "horizon").tolist()
        bands, areas = self._bands(level), follow_up.areas(horizon, ends)
        found = join([bands.restricted_means(each, areas) for each in self._batches(X)])
        self._warn_if_too_few_trees()
        bands.warn_if_not_followed(horizon)
        value, std, lower, upper = (move(a.clip(None, horizon), library_of(X)) for a in found)
        return Intervals(value, std, lower, upper, level, index=row_labels(X))

    def contrast(
        self,
        X_a: Any,
        X_b: Any,
        times: Any = None,
        level: float = 0.95,
        simultaneous: bool = False,
    ) -> Intervals:
        """The survival curve at X_a less that at X_b, row by row, with a band.

        Parameters
        ----------
        X_a, X_b : array or data frame of shape (points, features)
            Either may have a single row, which is then compared with every row of the other.
        times, level, simultaneous
            As in `predict_survival`.

        Returns
        -------
        Intervals
            Its arrays have shape (points, times), and its outputs are the times.
        """
        self._fitted()
        first, second, X = paired_rows(self._encode, X_a, X_b)
        knots_of = partial(scoring.Bands.differences, first=first, second=second)
        return self._curves(knots_of, X, times, level, simultaneous, is_difference=True)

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
        X, y = computed_together(X, y)
        risk = to_host(self.predict(X))
        return self._agreement(check_survival(y, len(risk)), risk, None)

    def _predict_out_of_bag(self, rows: np.ndarray | None) -> tuple[Array, Array]:
        return scoring.risks_out_of_bag(self._fitted().ensemble, rows, self._settings())

    def _agreement(
        self, observed: np.ndarray, predicted: np.ndarray, weights: np.ndarray | None
    ) -> float:
        happened, time = observed.T
        return concordance(happened > 0, time, predicted)

    def _learn_targets(self, y: Any, weights: np.ndarray | None, n_rows: int) -> Targets:
        return Targets(check_survival(y, n_rows), weights, {"target_names_": None})

    def _resolve_rules(self, n_columns: int, k: int, units: Units) -> TreeRules:
        check_integer("max_periods", self.max_periods, 1, MOST_PERIODS)
        parameters = SimpleNamespace(**vars(self))
        if self.min_samples_leaf == AUTO:
            parameters.min_samples_leaf = round((2 * units.rows_in(k)) ** (1 / 3))
        return resolve_rules(parameters, n_columns, k, units)

    def _estimand(self, training: TrainingSet) -> Survival:
        firsts, lasts = FollowUp.of(training).periods(self.max_periods)
        return Survival(tuple(firsts.tolist()), tuple(lasts.tolist()))

    def _loss(self, table: TrainingSet, estimand: Estimand) -> Loss:
        return brier_loss(table, cast(Survival, estimand))

    def _adopt(self, model: Model, attributes: dict[str, Any]) -> None:
        follow_up, n_periods = scoring.follow_up_of(model.ensemble)[0], model.ensemble.job.n_outputs
        firsts, lasts = follow_up.periods(MOST_DEFAULT_TIMES)
        times = np.union1d(lasts, [0.0, firsts[0], follow_up.end])
        super()._adopt(model, {**attributes, "times_": times, "n_outputs_": n_periods})

    def _time_axis(self) -> tuple[FollowUp, np.ndarray]:
        """With the ends of the periods."""
        return scoring.follow_up_of(self._fitted().ensemble)

    def _knots(self, X: Any) -> Iterator[Array]:
        ensemble, settings = self._fitted().ensemble, self._settings()
        return (scoring.survival(ensemble, each, settings) for each in self._batches(X))

    def _bands(self, level: float, periods: slice | None = None) -> scoring.Bands:
        return scoring.Bands(self._fitted().ensemble, level, periods, self._settings())

    def _curves(
        self,
        knots_of: Callable[[scoring.Bands], Limits],
        X: Any,
        times: Any,
        level: float,
        simultaneous: bool,
        is_difference: bool,
    ) -> Curves:
        (follow_up, ends), level = self._time_axis(), check_level(level)
        is_asked = times is not None
        times = check_times(times, follow_up.end, "times") if is_asked else self.times_
        between = follow_up.interpolation(times, ends)
        knots = knots_of(bands := self._bands(level, between.periods if simultaneous else None))
        self._warn_if_too_few_trees()
        if is_asked:  # The default times run to the very end, where the band itself shows it.
            bands.warn_if_not_followed(float(times.max()))
        xp, count = namespace(knots.estimate), len(knots.estimate)
        if np in (xp, library_of(X)):
            subject = f"Curves at {count:,} points and {len(times):,} times"
            require_memory(8 * 8 * count * len(times), subject, "Pass fewer of either.")
        value, std, lower, upper = at_times(knots, move_all(between, xp), bands.table_falls)
        certain = move((times == 0) & (between.after == 0), xp)
        lower = xp.where(certain, value, xp.minimum(lower, value))
        upper = xp.where(certain, value, xp.maximum(upper, value))
        value, std, lower, upper = move_all((value, std, lower, upper), library_of(X))
        return Curves(
            value,
            std,
            lower,
            upper,
            level,
            index=row_labels(X),
            outputs=tuple(times.tolist()),
            simultaneous=bool(simultaneous),
            is_difference=is_difference,
        )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags


def _survival_at(follow_up: FollowUp, ends: np.ndarray, knots: np.ndarray, times: Any) -> Any:
    values = follow_up.interpolation(check_times(times, follow_up.end, "times"), ends).read(knots)
    return values if np.ndim(times) else float(values[0])
