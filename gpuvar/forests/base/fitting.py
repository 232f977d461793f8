"""From the arguments of `fit` to a model. Nothing here changes the estimator."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpuvar.arrays import move, namespace
from gpuvar.data.alignment import warn_if_reordered
from gpuvar.data.named import split_off_named
from gpuvar.data.tables import owned
from gpuvar.data.targets import check_clusters, check_weights
from gpuvar.ensemble.grow import Beside, Compute
from gpuvar.ensemble.model import Ensemble, Model
from gpuvar.ensemble.plan import AUTO, Plan
from gpuvar.estimands import Estimand
from gpuvar.forests.base import table_checks
from gpuvar.forests.base.family import Attributes, Family
from gpuvar.forests.base.learner import Learner
from gpuvar.forests.base.notes import notes_on, sampling_described
from gpuvar.forests.base.parameters import check_parameters
from gpuvar.inference.extent import extent_of
from gpuvar.sampling.design import Units
from gpuvar.trees.training import RemoteFeatures, TrainingSet, TreeRules
from gpuvar.tuning.loss import Loss


@dataclass(frozen=True)
class Fit:
    """It is checked and planned, but has grown nothing yet."""

    family: type[Family]
    learner: Learner
    training: TrainingSet
    plan: Plan
    rules: TreeRules
    compute: Compute
    options: dict[str, Any]
    """The estimator's parameters, and the arguments of `fit` in this process."""
    attributes: Attributes
    """Each stage adds its own."""
    loss: Callable[[TrainingSet, Estimand], Loss] | None = None
    """What tuning minimises, if not the family's."""

    def grow(
        self, training: TrainingSet, rules: TreeRules, beside: Beside | None = None
    ) -> Ensemble:
        """The main forest, on the table or on what a first stage made of it."""
        return self.learner.grow(replace(self, training=training, rules=rules), beside)

    def with_own_table(self, X: Any) -> "Fit":
        """A model keeps its training table, and the caller may go on to change theirs."""
        if isinstance(features := self.training.features, RemoteFeatures):
            return self
        return replace(self, training=replace(self.training, features=owned(features, X)))

    def with_shared_table(self) -> "Fit":
        return replace(self, compute=self.compute.sharing(self.training))

    def model(self) -> Model:
        model, compute = self.family.fit(self), self.compute
        # Plain predictions need no pilot, so it can wait, unless that ties up a cluster or a GPU.
        if self.options["n_estimators"] == AUTO or compute.client or compute.engine.xp is not np:
            model.ensemble.calibration(compute.settings)
        if not isinstance(self.training.features, np.ndarray):
            # Predicting must not go back to a GPU's table, nor to partitions that may be lost.
            extent_of(model.ensemble, compute.settings)
            model.ensemble.outline_of_y()
        return model


def check_fit(
    estimator: Any, X: Any, by_row: dict[str, Any], client: Any, keep: bool, **options: Any
) -> Fit:
    """`by_row` has y, sample_weight, clusters and any other argument with a value for each row."""
    check_parameters(vars(estimator))
    family, learner = estimator._family_type, estimator._learner_type(estimator)
    X, by_row = split_off_named(X, by_row)
    with _computing_on(client):
        schema, features, labels, values = learner.read(X, list(by_row.values()), client)
    by_row = dict(zip(by_row, values, strict=True))
    warn_if_reordered(labels, X=X if isinstance(X, dict) else None, **by_row)
    (n_rows, n_columns), options = features.shape, vars(estimator) | by_row | options
    sample_weight, clusters = by_row["sample_weight"], by_row["clusters"]
    given_weights = check_weights(sample_weight, n_rows)
    # A fit can be long, and has its own copies of these three.
    y, options = by_row["y"], options | dict.fromkeys(["y", "sample_weight", "clusters"])
    response, weights, attributes, described = family.read(y, given_weights, n_rows, options)
    units = Units.of(n_rows, weights, check_clusters(clusters, n_rows))
    if weights is not None and weights[weights > 0].min() == weights.max():
        weights = None
    plan = learner.plan(units, estimator.n_estimators, estimator.random_state)
    response = move(response, namespace(features))
    training = TrainingSet(features, response, schema.n_levels, weights, units)
    table_checks.require_squarable(training.sampled(response))
    rules = learner.rules(n_columns, plan.forest.k, units)
    if clusters is None:
        table_checks.warn_of_copies(training)
    table_checks.warn_of_heavy_weights(given_weights, units)
    table_checks.warn_of_leaks(training, schema, family.outcomes, family.leak_advice)
    described = [*described, *sampling_described(sample_weight, given_weights, clusters, units)]
    attributes |= {"schema_": schema, "_training_index": labels, "_notes": notes_on(described)}
    engine = learner.engine(training, schema, plan, client)
    compute = Compute(engine, estimator._settings(), client, keep)
    return Fit(family, learner, training, plan, rules, compute, options, attributes)


def _computing_on(client: Any) -> AbstractContextManager[Any]:
    """Dask collections may have been persisted on a client that is not the default one."""
    is_open = getattr(client, "status", None) == "running" and hasattr(client, "as_current")
    return client.as_current() if is_open else nullcontext()
