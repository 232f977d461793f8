"""An ensemble as dictionaries, lists and arrays, so that a pickle names no class of ours.

The keys are part of the format: a field that is renamed keeps its key, or gets a migration.
"""

from dataclasses import asdict
from typing import Any

from gpuvar.engines.bagging import BaggingEngine, Members
from gpuvar.ensemble.growing import EnsembleState
from gpuvar.ensemble.plan import Plan
from gpuvar.estimands import ESTIMANDS
from gpuvar.execution.protocol import Blocks
from gpuvar.sampling.design import Design, Units
from gpuvar.storage.trends import trends_from_plain, trends_to_plain
from gpuvar.trees.format import Trees
from gpuvar.trees.training import TrainingSet, TreeRules
from gpuvar.variance.calibration import Calibration

VERSION = 2
"""The first release's pickles have no version, and hold our objects as they were."""


def check_version(version: int) -> None:
    if version > VERSION:
        raise ValueError(
            f"This pickle is in version {version} of gpuvar's format, and this gpuvar reads up to "
            f"version {VERSION}. Upgrade gpuvar."
        )


def ensemble_to_plain(state: EnsembleState) -> dict[str, Any]:
    engine: Any = state.engine
    if isinstance(engine, BaggingEngine):
        engine = {"estimator": engine.estimator, "in_one_process": engine.in_one_process}
    forests = [
        {"blocks": [block._asdict() for block in blocks], "groups_per_block": groups_per_block}
        for blocks, groups_per_block in state.forests or []
    ]
    return {
        "engine": engine,
        "training": {**vars(state.training), "units": dict(vars(state.training.units))},
        "rules": state.rules and state.rules._asdict(),
        "estimand": {"name": state.estimand.name, "fields": asdict(state.estimand)},
        "designs": [asdict(design) for design in state.plan.designs],
        "calibration": state.calibration and state.calibration._asdict(),
        "forests": forests or None,
        "cpu_can_regrow": state.cpu_can_regrow,
        "debias": state.debiasing and trends_to_plain(state.debiasing),
    }


def ensemble_from_plain(record: dict[str, Any], schema: Any) -> EnsembleState:
    engine, training = record["engine"], record["training"]
    block_type: Any = Trees
    if not isinstance(engine, str):
        engine, block_type = BaggingEngine(as_table=schema.as_table, **engine), Members
    forest, *companion = (Design(**design) for design in record["designs"])
    forests = record["forests"] and [
        Blocks([block_type(**block) for block in each["blocks"]], each["groups_per_block"])
        for each in record["forests"]
    ]
    stage = None
    if record["debias"] is not None:
        trends, arrays = record["debias"]
        sizes = training["response"].shape, len(training["n_levels"])
        stage = trends_from_plain(trends, lambda name, *_: arrays[name], *sizes)
    return EnsembleState(
        engine,
        TrainingSet(**{**training, "units": Units(**training["units"])}),
        record["rules"] and TreeRules(**record["rules"]),
        ESTIMANDS[record["estimand"]["name"]](**record["estimand"]["fields"]),
        Plan(forest, companion[0] if companion else None),
        record["calibration"] and Calibration(**record["calibration"]),
        forests,
        record["cpu_can_regrow"],
        stage,
    )
