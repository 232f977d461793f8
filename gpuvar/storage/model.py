"""Writing and reading a model file. Every name in the file is spelled out, so none can drift."""

import math
import os
from collections.abc import Callable, Mapping
from numbers import Integral, Real
from types import NoneType
from typing import Any, TypeVar
from zipfile import BadZipFile, ZipFile

import numpy as np

from gpuvar._version import __version__
from gpuvar.data import label_json
from gpuvar.files.atomic import atomic_path
from gpuvar.storage.archive import MANIFEST, ArchiveReader, ArchiveWriter
from gpuvar.storage.records import Reader, Writer, field, integer, require

Model = TypeVar("Model")

FORMAT = "gpuvar model"
VERSION = 4
FOURTH_VERSION_NAMES = {"link", "exposure", "debias_errors", "choice_variance"}
THIRD_VERSION_NAMES = {
    "tune",
    "tuned",
    "treatment",
    "max_categories",
    "share_leaf_rows",
    "event_value",
    "standardised mean",
    "standardised weighted mean",
}
"""Parameters, fields and estimands."""
ENGINES = ("cpu", "cuml", "cuda")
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


class WrongFileError(Exception):
    """A file that may be whole, but is not a model that this release reads."""


def write_model(
    path: str | os.PathLike[str],
    task: str,
    parameters: dict[str, Any],
    write: Callable[[Writer], dict[str, Any]],
) -> None:
    """Whole or not at all, and in the earliest version of the format that can hold the model."""
    parameters = {name: _plain_parameter(name, each) for name, each in parameters.items()}
    with atomic_path(path) as temporary, ZipFile(temporary, "w") as archive:
        writer = ArchiveWriter(archive)
        manifest = {"task": task, "parameters": parameters, **write(writer)}
        if manifest["honest"] == parameters.get("honest", False):
            del manifest["honest"]
        version = _earliest_version(manifest)
        writer.manifest(
            {"format": FORMAT, "version": version, "written_by": __version__, **manifest}
        )


def _earliest_version(manifest: dict[str, Any]) -> int:
    if not FOURTH_VERSION_NAMES.isdisjoint([*manifest, *manifest["parameters"]]):
        return 4
    return 1 if _fits_version_1(manifest) else 2 if _fits_version_2(manifest) else 3


def _fits_version_1(manifest: dict[str, Any]) -> bool:
    parameters = manifest["parameters"]
    return (
        manifest["task"] in FIRST_TASKS
        and parameters.keys() == set(FIRST_PARAMETERS)
        and parameters["n_estimators"] != "auto"
        and manifest.keys().isdisjoint({"estimand", "regrow", "debias", *THIRD_VERSION_NAMES})
        and all(len(column) == FIRST_COLUMN_FIELDS for column in manifest["schema"]["columns"])
    )


def _fits_version_2(manifest: dict[str, Any]) -> bool:
    estimand = manifest.get("estimand", {}).get("name")
    return THIRD_VERSION_NAMES.isdisjoint([*manifest, *manifest["parameters"], estimand])


def read_model(
    path: str | os.PathLike[str], build: Callable[[Reader, dict[str, Any], dict[str, Any]], Model]
) -> Model:
    """`build` gets the manifest and the parameters. What it finds wrong is reported as damage."""
    with open(os.fspath(path), "rb") as file:
        try:
            if file.read(len(ZIP_SIGNATURE)) != ZIP_SIGNATURE:
                raise WrongFileError("is not a gpuvar model file.")
            with _open_archive(file) as archive:
                reader = ArchiveReader(archive, os.fstat(file.fileno()).st_size)
                manifest = reader.manifest() if MANIFEST in archive.namelist() else {}
                _check_version(manifest)
                reader.require_room()
                engine = field(manifest, "engine", str)
                require(engine in ENGINES, f"the engine {engine!r:.60} is unknown")
                require("pilot" not in manifest, "the calibration is missing")
                parameters = _read_parameters(
                    field(manifest, "parameters", dict), manifest.get("task")
                )
                return build(reader, manifest, parameters)
        except WrongFileError as error:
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
        raise WrongFileError("is not a gpuvar model file.")
    version = integer(manifest, "version", 1, 2**31)
    if version > VERSION:
        raise WrongFileError(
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
        return [
            [label_json.to_json(key, set()), _plain_parameter(name, each)] for key, each in pairs
        ]
    raise ValueError(f"Cannot save {name}={value!r}: it must be a number, a string or None.")


def _read_parameters(record: dict[str, Any], task: Any) -> dict[str, Any]:
    def read(name: str) -> Any:
        value = field(record, name, NoneType, bool, int, float, str, list)
        if isinstance(value, list):
            return {label_json.from_json(key): label_json.from_json(each) for key, each in value}
        return value

    required = FIRST_PARAMETERS if task in FIRST_TASKS else ()
    return {name: read(name) for name in (*required, *record)}
