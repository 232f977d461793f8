"""A model as dictionaries, lists and arrays, so that a pickle names no class of ours.

It has the record and the arrays of a model file, and is written and read by the same code.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpuvar.arrays import Array
from gpuvar.engines.bagging import BaggingEngine, Members
from gpuvar.ensemble.grow import EnsembleState
from gpuvar.ensemble.plan import Plan
from gpuvar.estimands import ESTIMANDS
from gpuvar.execution.protocol import Blocks
from gpuvar.sampling.design import Design, Units
from gpuvar.storage.ensembles import write_ensemble
from gpuvar.storage.records import Reader, Shape, Writer
from gpuvar.storage.training import CALIBRATION_ARRAYS
from gpuvar.trees.format import Trees
from gpuvar.trees.training import TrainingSet, TreeRules
from gpuvar.variance.calibration import Calibration

VERSION = 4
"""The first release's pickles have no version, and hold our objects as they were."""
TREE_KEYS = ("offsets", "split", "child", "value", "leaf_values", "ranks")
# Those of version 2, each in the order of its class's fields.
DESIGN_KEYS = ("n_units", "k", "group_size", "n_groups", "seed", "with_replacement")
RULE_KEYS = ("max_features", "min_samples_split", "min_samples_leaf", "max_depth", "max_bins")


class _Writer(dict[str, Any]):
    def array(self, name: str, array: Array, dtype: Any) -> None:
        self[name] = array

    def trees(self, name: str, blocks: list[Any]) -> None:
        """As they are, since joining them would copy them."""
        self[name] = [
            dict(zip(TREE_KEYS if isinstance(block, Trees) else ["estimators"], block, strict=True))
            for block in blocks
        ]


class _Reader(dict[str, Any]):
    def array(self, name: str, dtype: Any, shape: Shape) -> np.ndarray:
        return self[name]

    def trees(self, name: str, *_: Any) -> list[Any]:
        return list(map(_block, self[name]))


def _block(record: dict[str, Any]) -> Any:
    if "estimators" in record:
        return Members(record["estimators"])
    return Trees(*(record[key] for key in TREE_KEYS))


def to_plain(write: Callable[[Writer], dict[str, Any]]) -> dict[str, Any]:
    record = write(arrays := _Writer())
    if isinstance(engine := record["engine"], BaggingEngine):
        record["engine"] = {"estimator": engine.estimator, "in_one_process": engine.in_one_process}
    return {"record": record, "arrays": dict(arrays)}


def from_plain(plain: dict[str, Any], schema: Any) -> tuple[Reader, dict[str, Any]]:
    record = dict(plain["record"])
    if isinstance(given := record["engine"], dict):
        record["engine"] = BaggingEngine(
            given["estimator"], schema.as_table, given["in_one_process"]
        )
    return _Reader(plain["arrays"]), record


def check_version(version: int) -> None:
    if version > VERSION:
        raise ValueError(
            f"This pickle is in version {version} of gpuvar's format, and this gpuvar reads up to "
            f"version {VERSION}. Upgrade gpuvar."
        )


def upgraded(state: dict[str, Any], version: int) -> dict[str, Any]:
    """An estimator's attributes in an earlier version, as they would be in this one."""
    state = {name: value for name, value in state.items() if name != "_covers"}
    rows = state.pop("_row_values", {})
    if "_ensemble" not in state:
        return state
    if (old := state.pop("_ensemble")) is None:
        return state | {"_model": None}
    ensemble = old if version == 1 else _second_ensemble(old, state.get("honest", False))
    plain = to_plain(lambda writer: write_ensemble(writer, ensemble))
    if version == 2 and old["debias"] is not None:
        plain["record"]["debias"], arrays = old["debias"]
        plain["arrays"] |= arrays
    plain["arrays"] |= {f"rows/{name}": values for name, values in rows.items()}
    return state | {"_model": plain}


def _second_ensemble(record: dict[str, Any], honest: bool) -> EnsembleState:
    def read(kind: Any, part: Any, *keys: str) -> Any:
        return part and kind(*(part[key] for key in keys))

    table = record["training"] | {
        "units": read(Units, record["training"]["units"], "count", "rows", "starts")
    }
    designs = [read(Design, each, *DESIGN_KEYS) for each in record["designs"]]
    return EnsembleState(
        record["engine"],
        read(TrainingSet, table, "features", "response", "n_levels", "weights", "units"),
        read(TreeRules, record["rules"], *RULE_KEYS, "honest")
        or TreeRules.loosest(len(table["n_levels"]), bool(honest)),
        ESTIMANDS[record["estimand"]["name"]](**record["estimand"]["fields"]),
        Plan(designs[0], designs[1] if designs[1:] else None),
        read(Calibration, record["calibration"], *CALIBRATION_ARRAYS, "leaf_rows"),
        record["forests"]
        and [
            Blocks(list(map(_block, f["blocks"])), f["groups_per_block"]) for f in record["forests"]
        ],
        record["cpu_can_regrow"],
    )
