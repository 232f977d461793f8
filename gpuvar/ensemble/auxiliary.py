"""The small forests that serve a model: for nuisance models, tuning, stacking and calibration."""

from dataclasses import replace
from typing import Any

from gpuvar.engines.cpu.engine import CpuEngine
from gpuvar.engines.protocol import Engine
from gpuvar.ensemble.grow import Compute, grow
from gpuvar.ensemble.model import Ensemble
from gpuvar.ensemble.plan import Plan
from gpuvar.estimands import Estimand, mean_of
from gpuvar.execution.protocol import RegrownForest, RunSettings
from gpuvar.trees.training import TrainingSet, TreeRules


def auxiliary_forest(
    table: TrainingSet,
    rules: TreeRules,
    n_pairs: int,
    seed: int,
    compute: Compute,
    estimand: Estimand | None = None,
    k: int | None = None,
) -> Ensemble:
    """Pairs of trees on k units each or, if that is fewer, on half of them. By default they
    estimate the mean of the response."""
    plan = Plan.of_pairs(table.units.count, k or table.units.count, n_pairs, seed)
    return grow(table, rules, plan, estimand or mean_of(table), compute)


def smaller_copy(ensemble: Ensemble, n_pairs: int, seed: int) -> Ensemble:
    """Other trees of a forest that is being fitted, from its table where that already is."""
    assert ensemble.runner is not None
    design = ensemble.plan.forest
    plan = Plan.of_pairs(design.n_units, design.k, n_pairs, seed)
    return replace(ensemble, plan=plan, forests=(RegrownForest(ensemble.runner, plan.forest),))


def in_this_process(
    settings: RunSettings, engine: Engine | None = None, keep: bool = True
) -> Compute:
    """With no progress bar. By default on the CPU."""
    return Compute(engine or CpuEngine(), settings._replace(verbose=False), keep=keep)


def beside(ensemble: Ensemble, settings: RunSettings) -> Compute:
    """On the ensemble's device and its workers, with no progress bar."""
    engine = ensemble.job.engine if ensemble.job.engine.can.uses_gpu else None
    return in_this_process(settings, engine)._replace(client=ensemble.forest.client)


def with_its_table(ensemble: Ensemble, compute: Compute) -> Compute:
    """For work on every training row, from the copies that the workers already have."""
    forest: Any = ensemble.forest
    return compute._replace(shipped=forest.client and forest.runner.shipped)


def exact_engine(engine: Engine) -> Engine:
    """This one if its trees are the CPU's, and otherwise that. A choice must not depend on it."""
    return engine if engine.can.grows_cpu_trees else CpuEngine()


def exactly_beside(ensemble: Ensemble, settings: RunSettings) -> Compute:
    compute = beside(ensemble, settings)
    return compute._replace(engine=exact_engine(compute.engine))
