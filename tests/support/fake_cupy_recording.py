"""Records each distinct operation that gpuvar asks of the CuPy test double.

with recording() as records, fake_cupy.installed():
    gpuvar.matched_variance(values)
assert not replay.differences(records)
"""

import pickle
import sys
import threading
from contextlib import ExitStack, contextmanager
from functools import reduce, wraps
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np

import gpuvar
from tests.support.fake_cupy import MODULES, ndarray
from tests.support.fake_cupy_array import BINARY, ONE_WAY
from tests.support.fake_cupy_operations import OPERATIONS
from tests.support.replay_records import (
    Call,
    DeviceArray,
    Outcome,
    nested,
    outcome_of,
    outcome_of_error,
)

PACKAGE = Path(gpuvar.__file__).parent
OPERATORS = [f"__{prefix}{name}__" for name in BINARY for prefix in ("", "r", "i")]
METHODS = [
    *(name[1:] for name in OPERATIONS if name.startswith(".")),
    *(name for name in OPERATORS if name in vars(ndarray)),
    *(f"__{name}__" for name in ONE_WAY),
    "__array__",
]


class Record(NamedTuple):
    source: str
    """The innermost line of gpuvar on the stack."""
    call: Call
    outcome: Outcome


class Recorder:
    def __init__(self):
        self.records, self._seen, self._thread = [], set(), threading.local()

    def watching(self, name, function):
        @wraps(function)
        def watched(*args, **kwargs):
            return self.run(name, args, kwargs, lambda: function(*args, **kwargs))

        return watched

    def run(self, name, args, kwargs, operation):
        # What the double does inside an operation is its own affair.
        if getattr(self._thread, "busy", False) or not (source := _source_line()):
            return operation()
        allocations = {}
        described = nested(lambda each: _describe(each, allocations), (args, kwargs))
        call = Call(name, *described, _readings(name, args))
        self._thread.busy = True
        try:
            returned = operation()
        except Exception as error:
            self._add(source, call, outcome_of_error(error))
            raise
        finally:
            self._thread.busy = False
        self._add(source, call, outcome_of(returned, _allocation_of, allocations))
        return returned

    def _add(self, source, call, outcome):
        key = source, call.name, repr(nested(_kind, (call.args, call.kwargs))), outcome
        if key not in self._seen:
            self._seen.add(key)
            # Copied, since the caller may go on to change a host array.
            self.records.append(Record(source, pickle.loads(pickle.dumps(call)), outcome))


@contextmanager
def recording():
    """Yields a list of `Record`s, which grows as gpuvar runs."""
    recorder = Recorder()
    by_ufunc, by_function = ndarray.__array_ufunc__, ndarray.__array_function__

    def array_ufunc(self, ufunc, method, *inputs, **kwargs):
        name = f"numpy.{ufunc.__name__}.{method}".removesuffix(".__call__")
        return recorder.run(
            name, inputs, kwargs, lambda: by_ufunc(self, ufunc, method, *inputs, **kwargs)
        )

    def array_function(self, function, types, args, kwargs):
        name = f"{function.__module__}.{function.__name__}"
        return recorder.run(
            name, args, kwargs, lambda: by_function(self, function, types, args, kwargs)
        )

    members = {name: recorder.watching(f".{name}", vars(ndarray)[name]) for name in METHODS}
    members["T"] = property(recorder.watching(".T", ndarray.T.fget))
    members |= {"__array_ufunc__": array_ufunc, "__array_function__": array_function}
    with ExitStack() as stack:
        stack.enter_context(mock.patch.multiple(ndarray, **members))
        for name in OPERATIONS:
            if name[0] not in ".(":
                path = name if name.startswith("cupyx") else f"cupy.{name}"
                library, *parents, last = path.split(".")
                owner = reduce(getattr, parents, MODULES[library])
                watched = recorder.watching(path, getattr(owner, last))
                stack.enter_context(mock.patch.object(owner, last, watched))
        yield recorder.records


def _source_line():
    frame, folder = sys._getframe(), f"{PACKAGE}/"
    while frame and not frame.f_code.co_filename.startswith(folder):
        frame = frame.f_back
    return frame and f"gpuvar/{frame.f_code.co_filename.removeprefix(folder)}:{frame.f_lineno}"


def _allocation_of(value):
    return value._memory if isinstance(value, ndarray) else None


def _describe(value, allocations):
    if not isinstance(value, ndarray):
        return value
    number = allocations.setdefault(value._memory, len(allocations))
    offset = value._buffer.ctypes.data - value._memory.owner.ctypes.data
    return DeviceArray(str(value.dtype), value.shape, value.strides, number, offset)


def _kind(value):
    """What is left of an argument when calls that CuPy must treat alike are merged."""
    if isinstance(value, DeviceArray):
        return value._replace(offset=0)
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.strides
    return type(value) if isinstance(value, float | np.floating) else value


def _readings(name, args):
    """From the operands, so that the size of the double's own result is still put to the test."""
    name = name.rpartition(".")[2]
    if name in ("__getitem__", "__setitem__"):
        key = args[1] if isinstance(args[1], tuple) else args[1:2]
        arrays = [_values(each) for each in key if isinstance(each, ndarray | np.ndarray | list)]
        return tuple(int(each.sum()) for each in arrays if each.dtype == bool)
    if name == "flatnonzero":
        return (int(np.count_nonzero(_values(args[0]))),)
    if name == "unique":
        return (len(np.unique(_values(args[0]))),)
    if name == "bincount" and (labels := _values(args[0])).size:
        return int((labels < 0).any()), int(labels.max())
    return ()


def _values(array):
    return array._buffer if isinstance(array, ndarray) else np.asarray(array)
