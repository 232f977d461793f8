"""Keeping the proxies of `cudf.pandas` out of pickles, so that those load without cuDF."""

import io
import operator
import pickle
import sys
from typing import Any

import cloudpickle
import numpy as np

PROTOCOL = 5
_SCALARS = (type(None), bool, int, float, str, bytes)


def pandas_is_proxied() -> bool:
    return bool(getattr(sys.modules.get("cudf.pandas"), "LOADED", False))


def without_proxies(state: dict[str, Any]) -> dict[str, Any]:
    """`state`, as `__getstate__` should return it. It is unpickled as a plain dictionary, with
    the pandas or NumPy object behind each proxy, however deep. It must be the outermost one."""
    return _PortableState(state) if pandas_is_proxied() else state


class _PortableState(dict[str, Any]):
    """The work waits for pickling, because `copy.copy` hands a state over as it is."""

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return dict, (_parcelled(dict(self)),)


def _parcelled(value: Any) -> Any:
    kind = type(value)
    if kind is dict and all(type(key) in _SCALARS for key in value):
        return {key: _parcelled(item) for key, item in value.items()}
    if kind in (list, tuple):
        return kind(map(_parcelled, value))
    if kind in _SCALARS or (kind is np.ndarray and not value.dtype.hasobject):
        return value
    return _Parcel(value)


class _Parcel:
    """Unwrapping is not enough: cuDF also puts its own functions in the pickles of real pandas
    objects. So a value is pickled apart, with all of that switched off."""

    def __init__(self, value: Any) -> None:
        self._value = value

    def __reduce__(self) -> tuple[Any, ...]:
        from cudf.pandas.module_accelerator import disable_module_accelerator

        with disable_module_accelerator(), io.BytesIO() as file:
            _Unwrapper(file).dump(self._value)
            return pickle.loads, (file.getvalue(),)


class _Unwrapper(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO) -> None:
        self.dispatch_table = {
            kind: reducer
            for kind, reducer in cloudpickle.Pickler.dispatch_table.items()
            if not str(getattr(reducer, "__module__", "")).startswith("cudf.pandas")
        }
        super().__init__(file, PROTOCOL)

    def reducer_override(self, value: Any) -> Any:
        if sys.modules["cudf.pandas"].is_proxy_object(value):
            return operator.getitem, ((value._fsproxy_slow,), 0)
        return super().reducer_override(value)
