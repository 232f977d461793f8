"""The causal forest."""

from dataclasses import replace
from itertools import count
from typing import Any, Self

import numpy as np
import pandas as pd

from gpuvar.arrays import move, namespace, to_host
from gpuvar.data.collections import computed_together
from gpuvar.data.treatment import Treatment
from gpuvar.ensemble.centring import RowValues, average_effects, centred
from gpuvar.ensemble.plan import CENTRING
from gpuvar.ensemble.scoring import out_of_bag_moments
from gpuvar.estimands import Effect
from gpuvar.estimators.core import Fit
from gpuvar.estimators.forest import BaseForest
from gpuvar.estimators.grouping import Grouping
from gpuvar.estimators.inference import InferenceMethods
from gpuvar.estimators.parameters import check_level
from gpuvar.estimators.regressor import MatchedForestRegressor
from gpuvar.intervals import Intervals
from gpuvar.sampling.generator import substream
from gpuvar.storage.records import require
from gpuvar.storage.state import ModelState
from gpuvar.trees.training import TrainingSet

CENTRING_TREES = 200


class _Absent:
    """Hides an inherited method."""

    def __init__(self, reason: str) -> None:
        self._reason = reason

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: Any, owner: type) -> Any:
        raise AttributeError(f"{owner.__name__} has no {self._name}: {self._reason}")


class MatchedCausalForest(BaseForest, InferenceMethods):
    """How the effect of a treatment varies with the features, with confidence intervals.

    The features must include everything that sways both the treatment and the outcome, and nothing
    that the treatment causes. The intervals cover the forest's expected estimate over training
    sets or, with `debias=True`, aim at the true effect.

    Parameters
    ----------
    n_estimators : int or "auto", default="auto"
        As in `MatchedForestRegressor`.
    max_samples, group_size, large_subsample
        As there.
    max_features : float, int, "sqrt", "log2" or None, default=None
        Features tried at each split. Effects are faint, so by default all are.
    min_samples_split : int or float, default=6
        As there.
    min_samples_leaf : int or float, default=12
        The fewest rows in a leaf, of those that pick the splits.
    max_depth, max_bins, engine, n_jobs, random_state, verbose
        As there.
    honest : bool, default=True
        Half of each subsample picks the splits, and the other half fills the leaves.
    store_trees : bool, default=True
        As there.
    debias : bool, default=False
        Fit splines before the forests for the outcome, the treatment and the effect.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X, treated = rng.random((1000, 3)), rng.random(1000) < 0.5
    >>> y = X[:, 0] + treated * 2 * X[:, 1] + rng.normal(size=1000)
    >>> forest = MatchedCausalForest(random_state=0).fit(X, y, treatment=treated)
    >>> forest.average_effect().estimate.round()
    array([1.])
    """

    _task = "causal"
    fit_predict_interval = _Absent("use fit, with store_trees=False to keep no trees.")
    permutation_importance = _Absent("no row's own effect is ever observed.")

    def __init__(
        self,
        n_estimators: int | str = "auto",
        *,
        max_samples: float = 0.5,
        group_size: int | None = None,
        large_subsample: str = "scaled",
        max_features: float | str | None = None,
        min_samples_split: float = 6,
        min_samples_leaf: float = 12,
        max_depth: int | None = None,
        max_bins: int = 256,
        engine: str = "auto",
        n_jobs: int | None = -1,
        random_state: Any = None,
        verbose: bool | str = "auto",
        honest: bool = True,
        store_trees: bool = True,
        debias: bool = False,
    ) -> None:
        super().__init__(
            n_estimators,
            max_samples=max_samples,
            group_size=group_size,
            large_subsample=large_subsample,
            max_features=max_features,
            min_samples_split=min_samples_split,
            min_samples_leaf=min_samples_leaf,
            max_depth=max_depth,
            max_bins=max_bins,
            engine=engine,
            n_jobs=n_jobs,
            random_state=random_state,
            verbose=verbose,
            honest=honest,
            store_trees=store_trees,
        )
        self.debias = debias

    def fit(  # type: ignore[override]
        self,
        X: Any,
        y: Any,
        treatment: Any = None,
        propensity: Any = None,
        sample_weight: Any = None,
        clusters: Any = None,
        client: Any = None,
    ) -> Self:
        """Predict the outcome and the treatment from X, and grow the forest on what is left.

        Parameters
        ----------
        X, sample_weight, clusters, client
            As in `MatchedForestRegressor.fit`.
        y : array of shape (rows,)
            The outcome.
        treatment : array of shape (rows,)
            With two values, the effect is that of the higher over the lower. With more, it is that
            of one more unit.
        propensity : float or array of shape (rows,), optional
            Each row's chance of being treated, or its expected dose, where a design fixed it. By
            default it is estimated.

        Returns
        -------
        self
            The fitted estimator.
        """
        fit = self._check_fit(X, y, sample_weight, clusters, client, treatment, propensity)
        if (n_outputs := fit.attributes["n_outputs_"]) != 1:
            raise ValueError(f"y must be one outcome; got {n_outputs} columns.")
        sampled = fit.training.units.of_rows(fit.training.n_rows) >= 0
        given = Treatment.of(fit.extras[0], fit.extras[1], sampled)
        seeds = (substream(fit.plan.seed(CENTRING), at) for at in count())
        training, rows = centred(
            fit.training,
            given,
            lambda column, leaf: self._out_of_bag(column, leaf, fit, next(seeds), client),
        )
        attributes = {**fit.attributes, "_row_values": rows._asdict()}
        return self._finish_fit(fit._replace(training=training, attributes=attributes), X, client)

    def predict(self, X: Any) -> Any:
        """The effect of the treatment on rows like these.

        Parameters
        ----------
        X : array or data frame of shape (points, features)
            Where to estimate it.

        Returns
        -------
        array of shape (points,)
            The conditional average effect.
        """
        return self._mean(X)

    def average_effect(self, by: Any = None, level: float = 0.95) -> Intervals:
        """The true average effect in the population of the training rows, or in each group of it.

        It is doubly robust: errors in the models of the outcome and of the treatment matter only
        through their product.

        Parameters
        ----------
        by : str, list of str, or array of shape (training rows,), optional
            Features to group by, or a label for each training row.
        level : float, default=0.95
            The nominal coverage.

        Returns
        -------
        Intervals
            Its arrays have shape (groups,), and its index is the labels.
        """
        check_level(level)
        ensemble, rows, (by,) = self._fitted(), RowValues(**self._row_values), computed_together(by)
        training = ensemble.training
        grouping = Grouping.of(self._named_features(by), training.n_rows, by, rows.sample_weight)
        effects = out_of_bag_moments(ensemble, self._settings())
        effects.require_two_trees()
        estimate = average_effects(training, rows, to_host(effects.mean)[:, 0], grouping.of_rows)
        xp = namespace(training.features)
        return self._intervals(
            estimate.limits(level), level, "level", xp, grouping.labels, "function"
        )

    @classmethod
    def _from_state(cls, state: ModelState) -> Self:
        require(state.row_values.keys() == set(RowValues._fields), "the rows' values are missing")
        return super()._from_state(state)

    def _named_features(self, by: Any) -> pd.DataFrame:
        """The training columns that `by` names, if it does."""
        wanted = [by] if isinstance(by, str) else by if isinstance(by, list) else []
        names = self.schema_.names or ()
        columns = {name: names.index(name) for name in wanted if name in names}
        batches = self._fitted().training.feature_batches() if columns else ()
        codes = [to_host(rows[:, list(columns.values())]) for _, rows in batches]
        return pd.DataFrame(
            {
                name: self.schema_.decode_values(column, np.concatenate(codes)[:, at])
                for at, (name, column) in enumerate(columns.items())
            }
        )

    def _out_of_bag(
        self, column: np.ndarray, leaf_rows: int, fit: Fit, seed: int, client: Any
    ) -> np.ndarray:
        shared = ("max_bins", "engine", "n_jobs", "verbose", "debias")
        forest = MatchedForestRegressor(
            CENTRING_TREES,
            max_samples=min(fit.plan.forest.k, fit.training.units.count // 2),
            **{name: getattr(self, name) for name in shared},
        )
        units, response = (
            fit.training.units,
            move(column[:, None], namespace(fit.training.response)),
        )
        plan = forest._plan(units, CENTRING_TREES, seed)
        forest.min_samples_leaf = min(leaf_rows, max(1, units.rows_in(plan.forest.k) // 2))
        rules = forest._resolve_rules(len(fit.training.n_levels), plan.forest.k, units)
        own = Fit(replace(fit.training, response=response), plan, rules, {})
        ensemble = forest._grow(own, client, self._stores_trees())
        return to_host(out_of_bag_moments(ensemble, self._settings()).mean)[:, 0]

    def _estimand(self, training: TrainingSet) -> Effect:
        return Effect()

    def _check_options(self, level: Any, method: Any, kind: Any) -> None:
        super()._check_options(level, method, kind)
        if kind == "prediction":
            raise ValueError(
                "kind='prediction' is for regression. No row's own effect is ever observed, so "
                "only the average effect for rows like it has an interval."
            )
