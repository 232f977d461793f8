"""Class labels and row labels, with their types."""

import sys
from typing import Any

import numpy as np
import pandas as pd

from gpuvar.data import label_json
from gpuvar.storage.archive import PLAIN_KINDS
from gpuvar.storage.records import DamageError, Reader, Writer, field, require
from gpuvar.warn import warn

NAMED_TYPES = (
    *(f"{sign}Int{bits}" for sign in ("", "U") for bits in (8, 16, 32, 64)),
    *("Float32", "Float64", "boolean", "string", "object"),
)


def write_values(writer: Writer, name: str, values: np.ndarray) -> list[Any] | None:
    """Python objects come back as JSON. Anything else goes into an array, and gives None."""
    if values.dtype.kind in PLAIN_KINDS:
        writer.array(name, values, values.dtype)
        return None
    foreign: set[str] = set()
    items = [label_json.to_json(value, foreign) for value in values]
    if foreign:
        warn(
            f"Labels of type {', '.join(sorted(foreign))} are saved as text, because a model "
            "file holds no code to rebuild them."
        )
    return items


def read_values(reader: Reader, name: str, items: list[Any] | None) -> np.ndarray:
    if items is not None:
        return np.fromiter(map(label_json.from_json, items), dtype=object, count=len(items))
    values = reader.array(name, None, (None,))
    if values.dtype.kind == "U":
        require((values.view(np.uint32) <= sys.maxunicode).all(), f"{name} is not valid text")
    return values


def write_index(writer: Writer, name: str, index: pd.Index) -> dict[str, Any]:
    names = [label_json.to_json(label, set()) for label in index.names]
    return {"names": names, **_write_unnamed(writer, name, index)}


def read_index(reader: Reader, name: str, record: Any) -> pd.Index:
    names = [label_json.from_json(item) for item in field(record, "names", list)]
    return _read_unnamed(reader, name, record).set_names(names)


def _write_unnamed(writer: Writer, name: str, index: pd.Index) -> dict[str, Any]:
    def part(key: str, labels: pd.Index) -> dict[str, Any]:
        return _write_unnamed(writer, f"{name}/{key}", labels)

    if isinstance(index, pd.RangeIndex):
        return {"kind": "range", "start": index.start, "stop": index.stop, "step": index.step}
    if isinstance(index, pd.MultiIndex):
        # A selection of rows still carries the labels of the others, which are not ours to keep.
        index = index.remove_unused_levels()
        writer.array(name, np.stack(index.codes), np.int64)
        levels = [part(str(at), level) for at, level in enumerate(index.levels)]
        return {"kind": "multi", "levels": levels}
    if isinstance(index, pd.CategoricalIndex):
        writer.array(name, index.codes, np.int64)
        categories = part("categories", index.categories)
        return {"kind": "categorical", "categories": categories, "ordered": bool(index.ordered)}
    if isinstance(index, pd.IntervalIndex):
        left, right = part("left", index.left), part("right", index.right)
        return {"kind": "interval", "left": left, "right": right, "closed": index.closed}
    if isinstance(index, pd.PeriodIndex):
        writer.array(name, index.asi8, np.int64)
        return {"kind": "period", "frequency": index.freqstr}
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        utc = part("utc", index.tz_convert(None))
        return {"kind": "zoned", "utc": utc, "zone": label_json.zone_to_json(index.tz)}

    is_numpy = isinstance(index.dtype, np.dtype)
    values = index.to_numpy() if is_numpy else index.to_numpy(dtype=object)
    dtype = str(index.dtype) if str(index.dtype) in NAMED_TYPES else None
    return {"kind": "values", "items": write_values(writer, name, values), "dtype": dtype}


def _read_unnamed(reader: Reader, name: str, record: Any) -> pd.Index:
    def part(key: str) -> pd.Index:
        return _read_unnamed(reader, f"{name}/{key}", field(record, key, dict))

    match record:
        case {"kind": "range", "start": int(start), "stop": int(stop), "step": int(step)}:
            return pd.RangeIndex(start, stop, step)
        case {"kind": "multi", "levels": list(records)}:
            codes = reader.array(name, np.int64, (len(records), None))
            levels = [
                _read_unnamed(reader, f"{name}/{at}", each) for at, each in enumerate(records)
            ]
            for level, level_codes in zip(levels, codes, strict=True):
                _check_codes(level_codes, level)
            return pd.MultiIndex(levels, list(codes))
        case {"kind": "categorical", "ordered": bool(ordered)}:
            codes, categories = reader.array(name, np.int64, (None,)), part("categories")
            _check_codes(codes, categories)
            return pd.CategoricalIndex(pd.Categorical.from_codes(codes, categories, ordered))
        case {"kind": "interval", "closed": str(closed)}:
            return pd.IntervalIndex.from_arrays(part("left"), part("right"), closed)
        case {"kind": "period", "frequency": str(frequency)}:
            ordinals = reader.array(name, np.int64, (None,))
            return pd.PeriodIndex.from_ordinals(ordinals, freq=frequency)
        case {"kind": "zoned", "zone": str() | int() as zone}:
            utc = pd.DatetimeIndex(part("utc")).tz_localize("UTC")
            return utc.tz_convert(label_json.zone_from_json(zone))
        case {"kind": "values", "items": list() | None as items, "dtype": dtype}:
            require(dtype in (*NAMED_TYPES, None), f"{name} has an unknown type")
            return pd.Index(read_values(reader, name, items), dtype=dtype, tupleize_cols=False)
    raise DamageError(f"{name} is not a known kind of index")


def _check_codes(codes: np.ndarray, labels: pd.Index) -> None:
    require(((codes >= -1) & (codes < len(labels))).all(), "a row label's code is out of range")
