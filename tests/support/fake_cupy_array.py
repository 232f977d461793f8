"""The stand-in's array class. It may refuse more than CuPy does, but never less."""

import operator
import sys
import weakref
from types import SimpleNamespace

import numpy as np

from tests.support.fake_cupy_runtime import GPU, Device, Memory, get_current_stream

_MEMORIES = weakref.WeakValueDictionary()
"""By the identity of the NumPy array that owns the bytes."""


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


def call(function, *args, **kwargs):
    with np.errstate(all="ignore"):  # A device raises no floating-point warnings.
        result = function(*unwrap(args), **{key: unwrap(each) for key, each in kwargs.items()})
    if kwargs.get("out") is None:
        return wrap(result)
    written(kwargs["out"])
    return kwargs["out"]


def elementwise(function, *operands, **kwargs):
    for operand in operands:
        if not isinstance(operand, ndarray | np.generic | int | float | complex):
            raise TypeError(f"Unsupported type {type(operand)}")
    return call(function, *operands, **kwargs)


def restricted(name, parameters, function):
    """`function`, taking only `parameters`: names in CuPy's order, keyword-only after a `*`."""
    positional, _, named = parameters.partition("*")
    most, keywords = len(positional.split()), {*positional.split(), *named.split()}

    def checked(*args, **kwargs):
        if (len(args) > most and "..." not in parameters) or not keywords.issuperset(kwargs):
            raise TypeError(f"{name}() takes ({parameters}); got {len(args)} and {list(kwargs)}")
        return function(*args, **kwargs)

    checked.__name__, checked.parameters = name, parameters
    return checked


def _index(key):
    """CuPy uploads host index arrays by itself."""
    if isinstance(key, tuple):
        return tuple(map(_index, key))
    if isinstance(key, np.ndarray):
        GPU.count(to_device=key.nbytes)
        return key
    return unwrap(key)


class ndarray:
    __slots__ = ("__weakref__", "_buffer", "_memory")
    __hash__ = None
    __array_priority__ = 100

    def __array__(self, dtype=None, copy=None):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Use `.get()`.")

    def __array_ufunc__(self, ufunc, method, *inputs, **kwargs):
        if method != "__call__":
            return NotImplemented
        if "out" in kwargs:
            (kwargs["out"],) = kwargs["out"]
        return elementwise(ufunc, *inputs, **kwargs)

    def __array_function__(self, function, types, args, kwargs):
        own = getattr(sys.modules["cupy"], function.__name__, None)
        return NotImplemented if own is None else own(*args, **kwargs)

    def __getitem__(self, key):
        parts = key if isinstance(key, tuple) else (key,)
        only_a_view = all(part is None or isinstance(part, slice) for part in parts)
        return wrap((self._buffer if only_a_view else buffer(self))[_index(key)])

    def __setitem__(self, key, value):
        if isinstance(value, list | tuple):
            raise TypeError(f"Unsupported type {type(value)}")
        written(self)[_index(key)] = unwrap(value)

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
        GPU.count(to_device=self.nbytes)
        written(self)[...] = arr

    def item(self):
        return self.get().item()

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


REDUCTION = "self axis * keepdims"
METHODS = {
    **dict.fromkeys(["all", "any", "argmax", "argmin", "max", "min"], REDUCTION),
    **dict.fromkeys(["mean", "prod", "sum"], "self axis dtype out keepdims"),
    **dict.fromkeys(["std", "var"], "self axis dtype out ddof keepdims"),
    **dict.fromkeys(["copy", "flatten", "ravel"], "self order"),
    **dict.fromkeys(["argsort", "sort", "squeeze"], "self axis"),
    **dict.fromkeys(["reshape", "transpose"], "self ..."),
    "astype": "self dtype order * copy",
    "clip": "self min max",
    "cumsum": "self axis dtype out",
    "diagonal": "self offset axis1 axis2",
    "fill": "self value",
    "nonzero": "self",
    "repeat": "self repeats axis",
    "round": "self decimals",
    "swapaxes": "self axis1 axis2",
    "take": "self indices axis",
    "view": "self dtype",
}
ARITHMETIC = "add sub mul truediv floordiv mod pow and or xor lshift rshift matmul"


def _method(name):
    def method(self, *args, **kwargs):
        if name in ("fill", "sort"):
            written(self)
        return call(getattr(np.ndarray, name), self, *args, **kwargs)

    return method


def _operator(name, reflected=False):
    function = getattr(operator, f"__{name}__")
    return lambda *operands: elementwise(function, *(operands[::-1] if reflected else operands))


def _in_place(name):
    def update(self, other):
        written(self)
        _operator(f"i{name}")(self, other)
        return self

    return update


def _complete_the_class():
    members = {name: restricted(name, each, _method(name)) for name, each in METHODS.items()}
    for name in ("dtype", "flags", "itemsize", "nbytes", "ndim", "shape", "size", "strides"):
        members[name] = property(operator.attrgetter(f"_buffer.{name}"))
    for name in ARITHMETIC.split():
        members[f"__{name}__"] = _operator(name)
        members[f"__r{name}__"] = _operator(name, reflected=True)
        if name != "matmul":
            members[f"__i{name}__"] = _in_place(name)
    for name in ("lt", "le", "eq", "ne", "ge", "gt", "neg", "pos", "abs", "invert"):
        members[f"__{name}__"] = _operator(name)
    for kind in (bool, int, float):
        members[f"__{kind.__name__}__"] = lambda self, kind=kind: kind(self.get())
    for name, member in members.items():
        setattr(ndarray, name, member)


_complete_the_class()
