"""Making an ensemble: by growing it, or from its stored state."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpuvar.engines.protocol import Engine
from gpuvar.engines.residence import KeptBlocks
from gpuvar.engines.select import engine_for_scoring
from gpuvar.ensemble.debiasing import Debiasing
from gpuvar.ensemble.model import Ensemble
from gpuvar.ensemble.pilot import calibrate
from gpuvar.ensemble.plan import Plan
from gpuvar.estimands import Estimand
from gpuvar.execution.local import LocalForest, LocalRunner
from gpuvar.execution.once import Once
from gpuvar.execution.protocol import (
    Blocks,
    Forest,
    Job,
    RegrownForest,
    Runner,
    RunSettings,
)
from gpuvar.trees.training import TrainingSet, TreeRules
from gpuvar.variance.calibration import Calibration
from gpuvar.warn import warn


class EnsembleState(NamedTuple):
    """All that is stored of an ensemble, in this process's host memory."""

    engine: str | Engine
    """A tree engine goes by its name, since it may not run where the model is opened."""
    training: TrainingSet
    rules: TreeRules | None
    estimand: Estimand
    plan: Plan
    calibration: Calibration | None
    """None if the pilot has not been grown."""
    forests: list[Blocks] | None
    """None if the trees are regrown for each call."""
    cpu_can_regrow: bool = True
    debiasing: Debiasing | None = None


def grow_ensemble(
    runner: Runner,
    plan: Plan,
    settings: RunSettings,
    keep: bool,
    calibration: Calibration | None = None,
) -> Ensemble:
    forests = tuple(
        runner.keep(design, settings) if keep else RegrownForest(runner, design)
        for design in plan.designs
    )
    # Plain predictions need no pilot, so it can wait, unless that ties up a cluster or a GPU.
    if calibration is None and (runner.client is not None or runner.xp is not np):
        calibration = calibrate(runner, plan, settings)
    job, held = runner.job, runner if calibration is None or not keep else None
    return Ensemble(
        job,
        job.engine.name,
        job.training,
        job.rules,
        plan,
        forests,
        held,
        Once(calibration),
    )


def state_of(ensemble: Ensemble) -> EnsembleState:
    """It grows nothing, but fetches trees that are on a GPU or a cluster."""
    engine, estimand = ensemble.job.engine, ensemble.job.estimand
    gathered = [blocks for forest in ensemble.forests if (blocks := forest.gather()) is not None]
    return EnsembleState(
        ensemble.grown_by if engine.can.grows_trees else engine,
        ensemble.training.on_host(),
        ensemble.rules,
        estimand,
        ensemble.plan,
        ensemble.pilot.value,
        gathered or None,
        engine.can.grows_cpu_trees,
        ensemble.debiasing,
    )


def restore_ensemble(state: EnsembleState) -> Ensemble:
    named = state.engine
    engine = engine_for_scoring(named) if isinstance(named, str) else named
    grown_by = named if isinstance(named, str) else named.name
    job = Job(engine, state.training, state.rules, state.estimand)  # type: ignore[arg-type]
    runner = None
    if state.forests is None or state.calibration is None:
        assert state.rules is not None
        training = state.training
        if state.debiasing is not None:
            training = replace(training, response=state.debiasing.target)
        runner = LocalRunner(Job(engine, training, state.rules, state.estimand))
    forests: list[Forest]
    if state.forests is not None:
        pairs = zip(state.plan.designs, state.forests, strict=True)
        forests = [
            LocalForest(job, design, KeptBlocks(blocks), size) for design, (blocks, size) in pairs
        ]
    else:
        assert runner is not None
        forests = [RegrownForest(runner, design) for design in state.plan.designs]
        if engine.can.grows_cpu_trees and not state.cpu_can_regrow:
            warn(
                f"This model stores no trees, and engine={grown_by!r} does not run here. The CPU "
                "engine regrows other trees, so results differ as they would with another seed."
            )
    pilot = Once(state.calibration)
    return Ensemble(
        job,
        grown_by,
        state.training,
        state.rules,
        state.plan,
        tuple(forests),
        runner,
        pilot,
        debiasing=state.debiasing,
    )
