"""The test double's arrays on CuPy's real pool and pointers, with no GPU.

    python -m tests.support.real_pool rmm

prints what is held after each of several fits and predictions. It needs a process of its own,
because CuPy's modules bind the runtime's functions when they are imported.
"""

import ctypes
import gc
import json
import pickle
import sys
import warnings
from contextlib import ExitStack, contextmanager
from unittest import mock

from sklearn.datasets import make_friedman1

import gpuvar
from tests.support import fake_cupy, fake_cupy_runtime, fake_rmm, host_cuda

ANSWERS = {
    name: ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_int)(lambda _, answer=answer: answer)
    for name, answer in {"getDevice": 0, "getDeviceCount": 1}.items()
}
SIGNATURE = b"int (int __pyx_skip_dispatch)"


def cupy_that_sees_a_device():
    from cupy_backends.cuda.api import runtime

    assert "cupy" not in sys.modules
    new_capsule = ctypes.pythonapi.PyCapsule_New
    new_capsule.restype = ctypes.py_object
    new_capsule.argtypes = ctypes.c_void_p, ctypes.c_char_p, ctypes.c_void_p
    for name, function in ANSWERS.items():
        runtime.__pyx_capi__[name] = new_capsule(function, SIGNATURE, None)
    import cupy

    return cupy


@contextmanager
def installed(allocator):
    """`allocator` is "cupy", for its own pool, or "rmm". Nothing is ever at the addresses."""
    real = cupy_that_sees_a_device().cuda

    def from_the_driver(size):
        try:
            lease = fake_cupy_runtime.driver_malloc(size)
        except fake_cupy_runtime.CUDARuntimeError as error:
            raise real.runtime.CUDARuntimeError(error.status) from None
        return real.MemoryPointer(real.UnownedMemory(id(lease) << 9, size, lease, 0), 0)

    with ExitStack() as stack:
        gpu = stack.enter_context(host_cuda.installed())
        stack.enter_context(fake_rmm.installed())
        cuda = fake_cupy.cupy.cuda
        for name in ("MemoryPointer", "MemoryPool", "UnownedMemory"):
            stack.enter_context(mock.patch.object(cuda, name, getattr(real, name)))
        errors = mock.patch.object(cuda.runtime, "CUDARuntimeError", real.runtime.CUDARuntimeError)
        stack.enter_context(errors)
        pool = real.MemoryPool(from_the_driver)
        cuda.set_allocator(pool.malloc if allocator == "cupy" else from_the_driver)
        yield gpu, pool


def measure(allocator):
    X, y = make_friedman1(60, 5, noise=1.0, random_state=0)
    found = {"fitted": [], "predicted": [], "dropped": []}
    with installed(allocator) as (gpu, pool), mock.patch("gpuvar.ensemble.pilot.CHEAP_ROWS", 0):
        at_first = gpu.free_bytes

        def note(stage):
            gc.collect()
            pool.free_all_blocks()  # The user's own to call. It frees only whole blocks.
            found[stage].append(at_first - gpu.free_bytes)

        for options in ({}, {"honest": True}, {"store_trees": False}):
            forest = gpuvar.MatchedForestRegressor(4, engine="cuda", random_state=0, **options)
            forest.fit(fake_cupy.cupy.asarray(X), y)
            if options.get("honest"):
                forest = pickle.loads(pickle.dumps(forest))
            for stage in ("fitted", "predicted"):
                forest.predict_interval(fake_cupy.cupy.asarray(X))
                note(stage)
            del forest
            note("dropped")
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(measure(sys.argv[1])))
