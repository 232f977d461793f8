"""Fitting, and the state that every fitted estimator shares."""

import sys
from abc import ABCMeta, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial, wraps
from inspect import isfunction
from types import ModuleType
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from gpuvar.arrays import Array, move, namespace
from gpuvar.data.collections import computed_together
from gpuvar.data.descriptions import Description
from gpuvar.data.named import split_off_named
from gpuvar.data.tables import lives_on_device, owned
from gpuvar.data.targets import check_clusters, check_response, check_weights
from gpuvar.engines.pools import device_memory
from gpuvar.engines.protocol import Engine
from gpuvar.ensemble.grow import Compute, grow
from gpuvar.ensemble.model import Model
from gpuvar.ensemble.plan import AUTO, Plan, plan_ensemble
from gpuvar.ensemble.sizing import shortfall
from gpuvar.estimands import Estimand, Mean
from gpuvar.execution.protocol import RunSettings
from gpuvar.forests.base import table_checks
from gpuvar.forests.base.notes import Notes, notes_on, noting_warnings, sampling_described
from gpuvar.forests.base.parameters import check_parameters, resolve_settings
from gpuvar.forests.base.persistence import Storable
from gpuvar.inference.extent import Extent, extent_of
from gpuvar.inference.new_rows import NewRows
from gpuvar.sampling.design import Units
from gpuvar.sampling.sizes import check_integer
from gpuvar.trees.training import RemoteFeatures, TrainingSet, TreeRules
from gpuvar.warn import warn

ON_FIRST_USE = ("feature_importances_", "oob_score_")
Measure = Literal["level", "change", "variance"]


class Targets(NamedTuple):
    response: Array
    """(rows, responses)."""
    weights: np.ndarray | None
    attributes: dict[str, Any]
    """The fitted attributes that describe them."""
    described: Sequence[Description] = ()


class Table(NamedTuple):
    schema: Any
    features: Array
    labels: Any
    others: list[Any]
    """The other arguments, in this process."""


class Fit(NamedTuple):
    """A fit that is checked and planned, but has grown nothing and changed no estimator yet."""

    training: TrainingSet
    plan: Plan
    rules: TreeRules
    attributes: dict[str, Any]
    extras: Sequence[Any] = ()
    """Other arguments with a value for each row, as given but in this process."""


def library_of(X: Any) -> ModuleType:
    """The array library that results for `X` are returned in."""
    return sys.modules["cupy"] if lives_on_device(X) else np


def computing_on(client: Any) -> AbstractContextManager[Any]:
    """Dask collections may have been persisted on a client that is not the default one."""
    is_open = getattr(client, "status", None) == "running" and hasattr(client, "as_current")
    return client.as_current() if is_open else nullcontext()


def in_one_pool(method: Callable[..., Any]) -> Callable[..., Any]:
    """On a GPU, all the steps of a call share their memory. Under RMM each free would wait."""

    @wraps(method)
    def call(self: Any, *arguments: Any, **options: Any) -> Any:
        model = getattr(self, "_model", None)
        with device_memory(np if model is None else model.ensemble.forest.xp):
            return method(self, *arguments, **options)

    return call


class MatchedEstimator(Storable, metaclass=ABCMeta):
    n_estimators: int | str
    max_samples: float
    group_size: int | None
    large_subsample: str
    n_jobs: int | None
    random_state: Any
    verbose: bool | str
    store_trees = True

    target_names_: tuple[str, ...] | None
    n_groups_: int
    _training_index: Any
    _notes: Notes | None = None
    """None in a model that was stored without them."""
    _leak_advice = (
        "y can be read off {} among the features, so the model will look far better than it is. "
        "Keep only what is known when you predict."
    )

    def __init_subclass__(cls, **settings: Any) -> None:
        super().__init_subclass__(**settings)
        for name, member in list(vars(cls).items()):
            if isfunction(member) and not name.startswith(("_", "fit", "save")):
                setattr(cls, name, in_one_pool(member))

    def _take_parameters(self, arguments: dict[str, Any]) -> None:
        """A constructor's `locals()`. scikit-learn needs each signature to spell them all out."""
        self.__dict__.update({k: v for k, v in arguments.items() if k not in ("self", "__class__")})

    @noting_warnings
    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, clusters: Any = None, client: Any = None
    ) -> Self:
        """Grow the ensemble on matched groups of subsamples.

        Parameters
        ----------
        X : array or data frame of shape (rows, features)
            NumPy, pandas, Polars, CuPy, cuDF or Dask. Text, dates and gaps need no preparation.
            `y`, `sample_weight` and `clusters` may each name a column, which is then no feature.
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
        fit = self._check_fit(X, y, sample_weight, clusters, client)
        return self._finish_fit(fit, X, self._compute(fit, client, self.store_trees))

    def _finish_fit(self, fit: Fit, X: Any, compute: Compute) -> Self:
        if not isinstance(fit.training.features, RemoteFeatures):
            # The model keeps its training table, and the caller may go on to change theirs.
            features = owned(fit.training.features, X)
            fit = fit._replace(training=replace(fit.training, features=features))
        self._adopt(self._fit_model(fit, compute), fit.attributes)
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
        ensemble = self._fitted().ensemble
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

    def _learn_targets(self, y: Any, weights: np.ndarray | None, n_rows: int) -> Targets:
        response = check_response(y, n_rows)
        attributes = {"target_names_": response.names, "n_outputs_": response.values.shape[1]}
        return Targets(response.values, weights, attributes, response.described())

    @abstractmethod
    def _read(self, X: Any, others: list[Any], client: Any) -> Table: ...

    def _outcomes(self, response: Array) -> Array:
        """What no feature should give away, as (rows, outcomes)."""
        return response

    def _check_fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any,
        clusters: Any,
        client: Any,
        learn_targets: Callable[..., Targets] | None = None,
        **extras: Any,
    ) -> Fit:
        check_parameters(vars(self))
        arguments = {"y": y, "sample_weight": sample_weight, "clusters": clusters, **extras}
        X, arguments = split_off_named(X, arguments)
        table_checks.warn_if_reordered(X, arguments.values())
        with computing_on(client):
            schema, features, labels, others = self._read(X, list(arguments.values()), client)
        (n_rows, n_columns), (y, sample_weight, clusters, *others) = features.shape, others
        given_weights = check_weights(sample_weight, n_rows)
        response, weights, attributes, described = (learn_targets or self._learn_targets)(
            y, given_weights, n_rows
        )
        units = Units.of(n_rows, weights, check_clusters(clusters, n_rows))
        if weights is not None and weights[weights > 0].min() == weights.max():
            weights = None
        plan = self._plan(units, self.n_estimators, self.random_state)
        response = move(response, namespace(features))
        training = TrainingSet(features, response, schema.n_levels, weights, units)
        table_checks.require_squarable(training.sampled(response))
        rules = self._resolve_rules(n_columns, plan.forest.k, units)
        if clusters is None:
            table_checks.warn_of_copies(training)
        table_checks.warn_of_leaks(training, schema, self._outcomes, self._leak_advice)
        described = [*described, *sampling_described(sample_weight, given_weights, clusters, units)]
        own = {"schema_": schema, "_training_index": labels, "_notes": notes_on(described)}
        return Fit(training, plan, rules, own | attributes, others)

    def _compute(self, fit: Fit, client: Any, keep: bool) -> Compute:
        return Compute(self._select_engine(fit, client), self._settings(), client, keep)

    def _fit_model(self, fit: Fit, compute: Compute) -> Model:
        model = self._grow(fit, compute)
        # Plain predictions need no pilot, so it can wait, unless that ties up a cluster or a GPU.
        if self.n_estimators == AUTO or compute.client or compute.engine.xp is not np:
            model.ensemble.calibration(compute.settings)
        if not isinstance(fit.training.features, np.ndarray):
            # Predicting must not go back to a GPU's table, nor to partitions that may be lost.
            extent_of(model.ensemble, compute.settings)
            model.ensemble.outline_of_y()
        return model

    def _grow(self, fit: Fit, compute: Compute) -> Model:
        training, seed = fit.training, fit.plan.forest.seed
        resized = partial(self._plan, training.units, random_state=seed)
        estimand, is_auto = self._estimand(training), self.n_estimators == AUTO
        return grow(training, fit.rules, fit.plan, estimand, compute, resized if is_auto else None)

    def _plan(self, units: Units, n_estimators: Any, random_state: Any) -> Plan:
        sizes = n_estimators, self.max_samples, self.group_size
        return plan_ensemble(units, *sizes, self.large_subsample, random_state)

    def _adopt(self, model: Model, attributes: dict[str, Any]) -> None:
        """Become fitted, all at once: a fit that fails leaves the previous model whole."""
        for stale in ("feature_names_in_", "tuned_params_", "_left_on_cluster", "_after_one_pass"):
            self.__dict__.pop(stale, None)
        self.__dict__.update(attributes)
        if self.schema_.names is not None:
            self.feature_names_in_ = np.array(self.schema_.names, dtype=object)
        design = model.ensemble.plan.forest
        self.n_features_in_ = len(self.schema_.columns)
        self.n_estimators_ = design.n_trees
        self.n_groups_ = design.n_groups
        self.group_size_ = design.group_size
        self.subsample_size_ = design.k
        self.engine_ = model.ensemble.grown_by
        self._model = model

    def _fitted(self) -> Model:
        one_pass = "fit_predict_interval keeps no trees. Call fit before using this %(name)s again."
        if getattr(self, "_left_on_cluster", False):
            raise RuntimeError(
                "This model's trees are on the Dask workers that grew them, so it cannot be sent "
                "in a task. Use model.map_intervals(table) instead."
            )
        check_is_fitted(self, msg=one_pass if hasattr(self, "_model") else None)
        assert self._model is not None
        return self._model

    def _settings(self) -> RunSettings:
        may_shrink = self.n_estimators != AUTO
        return resolve_settings(self.n_jobs, self.verbose)._replace(may_shrink=may_shrink)

    def _warn_if_too_few_trees(self) -> None:
        ensemble = self._fitted().ensemble
        if self._fitted().covers != ensemble.covers:
            return  # The trees' noise is then a small part of the width.
        if short := shortfall(ensemble.plan, ensemble.calibration(self._settings())):
            warn(
                f"{ensemble.plan.forest.n_trees:,} trees are too few for narrow intervals: these "
                f"are about {max(short.width - 1, 0.01):.0%} wider than they need be. Use "
                f'n_estimators="auto", or about n_estimators={short.enough}.'
            )

    def _extent(self) -> Extent | None:
        return extent_of(self._fitted().ensemble, self._settings())

    def _encode(self, X: Any) -> Array:
        (points,) = self._batches(*computed_together(X))
        return points

    def _batches(self, X: Any) -> NewRows:
        client = self._fitted().ensemble.forest.client
        return NewRows(X, self.schema_, type(self).__name__, client).watched(self._extent())

    def _public_outputs(self, values: Array, measure: Measure) -> Array:
        """From the engine's trailing axis of outputs to the one users see, if any."""
        return values[..., 0] if self.n_outputs_ == 1 else values

    def _output_names(self) -> tuple[Any, ...] | None:
        return self.target_names_ if self.n_outputs_ > 1 else None

    def __dir__(self) -> list[str]:
        # A notebook that shows an estimator reads all that is listed here, as does scikit-learn's
        # own __dir__.
        names = (name for name in object.__dir__(self) if name not in ON_FIRST_USE)
        return [name for name in names if hasattr(self, name)]

    def __sklearn_is_fitted__(self) -> bool:
        return getattr(self, "_model", None) is not None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.string = True
        tags.input_tags.sparse = True
        return tags
