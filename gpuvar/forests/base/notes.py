"""What a fit tells `summary`, beyond what the model holds. It is plain data, to be stored."""

from typing import Any, TypedDict

import numpy as np

from gpuvar.data.descriptions import Description, ends_of, range_of
from gpuvar.messages import counted
from gpuvar.sampling.design import Units
from gpuvar.storage.records import field, require


class Notes(TypedDict):
    columns: list[list[str]]
    """The fields of a `Description`, for y and each other argument that is not a feature."""
    warnings: list[str]


def notes_on(described: list[Description]) -> Notes:
    return Notes(columns=list(map(list, described)), warnings=[])


def name_of(argument: Any) -> str:
    return name if isinstance(name := getattr(argument, "name", None), str) else ""


def sampling_described(
    sample_weight: Any, weights: np.ndarray | None, clusters: Any, units: Units
) -> list[Description]:
    found = []
    if weights is not None:
        found.append(Description(name_of(sample_weight), "weights", range_of(weights)))
    if clusters is not None:
        sizes = np.ones(1) if units.starts is None else np.diff(units.starts)
        text = f"{counted(units.count, 'cluster')}, of {ends_of(sizes, ',.0f')} row(s)"
        found.append(Description(name_of(clusters), "clusters", text))
    return found


def checked_notes(record: dict[str, Any]) -> Notes:
    columns, warnings = (field(record, name, list) for name in ("columns", "warnings"))
    fits = all(isinstance(each, list) and len(each) == len(Description._fields) for each in columns)
    is_text = fits and all(isinstance(text, str) for each in [warnings, *columns] for text in each)
    require(is_text, "the notes on the fit are not text")
    return Notes(columns=columns, warnings=warnings)
