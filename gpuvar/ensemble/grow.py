"""Making an ensemble, main or auxiliary: by growing it, or from its stored state."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from gpuvar.engines.protocol import Engine
from gpuvar.engines.residence import KeptBlocks
from gpuvar.engines.select import engine_for_scoring
from gpuvar.ensemble.model import Ensemble
from gpuvar.ensemble.pilot import calibrate
from gpuvar.ensemble.plan import Plan
from gpuvar.ensemble.sizing import MOST_TREES, cheap_trees, enough_trees
from gpuvar.estimands import Estimand
from gpuvar.execution.local import LocalForest, LocalRunner
from gpuvar.execution.once import Once
from gpuvar.execution.progress import STAGES
from gpuvar.execution.protocol import Blocks, Forest, Job, RegrownForest, Runner, RunSettings
from gpuvar.execution.shared import SharedWork, Work
from gpuvar.trees.training import RemoteFeatures, TrainingSet, TreeRules
from gpuvar.variance.calibration import Calibration
from gpuvar.warn import warn


class Beside(NamedTuple):
    """A first stage, which lets "auto" grow fewer trees."""

    variance: Callable[[Ensemble], float]
    """From a forest that is not grown yet, the `beside` of `enough_trees`."""
    fewest_trees: int


class Compute(NamedTuple):
    """Where and how trees are grown."""

    engine: Engine
    settings: RunSettings
    client: Any = None
    keep: bool = True
    """False regrows them for each call."""
    binned: Once[Any] | None = None
    """For forests on the same features, units and `max_bins`, which then share one binning."""
    shipped: Any = None
    """The `ShippedTable` of a fit that has several jobs for the workers on a table in memory."""

    def sharing(self, training: TrainingSet) -> "Compute":
        """For all of a fit's work on these features, which are binned and sent once."""
        shipped = None
        if self.client is not None and not isinstance(training.features, RemoteFeatures):
            from gpuvar.execution.cluster.shared import ShippedTable

            shipped = ShippedTable(self.client, training.features)
        return self._replace(binned=Once(), shipped=shipped)

    def shared(self, work: Work) -> SharedWork:
        return SharedWork(work, self.settings.n_threads, self.client, self.engine.can.uses_gpu)

    def runner(self, job: Job) -> Runner:
        if self.client is None:
            return LocalRunner(job, self.binned)
        from gpuvar.execution.cluster import ClusterRunner

        return ClusterRunner(self.client, job, self.binned, self.shipped)


def grow(
    training: TrainingSet,
    rules: TreeRules,
    plan: Plan,
    estimand: Estimand,
    compute: Compute,
    resized: Callable[[int], Plan] | None = None,
    beside: Beside | None = None,
) -> Ensemble:
    """Given a way to plan for another number of trees, a pilot decides how many are enough."""
    job, settings = Job(compute.engine, training, rules, estimand), compute.settings
    runner, calibration = compute.runner(job), None
    if resized is not None:
        rest, fewest = 0.0, cheap_trees(plan, job.rows_per_tree(plan.forest))
        if beside is not None and (fewest := max(fewest, beside.fewest_trees)) < MOST_TREES:
            planned = (RegrownForest(runner, plan.forest),)
            rest = beside.variance(Ensemble(job, job.engine.name, plan, planned, runner, Once()))
        # Trees that count for nothing need hardly any pilot.
        plan = resized(fewest) if rest == math.inf else plan
        STAGES.debug("pilot")
        calibration = calibrate(runner, plan, settings, for_sizing=True)
        plan = resized(enough_trees(plan, calibration, rest, fewest))
        STAGES.debug("forest")
    forests = tuple(
        runner.keep(design, settings) if compute.keep else RegrownForest(runner, design)
        for design in plan.designs
    )
    return Ensemble(job, job.engine.name, plan, forests, runner, Once(calibration))


class EnsembleState(NamedTuple):
    """All that is stored of an ensemble, in this process's host memory."""

    engine: str | Engine
    """A tree engine goes by its name, since it may not run where the model is opened."""
    training: TrainingSet
    rules: TreeRules
    estimand: Estimand
    plan: Plan
    calibration: Calibration | None
    """None if the pilot has not been grown."""
    forests: list[Blocks] | None
    """None if the trees are regrown for each call."""
    cpu_can_regrow: bool = True


def state_of(ensemble: Ensemble, with_data: bool = True) -> EnsembleState:
    """It grows nothing. `with_data`, it fetches the table and the trees from a GPU or a cluster."""
    job, forests = ensemble.job, ensemble.forests if with_data else ()
    return EnsembleState(
        ensemble.grown_by if job.engine.can.grows_trees else job.engine,
        job.training.on_host() if with_data else job.training.without_rows(),
        job.rules,
        job.estimand,
        ensemble.plan,
        ensemble.pilot.value,
        [blocks for forest in forests if (blocks := forest.gather()) is not None] or None,
        job.engine.can.grows_cpu_trees,
    )


def restore(state: EnsembleState) -> Ensemble:
    named, designs = state.engine, state.plan.designs
    engine = engine_for_scoring(named) if isinstance(named, str) else named
    grown_by = named if isinstance(named, str) else named.name
    job = Job(engine, state.training, state.rules, state.estimand)
    runner = LocalRunner(job)
    forests: list[Forest] = [RegrownForest(runner, design) for design in designs]
    if state.forests is not None:
        forests = [
            LocalForest(job, design, KeptBlocks(blocks), size)
            for design, (blocks, size) in zip(designs, state.forests, strict=True)
        ]
    elif engine.can.grows_cpu_trees and not state.cpu_can_regrow:
        warn(
            f"This model stores no trees, and engine={grown_by!r} does not run here. The CPU "
            "engine regrows other trees, so results differ as they would with another seed."
        )
    return Ensemble(job, grown_by, state.plan, tuple(forests), runner, Once(state.calibration))
