"""One column of any frame library, read into one of two neutral forms."""

import sys
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from gpuvar.arrays import Array, is_device_array, namespace, occurrences, to_host
from gpuvar.data.values import Kind, Level, cell_type_error, complex_error, plain

_TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_KINDS: dict[str, Kind] = {"b": "boolean", "M": "date", "m": "duration"}
_KINDS |= dict.fromkeys("iuf", "number")
_NUMERIC_OBJECTS = frozenset({"floating", "integer", "mixed-integer-float", "decimal", "empty"})


@dataclass(frozen=True)
class Measured:
    """A column of quantities: float64, NaN where missing, dates and durations in seconds."""

    kind: Kind
    values: Array


@dataclass(frozen=True)
class Coded:
    """A column of positions in `levels`, -1 where missing.

    `declared` tells a categorical dtype from text, which may yet turn out to spell numbers.
    """

    codes: Array
    levels: list[Level]
    declared: bool = False
    ordered: bool = False

    def counts(self) -> np.ndarray:
        """Rows of each level, on the host."""
        return to_host(occurrences(self.codes.astype(np.int64) + 1, len(self.levels) + 1)[1:])

    def spread(self, per_level: Any, missing: Any = np.nan) -> Array:
        """Each row's entry of `per_level`."""
        # Code -1 picks the entry appended last.
        return namespace(self.codes).asarray(np.append(per_level, missing))[self.codes]


Cells: TypeAlias = Measured | Coded


def is_from(value: object, library: str, *class_names: str) -> bool:
    """`isinstance` for an optional library, without importing it."""
    module = sys.modules.get(library)
    return module is not None and any(
        isinstance(value, getattr(module, name, ())) for name in class_names
    )


def is_array(value: object) -> bool:
    return isinstance(value, np.ndarray) or is_device_array(value)


def kind_of_dtype(dtype: Any) -> Kind | None:
    """The kind that a NumPy or pandas type declares; None for text and other objects."""
    return "category" if isinstance(dtype, pd.CategoricalDtype) else _KINDS.get(dtype.kind)


def on_host(values: Any) -> Any:
    """A CuPy or cuDF object as a NumPy or pandas one. Anything else is left as it is."""
    if is_from(values, "cudf", "DataFrame", "Series"):
        return values.to_pandas()
    return to_host(values) if is_device_array(values) else values


def as_pandas(series: Any) -> pd.Series:
    """A 1-D array or a series of any library on the host, with its own type and values."""
    if is_from(series, "cudf", "Series"):
        has_missing = series.dtype.kind in "biu" and bool(series.isna().any())
        return series.to_pandas(nullable=True) if has_missing else series.to_pandas()
    if is_from(series, "polars", "Series"):
        return _polars_as_pandas(series)
    if is_device_array(series):
        return pd.Series(to_host(series))
    if isinstance(series, np.ndarray) and series.dtype.kind in "OUST":
        return pd.Series(series.astype(object), dtype=object)
    return pd.Series(series)


def with_missing(values: Any, dtype: np.dtype) -> Any:
    """Integers or booleans in pandas' nullable form of `dtype`."""
    return pd.array(values, dtype=pd.array(np.empty(0, dtype)).dtype)


def _polars_as_pandas(series: Any) -> pd.Series:
    # Its own to_pandas needs pyarrow.
    pl = sys.modules["polars"]
    dtype = series.dtype
    if dtype == pl.Enum:
        return pd.Series(pd.Categorical(series.to_numpy(), list(dtype.categories), ordered=True))
    if (dtype.is_integer() or dtype == pl.Boolean) and series.null_count():
        return pd.Series(with_missing(series.to_list(), series.clear().to_numpy().dtype))
    values = series.to_list() if dtype.is_nested() else series.to_numpy()
    column = pd.Series(values, dtype="category" if dtype == pl.Categorical else None)
    zone = getattr(dtype, "time_zone", None)
    return column.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else column


def read_series(series: Any, subject: str) -> Cells:
    """Read a 1-D array or a pandas, Polars or cuDF series. `subject` names it in errors."""
    if is_array(series):
        return _read_array(series, subject)
    if is_from(series, "polars", "Series"):
        return _read_polars(series, subject)
    if is_from(series, "cudf", "Series"):
        return _read_cudf(series, subject)
    return _read_pandas(series, subject)


def _read_array(array: Array, subject: str) -> Cells:
    code = array.dtype.kind
    if code in "biuf":
        return Measured(_KINDS[code], array.astype(float, copy=False))
    if code in "Mm":
        if np.datetime_data(array.dtype)[0] not in _TICKS_PER_SECOND:
            array = array.astype(f"{code}8[s]")
        return _from_ticks(array.astype(np.int64), np.isnat(array), array.dtype)
    if code == "c":
        raise complex_error(subject)
    return _read_objects(array.astype(object, copy=False), subject)


def _from_ticks(ticks: Array, missing: Array, dtype: np.dtype) -> Measured:
    per_second = _TICKS_PER_SECOND[np.datetime_data(dtype)[0]]
    # Whole seconds are split off first, so that an instant is the same number in every unit.
    seconds = (ticks % per_second) / per_second
    seconds += ticks // per_second
    seconds[missing] = np.nan
    return Measured(_KINDS[dtype.kind], seconds)


def _read_objects(array: np.ndarray, subject: str) -> Cells:
    content = pd.api.types.infer_dtype(array, skipna=True)
    if content == "boolean" or content in _NUMERIC_OBJECTS:
        values = np.where(pd.isna(array), np.nan, array).astype(float)
        return Measured("boolean" if content == "boolean" else "number", values)
    try:
        codes, distinct = pd.factorize(array)
    except TypeError:
        for value in array[~pd.isna(array)]:
            plain(value, subject)  # Raises an error that names the offending type.
        raise
    return _coded(codes, distinct, subject)


def _coded(
    codes: Array, distinct: Any, subject: str, declared: bool = False, ordered: bool = False
) -> Coded:
    return Coded(codes, [plain(value, subject) for value in distinct], declared, ordered)


def _read_pandas(series: pd.Series, subject: str) -> Cells:
    dtype = series.dtype
    if isinstance(dtype, np.dtype):
        return _read_array(series.to_numpy(), subject)
    if isinstance(dtype, pd.ArrowDtype) and hasattr(dtype.pyarrow_dtype, "index_type"):
        # An Arrow dictionary is a categorical.
        return _read_pandas(sys.modules["pyarrow"].array(series).to_pandas(), subject)
    if isinstance(dtype, pd.CategoricalDtype):
        codes = series.cat.codes.to_numpy()
        return _coded(codes, dtype.categories, subject, True, bool(dtype.ordered))
    if isinstance(dtype, pd.PeriodDtype):
        return _read_pandas(series.dt.start_time, subject)
    if dtype.kind in "biuf":
        return Measured(_KINDS[dtype.kind], series.to_numpy(dtype=float, na_value=np.nan))
    if isinstance(dtype, pd.DatetimeTZDtype):
        return _read_pandas(series.dt.tz_convert(None), subject)
    if isinstance(dtype, pd.ArrowDtype) and dtype.kind in "Mm":
        return _read_array(np.asarray(sys.modules["pyarrow"].array(series)), subject)
    if isinstance(dtype, pd.StringDtype) or dtype.kind == "U":
        codes, distinct = series.factorize()
        return Coded(codes, distinct.tolist())
    return _read_objects(series.to_numpy(dtype=object), subject)


def _read_polars(series: Any, subject: str) -> Cells:
    pl = sys.modules["polars"]
    dtype = series.dtype
    if dtype.is_nested():
        raise cell_type_error(subject, dtype)
    if dtype.is_numeric() or dtype in (pl.Boolean, pl.Null):
        if dtype == pl.Decimal:
            # Through text, which rounds as Python's Decimal does.
            series = series.cast(pl.String)
        values = series.cast(pl.Float64).to_numpy()
        return Measured("boolean" if dtype == pl.Boolean else "number", values)
    if dtype in (pl.Date, pl.Datetime, pl.Duration):
        return _read_array(series.to_numpy(), subject)
    if dtype not in (pl.String, pl.Categorical, pl.Enum):
        return _read_objects(np.fromiter(series, dtype=object, count=len(series)), subject)
    if dtype != pl.Enum:
        text = series.cast(pl.String)
        series = text.cast(pl.Enum(text.drop_nulls().unique()))
    codes = series.to_physical().cast(pl.Int64).fill_null(-1).to_numpy()
    return Coded(codes, series.dtype.categories.to_list(), dtype != pl.String, dtype == pl.Enum)


def _read_cudf(series: Any, subject: str) -> Cells:
    cudf = sys.modules["cudf"]
    dtype = series.dtype
    if isinstance(dtype, cudf.CategoricalDtype):
        codes = _device_integers(series.cat.codes)
        codes = namespace(codes).where(_device_missing(series), -1, codes)
        return _coded(codes, dtype.categories.to_pandas(), subject, True, bool(dtype.ordered))
    if isinstance(dtype, cudf.ListDtype | cudf.StructDtype):
        raise cell_type_error(subject, dtype)
    if isinstance(dtype, pd.DatetimeTZDtype):
        return _read_cudf(series.dt.tz_convert(None), subject)
    if dtype.kind in "Mm":
        unit = getattr(dtype, "numpy_dtype", dtype)
        return _from_ticks(_device_integers(series), _device_missing(series), unit)
    decimals = (cudf.Decimal32Dtype, cudf.Decimal64Dtype, cudf.Decimal128Dtype)
    if dtype.kind in "biuf" or isinstance(dtype, decimals):
        values = series.astype("float64").to_cupy(np.float64, na_value=np.nan)
        return Measured("boolean" if dtype.kind == "b" else "number", values)
    codes, distinct = series.factorize()
    return _coded(codes, distinct.to_pandas(), subject)


def _device_integers(series: Any) -> Array:
    return series.astype("int64").fillna(0).to_cupy()


def _device_missing(series: Any) -> Array:
    return series.isna().astype("bool").to_cupy()
