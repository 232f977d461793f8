"""Fitting, and the state that every fitted estimator shares."""

from abc import ABCMeta, abstractmethod
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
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
from gpuvar.engines.protocol import Engine
from gpuvar.ensemble.fitted import Ensemble
from gpuvar.ensemble.plan import LARGE_SUBSAMPLE, Plan, plan_ensemble
from gpuvar.estimators.parameters import check_choice, resolve_pace
from gpuvar.execution.local import LocalRunner
from gpuvar.execution.protocol import Job, Pace, Runner
from gpuvar.sampling.design import Units
from gpuvar.sampling.sizes import check_integer
from gpuvar.trees.training import TrainingSet, TreeRules

LARGEST_RESPONSE = 1e140
Quantity = Literal["level", "change", "variance"]


class Fit(NamedTuple):
    """A fit that is checked and planned, but has grown nothing and changed no estimator yet."""

    training: TrainingSet
    plan: Plan
    rules: TreeRules
    attributes: dict[str, Any]


def computing_on(client: Any) -> AbstractContextManager[Any]:
    """Dask collections may have been persisted on a client that is not the default one."""
    is_open = getattr(client, "status", None) == "running" and hasattr(client, "as_current")
    return client.as_current() if is_open else nullcontext()


class MatchedEstimator(BaseEstimator, metaclass=ABCMeta):
    n_estimators: int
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
    _ensemble: Ensemble | None

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, clusters: Any = None, client: Any = None
    ) -> Self:
        """Grow the ensemble on matched groups of subsamples.

        Parameters
        ----------
        X : array or data frame of shape (rows, features)
            NumPy, pandas, Polars, CuPy, cuDF or Dask. Text, dates and gaps need no preparation.
        y : array of shape (rows,) or, for regression, (rows, outputs)
        sample_weight : array of shape (rows,), optional
            Weights within each tree. Rows of weight zero are left out of the sampling too.
        clusters : array of shape (rows,), optional
            Labels of dependent rows. Whole clusters are sampled, and `max_samples` counts them.
        client : distributed.Client, optional
            Shard the groups over this cluster. The trees stay on its workers.
        """
        with computing_on(client):
            fit = self._check_fit(X, y, sample_weight, clusters)
        # The model keeps its training table, and the caller may go on to change theirs.
        features = owned(fit.training.features, X)
        fit = fit._replace(training=replace(fit.training, features=features))
        ensemble = self._grow(fit, client, keep=True)
        self._adopt(ensemble, fit.attributes)
        return self

    def group_indices(self, b: int) -> Any:
        """The training rows of group `b`: an (M, k) array, or with clusters a list of M arrays."""
        ensemble = self._fitted()
        b = check_integer("b", b, 0, self.n_groups_ - 1)
        units = ensemble.training.units
        rows, offsets, _ = ensemble.plan.forest.subsamples(range(b, b + 1), units)
        members = np.split(rows, offsets[1:-1])
        return np.stack(members) if units.starts is None else members

    @abstractmethod
    def _resolve_rules(self, n_columns: int, rows_per_tree: int) -> TreeRules: ...

    @abstractmethod
    def _select_engine(self, fit: Fit, client: Any) -> Engine: ...

    def _learn_features(self, X: Any) -> tuple[Any, Array]:
        return learn_schema(X)

    def _learn_targets(self, y: Any, n_rows: int) -> tuple[Array, dict[str, Any]]:
        """The (rows, outputs) response, and the fitted attributes that describe it."""
        response = check_response(y, n_rows)
        if (largest := float(abs(response.values).max())) > LARGEST_RESPONSE:
            raise ValueError(
                f"y reaches {largest:.3g}, and its variance would overflow. Rescale it."
            )
        described = {"target_names_": response.names, "n_outputs_": response.values.shape[1]}
        return response.values, described

    def _check_fit(self, X: Any, y: Any, sample_weight: Any, clusters: Any) -> Fit:
        self._pace()
        check_choice("large_subsample", self.large_subsample, LARGE_SUBSAMPLE)
        schema, features = self._learn_features(X)
        n_rows, n_columns = features.shape
        response, attributes = self._learn_targets(y, n_rows)
        weights = check_weights(sample_weight, n_rows)
        units = Units.of(n_rows, weights, check_clusters(clusters, n_rows))
        if weights is not None and weights[weights > 0].min() == weights.max():
            weights = None
        plan = plan_ensemble(
            units,
            self.n_estimators,
            self.max_samples,
            self.group_size,
            self.large_subsample,
            self.random_state,
        )
        rules = self._resolve_rules(n_columns, plan.forest.k * units.n_rows // units.count)
        response = move(response, namespace(features))
        training = TrainingSet(features, response, schema.n_levels, weights, units)
        return Fit(
            training,
            plan,
            rules,
            {"schema_": schema, "_training_index": row_labels(X), **attributes},
        )

    def _grow(self, fit: Fit, client: Any, keep: bool) -> Ensemble:
        pace = self._pace()
        job = Job(self._select_engine(fit, client), fit.training, fit.rules)
        runner: Runner
        if client is None:
            runner = LocalRunner(job, pace.n_threads)
        else:
            from gpuvar.execution.cluster import ClusterRunner

            runner = ClusterRunner(client, job)
        return Ensemble.grow(job, runner, fit.plan, pace, keep)

    def _adopt(self, ensemble: Ensemble, attributes: dict[str, Any]) -> None:
        """Become fitted, all at once: a fit that fails leaves the previous model whole."""
        self.__dict__.pop("feature_names_in_", None)
        self.__dict__.update(attributes)
        if self.schema_.names is not None:
            self.feature_names_in_ = np.array(self.schema_.names, dtype=object)
        design = ensemble.plan.forest
        self.n_features_in_ = ensemble.training.features.shape[1]
        self.n_estimators_ = design.n_trees
        self.n_groups_ = design.n_groups
        self.group_size_ = design.group_size
        self.subsample_size_ = design.k
        self.engine_ = ensemble.engine_name
        self._ensemble = ensemble

    def _fitted(self) -> Ensemble:
        check_is_fitted(self)
        if self._ensemble is None:
            raise NotFittedError("fit_predict_interval keeps no trees. Call fit to predict again.")
        return self._ensemble

    def _pace(self) -> Pace:
        return resolve_pace(self.n_jobs, self.verbose)

    def _encode(self, X: Any) -> Array:
        return self.schema_.encode(X, type(self).__name__)

    def _public_outputs(self, values: Array, quantity: Quantity) -> Array:
        """From the engine's trailing axis of outputs to the one users see, if any."""
        return values[..., 0] if self.n_outputs_ == 1 else values

    def _output_names(self) -> tuple[Any, ...] | None:
        return self.target_names_ if self.n_outputs_ > 1 else None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.string = True
        return tags
