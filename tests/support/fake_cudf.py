"""A test double for cuDF: pandas inside, and the CuPy test double's arrays outside.

    with fake_cupy.installed() as gpu, fake_cudf.installed() as cudf:
        X = cudf.from_pandas(frame)

Like cuDF, it gives every type nulls, and never turns into a host array unasked. test_fake_cudf.py
checks its names and arguments against the real wheel.
"""

import sys
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from tests.support.fake_cupy import wrap
from tests.support.fake_cupy_runtime import GPU


class CategoricalDtype:
    kind = "O"

    def __init__(self, categories=None, ordered=False):
        self._categories, self._ordered = categories, ordered

    @property
    def categories(self):
        return Index(self._categories)

    @property
    def ordered(self):
        return self._ordered


class ListDtype:
    kind = "O"


class _OnDevice:
    def __init__(self, data):
        self._host = data

    def __array__(self, dtype=None, copy=None):
        raise TypeError("Implicit conversion to a host NumPy array is not allowed")

    def __iter__(self):
        raise TypeError(f"{type(self).__name__} object is not iterable")

    def __len__(self):
        return len(self._host)

    @property
    def shape(self):
        return self._host.shape

    def _fetched(self):
        GPU.count(to_host=8 * self._host.size)
        return self._host.copy()


class Index(_OnDevice):
    def to_pandas(self):
        return self._fetched()

    def to_series(self):
        return Series(self._host.to_series())


class Series(_OnDevice):
    """Integers and booleans with nulls are held in pandas' nullable types."""

    def __init__(self, data):
        super().__init__(pd.Series(data))

    @property
    def name(self):
        return self._host.name

    @property
    def index(self):
        return Index(self._host.index)

    @property
    def dtype(self):
        dtype = self._host.dtype
        if isinstance(dtype, pd.CategoricalDtype):
            return CategoricalDtype(dtype.categories, dtype.ordered)
        if pd.api.types.is_object_dtype(dtype) and isinstance(self._host.iloc[0], list):
            return ListDtype()
        return getattr(dtype, "numpy_dtype", dtype)

    @property
    def cat(self):
        return SimpleNamespace(codes=Series(self._with_nulls(self._host.cat.codes)))

    @property
    def dt(self):
        return SimpleNamespace(tz_convert=lambda tz: Series(self._host.dt.tz_convert(tz)))

    def isna(self):
        return Series(self._host.isna())

    def any(self):
        return self._host.any()

    def fillna(self, value=None):
        return Series(self._host.fillna(value))

    def astype(self, dtype):
        host = self._host
        if host.dtype.kind in "Mm":
            host = self._with_nulls(host.to_numpy().view(np.int64))
        keeps_nulls = dtype == "int64" and host.isna().any()
        return Series(host.astype("Int64" if keeps_nulls else dtype))

    def factorize(self):
        codes, distinct = self._host.factorize()
        return wrap(codes.astype(np.int8 if len(distinct) < 128 else np.int32)), Index(distinct)

    def to_cupy(self, dtype=None, copy=False, na_value=None):
        if self._host.isna().any() and na_value is None:
            raise ValueError("Column must have no nulls.")
        filled = self._host if na_value is None else self._host.fillna(na_value)
        return wrap(filled.to_numpy(dtype or self.dtype, copy=True))

    def to_pandas(self, *, nullable=False):
        host = self._fetched()
        if nullable or not hasattr(host.dtype, "numpy_dtype"):
            return host
        with_missing = object if self.dtype.kind == "b" else float
        return host.astype(with_missing if host.isna().any() else self.dtype)

    def _with_nulls(self, integers):
        return pd.Series(integers, self._host.index, "Int64").mask(self._host.isna())


class _Positions:
    def __init__(self, frame):
        self._frame = frame

    def __getitem__(self, key):
        return from_pandas(self._frame.iloc[key])


class DataFrame(_OnDevice):
    @property
    def columns(self):
        return self._host.columns

    @property
    def index(self):
        return Index(self._host.index)

    @property
    def iloc(self):
        return _Positions(self._host)

    def __getitem__(self, arg):
        return from_pandas(self._host[arg])

    def to_pandas(self):
        return self._fetched()


def from_pandas(obj):
    return {pd.DataFrame: DataFrame, pd.Series: Series}.get(type(obj), Index)(obj.copy())


cudf = SimpleNamespace(
    **{each.__name__: each for each in (CategoricalDtype, DataFrame, Index, ListDtype, Series)},
    **{
        name: type(name, (), {})
        for name in ("Decimal32Dtype", "Decimal64Dtype", "Decimal128Dtype", "StructDtype")
    },
    from_pandas=from_pandas,
)


@contextmanager
def installed():
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "cudf", cudf)
        yield cudf
