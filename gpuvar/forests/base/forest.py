"""What every kind of forest shares: tree parameters, engines, leaves and saving."""

from os import PathLike
from types import NoneType
from typing import Any, ClassVar, Self

import numpy as np
from scipy.sparse import csr_array, vstack

from gpuvar.arrays import Array, is_device_array, move
from gpuvar.data import Schema, learn_schema, row_labels
from gpuvar.data.collections import computed_together, is_partitioned
from gpuvar.engines.protocol import Engine
from gpuvar.engines.select import select_engine
from gpuvar.ensemble.grow import Compute
from gpuvar.ensemble.model import Model
from gpuvar.estimands import Estimand, mean_of
from gpuvar.estimands.base import register
from gpuvar.forests.base.estimator import Fit, Table, library_of
from gpuvar.forests.base.notes import checked_notes
from gpuvar.forests.base.parameters import parameter_defaults, resolve_rules
from gpuvar.forests.base.summary import SummaryMethod
from gpuvar.inference.row_weights import leaf_numbers, row_weights
from gpuvar.sampling.design import Units
from gpuvar.sampling.sizes import MAX_UNITS
from gpuvar.storage.labels import read_index, write_index
from gpuvar.storage.model import FIRST_PARAMETERS, write_model
from gpuvar.storage.records import Reader, Writer, field, integer, require
from gpuvar.trees.training import TrainingSet, TreeRules
from gpuvar.tuning.loss import Loss
from gpuvar.tuning.search import best_setting
from gpuvar.tuning.trials import Setting, Trials
from gpuvar.variance.matched import join

FORESTS: dict[str, type["BaseForest"]] = {}
"""By the `_task` that model files name."""


class BaseForest(SummaryMethod):
    """It fits, saves, and tells which rows share leaves. It has no way of its own to predict."""

    _task: ClassVar[str]
    max_bins: int
    engine: str
    tune: bool
    max_categories: int | None

    def __init_subclass__(cls, **settings: Any) -> None:
        super().__init_subclass__(**settings)
        if "_task" in vars(cls):
            register(FORESTS, cls._task, cls)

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
        tune: bool = False,
        max_categories: int | None = None,
    ) -> None:
        self._take_parameters(locals())

    def apply(self, X: Any) -> Array:
        """The leaf that each point falls in, in each tree.

        Parameters
        ----------
        X : array or data frame of shape (points, features)
            The points.

        Returns
        -------
        int array of shape (points, trees)
            The leaf's number among the nodes of its tree. A group's trees are adjacent.
        """
        ensemble, settings = self._fitted().ensemble, self._settings()
        found = [leaf_numbers(ensemble, each, settings) for each in self._batches(X)]
        return move(join(found), library_of(X))

    def row_weights(self, X: Any) -> csr_array:
        """How much each training row counts in the estimate at each point.

        A regressor's prediction is `row_weights(X) @ y`. The weights include `sample_weight` and
        `class_weight`, and in an honest tree only the rows that fill the leaves have any. With
        `debias=True` no weights give the prediction, so this is an error.

        Parameters
        ----------
        X : array or data frame of shape (points, features)
            The points.

        Returns
        -------
        scipy.sparse.csr_array of shape (points, training rows)
            Each point's weights sum to one. It is on the host, whatever X is.
        """
        ensemble, settings = self._fitted().trees_alone("row_weights"), self._settings()
        found = [row_weights(ensemble, each, settings) for each in self._batches(X)]
        return vstack(found, format="csr") if found[1:] else found[0]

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
        model = self._fitted()
        model.ensemble.calibration(self._settings())  # So that no reader has to grow the pilot.
        defaults = parameter_defaults(FORESTS[self._task])
        parameters = {
            name: getattr(self, name)
            for name, default in defaults.items()
            if name in FIRST_PARAMETERS or getattr(self, name) != default
        }
        if isinstance(self.random_state, np.random.Generator | np.random.RandomState):
            # The generator has moved on. The seed that it gave grows the same forest again.
            parameters["random_state"] = model.ensemble.plan.forest.seed
        write_model(
            path,
            self._task,
            parameters,
            lambda writer: self._write_description(writer) | self._written(writer, model),
        )

    @classmethod
    def _load(cls, reader: Reader, manifest: dict[str, Any], parameters: dict[str, Any]) -> Self:
        forest = cls(**parameters)
        forest._read_description(reader, manifest)
        model, index = forest._restored(reader, manifest), forest._training_index
        n_rows = model.training.n_rows
        require(index is None or len(index) == n_rows, f"the row labels are not for {n_rows} rows")
        tuned = {"tuned_params_": field(manifest, "tuned", dict)} if "tuned" in manifest else {}
        forest._adopt(model, tuned)
        return forest

    def _write_description(self, writer: Writer) -> dict[str, Any]:
        """The columns and labels, as a file has them. A pickle keeps the objects themselves."""
        names, index = self.target_names_, self._training_index
        return {
            "schema": self.schema_.to_json(),
            "target_names": names and list(names),
            "n_outputs": self.n_outputs_,
            "classes": None,
            "row_labels": None if index is None else write_index(writer, "row_labels", index),
            **({"notes": self._notes} if self._notes else {}),
            **({"tuned": self.tuned_params_} if hasattr(self, "tuned_params_") else {}),
        }

    def _read_description(self, reader: Reader, manifest: dict[str, Any]) -> None:
        self.schema_ = Schema.from_json(field(manifest, "schema", dict))
        self.n_outputs_ = integer(manifest, "n_outputs", 1, MAX_UNITS)
        if (names := field(manifest, "target_names", list, NoneType)) is not None:
            fitting = len(names) == self.n_outputs_ and all(isinstance(n, str) for n in names)
            require(fitting, "the target names do not match the outputs")
        self.target_names_ = names and tuple(names)
        if "notes" in manifest:
            self._notes = checked_notes(field(manifest, "notes", dict))
        labels = field(manifest, "row_labels", dict, NoneType)
        self._training_index = None if labels is None else read_index(reader, "row_labels", labels)

    def _read(self, X: Any, others: list[Any], client: Any) -> Table:
        if client is None or not is_partitioned(X):
            X, *others = computed_together(X, *others)
            return Table(*learn_schema(X), row_labels(X), others)
        from gpuvar.execution.cluster import read_on_workers

        table, others = read_on_workers(client, X, others)
        return Table(table.schema, table, table.labels, others)

    def _estimand(self, training: TrainingSet) -> Estimand:
        return mean_of(training)

    def _loss(self, table: TrainingSet, estimand: Estimand) -> Loss:
        """What `tune=True` minimises."""
        return Loss.of_means(table, estimand)

    def _grow(self, fit: Fit, compute: Compute) -> Model:
        setting = Setting(fit.rules, self.max_categories)
        if self.tune:
            training, estimand = fit.training, self._estimand(fit.training)
            trials = Trials(training, fit.rules.honest, fit.plan, estimand, self._loss, compute)
            with trials.bar:
                setting = best_setting(trials, setting, training.units.rows_in(fit.plan.forest.k))
            fit.attributes["tuned_params_"] = setting.parameters()
        table = fit.training.with_categories_up_to(setting.max_categories)
        if (table.n_levels != fit.training.n_levels).any():
            compute = compute._replace(binned=None)
        return super()._grow(fit._replace(training=table, rules=setting.rules), compute)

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
