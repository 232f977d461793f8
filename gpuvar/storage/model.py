"""Writing and reading a model file. Every name in the file is spelled out, so none can drift."""

import math
import os
from collections.abc import Callable, Mapping
from numbers import Integral, Real
from types import NoneType
from typing import Any, TypeVar
from zipfile import BadZipFile, ZipFile

import numpy as np
import pandas as pd

from gpuvar._version import __version__
from gpuvar.data.schema import Schema
from gpuvar.files.atomic import atomic_path
from gpuvar.sampling.sizes import MAX_UNITS
from gpuvar.storage import scalars
from gpuvar.storage.archive import MANIFEST, Reader, Writer
from gpuvar.storage.ensembles import read_ensemble, write_ensemble
from gpuvar.storage.labels import read_index, read_values, write_index, write_values
from gpuvar.storage.records import field, integer, require
from gpuvar.storage.state import ModelState

Model = TypeVar("Model")

FORMAT = "gpuvar model"
VERSION = 2
FIRST_TASKS = ("regression", "classification")
FIRST_PARAMETERS = (
    "n_estimators",
    "max_samples",
    "group_size",
    "large_subsample",
    "max_features",
    "min_samples_split",
    "min_samples_leaf",
    "max_depth",
    "max_bins",
    "engine",
    "n_jobs",
    "random_state",
    "verbose",
)
FIRST_COLUMN_FIELDS = 6
ZIP_SIGNATURE = b"PK\x03\x04"
# What zipfile, json, NumPy and pandas raise when they are handed nonsense.
SIGNS_OF_DAMAGE = (
    BadZipFile,
    EOFError,
    ValueError,
    TypeError,
    LookupError,
    ArithmeticError,
    RecursionError,
    NotImplementedError,
)


class _WrongFileError(Exception):
    """A file that may be whole, but is not a model that this release reads."""


def write_model(state: ModelState, path: str | os.PathLike[str]) -> None:
    """Whole or not at all, and in the earliest version of the format that can hold the model."""
    parameters = {name: _plain_parameter(name, each) for name, each in state.parameters.items()}
    with atomic_path(path) as temporary, ZipFile(temporary, "w") as archive:
        writer = Writer(archive)
        index, names = state.row_labels, state.target_names
        manifest = {
            "task": state.task,
            "parameters": parameters,
            "schema": state.schema.to_json(),
            "target_names": None if names is None else list(names),
            "n_outputs": state.n_outputs,
            "classes": None if state.classes is None else _write_classes(writer, state.classes),
            "row_labels": None if index is None else write_index(writer, "row_labels", index),
            **write_ensemble(writer, state.ensemble),
        }
        for name, values in state.row_values.items():
            writer.array(f"rows/{name}", values, np.float64)
        if state.row_values:
            manifest["row_values"] = list(state.row_values)
        version = 1 if _fits_version_1(manifest) else VERSION
        writer.manifest(
            {"format": FORMAT, "version": version, "written_by": __version__, **manifest}
        )


def _fits_version_1(manifest: dict[str, Any]) -> bool:
    parameters = manifest["parameters"]
    return (
        manifest["task"] in FIRST_TASKS
        and parameters.keys() == set(FIRST_PARAMETERS)
        and parameters["n_estimators"] != "auto"
        and manifest.keys().isdisjoint({"estimand", "regrow", "debias"})
        and all(len(column) == FIRST_COLUMN_FIELDS for column in manifest["schema"]["columns"])
    )


def read_model(path: str | os.PathLike[str], build: Callable[[ModelState], Model]) -> Model:
    """What `build` finds wrong with the state is reported as damage too."""
    with open(os.fspath(path), "rb") as file:
        try:
            if file.read(len(ZIP_SIGNATURE)) != ZIP_SIGNATURE:
                raise _WrongFileError("is not a gpuvar model file.")
            with _open_archive(file) as archive:
                reader = Reader(archive, os.fstat(file.fileno()).st_size)
                manifest = reader.manifest() if MANIFEST in archive.namelist() else {}
                _check_version(manifest)
                reader.require_room()
                return build(_read_state(reader, manifest))
        except _WrongFileError as error:
            raise ValueError(f"{path} {error}") from None
        except SIGNS_OF_DAMAGE as error:
            problem = str(error).rstrip(".") or "it ends early"
            raise ValueError(f"The model file {path} is damaged: {problem}.") from error


def _open_archive(file: Any) -> ZipFile:
    try:
        return ZipFile(file)
    except BadZipFile as error:
        raise BadZipFile("it is truncated, or its table of contents is corrupt") from error


def _check_version(manifest: Any) -> None:
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
        raise _WrongFileError("is not a gpuvar model file.")
    version = integer(manifest, "version", 1, 2**31)
    if version > VERSION:
        raise _WrongFileError(
            f"is in version {version} of the model format, which is newer than gpuvar "
            f"{__version__} reads (version {VERSION}). Upgrade gpuvar."
        )


def _plain_parameter(name: str, value: Any) -> Any:
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, Real) and math.isfinite(value):
        return float(value)
    if isinstance(value, Mapping):
        pairs = value.items()
        return [[scalars.to_json(key, set()), _plain_parameter(name, each)] for key, each in pairs]
    raise ValueError(f"Cannot save {name}={value!r}: it must be a number, a string or None.")


def _read_parameters(record: dict[str, Any]) -> dict[str, Any]:
    def read(name: str) -> Any:
        value = field(record, name, NoneType, bool, int, float, str, list)
        if isinstance(value, list):
            return {scalars.from_json(key): scalars.from_json(each) for key, each in value}
        return value

    return {name: read(name) for name in (*FIRST_PARAMETERS, *record)}


def _write_classes(writer: Writer, classes: np.ndarray) -> dict[str, Any]:
    items = write_values(writer, "classes", classes)
    if items is not None and len(set(map(repr, items))) < len(items):
        raise ValueError("Cannot save these class labels: as text, two of them are the same.")
    return {"items": items}


def _read_state(reader: Reader, manifest: dict[str, Any]) -> ModelState:
    task = field(manifest, "task", str)
    parameters = _read_parameters(field(manifest, "parameters", dict))
    schema = Schema.from_json(field(manifest, "schema", dict))
    classes = None
    n_outputs = n_estimates = integer(manifest, "n_outputs", 1, MAX_UNITS)
    if task == "classification":
        require(n_outputs == 1, "a classifier has several outputs")
        classes = _read_classes(reader, field(manifest, "classes", dict))
        n_estimates = 1 if len(classes) == 2 else len(classes)
    names = _read_target_names(manifest, n_outputs)

    index = None
    if (record := field(manifest, "row_labels", dict, NoneType)) is not None:
        index = read_index(reader, "row_labels", record)
        n_rows = field(field(manifest, "training", dict), "n_rows", int)
        require(len(index) == n_rows, f"there are {len(index)} row labels for {n_rows} rows")
    ensemble = read_ensemble(reader, manifest, schema, n_estimates)
    rows = {
        name: reader.array(f"rows/{name}", np.float64, (ensemble.training.n_rows,))
        for name in manifest.get("row_values", ())
    }
    for name, values in rows.items():
        require((np.isfinite(values) & (values >= 0)).all(), f"rows/{name} is out of range")
    return ModelState(task, parameters, schema, index, names, n_outputs, classes, ensemble, rows)


def _read_target_names(manifest: dict[str, Any], n_outputs: int) -> tuple[str, ...] | None:
    names = field(manifest, "target_names", list, NoneType)
    if names is None:
        return None
    require(
        len(names) == n_outputs and all(isinstance(name, str) for name in names),
        "the target names do not match the outputs",
    )
    return tuple(names)


def _read_classes(reader: Reader, record: dict[str, Any]) -> np.ndarray:
    classes = read_values(reader, "classes", field(record, "items", list, NoneType))
    require(0 < len(classes) == len(pd.unique(classes)), "classes are missing or repeated")
    return classes
