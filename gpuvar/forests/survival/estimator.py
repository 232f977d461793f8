"""The survival forest."""

from collections.abc import Iterator
from functools import partial
from types import SimpleNamespace
from typing import Any, Self, cast

import numpy as np

from gpuvar.arrays import Array, move, namespace, to_host
from gpuvar.data.collections import computed_together
from gpuvar.data.named import split_off_y
from gpuvar.ensemble.grow import Compute
from gpuvar.ensemble.model import Model
from gpuvar.ensemble.plan import AUTO
from gpuvar.estimands import Estimand
from gpuvar.forests.base.diagnostics import OutOfBagScore
from gpuvar.forests.base.estimator import Fit, Targets, library_of
from gpuvar.forests.base.forest import BaseForest
from gpuvar.forests.base.notes import noting_warnings
from gpuvar.forests.base.parameters import check_level, resolve_rules
from gpuvar.forests.survival import importance, scoring
from gpuvar.forests.survival.brier import brier_loss
from gpuvar.forests.survival.concordance import concordance
from gpuvar.forests.survival.curve_methods import CurveMethods
from gpuvar.forests.survival.follow_up import FollowUp
from gpuvar.forests.survival.life_table import Survival
from gpuvar.forests.survival.response import check_test_rows, read_survival
from gpuvar.forests.survival.step_functions import StepFunction, cumulative_hazards
from gpuvar.inference.permutation import by_feature
from gpuvar.intervals import Intervals
from gpuvar.sampling.design import Units
from gpuvar.sampling.sizes import check_integer, resolve_seed
from gpuvar.storage.records import Reader, Writer, field
from gpuvar.trees.training import TrainingSet, TreeRules
from gpuvar.tuning.loss import Loss
from gpuvar.variance.matched import join

MOST_PERIODS = 256
MOST_DEFAULT_TIMES = 100


class MatchedSurvivalForest(CurveMethods, BaseForest, OutOfBagScore):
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
    >>> death, dropout = rng.exponential(1 + 4 * X[:, 0]), rng.exponential(6, 500)
    >>> y = (death <= dropout, np.minimum(death, dropout))
    >>> forest = MatchedSurvivalForest(random_state=0).fit(X, y)
    >>> forest.predict_survival(X[:2], times=[1, 2, 5]).lower.shape
    (2, 3)
    """

    __module__ = "gpuvar"
    _task = "survival"
    _score_name = "concordance"
    _score_takes_weights = False
    _estimate_name = "curve"
    _leak_advice = (
        "The event or its time can be read off {} among the features, so the forest will look far "
        "better than it is. Keep only what is known when follow-up starts."
    )
    min_samples_leaf: float | str
    max_periods: int
    _event_value: Any = None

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

    @noting_warnings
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
        read_y = partial(self._learn_targets, event_value=event_value)
        fit = self._check_fit(X, y, sample_weight, clusters, client, learn_targets=read_y)
        return self._finish_fit(fit, X, self._compute(fit, client, self.store_trees))

    @property
    def unique_times_(self) -> np.ndarray:
        return self.times_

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

    def permutation_importance(
        self,
        X_test: Any = None,
        y_test: Any = None,
        n_repeats: int = 3,
        level: float = 0.95,
        random_state: Any = 0,
    ) -> Intervals:
        """How much a tree's Brier score on unseen rows rises when a feature is shuffled.

        The score is weighted for censoring, and averaged over the ends of the periods.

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
        level, ensemble = check_level(level), self._fitted().ensemble
        check_integer("n_repeats", n_repeats, 1)
        if (X_test is None) != (y_test is None):
            raise ValueError("Give both X_test and y_test, or neither to test out of bag.")
        options = n_repeats, resolve_seed(random_state), self._settings()
        if X_test is None:
            estimate = importance.out_of_bag(ensemble, *options)
        else:
            table, y_test = computed_together(*split_off_y(X_test, y_test))
            rows = self._encode(table)
            response = self._test_response(y_test, len(rows))
            estimate = importance.on_held_out_rows(ensemble, rows, response, *options)
        self._warn_if_too_few_trees()
        xp = namespace(ensemble.training.features) if X_test is None else library_of(X_test)
        return by_feature(estimate, level, self.schema_, xp)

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
        X, y = computed_together(*split_off_y(X, y))
        risk = to_host(self.predict(X))
        return self._agreement(self._test_response(y, len(risk)), risk, None)

    def _test_response(self, y: Any, n_rows: int) -> np.ndarray:
        columns = self._notes["columns"] if self._notes else []
        flag = next((name for name, role, _ in columns if role == "event"), "")
        return check_test_rows(y, n_rows, self._event_value, flag)

    def _predict_out_of_bag(self, rows: np.ndarray | None) -> tuple[Array, Array]:
        return scoring.risks_out_of_bag(self._fitted().ensemble, rows, self._settings())

    def _agreement(
        self, observed: np.ndarray, predicted: np.ndarray, weights: np.ndarray | None
    ) -> float:
        happened, time = observed.T
        return concordance(happened > 0, time, predicted)

    def _learn_targets(
        self, y: Any, weights: np.ndarray | None, n_rows: int, event_value: Any = None
    ) -> Targets:
        response, described = read_survival(y, n_rows, event_value)
        plain = event_value.item() if isinstance(event_value, np.generic) else event_value
        return Targets(response, weights, {"target_names_": None, "_event_value": plain}, described)

    def _write_description(self, writer: Writer) -> dict[str, Any]:
        own = {} if self._event_value is None else {"event_value": self._event_value}
        return super()._write_description(writer) | own

    def _read_description(self, reader: Reader, manifest: dict[str, Any]) -> None:
        super()._read_description(reader, manifest)
        if "event_value" in manifest:
            self._event_value = field(manifest, "event_value", str, bool, int, float)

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

    def _fit_model(self, fit: Fit, compute: Compute) -> Model:
        model = super()._fit_model(fit, compute)
        if not isinstance(fit.training.features, np.ndarray):  # Predicting must not go back to it.
            scoring.dropout_of(model.ensemble, compute.settings)
        return model

    def _adopt(self, model: Model, attributes: dict[str, Any]) -> None:
        follow_up, n_periods = scoring.follow_up_of(model.ensemble)[0], model.ensemble.job.n_outputs
        firsts, lasts = follow_up.periods(MOST_DEFAULT_TIMES)
        times = np.union1d(lasts, [0.0, firsts[0], follow_up.end])
        super()._adopt(model, {**attributes, "times_": times, "n_outputs_": n_periods})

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
