"""An ensemble in a file or a pickle. What version 1 lacks is written only if needed."""

from collections.abc import Callable
from dataclasses import asdict, fields
from types import NoneType
from typing import Any

from gpuvar.data import Schema, label_json
from gpuvar.ensemble.grow import EnsembleState
from gpuvar.ensemble.plan import MOST_TREES, Plan
from gpuvar.estimands import ESTIMANDS, Estimand, Mean
from gpuvar.execution.protocol import Blocks
from gpuvar.sampling.design import Design
from gpuvar.sampling.sizes import MAX_UNITS
from gpuvar.storage.records import Reader, Writer, field, integer, require
from gpuvar.storage.training import (
    read_calibration,
    read_training,
    write_calibration,
    write_training,
)
from gpuvar.trees.binning import MOST_BINS
from gpuvar.trees.training import UNLIMITED_DEPTH, TreeRules
from gpuvar.warn import warn

FORESTS = ("forest", "companion")


def write_ensemble(writer: Writer, state: EnsembleState) -> dict[str, Any]:
    """Only a pickle may lack the calibration, or have an engine in place of its name."""
    record: dict[str, Any] = {
        "engine": state.engine,
        "training": write_training(writer, state.training),
        "companion": None,
        "honest": state.rules.honest,
    }
    if state.calibration is None:
        record["pilot"] = state.rules._asdict()
    else:
        record |= write_calibration(writer, state.calibration)
    for at, design in enumerate(state.plan.designs):
        record[FORESTS[at]] = _describe_design(design)
        if state.forests is not None:
            blocks, groups_per_block = state.forests[at]
            writer.trees(FORESTS[at], blocks)
            record[FORESTS[at]]["groups_per_block"] = int(min(groups_per_block, design.n_groups))
    if state.estimand != Mean():
        own = {key: label_json.to_json(each, set()) for key, each in asdict(state.estimand).items()}
        n_responses = state.training.response.shape[1]
        record["estimand"] = {"name": state.estimand.name, "n_responses": n_responses, **own}
    if state.forests is None:
        record["regrow"] = {**state.rules._asdict(), "on_cpu": state.cpu_can_regrow}
    return record


def read_ensemble(
    reader: Reader,
    record: dict[str, Any],
    schema: Schema,
    n_responses_of: Callable[[int | None], int],
    honest: bool,
) -> EnsembleState:
    """`honest` is the estimator's parameter, which is all that an earlier file says of it."""
    estimand, recorded = _read_estimand(record)
    n_outputs = estimand.n_outputs(n_responses := n_responses_of(recorded))
    training = read_training(reader, field(record, "training", dict), schema, n_responses)
    if "max_categories" in record:
        training = training.with_categories_up_to(integer(record, "max_categories", 0, MOST_BINS))
    designs = field(record, "forest", dict), field(record, "companion", dict, NoneType)
    plan, n_columns = _read_plan(*designs, training.units.count), len(schema.columns)
    rules = TreeRules.loosest(n_columns, field({"honest": honest} | record, "honest", bool))
    if to_grow := next((key for key in ("regrow", "pilot") if key in record), None):
        rules = _read_rules(field(record, to_grow, dict), n_columns)
    calibration = None if "pilot" in record else read_calibration(reader, record, n_outputs)
    state = EnsembleState(record["engine"], training, rules, estimand, plan, calibration, None)
    if "regrow" in record:
        return state._replace(cpu_can_regrow=field(record["regrow"], "on_cpu", bool))
    forests = []
    for name, design in zip(FORESTS, plan.designs, strict=False):
        size = integer(record[name], "groups_per_block", 1, design.n_groups)
        blocks = reader.trees(name, design.n_trees, size * design.group_size, training, estimand)
        forests.append(Blocks(blocks, size))
    if isinstance(state.engine, str) and training.weights is not None and estimand == Mean():
        # The first release averaged the leaves' weighted means.
        warn(
            "This weighted model was fitted by an earlier gpuvar, in which weights had little "
            "effect in small leaves. It predicts as it did then; fit it again to correct that."
        )
    return state._replace(forests=forests)


def _describe_design(design: Design) -> dict[str, Any]:
    return {
        "subsample_size": int(design.k),
        "group_size": int(design.group_size),
        "n_groups": int(design.n_groups),
        "seed": int(design.seed),
        "with_replacement": bool(design.with_replacement),
    }


def _read_plan(forest: Any, companion: Any, n_units: int) -> Plan:
    own = _read_design(forest, n_units)
    other = None if companion is None else _read_design(companion, n_units)
    require(not own.with_replacement, "the forest is sampled with replacement")
    require(
        (own.group_size == 1) == (other is not None),
        "a companion forest belongs with groups of one tree, and only with them",
    )
    require(own.n_trees > 1, "the forest has a single tree")
    if other is not None:
        require(
            other.group_size == (1 if other.with_replacement else 2) and other.n_groups > 1,
            "the companion forest has the wrong groups",
        )
    return Plan(own, other)


def _read_design(record: Any, n_units: int) -> Design:
    k = integer(record, "subsample_size", 1, n_units - 1)
    return Design(
        n_units=n_units,
        k=k,
        group_size=integer(record, "group_size", 1, n_units // k),
        n_groups=integer(record, "n_groups", 1, MOST_TREES),
        seed=integer(record, "seed", 0, 2**64 - 1),
        with_replacement=field(record, "with_replacement", bool),
    )


def _read_estimand(manifest: dict[str, Any]) -> tuple[Estimand, int | None]:
    """With the columns of the response, which a plain mean does not record."""
    if "estimand" not in manifest:
        return Mean(), None
    record = field(manifest, "estimand", dict)
    name = field(record, "name", str)
    require(name in ESTIMANDS, f"the estimand {name!r:.60} is unknown")
    kind = ESTIMANDS[name]
    estimand = kind(**{each.name: label_json.from_json(record[each.name]) for each in fields(kind)})
    return estimand, integer(record, "n_responses", 1, MAX_UNITS)


def _read_rules(record: dict[str, Any], n_columns: int) -> TreeRules:
    return TreeRules(
        max_features=integer(record, "max_features", 1, n_columns),
        min_samples_split=integer(record, "min_samples_split", 2, MAX_UNITS),
        min_samples_leaf=integer(record, "min_samples_leaf", 1, MAX_UNITS),
        max_depth=integer(record, "max_depth", 1, UNLIMITED_DEPTH),
        max_bins=integer(record, "max_bins", 2, MOST_BINS),
        honest=field(record, "honest", bool),
    )
