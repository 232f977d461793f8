"""A fitted estimator in a model file or a pickle. Both hold the model in the same form."""

import traceback
from dataclasses import replace
from os import PathLike
from types import NoneType
from typing import Any

import numpy as np

from gpuvar.arrays import to_host
from gpuvar.data import Schema, schema_from_state, schema_to_state
from gpuvar.data.proxies import without_proxies
from gpuvar.ensemble.grow import state_of
from gpuvar.forests.base.family import Attributes
from gpuvar.forests.base.notes import checked_notes
from gpuvar.forests.base.parameters import parameter_defaults
from gpuvar.storage import pickles
from gpuvar.storage.ensembles import read_ensemble, write_ensemble
from gpuvar.storage.labels import read_index, write_index
from gpuvar.storage.model import FIRST_PARAMETERS, write_model
from gpuvar.storage.records import Reader, Writer, field, require

BY_ROW = ("_model", "_row_values")
"""The attributes that grow with the table, and are stored as the model's record and arrays."""


def save(forest: Any, defaults: dict[str, Any], path: str | PathLike[str]) -> None:
    ensemble, index = forest._fitted().ensemble, forest._training_index
    ensemble.calibration(forest._settings())  # So that no reader has to grow the pilot.
    parameters = {
        name: getattr(forest, name)
        for name, default in defaults.items()
        if name in FIRST_PARAMETERS or getattr(forest, name) != default
    }
    if isinstance(forest.random_state, np.random.Generator | np.random.RandomState):
        # The generator has moved on. The seed that it gave grows the same forest again.
        parameters["random_state"] = ensemble.plan.forest.seed

    def write(writer: Writer) -> dict[str, Any]:
        return {
            "schema": forest.schema_.to_json(),
            **forest._family.write_description(writer),
            "row_labels": None if index is None else write_index(writer, "row_labels", index),
            **({"notes": forest._notes} if forest._notes else {}),
            **({"tuned": forest.tuned_params_} if hasattr(forest, "tuned_params_") else {}),
            **_write(writer, forest),
        }

    write_model(path, forest._task, parameters, write)


def loaded(forest: Any, reader: Reader, manifest: dict[str, Any]) -> Any:
    """`forest` has its parameters, and becomes fitted."""
    found = {"schema_": Schema.from_json(field(manifest, "schema", dict))}
    found = found | forest._family_type.read_description(reader, manifest)
    if "notes" in manifest:
        found["_notes"] = checked_notes(field(manifest, "notes", dict))
    if "tuned" in manifest:
        found["tuned_params_"] = field(manifest, "tuned", dict)
    labels = field(manifest, "row_labels", dict, NoneType)
    index = None if labels is None else read_index(reader, "row_labels", labels)
    found |= _read(type(forest), vars(forest) | found, reader, manifest)
    n_rows = (model := found.pop("_model")).training.n_rows
    require(index is None or len(index) == n_rows, f"the row labels are not for {n_rows} rows")
    forest._adopt(model, found | {"_training_index": index})
    return forest


def pickled(estimator: Any) -> dict[str, Any]:
    state = {name: value for name, value in vars(estimator).items() if name not in BY_ROW}
    if "schema_" in state:
        state |= {"schema_": schema_to_state(estimator.schema_), "_model": None}
    model = getattr(estimator, "_model", None)
    if model is not None and model.ensemble.forest.client and _called_by_dask():
        # Fetching the trees would wait for the very client that is busy sending them.
        state["_left_on_cluster"] = True
    elif model is not None:
        state["_model"] = pickles.to_plain(lambda writer: _write(writer, estimator))
    return without_proxies(state | {"_format_version": pickles.VERSION})


def unpickled(kind: Any, state: dict[str, Any]) -> Attributes:
    state = dict(state)
    pickles.check_version(version := state.pop("_format_version", 1))
    if version > 1 and "schema_" in state:
        state["schema_"] = schema_from_state(state["schema_"])
    if version < pickles.VERSION:
        state = pickles.upgraded(state, version)
    state = parameter_defaults(kind) | state  # For parameters that are newer than the pickle
    if state.get("_model") is not None:
        state |= _read(kind, state, *pickles.from_plain(state["_model"], state["schema_"]))
        state |= kind._family_type.of(state).derived(state["_model"])
    return state


def _write(writer: Writer, estimator: Any) -> dict[str, Any]:
    """The response and the weights are the model's, whatever its trees were grown on."""
    model = estimator._model
    state, (record, arrays) = state_of(model.ensemble), model.stored_parts()
    training = replace(
        state.training, response=to_host(model.training.response), weights=model.training.weights
    )
    record = write_ensemble(writer, state._replace(training=training)) | record
    for name, array in arrays.items():
        writer.array(name, to_host(array), array.dtype)
    if (training.n_levels != estimator.schema_.n_levels).any():
        record["max_categories"] = int(training.n_levels.max())
    return record | estimator._family.write_rows(writer)


def _read(kind: Any, known: Attributes, reader: Reader, record: dict[str, Any]) -> Attributes:
    family, honest = kind._family_type.of(known), bool(known.get("honest", False))
    state = read_ensemble(reader, record, known["schema_"], family.n_responses, honest)
    model, attributes = family.read_model(reader, record, state)
    return attributes | {"_model": model}


def _called_by_dask() -> bool:
    modules = (str(frame.f_globals.get("__name__")) for frame, _ in traceback.walk_stack(None))
    return any(module.startswith(("distributed.protocol", "dask.tokenize")) for module in modules)
