"""An ensemble in a model file. What version 1 lacks is written only where it is needed."""

from dataclasses import asdict, fields
from types import NoneType
from typing import Any

from gpuvar.data import Schema
from gpuvar.ensemble.growing import EnsembleState
from gpuvar.estimands import ESTIMANDS, Estimand, Mean
from gpuvar.sampling.sizes import MAX_UNITS
from gpuvar.storage import scalars
from gpuvar.storage.archive import Reader, Writer
from gpuvar.storage.forests import describe_design, read_blocks, read_plan, write_blocks
from gpuvar.storage.records import field, integer, require
from gpuvar.storage.training import (
    read_calibration,
    read_training,
    write_calibration,
    write_training,
)
from gpuvar.storage.trends import trends_from_plain, trends_to_plain
from gpuvar.trees.binning import MOST_BINS
from gpuvar.trees.training import UNLIMITED_DEPTH, TreeRules

ENGINES = ("cpu", "cuml", "cuda")
FORESTS = ("forest", "companion")


def write_ensemble(writer: Writer, state: EnsembleState) -> dict[str, Any]:
    assert state.calibration is not None
    record: dict[str, Any] = {
        "engine": state.engine,
        "training": write_training(writer, state.training),
        "companion": None,
    }
    write_calibration(writer, state.calibration)
    if state.calibration.leaf_rows:
        # The first release ignores it, so it needs no new version.
        record["leaf_rows"] = float(state.calibration.leaf_rows)
    for at, design in enumerate(state.plan.designs):
        record[FORESTS[at]] = describe_design(design)
        if state.forests is not None:
            record[FORESTS[at]] |= write_blocks(writer, FORESTS[at], design, state.forests[at])
    if state.estimand != Mean():
        given = {key: scalars.to_json(each, set()) for key, each in asdict(state.estimand).items()}
        n_responses = state.training.response.shape[1]
        record["estimand"] = {"name": state.estimand.name, "n_responses": n_responses, **given}
    if state.forests is None:
        assert state.rules is not None
        record["regrow"] = {**state.rules._asdict(), "on_cpu": state.cpu_can_regrow}
    if state.debiasing is not None:
        record["debias"], arrays = trends_to_plain(state.debiasing)
        for name, array in arrays.items():
            writer.array(name, array, array.dtype)
    return record


def read_ensemble(
    reader: Reader, manifest: dict[str, Any], schema: Schema, n_outputs: int
) -> EnsembleState:
    engine = field(manifest, "engine", str)
    require(engine in ENGINES, f"the engine {engine!r:.60} is unknown")
    estimand, n_responses = _read_estimand(manifest, n_outputs)
    training = read_training(reader, field(manifest, "training", dict), schema, n_responses)
    calibration = read_calibration(reader, manifest, n_outputs)
    plan = read_plan(
        field(manifest, "forest", dict),
        field(manifest, "companion", dict, NoneType),
        training.units.count,
    )
    stage = None
    if "debias" in manifest:
        sizes = training.response.shape, len(schema.columns)
        stage = trends_from_plain(field(manifest, "debias", list), reader.array, *sizes)
    state = EnsembleState(
        engine, training, None, estimand, plan, calibration, None, debiasing=stage
    )
    if "regrow" in manifest:
        record = field(manifest, "regrow", dict)
        rules, on_cpu = _read_rules(record, len(schema.columns)), field(record, "on_cpu", bool)
        return state._replace(rules=rules, cpu_can_regrow=on_cpu)
    width = estimand.leaf_width(n_responses)
    forests = [
        read_blocks(reader, name, manifest[name], design, training.n_levels, width)
        for name, design in zip(FORESTS, plan.designs, strict=False)
    ]
    for block in (block for each in forests for block in each.blocks):
        estimand.check_leaves(block.leaf_values)
    return state._replace(forests=forests)


def _read_estimand(manifest: dict[str, Any], n_outputs: int) -> tuple[Estimand, int]:
    if "estimand" not in manifest:
        return Mean(), n_outputs
    record = field(manifest, "estimand", dict)
    name = field(record, "name", str)
    require(name in ESTIMANDS, f"the estimand {name!r:.60} is unknown")
    kind = ESTIMANDS[name]
    estimand = kind(**{each.name: scalars.from_json(record[each.name]) for each in fields(kind)})
    n_responses = integer(record, "n_responses", 1, MAX_UNITS)
    require(estimand.n_outputs(n_responses) == n_outputs, "the estimand has the wrong outputs")
    return estimand, n_responses


def _read_rules(record: dict[str, Any], n_columns: int) -> TreeRules:
    return TreeRules(
        max_features=integer(record, "max_features", 1, n_columns),
        min_samples_split=integer(record, "min_samples_split", 2, MAX_UNITS),
        min_samples_leaf=integer(record, "min_samples_leaf", 1, MAX_UNITS),
        max_depth=integer(record, "max_depth", 1, UNLIMITED_DEPTH),
        max_bins=integer(record, "max_bins", 2, MOST_BINS),
        honest=field(record, "honest", bool),
    )
