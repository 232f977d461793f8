"""A strict stand-in for CuPy, on NumPy memory.

    with installed(RawModule=MyDouble) as gpu:   # keywords become attributes of the module
        import cupy
        gpu.free_bytes = 2**20
        ...
        assert gpu.bytes_to_host < 1000

`buffer(array)` is the NumPy memory of a device array and `wrap(array)` the reverse; neither
counts as a transfer. Devices, streams and allocators are in fake_cupy_runtime.py.

To offer another function, add it to FUNCTIONS: test_fake_cupy.py checks
every entry against the real wheel.
"""

import sys
from contextlib import contextmanager
from functools import partial
from importlib.machinery import ModuleSpec
from types import ModuleType, SimpleNamespace

import numpy as np

from tests.support import fake_cupy_runtime as machine
from tests.support.fake_cupy_array import (
    buffer,
    call,
    elementwise,
    ndarray,
    restricted,
    unwrap,
    wrap,
    written,
)
from tests.support.fake_cupy_runtime import GPU, CUDARuntimeError, Device, MemoryPool, Stream

__all__ = ["buffer", "cupy", "installed", "ndarray", "wrap"]

CONSTANTS = """bool_ dtype finfo float32 float64 iinfo inf int8 int16 int32 int64 intp nan newaxis
    pi uint8 uint16 uint32 uint64"""
UFUNCS = """abs absolute add bitwise_and bitwise_or bitwise_xor ceil cos divide equal exp expm1
    floor floor_divide fmax fmin greater greater_equal hypot invert isfinite isinf isnan left_shift
    less less_equal log log1p log2 logical_and logical_not logical_or maximum minimum multiply
    negative nextafter not_equal power remainder right_shift rint sign sin sqrt square subtract
    tanh"""
ATOMIC_TYPES = "int32 uint32 uint64 float32 float64"
CREATORS = {
    **dict.fromkeys(["ones", "zeros"], "shape dtype order"),
    "arange": "start stop step dtype",
    "eye": "N M k dtype",
    "full": "shape fill_value dtype order",
    "linspace": "start stop num endpoint * dtype",
}
FUNCTIONS = {
    **dict.fromkeys(["all", "any", "argmax", "argmin", "max", "min"], "a axis * keepdims"),
    **dict.fromkeys(["median", "nanmax", "nanmean", "nanmin", "nansum"], "a axis * keepdims"),
    **dict.fromkeys(["mean", "prod", "sum"], "a axis dtype out keepdims"),
    **dict.fromkeys(["std", "var"], "a axis dtype out ddof keepdims"),
    **dict.fromkeys(["count_nonzero", "expand_dims", "flip", "sort", "squeeze"], "a axis"),
    **dict.fromkeys(["argwhere", "copy", "flatnonzero", "nonzero", "ravel"], "a"),
    **dict.fromkeys(["ascontiguousarray", "asfortranarray", "ones_like", "zeros_like"], "a dtype"),
    **dict.fromkeys(["concatenate", "stack"], "tup axis"),
    **dict.fromkeys(["column_stack", "hstack", "vstack"], "tup"),
    **dict.fromkeys(["allclose", "isclose"], "a b rtol atol equal_nan"),
    **dict.fromkeys(["dot", "outer"], "a b"),
    "argsort": "a axis kind",
    "array_equal": "a1 a2 equal_nan",
    "bincount": "x weights minlength",
    "broadcast_to": "array shape",
    "clip": "a a_min a_max",
    "cumprod": "a axis dtype out",
    "cumsum": "a axis dtype out",
    "diag": "v k",
    "diagonal": "a offset axis1 axis2",
    "diff": "a n axis prepend append",
    "empty_like": "prototype dtype",
    "full_like": "a fill_value dtype",
    "interp": "x xp fp left right",
    "isin": "element test_elements",
    "lexsort": "keys",
    "moveaxis": "a source destination",
    "nan_to_num": "x copy nan posinf neginf",
    "quantile": "a q axis * method keepdims",
    "repeat": "a repeats axis",
    "reshape": "a shape",
    "round": "a decimals",
    "searchsorted": "a v side",
    "swapaxes": "a axis1 axis2",
    "take": "a indices axis",
    "take_along_axis": "a indices axis",
    "tile": "A reps",
    "transpose": "a axes",
    "unique": "ar return_index return_inverse return_counts axis",
    "where": "condition x y",
}
ARRAYS_NEEDED = {"searchsorted": 2, "isin": 2, "interp": 3, "take_along_axis": 2}
"""Leading arguments that must be device arrays, where that is more than the first."""


def _function(name, parameters):
    def function(*args, **kwargs):
        for array in (
            args[0] if parameters.startswith("tup") else args[: ARRAYS_NEEDED.get(name, 1)]
        ):
            buffer(array)
        result = call(getattr(np, name), *args, **kwargs)
        return wrap(np.asarray(result)) if isinstance(result, bool | int) else result

    return restricted(name, parameters, function)


def _ufunc(name):
    ufunc = getattr(np, name)
    operands = "x" if ufunc.nin == 1 else "x1 x2"
    function = restricted(name, f"{operands} out * dtype", partial(elementwise, ufunc))
    if name in ("add", "maximum", "minimum"):
        function.at = partial(_scatter, ufunc)
    return function


def _scatter(ufunc, a, indices, b):
    if buffer(a).dtype.name not in ATOMIC_TYPES.split():
        raise TypeError(f"cupy.{ufunc.__name__}.at only supports {ATOMIC_TYPES}")
    ufunc.at(written(a), unwrap(indices), unwrap(b))


def _asarray(a, dtype=None, order=None):
    if isinstance(a, ndarray):
        elsewhere = a.device.id != Device().id
        with a.device:
            memory = buffer(a)
        return wrap(np.asarray(memory, dtype, order, copy=elsewhere or None))
    if isinstance(a, list | tuple) and a and all(isinstance(each, ndarray) for each in a):
        a = unwrap(a)
    array = wrap(np.array(a, dtype, order=order or "K"))
    GPU.count(to_device=array.nbytes)
    # CuPy copies it to pinned memory first, from a pool that rounds up and keeps what it has.
    staged = 1 << max(0, array.nbytes - 1).bit_length()
    GPU.largest_pinned_bytes = max(GPU.largest_pinned_bytes, staged)
    return array


def _empty(shape, dtype=float, order="C"):
    """Filled with rubbish, so that reading before writing shows."""
    return wrap(np.full(shape, np.nan if np.dtype(dtype).kind == "f" else 85, dtype, order))


def _device_count():
    if not GPU.device_count:
        raise CUDARuntimeError("cudaErrorNoDevice: no CUDA-capable device is detected")
    return GPU.device_count


def _build():
    module = ModuleType("cupy")
    module.__spec__ = ModuleSpec("cupy", None)
    runtime = SimpleNamespace(
        CUDARuntimeError=CUDARuntimeError,
        driverGetVersion=lambda: 12090,
        getDevice=lambda: Device().id,
        getDeviceCount=_device_count,
        getDeviceProperties=lambda device: {
            "name": b"Stand-in",
            "totalGlobalMem": GPU.total_bytes,
            "major": 8,
            "minor": 0,
        },
        memGetInfo=lambda: (GPU.free_bytes, GPU.total_bytes),
        runtimeGetVersion=lambda: 12090,
    )
    cuda = SimpleNamespace(
        Device=Device,
        MemoryPool=MemoryPool,
        Stream=Stream,
        get_allocator=restricted("get_allocator", "", machine.get_allocator),
        get_current_stream=restricted("get_current_stream", "", machine.get_current_stream),
        is_available=lambda: GPU.device_count > 0,
        memory=SimpleNamespace(OutOfMemoryError=machine.OutOfMemoryError),
        runtime=runtime,
        set_allocator=restricted("set_allocator", "allocator", machine.set_allocator),
        using_allocator=restricted("using_allocator", "allocator", machine.using_allocator),
    )
    vars(module).update(
        {name: getattr(np, name) for name in CONSTANTS.split()}
        | {name: _ufunc(name) for name in UFUNCS.split()}
        | {name: _function(name, each) for name, each in FUNCTIONS.items()}
        | {
            name: restricted(name, each, partial(call, getattr(np, name)))
            for name, each in CREATORS.items()
        },
        __version__="14.0.0",
        array=restricted("array", "obj dtype", lambda obj, dtype=None: _asarray(obj, dtype).copy()),
        asarray=restricted("asarray", "a dtype order", _asarray),
        asnumpy=restricted(
            "asnumpy", "a", lambda a: a.get() if isinstance(a, ndarray) else np.asarray(a)
        ),
        cuda=cuda,
        empty=restricted("empty", "shape dtype order", _empty),
        get_default_memory_pool=lambda: GPU.default_pool,
        ndarray=ndarray,
    )
    return module


cupy = _build()


@contextmanager
def installed(**attributes):
    """Be `cupy` for a while, on a fresh device. Import real RAPIDS libraries before entering."""
    previous, before = sys.modules.get("cupy"), dict(vars(cupy))
    GPU.__init__()
    vars(cupy).update(attributes)
    sys.modules["cupy"] = cupy
    try:
        yield GPU
    finally:
        for name in attributes:
            delattr(cupy, name)
        vars(cupy).update(before)
        if previous is None:
            del sys.modules["cupy"]
        else:
            sys.modules["cupy"] = previous
