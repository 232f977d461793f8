"""A strict test double for CuPy, on NumPy memory.

    with installed(RawModule=MyDouble) as gpu:   # keywords become attributes of the module
        import cupy
        gpu.free_bytes = 2**20
        ...
        assert gpu.bytes_to_host < 1000 and gpu.work.syncs.total() < 10

`buffer(array)` is the NumPy memory of a device array and `wrap(array)` the reverse; neither
counts as a transfer. Devices, streams and allocators are in fake_cupy_runtime.py, and
the counts of launches, waits and uploads in fake_cupy_work.py.

It offers only what fake_cupy_operations.py lists. test_fake_cupy.py checks those names and their
arguments against the real wheel.
"""

import sys
from contextlib import contextmanager
from functools import partial
from importlib.machinery import ModuleSpec
from operator import attrgetter
from types import ModuleType, SimpleNamespace

import numpy as np
import scipy.special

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
from tests.support.fake_cupy_operations import OPERATIONS, UFUNCS, refusal
from tests.support.fake_cupy_runtime import GPU, CUDARuntimeError, Device, MemoryPool, Stream
from tests.support.fake_cupy_work import count, counting_kernels, upload

__all__ = ["buffer", "cupy", "installed", "ndarray", "wrap", "written"]

CONSTANTS = """bool_ dtype finfo float32 float64 iinfo inf int8 int16 int32 int64 intp nan newaxis
    pi uint8 uint16 uint32 uint64"""
MOST_PARTS_COPIED_SINGLY = 8


class Library(ModuleType):
    def __init__(self, name):
        super().__init__(name)
        self.__spec__ = ModuleSpec(name, None)

    def __getattr__(self, name):
        raise AttributeError(refusal(f"{self.__name__}.{name}"))


def _function(name, operation):
    on_the_host = attrgetter(name.removeprefix("cupyx.scipy."))(scipy if "scipy" in name else np)

    def function(*args, **kwargs):
        joins = operation.parameters.startswith("tup")
        for array in args[0] if joins else args[: operation.arrays]:
            buffer(array)
        if joins and len(args[0]) > MOST_PARTS_COPIED_SINGLY:
            count("uploads", name)
        elif joins:
            count("launches", name, len(args[0]) - 1)
        return call(name, on_the_host, *args, **kwargs)

    return partial(elementwise, name, on_the_host) if operation in UFUNCS else function


def _asarray(a, dtype=None, order=None):
    if isinstance(a, ndarray):
        elsewhere = a.device.id != Device().id
        with a.device:
            memory = buffer(a)
        result = np.asarray(memory, dtype, order, copy=elsewhere or None)
        count("launches", "asarray", result is not memory)
        return a if result is memory else wrap(result)
    if isinstance(a, list | tuple) and a and all(isinstance(each, ndarray) for each in a):
        count("launches", "asarray", len(a))
        return wrap(np.array(unwrap(a), dtype, order=order or "C"))
    order = order or ("F" if isinstance(a, np.ndarray) and a.flags.fnc else "C")
    array = wrap(np.array(a, dtype, order=order))
    upload("asarray", array.nbytes)
    # CuPy copies it to pinned memory first, from a pool that rounds up and keeps what it has.
    staged = 1 << max(0, array.nbytes - 1).bit_length()
    GPU.largest_pinned_bytes = max(GPU.largest_pinned_bytes, staged)
    return array


def _array(obj, dtype=None):
    array = _asarray(obj, dtype)
    return array.astype(array.dtype) if array is obj else array


def _empty(shape, dtype=float, order="C"):
    """Filled with rubbish, so that reading before writing shows."""
    return wrap(np.full(shape, np.nan if np.dtype(dtype).kind == "f" else 85, dtype, order))


def _device_count():
    if not GPU.device_count:
        raise CUDARuntimeError("cudaErrorNoDevice: no CUDA-capable device is detected")
    return GPU.device_count


def _build():
    names = ("cupy", "cupy.linalg", "cupyx", "cupyx.scipy", "cupyx.scipy.special")
    modules = {name: Library(name) for name in names}
    runtime = SimpleNamespace(
        CUDARuntimeError=CUDARuntimeError,
        driverGetVersion=lambda: 12090,
        getDevice=lambda: Device().id,
        getDeviceCount=_device_count,
        getDeviceProperties=lambda device: {
            "name": b"Test double",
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
    vars(modules["cupy"]).update(
        {name: getattr(np, name) for name in CONSTANTS.split()},
        __version__="14.3.0",
        cuda=cuda,
        get_default_memory_pool=lambda: GPU.default_pool,
        ndarray=ndarray,
    )
    written_out = {"array": _array, "asarray": _asarray, "empty": _empty}
    members = dict(modules)
    for name, operation in OPERATIONS.items():
        if name[0] not in ".(":
            function = written_out.get(name) or _function(name, operation)
            path = name if name.startswith("cupyx") else f"cupy.{name}"
            members[path] = restricted(name, operation.parameters, function)
    for path, member in members.items():
        parent, _, name = path.rpartition(".")
        if parent:
            setattr(members[parent], name, member)
    return modules


MODULES = _build()
cupy = MODULES["cupy"]


@contextmanager
def installed(**attributes):
    """Be `cupy` for a while, on a fresh device. Import real RAPIDS libraries before entering."""
    previous, before = {name: sys.modules.get(name) for name in MODULES}, dict(vars(cupy))
    GPU.__init__()
    if "RawModule" in attributes:
        attributes["RawModule"] = counting_kernels(attributes["RawModule"])
    vars(cupy).update(attributes)
    sys.modules.update(MODULES)
    try:
        yield GPU
    finally:
        for name in attributes:
            delattr(cupy, name)
        vars(cupy).update(before)
        for name, module in previous.items():
            if module is None:
                del sys.modules[name]
            else:
                sys.modules[name] = module
