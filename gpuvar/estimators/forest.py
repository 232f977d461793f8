"""What every kind of forest shares: tree parameters, engines and saving."""

from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from types import MappingProxyType
from typing import Any, ClassVar, Self

import numpy as np

import gpuvar
from gpuvar.arrays import Array, is_device_array, move, namespace
from gpuvar.data.collections import is_partitioned
from gpuvar.engines.protocol import Engine
from gpuvar.engines.select import select_engine
from gpuvar.ensemble.growing import restore_ensemble, state_of
from gpuvar.ensemble.model import Ensemble
from gpuvar.ensemble.staging import debiased, fit_first_stage
from gpuvar.estimands import Estimand, Mean, WeightedMean
from gpuvar.estimators.core import Fit, MatchedEstimator
from gpuvar.estimators.diagnostics import ImpurityImportances, OutOfBagScore
from gpuvar.estimators.exports import ExportMethods
from gpuvar.estimators.inference import InferenceMethods
from gpuvar.estimators.parameters import parameter_defaults, resolve_rules
from gpuvar.sampling.design import Units
from gpuvar.storage.model import FIRST_PARAMETERS, write_model
from gpuvar.storage.state import ModelState
from gpuvar.trees.training import TrainingSet, TreeRules

FORESTS: dict[str, type["BaseForest"]] = {}
"""By the `_task` that model files name."""


class BaseForest(MatchedEstimator):
    """Fitting and saving alone, for a forest that has methods of its own to predict with."""

    _task: ClassVar[str]
    debias: bool = False
    """A parameter of the forests that can be."""
    _row_values: Mapping[str, np.ndarray] = MappingProxyType({})
    """Numbers for each training row that a forest keeps beside its table."""

    def __init_subclass__(cls, **settings: Any) -> None:
        super().__init_subclass__(**settings)
        if "_task" in vars(cls):
            FORESTS[cls._task] = cls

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
    ) -> None:
        self.n_estimators = n_estimators
        self.max_samples = max_samples
        self.group_size = group_size
        self.large_subsample = large_subsample
        self.max_features = max_features
        self.min_samples_split = min_samples_split
        self.min_samples_leaf = min_samples_leaf
        self.max_depth = max_depth
        self.max_bins = max_bins
        self.engine = engine
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
        self.honest = honest
        self.store_trees = store_trees

    def save(self, path: str | PathLike[str]) -> None:
        """Write the model atomically, as plain arrays and JSON. `gpuvar.load` reads it.

        The file holds the training table, which smoothing and out-of-bag intervals need.

        Parameters
        ----------
        path : str or path
            The file to write or replace.

        Returns
        -------
        None
        """
        ensemble = self._fitted()
        ensemble.calibration(self._settings())  # So that no reader of the file has to grow it.
        defaults = parameter_defaults(FORESTS[self._task])
        parameters = {
            name: getattr(self, name)
            for name, default in defaults.items()
            if name in FIRST_PARAMETERS or getattr(self, name) != default
        }
        if isinstance(self.random_state, np.random.Generator | np.random.RandomState):
            # The generator has moved on. The seed that it gave grows the same forest again.
            parameters["random_state"] = ensemble.plan.forest.seed
        state = ModelState(
            task=self._task,
            parameters=parameters,
            schema=self.schema_,
            row_labels=self._training_index,
            target_names=self.target_names_,
            n_outputs=self.n_outputs_,
            classes=getattr(self, "classes_", None),
            ensemble=state_of(ensemble),
            row_values=self._row_values,
        )
        write_model(state, path)

    @classmethod
    def _from_state(cls, state: ModelState) -> Self:
        attributes = {
            "schema_": state.schema,
            "n_outputs_": state.n_outputs,
            "target_names_": state.target_names,
            "_training_index": state.row_labels,
        }
        if state.classes is not None:
            attributes["classes_"] = state.classes
        if state.row_values:
            attributes["_row_values"] = state.row_values
        forest = cls(**state.parameters)
        forest._adopt(restore_ensemble(state.ensemble), attributes)
        return forest

    def _grow(self, fit: Fit, client: Any, keep: bool) -> Ensemble:
        if not self.debias:
            return super()._grow(fit, client, keep)
        training, settings = fit.training, self._settings()
        stage = fit_first_stage(training, fit.rules, fit.plan, settings)
        staged = replace(training, response=move(stage.target, namespace(training.response)))
        ensemble = super()._grow(fit._replace(training=staged), client, keep)
        return debiased(ensemble, training, stage, settings)

    def _read(self, X: Any, others: list[Any], client: Any) -> tuple[Any, Array, list[Any]]:
        if client is None or not is_partitioned(X):
            return super()._read(X, others, client)
        from gpuvar.execution.cluster import read_on_workers

        table, others = read_on_workers(client, X, others)
        return table.schema, table, others

    def _estimand(self, training: TrainingSet) -> Estimand:
        return Mean() if training.weights is None else WeightedMean()

    def _stores_trees(self) -> bool:
        return bool(self.store_trees)

    def _resolve_rules(self, n_columns: int, k: int, units: Units) -> TreeRules:
        return resolve_rules(self, n_columns, k, units)

    def _select_engine(self, fit: Fit, client: Any) -> Engine:
        features = fit.training.features
        on_device = getattr(features, "on_device", is_device_array(features))
        choice = (self.engine, fit.plan.forest, self._settings().n_threads, on_device)
        if client is None:
            return select_engine(*choice)
        from gpuvar.execution.cluster import select_cluster_engine

        return select_cluster_engine(client, *choice)


class MatchedForest(
    BaseForest, OutOfBagScore, ImpurityImportances, ExportMethods, InferenceMethods
):
    """A forest whose prediction is an average over its trees."""


def __getattr__(name: str) -> Any:
    # The first release's pickles look for its two forests here.
    if name in ("MatchedForestRegressor", "MatchedForestClassifier"):
        return getattr(gpuvar, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
