"""What is fitted to each subsample: a tree or, in bagging, any estimator."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from gpuvar.arrays import Array, is_device_array
from gpuvar.data import learn_schema, row_labels
from gpuvar.data.collections import computed_together, is_partitioned
from gpuvar.engines.protocol import Engine
from gpuvar.engines.select import select_engine
from gpuvar.ensemble.grow import Beside, grow
from gpuvar.ensemble.model import Ensemble
from gpuvar.ensemble.plan import AUTO, Plan, plan_ensemble
from gpuvar.execution.once import Once
from gpuvar.forests.base.parameters import resolve_rules, resolve_settings
from gpuvar.sampling.design import Units
from gpuvar.trees.training import TrainingSet, TreeRules
from gpuvar.tuning.search import best_setting
from gpuvar.tuning.trials import Setting, Trials

if TYPE_CHECKING:
    from gpuvar.forests.base.fitting import Fit


class Table(NamedTuple):
    schema: Any
    features: Array
    labels: Any
    others: list[Any]
    """The other arguments, in this process."""


@dataclass(frozen=True)
class Learner(ABC):
    estimator: Any
    """For its parameters, and its estimand."""

    @abstractmethod
    def read(self, X: Any, others: list[Any], client: Any) -> Table: ...

    @abstractmethod
    def rules(self, n_columns: int, k: int, units: Units) -> TreeRules: ...

    @abstractmethod
    def engine(self, training: TrainingSet, schema: Any, plan: Plan, client: Any) -> Engine: ...

    @abstractmethod
    def described(self, ensemble: Ensemble, subsample: str) -> tuple[str, str]:
        """A line of the summary."""

    def plan(self, units: Units, n_estimators: Any, random_state: Any) -> Plan:
        own = self.estimator
        sizes = n_estimators, own.max_samples, own.group_size
        return plan_ensemble(units, *sizes, own.large_subsample, random_state)

    def grow(self, fit: "Fit", beside: Beside | None) -> Ensemble:
        training, is_auto = fit.training, self.estimator.n_estimators == AUTO
        resized = partial(self.plan, training.units, random_state=fit.plan.forest.seed)
        given = training, fit.rules, fit.plan, self.estimator._estimand(training), fit.compute
        return grow(*given, resized if is_auto else None, beside)


class Trees(Learner):
    def read(self, X: Any, others: list[Any], client: Any) -> Table:
        if client is None or not is_partitioned(X):
            X, *others = computed_together(X, *others)
            return Table(*learn_schema(X), row_labels(X), others)
        from gpuvar.execution.cluster import read_on_workers

        table, others = read_on_workers(client, X, others)
        return Table(table.schema, table, table.labels, others)

    def rules(self, n_columns: int, k: int, units: Units) -> TreeRules:
        return resolve_rules(self.estimator, n_columns, k, units)

    def engine(self, training: TrainingSet, schema: Any, plan: Plan, client: Any) -> Engine:
        on_device = getattr(training.features, "on_device", is_device_array(training.features))
        n_threads = resolve_settings(self.estimator.n_jobs, False).n_threads
        choice = (self.estimator.engine, plan.forest, n_threads, on_device)
        if client is None:
            return select_engine(*choice)
        from gpuvar.execution.cluster import select_cluster_engine

        return select_cluster_engine(client, *choice)

    def described(self, ensemble: Ensemble, subsample: str) -> tuple[str, str]:
        count = f"{ensemble.plan.forest.n_trees:,}{' honest' * ensemble.job.rules.honest}"
        return "Trees", f"{count}, each on {subsample}, grown by the {ensemble.grown_by} engine"

    def grow(self, fit: "Fit", beside: Beside | None) -> Ensemble:
        training, compute = fit.training, fit.compute
        setting, of_choice = Setting(fit.rules, self.estimator.max_categories), 0.0
        if self.estimator.tune:
            estimand, loss = self.estimator._estimand(training), fit.loss or fit.family.loss
            trials = Trials(training, fit.rules.honest, fit.plan, estimand, loss, compute)
            with trials.bar:
                setting = best_setting(trials, setting, training.units.rows_in(fit.plan.forest.k))
                # Beside a first stage, the forest's variance has an allowance for its bias.
                of_choice = 0.0 if beside else trials.choice_variance(setting)
            fit.attributes["tuned_params_"] = setting.parameters()
        table = training.with_categories_up_to(setting.max_categories)
        if (table.n_levels != training.n_levels).any():
            compute = compute._replace(binned=None)
        fit = replace(fit, training=table, rules=setting.rules, compute=compute)
        ensemble = super().grow(fit, beside)
        if of_choice:
            ensemble.pilot = Once(ensemble.calibration(compute.settings)._replace(choice=of_choice))
        return ensemble
