"""Fitting, and the state that every fitted estimator shares."""

from abc import ABCMeta, abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from gpuvar.arrays import Array, move, namespace
from gpuvar.data import (
    check_clusters,
    check_response,
    check_weights,
    learn_schema,
    owned,
    row_labels,
)
from gpuvar.data.collections import computed_together
from gpuvar.engines.protocol import Engine
from gpuvar.ensemble.adequacy import enough_trees, shortfall
from gpuvar.ensemble.growing import grow_ensemble
from gpuvar.ensemble.model import Ensemble
from gpuvar.ensemble.pilot import calibrate
from gpuvar.ensemble.plan import AUTO, Plan, plan_ensemble
from gpuvar.ensemble.repeats import copied_share
from gpuvar.estimands import Estimand, Mean
from gpuvar.estimators.parameters import check_parameters, resolve_settings
from gpuvar.estimators.persistence import PortablePickle
from gpuvar.execution.local import LocalRunner
from gpuvar.execution.protocol import Job, Runner, RunSettings
from gpuvar.sampling.design import Units
from gpuvar.sampling.sizes import check_integer
from gpuvar.trees.training import RemoteFeatures, TrainingSet, TreeRules
from gpuvar.warn import warn

LARGEST_RESPONSE = 1e140
NARROWEST_RESPONSE = 1e-150
Quantity = Literal["level", "change", "variance"]


class Targets(NamedTuple):
    response: Array
    """(rows, responses)."""
    weights: np.ndarray | None
    attributes: dict[str, Any]
    """The fitted attributes that describe them."""


class Fit(NamedTuple):
    """A fit that is checked and planned, but has grown nothing and changed no estimator yet."""

    training: TrainingSet
    plan: Plan
    rules: TreeRules
    attributes: dict[str, Any]
    extras: Sequence[Any] = ()
    """Other arguments with a value for each row, as given but in this process."""


def computing_on(client: Any) -> AbstractContextManager[Any]:
    """Dask collections may have been persisted on a client that is not the default one."""
    is_open = getattr(client, "status", None) == "running" and hasattr(client, "as_current")
    return client.as_current() if is_open else nullcontext()


class MatchedEstimator(PortablePickle, metaclass=ABCMeta):
    n_estimators: int | str
    max_samples: float
    group_size: int | None
    large_subsample: str
    n_jobs: int | None
    random_state: Any
    verbose: bool | str

    schema_: Any
    target_names_: tuple[str, ...] | None
    n_outputs_: int
    n_groups_: int
    _training_index: Any
    _covers = "confidence"
    """The `Intervals.kind` of its confidence intervals."""

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, clusters: Any = None, client: Any = None
    ) -> Self:
        """Grow the ensemble on matched groups of subsamples.

        Parameters
        ----------
        X : array or data frame of shape (rows, features)
            NumPy, pandas, Polars, CuPy, cuDF or Dask. Text, dates and gaps need no preparation.
        y : array of shape (rows,) or, for regression, (rows, outputs)
            The response.
        sample_weight : array of shape (rows,), optional
            How much each row counts, such as survey weights. A row is still one observation,
            whatever its weight. Rows of weight zero are left out.
        clusters : array of shape (rows,), optional
            Labels of dependent rows. Whole clusters are sampled, and `max_samples` counts them.
        client : distributed.Client, optional
            Shard the groups over this cluster. The trees stay on its workers, and so does a Dask
            table that a forest is fitted on.

        Returns
        -------
        self
            The fitted estimator.
        """
        return self._finish_fit(self._check_fit(X, y, sample_weight, clusters, client), X, client)

    def _finish_fit(self, fit: Fit, X: Any, client: Any) -> Self:
        if not isinstance(fit.training.features, RemoteFeatures):
            # The model keeps its training table, and the caller may go on to change theirs.
            features = owned(fit.training.features, X)
            fit = fit._replace(training=replace(fit.training, features=features))
        ensemble = self._grow(fit, client, self._stores_trees())
        self._adopt(ensemble, fit.attributes)
        return self

    def group_indices(self, b: int) -> Any:
        """The training rows that each tree of a group was given.

        In an honest forest the first k // 2 rows or clusters of a subsample picked the splits,
        and the others filled the leaves.

        Parameters
        ----------
        b : int
            The group, from 0 to `n_groups_` - 1.

        Returns
        -------
        int array of shape (group_size_, subsample_size_)
            Row positions. With clusters, a list with an array for each tree.
        """
        ensemble = self._fitted()
        b = check_integer("b", b, 0, self.n_groups_ - 1)
        units = ensemble.training.units
        rows, offsets, _ = ensemble.plan.forest.subsamples(range(b, b + 1), units)
        members = np.split(rows, offsets[1:-1])
        return np.stack(members) if units.starts is None else members

    @abstractmethod
    def _resolve_rules(self, n_columns: int, k: int, units: Units) -> TreeRules: ...

    @abstractmethod
    def _select_engine(self, fit: Fit, client: Any) -> Engine: ...

    def _estimand(self, training: TrainingSet) -> Estimand:
        return Mean()

    def _stores_trees(self) -> bool:
        return True

    def _learn_features(self, X: Any) -> tuple[Any, Array]:
        return learn_schema(X)

    def _learn_targets(self, y: Any, weights: np.ndarray | None, n_rows: int) -> Targets:
        response = check_response(y, n_rows)
        described = {"target_names_": response.names, "n_outputs_": response.values.shape[1]}
        return Targets(response.values, weights, described)

    def _read(self, X: Any, others: list[Any], client: Any) -> tuple[Any, Array, list[Any]]:
        """The schema and the features, and the other arguments in this process."""
        X, *others = computed_together(X, *others)
        return *self._learn_features(X), others

    def _check_fit(
        self, X: Any, y: Any, sample_weight: Any, clusters: Any, client: Any, *extras: Any
    ) -> Fit:
        check_parameters(vars(self))
        index = row_labels(X)
        with computing_on(client):
            schema, features, (y, sample_weight, clusters, *others) = self._read(
                X, [y, sample_weight, clusters, *extras], client
            )
        n_rows, n_columns = features.shape
        response, weights, attributes = self._learn_targets(
            y, check_weights(sample_weight, n_rows), n_rows
        )
        units = Units.of(n_rows, weights, check_clusters(clusters, n_rows))
        if weights is not None and weights[weights > 0].min() == weights.max():
            weights = None
        plan = self._plan(units, self.n_estimators, self.random_state)
        response = move(response, namespace(features))
        training = TrainingSet(features, response, schema.n_levels, weights, units)
        _require_squarable(training.sampled(response))
        rules = self._resolve_rules(n_columns, plan.forest.k, units)
        if clusters is None and (share := copied_share(training)):
            warn(
                f"About {share:.0%} of the rows are copies of other rows. Each counts as an "
                "observation of its own, so intervals will be too short. Drop the copies, or give "
                "them one label in clusters=."
            )
        return Fit(
            training,
            plan,
            rules,
            {"schema_": schema, "_training_index": index, **attributes},
            others,
        )

    def _runner(self, fit: Fit, client: Any) -> Runner:
        engine, estimand = self._select_engine(fit, client), self._estimand(fit.training)
        job = Job(engine, fit.training, fit.rules, estimand)
        if client is None:
            return LocalRunner(job)
        from gpuvar.execution.cluster import ClusterRunner

        return ClusterRunner(client, job)

    def _grow(self, fit: Fit, client: Any, keep: bool) -> Ensemble:
        runner, plan, settings = self._runner(fit, client), fit.plan, self._settings()
        if self.n_estimators != AUTO:
            return grow_ensemble(runner, plan, settings, keep)
        calibration = calibrate(runner, plan, settings, for_sizing=True)
        n_trees = enough_trees(plan, calibration)
        plan = self._plan(fit.training.units, n_trees, plan.forest.seed)
        return grow_ensemble(runner, plan, settings, keep, calibration)

    def _plan(self, units: Units, n_estimators: Any, random_state: Any) -> Plan:
        sizes = n_estimators, self.max_samples, self.group_size
        return plan_ensemble(units, *sizes, self.large_subsample, random_state)

    def _adopt(self, ensemble: Ensemble, attributes: dict[str, Any]) -> None:
        """Become fitted, all at once: a fit that fails leaves the previous model whole."""
        for stale in ("feature_names_in_", "_left_on_cluster"):
            self.__dict__.pop(stale, None)
        self.__dict__.update(attributes)
        if self.schema_.names is not None:
            self.feature_names_in_ = np.array(self.schema_.names, dtype=object)
        design = ensemble.plan.forest
        self.n_features_in_ = len(self.schema_.columns)
        self.n_estimators_ = design.n_trees
        self.n_groups_ = design.n_groups
        self.group_size_ = design.group_size
        self.subsample_size_ = design.k
        self.engine_ = ensemble.grown_by
        self._covers = "confidence" if ensemble.debiasing is None else "function"
        self._ensemble = ensemble

    def _fitted(self) -> Ensemble:
        one_pass = "fit_predict_interval keeps no trees. Call fit before using this %(name)s again."
        if getattr(self, "_left_on_cluster", False):
            raise RuntimeError(
                "This model's trees are on the Dask workers that grew them, so it cannot be sent "
                "in a task. Use model.map_intervals(table) instead."
            )
        check_is_fitted(self, msg=one_pass if hasattr(self, "_ensemble") else None)
        assert self._ensemble is not None
        return self._ensemble

    def _settings(self) -> RunSettings:
        may_shrink = self.n_estimators != AUTO
        return resolve_settings(self.n_jobs, self.verbose)._replace(may_shrink=may_shrink)

    def _warn_if_too_few_trees(self, ensemble: Ensemble) -> None:
        if ensemble.debiasing is not None:
            return  # The trees' noise is then a small part of the width.
        if short := shortfall(ensemble.plan, ensemble.calibration(self._settings())):
            warn(
                f"{ensemble.plan.forest.n_trees:,} trees are too few for narrow intervals: these "
                f"are about {max(short.width - 1, 0.01):.0%} wider than they need be. Use "
                f'n_estimators="auto", or about n_estimators={short.enough}.'
            )

    def _encode(self, X: Any, offset: int = 0) -> Array:
        return self.schema_.encode(X, type(self).__name__, offset=offset)

    def _public_outputs(self, values: Array, quantity: Quantity) -> Array:
        """From the engine's trailing axis of outputs to the one users see, if any."""
        return values[..., 0] if self.n_outputs_ == 1 else values

    def _output_names(self) -> tuple[Any, ...] | None:
        return self.target_names_ if self.n_outputs_ > 1 else None

    def __sklearn_is_fitted__(self) -> bool:
        return getattr(self, "_ensemble", None) is not None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.string = True
        tags.input_tags.sparse = True
        return tags


def _require_squarable(response: Array) -> None:
    for low, high in zip(response.min(axis=0).tolist(), response.max(axis=0).tolist(), strict=True):
        if (largest := max(-low, high)) > LARGEST_RESPONSE:
            raise ValueError(
                f"y reaches {largest:.3g}, and its variance would overflow. Rescale it."
            )
        if 0 < high - low < NARROWEST_RESPONSE:
            raise ValueError(
                f"y varies by only {high - low:.3g}, and its variance would round to zero. "
                "Rescale it."
            )
