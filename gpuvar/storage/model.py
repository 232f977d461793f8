"""Saving and loading a forest. Every name in the file is spelled out, so none can drift."""

import math
import os
from numbers import Integral, Real
from types import NoneType
from typing import Any
from zipfile import BadZipFile, ZipFile

import numpy as np
import pandas as pd

from gpuvar._version import __version__
from gpuvar.data.schema import Schema
from gpuvar.ensemble.fitted import Ensemble
from gpuvar.estimators.forest import MatchedForest, MatchedForestClassifier, MatchedForestRegressor
from gpuvar.files.atomic import atomic_path
from gpuvar.sampling.sizes import MAX_UNITS
from gpuvar.storage.archive import MANIFEST, Reader, Writer
from gpuvar.storage.forests import read_blocks, read_plan, write_forest
from gpuvar.storage.labels import read_index, read_values, write_index, write_values
from gpuvar.storage.records import field, integer, require
from gpuvar.storage.training import (
    read_calibration,
    read_training,
    write_calibration,
    write_training,
)

FORMAT = "gpuvar model"
VERSION = 1
ENGINES = ("cpu", "cuml", "cuda")
PARAMETERS = (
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


def save(estimator: MatchedForest, path: str | os.PathLike[str]) -> None:
    """Write a fitted forest to `path`, whole or not at all."""
    ensemble = estimator._fitted()
    parameters = _plain_parameters(estimator, ensemble.plan.forest.seed)
    with atomic_path(path) as temporary, ZipFile(temporary, "w") as archive:
        writer = Writer(archive)
        is_classifier = isinstance(estimator, MatchedForestClassifier)
        index, names = estimator._training_index, estimator.target_names_
        writer.manifest(
            {
                "format": FORMAT,
                "version": VERSION,
                "written_by": __version__,
                "task": "classification" if is_classifier else "regression",
                "parameters": parameters,
                "schema": estimator.schema_.to_json(),
                "target_names": None if names is None else list(names),
                "n_outputs": estimator.n_outputs_,
                "classes": _write_classes(writer, estimator),
                "row_labels": None if index is None else write_index(writer, "row_labels", index),
                **_write_ensemble(writer, ensemble),
            }
        )


def load(path: str | os.PathLike[str]) -> Any:
    """Read a forest that `save` wrote. No code in the file runs, and no GPU is needed.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    MatchedForestRegressor or MatchedForestClassifier

    Raises
    ------
    ValueError
        If the file is not a model, is damaged, or comes from a newer version of the format.
    MemoryError
        If the model is too large for this machine.
    """
    with open(os.fspath(path), "rb") as file:
        try:
            if file.read(len(ZIP_SIGNATURE)) != ZIP_SIGNATURE:
                raise _WrongFileError("is not a gpuvar model file.")
            with _open_archive(file) as archive:
                reader = Reader(archive, os.fstat(file.fileno()).st_size)
                manifest = reader.manifest() if MANIFEST in archive.namelist() else {}
                _check_version(manifest)
                reader.require_room()
                return _read_estimator(reader, manifest)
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


def _plain_parameters(estimator: MatchedForest, seed: int) -> dict[str, Any]:
    parameters = {name: getattr(estimator, name) for name in PARAMETERS}
    if isinstance(estimator.random_state, np.random.Generator | np.random.RandomState):
        # The generator has moved on. The seed that it gave grows the same forest again.
        parameters["random_state"] = seed
    return {name: _plain_parameter(name, value) for name, value in parameters.items()}


def _plain_parameter(name: str, value: Any) -> Any:
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, Real) and math.isfinite(value):
        return float(value)
    raise ValueError(f"Cannot save {name}={value!r}: it must be a number, a string or None.")


def _write_classes(writer: Writer, estimator: MatchedForest) -> dict[str, Any] | None:
    if not isinstance(estimator, MatchedForestClassifier):
        return None
    items = write_values(writer, "classes", estimator.classes_)
    if items is not None and len(set(map(repr, items))) < len(items):
        raise ValueError("Cannot save these class labels: as text, two of them are the same.")
    return {"items": items}


def _write_ensemble(writer: Writer, ensemble: Ensemble) -> dict[str, Any]:
    record: dict[str, Any] = {
        "engine": ensemble.engine_name,
        "training": write_training(writer, ensemble.training),
    }
    write_calibration(writer, ensemble.calibration)
    for name, grove in (("forest", ensemble.forest), ("companion", ensemble.companion)):
        record[name] = (
            None if grove is None else write_forest(writer, name, grove.design, *grove.gather())
        )
    return record


def _read_estimator(reader: Reader, manifest: dict[str, Any]) -> MatchedForest:
    task = field(manifest, "task", str)
    require(task in ("regression", "classification"), f"the task {task!r:.60} is unknown")
    given = field(manifest, "parameters", dict)
    parameters = {name: field(given, name, NoneType, bool, int, float, str) for name in PARAMETERS}
    schema = Schema.from_json(field(manifest, "schema", dict))
    n_outputs = integer(manifest, "n_outputs", 1, MAX_UNITS if task == "regression" else 1)
    attributes = {
        "schema_": schema,
        "n_outputs_": n_outputs,
        "target_names_": _read_target_names(manifest, n_outputs),
    }
    estimator: MatchedForest
    if task == "classification":
        estimator = MatchedForestClassifier(**parameters)
        classes = attributes["classes_"] = _read_classes(reader, field(manifest, "classes", dict))
        n_responses = 1 if len(classes) == 2 else len(classes)
    else:
        estimator, n_responses = MatchedForestRegressor(**parameters), n_outputs

    index = None
    if (record := field(manifest, "row_labels", dict, NoneType)) is not None:
        index = read_index(reader, "row_labels", record)
        n_rows = field(field(manifest, "training", dict), "n_rows", int)
        require(len(index) == n_rows, f"there are {len(index)} row labels for {n_rows} rows")
    ensemble = _read_ensemble(reader, manifest, schema, n_responses)
    estimator._adopt(ensemble, {**attributes, "_training_index": index})
    return estimator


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


def _read_ensemble(
    reader: Reader, manifest: dict[str, Any], schema: Schema, n_responses: int
) -> Ensemble:
    engine = field(manifest, "engine", str)
    require(engine in ENGINES, f"the engine {engine!r:.60} is unknown")
    training = read_training(reader, field(manifest, "training", dict), schema, n_responses)
    calibration = read_calibration(reader, n_responses)
    plan = read_plan(
        field(manifest, "forest", dict),
        field(manifest, "companion", dict, NoneType),
        training.units.count,
    )
    gathered = [
        read_blocks(reader, name, manifest[name], design, training)
        for name, design in (("forest", plan.forest), ("companion", plan.companion))
        if design is not None
    ]
    return Ensemble.restore(engine, training, plan, calibration, gathered)
