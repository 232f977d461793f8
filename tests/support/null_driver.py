"""Lets CuPy's host code run with no GPU, by answering the calls that it makes to CUDA.

CuPy checks arguments and lays out results as usual, but no kernel is compiled or launched, so
the arrays hold nothing. Call `import_cupy` in a fresh process: CuPy binds those calls on import.
"""

import ctypes
import os
import re
import sys
from collections import deque

READINGS = deque()
"""The integers that the next downloads will hold. After them, downloads hold zeros."""
DEVICE_TO_HOST = 2
ALIGNMENT = 512
WARP_SIZE = 32
ATTRIBUTES = {
    # By their numbers in CUDA's cudaDeviceAttr, not all of which CuPy exports.
    1: 1024,  # Threads in a block.
    8: 48 * 1024,  # Shared memory of a block.
    10: WARP_SIZE,
    16: 108,  # Multiprocessors.
    75: 8,  # Major compute capability.
}
IDLE = """_ensure_context deviceSynchronize eventDestroy eventRecord eventSynchronize free freeHost
    memset memsetAsync setDevice streamSynchronize"""
C_TYPES = {"PyObject *": ctypes.py_object, "int": ctypes.c_int, "unsigned int": ctypes.c_uint}
"""Every other parameter is a pointer or a size."""

_new_capsule = ctypes.PYFUNCTYPE(ctypes.py_object, *[ctypes.c_void_p] * 3)(
    ("PyCapsule_New", ctypes.pythonapi)
)
_capsule_name = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)
_kept = []
"""What C holds bare pointers to."""


def _replace(module, name, function):
    """For callers in Python, and for those in Cython, which take it from a capsule."""
    setattr(module, name, function)
    if (capsule := getattr(module, "__pyx_capi__", {}).get(name)) is None:
        return
    signature = _capsule_name(capsule)
    result, parameters = re.fullmatch(
        r"(.*?) ?\((.*)\)", ctypes.string_at(signature).decode()
    ).groups()
    parameters = [
        each for each in parameters.split(", ") if not re.search("^void$| .?__pyx_", each)
    ]
    types = (C_TYPES.get(each, ctypes.c_size_t) for each in (result, *parameters))
    callback = ctypes.CFUNCTYPE(*types)(function)
    _kept.append((capsule, callback))
    module.__pyx_capi__[name] = _new_capsule(callback, signature, None)


def _returning(value):
    return lambda *args, **kwargs: value


def _allocator():
    """Of addresses that nothing is ever at."""
    end = 1 << 40

    def malloc(size):
        nonlocal end
        start, end = end, end + (size // ALIGNMENT + 1) * ALIGNMENT
        return start

    return malloc


def _host_alloc(size, flags):
    _kept.append(memory := ctypes.create_string_buffer(size))
    return ctypes.addressof(memory)


def _memcpy(target, source, size, kind, stream=None):
    if kind == DEVICE_TO_HOST:
        reading = READINGS.popleft() if READINGS else 0
        ctypes.memmove(target, reading.to_bytes(size, sys.byteorder), size)


def _replace_runtime():
    from cupy_backends.cuda.api import driver, runtime

    answers = dict.fromkeys(IDLE.split()) | {
        "driverGetVersion": runtime.runtimeGetVersion(),
        "eventCreateWithFlags": 1,
        "eventQuery": 0,
        "getDevice": 0,
        "getDeviceCount": 1,
        "getDeviceProperties": {"warpSize": WARP_SIZE},
        "pointerGetMemoryType": 0,
        "streamIsCapturing": False,
    }
    for name, answer in answers.items():
        _replace(runtime, name, _returning(answer))
    _replace(runtime, "deviceGetAttribute", lambda attribute, device: ATTRIBUTES.get(attribute, 0))
    _replace(runtime, "malloc", _allocator())
    _replace(runtime, "hostAlloc", _host_alloc)
    _replace(runtime, "memcpy", _memcpy)
    _replace(runtime, "memcpyAsync", _memcpy)
    _replace(driver, "moduleGetFunction", _returning(1))
    _replace(driver, "launchKernel", _returning(None))


def _replace_linear_algebra():
    from cupy_backends.cuda.libs import cublas, cusolver

    for library in (cublas, cusolver):
        for name in dir(library):
            if re.search("gemm|potrf|syev|^create|^destroy|etStream|etMathMode", name):
                # A handle, or a size of workspace. One routine gives those of device and host.
                answer = (1, 1) if re.fullmatch("xsyev(d|Batched)_bufferSize", name) else 1
                _replace(library, name, _returning(answer))
    # Those of CUDA 12.9.
    _replace(cublas, "getVersion", _returning(120901))
    _replace(cusolver, "_getVersionNumber", _returning(11705))


def import_cupy():
    assert "cupy" not in sys.modules
    # CUB is called from C++, past these replacements, and must not find a GPU to launch on.
    os.environ["CUDA_VISIBLE_DEVICES"] = ""
    _replace_runtime()
    _replace_linear_algebra()
    import cupy

    cupy.cuda.compiler._compile_module_with_cache = lambda *args, **kwargs: cupy.cuda.Module()
    for name in ("argsort", "sort"):
        _replace(cupy.cuda.thrust, name, _returning(None))
    return cupy
