"""The test double's array class. It may refuse more than CuPy does, but never less."""

import operator
import sys
import weakref
from functools import reduce
from types import EllipsisType, SimpleNamespace

import numpy as np

from tests.support.fake_cupy_operations import OPERATIONS, refusal
from tests.support.fake_cupy_runtime import GPU, Device, Memory, get_current_stream
from tests.support.fake_cupy_work import count, upload

_MEMORIES = weakref.WeakValueDictionary()
"""By the identity of the NumPy array that owns the bytes."""
BASIC_INDICES = int | np.integer | slice | EllipsisType | None


def buffer(array):
    """The NumPy memory behind a device array, for test doubles. No transfer is counted."""
    if not isinstance(array, ndarray):
        raise TypeError(f"Expected a device array; got {type(array)}")
    array._memory.read()
    return array._buffer


def written(array):
    """`buffer`, for work that changes it."""
    memory = buffer(array)
    array._memory.write()
    return memory


def wrap(value):
    """NumPy results as device arrays that share their memory. No transfer is counted."""
    if isinstance(value, tuple | list):
        return tuple(map(wrap, value))
    if not isinstance(value, np.ndarray | np.generic):
        return value
    if value.dtype.kind not in "biufc":
        raise ValueError(f"Unsupported dtype {value.dtype}")
    array = object.__new__(ndarray)
    owner = array._buffer = np.asarray(value)
    while isinstance(owner.base, np.ndarray):
        owner = owner.base
    array._memory = _MEMORIES.get(id(owner))
    if array._memory is None:
        array._memory = _MEMORIES[id(owner)] = Memory(owner)
    return array


def unwrap(value):
    if isinstance(value, ndarray):
        return buffer(value)
    if isinstance(value, tuple | list):
        return type(value)(map(unwrap, value))
    if hasattr(value, "__array__") and not isinstance(value, np.generic | type):
        raise TypeError(f"Unsupported type {type(value)}")
    return value


def call(name, function, *args, **kwargs):
    """The operation `name` on device arrays. `function` is NumPy's version of it."""
    operation, out = OPERATIONS[name], kwargs.get("out")
    with np.errstate(all="ignore"):  # A device raises no floating-point warnings.
        options = {key: unwrap(each) for key, each in kwargs.items()}
        result = operation.imitation(function, *unwrap(args), **options)
    if out is not None or result is None:
        written(args[0] if out is None else out)
        count("launches", name)
        return out
    result = wrap(result)
    if getattr(result, "_memory", None) is not getattr(args[0], "_memory", ()):
        count("launches", name, operation.launches)
        count("syncs", name, operation.syncs)
    elif result._buffer is args[0]._buffer:
        return args[0]
    return result


def elementwise(name, function, *operands, **kwargs):
    for operand in operands:
        if not isinstance(operand, ndarray | np.generic | int | float | complex):
            raise TypeError(f"Unsupported type {type(operand)}")
    if len(operands) > function.nin:
        *operands, kwargs["out"] = operands
    return call(name, function, *operands, **kwargs)


def restricted(name, parameters, function):
    """`function`, taking only `parameters`: names in CuPy's order, keyword-only after a `*`."""
    positional, _, named = parameters.partition("*")
    most, keywords = len(positional.split()), {*positional.split(), *named.split()}

    def checked(*args, **kwargs):
        if (len(args) > most and "..." not in parameters) or not keywords.issuperset(kwargs):
            given = ", ".join([*"_" * len(args), *(f"{key}=_" for key in kwargs)])
            raise TypeError(f"{refusal(f'{name}({given})')} It offers ({parameters}).")
        return function(*args, **kwargs)

    checked.__name__, checked.parameters = name, parameters
    return checked


def _index(key, name):
    """A key for NumPy, with the work counted that CuPy does to prepare it."""
    parts = list(key) if isinstance(key, tuple) else [key]
    arrays = [at for at, part in enumerate(parts) if not isinstance(part, BASIC_INDICES)]
    for at in arrays:
        if isinstance(parts[at], ndarray):
            parts[at] = buffer(parts[at])
        elif isinstance(parts[at], np.ndarray | list):
            upload(name, np.asarray(parts[at]).nbytes)
        else:
            raise IndexError(refusal(f"array[{type(parts[at]).__name__}]"))
        if np.asarray(parts[at]).dtype == bool:
            count("launches", name)
            count("syncs", name)
    if len(arrays) > 1:
        count("launches", name, len(arrays) + 1)
    return tuple(parts), bool(arrays)


class ndarray:
    __slots__ = ("__weakref__", "_buffer", "_memory")
    __hash__ = None
    __array_priority__ = 100

    def __array__(self, dtype=None, copy=None):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Use `.get()`.")

    def __array_ufunc__(self, ufunc, method, *inputs, **kwargs):
        name = {"absolute": "abs"}.get(ufunc.__name__, ufunc.__name__)
        name = name if name in OPERATIONS else f"({name})"
        if method != "__call__" or name not in OPERATIONS or set(kwargs) - {"out"}:
            raise TypeError(refusal(f"numpy.{ufunc.__name__}.{method}"))
        return elementwise(name, ufunc, *inputs, *kwargs.get("out", ()))

    def __array_function__(self, function, types, args, kwargs):
        path = [*function.__module__.split(".")[1:], function.__name__]
        if ".".join(path) not in OPERATIONS:
            raise TypeError(refusal(".".join(path)))
        return reduce(getattr, path, sys.modules["cupy"])(*args, **kwargs)

    def __getattr__(self, name):
        raise AttributeError(refusal(f"ndarray.{name}"))

    def __getitem__(self, key):
        key, copies = _index(key, ".__getitem__")
        count("launches", ".__getitem__", copies)
        memory = buffer(self) if copies else self._buffer
        return wrap(OPERATIONS[".__getitem__"].imitation(operator.getitem, memory, key))

    def __setitem__(self, key, value):
        if isinstance(value, list | tuple):
            raise TypeError(f"Unsupported type {type(value)}")
        key, _ = _index(key, ".__setitem__")
        count("launches", ".__setitem__")
        OPERATIONS[".__setitem__"].imitation(operator.setitem, written(self), key, unwrap(value))

    def __len__(self):
        return len(self._buffer)

    def __iter__(self):
        return (self[at] for at in range(len(self)))

    def __reduce__(self):
        return wrap, (self.get(),)

    def __repr__(self):
        return repr(self.get())

    def __format__(self, spec):
        return format(self.get(), spec)

    def get(self):
        GPU.count(to_host=self.nbytes)
        with self.device:
            copy = buffer(self).copy()
            get_current_stream().synchronize()
        return copy

    def set(self, arr):
        if not isinstance(arr, np.ndarray) or (arr.dtype, arr.shape) != (self.dtype, self.shape):
            raise TypeError("set() needs a NumPy array of the same type and shape")
        if not self.flags.forc:
            raise RuntimeError("Cannot set to non-contiguous array")
        upload(".set", self.nbytes)
        written(self)[...] = arr

    def tolist(self):
        return self.get().tolist()

    @property
    def device(self):
        return Device(self._memory.device)

    @property
    def data(self):
        self._memory.lend_to_kernel()
        return SimpleNamespace(ptr=self._buffer.ctypes.data)

    @property
    def base(self):
        return wrap(self._buffer.base)

    @property
    def T(self):
        return wrap(self._buffer.T)


BINARY = {
    **{name: name for name in ("add", "matmul")},
    **{name: f"bitwise_{name}" for name in ("and", "or", "xor")},
    "sub": "subtract",
    "mul": "multiply",
    "truediv": "divide",
    "floordiv": "floor_divide",
    "mod": "remainder",
    "pow": "power",
    "lshift": "left_shift",
    "rshift": "right_shift",
}
ONE_WAY = {
    "lt": "less",
    "le": "less_equal",
    "eq": "equal",
    "ne": "not_equal",
    "ge": "greater_equal",
    "gt": "greater",
    "neg": "negative",
    "pos": "positive",
    "abs": "absolute",
    "invert": "invert",
}
"""Python's operators, and the ufunc of each."""


def _method(name):
    function = getattr(np.ndarray, name[1:])
    return lambda *args, **kwargs: call(name, function, *args, **kwargs)


def _operator(ufunc, arrange=lambda *operands: operands):
    name, function = f"({ufunc})", getattr(np, ufunc)

    def apply(*operands):
        if name not in OPERATIONS:
            raise TypeError(refusal(name))
        return elementwise(name, function, *arrange(*operands))

    return apply


def _complete_the_class():
    members = {
        name[1:]: restricted(name[1:], each.parameters, _method(name))
        for name, each in OPERATIONS.items()
        if name.startswith(".") and each.imitation and name[1:] not in vars(ndarray)
    }
    for name in ("dtype", "flags", "itemsize", "nbytes", "ndim", "shape", "size", "strides"):
        members[name] = property(operator.attrgetter(f"_buffer.{name}"))
    for name, ufunc in (BINARY | ONE_WAY).items():
        members[f"__{name}__"] = _operator(ufunc)
    for name, ufunc in BINARY.items():
        members[f"__r{name}__"] = _operator(ufunc, lambda self, other: (other, self))
        if name != "matmul":
            members[f"__i{name}__"] = _operator(ufunc, lambda self, other: (self, other, self))
    for kind in (bool, int, float):
        members[f"__{kind.__name__}__"] = lambda self, kind=kind: kind(self.get())
    for name, member in members.items():
        setattr(ndarray, name, member)


_complete_the_class()
