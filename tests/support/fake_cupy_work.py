"""Counts of what keeps a GPU waiting. `gpu.work` has three Counters, by the name of the operation:

    gpu.reset_counts()
    forest.predict(X)
    assert gpu.work.launches.total() < 300, gpu.work.launches

`launches` is a lower bound on CuPy's. `syncs` are the host's waits for the device, hidden or not; a
download counts as "synchronize". `uploads` are copies from the host. cuDF's work is left out.
"""

from collections import Counter
from functools import cache, wraps
from types import SimpleNamespace

from tests.support.fake_cupy_runtime import GPU, Gpu, Stream


def count(kind, name, times=1):
    if times:
        with GPU.lock:
            getattr(GPU.work, kind)[name] += times


def upload(name, size):
    GPU.count(to_device=size)
    count("uploads", name)


def _preceded(function, first):
    @wraps(function)
    def both(*args, **kwargs):
        first()
        return function(*args, **kwargs)

    return both


@cache  # gpuvar keeps its compiled kernels for each RawModule class.
def counting_kernels(raw_module):
    def build(**arguments):
        module = raw_module(**arguments)
        return SimpleNamespace(
            get_function=lambda name: _preceded(
                module.get_function(name), lambda: count("launches", name)
            )
        )

    return build


def _reset():
    GPU.work = SimpleNamespace(launches=Counter(), syncs=Counter(), uploads=Counter())


Gpu.reset_counts = _preceded(Gpu.reset_counts, _reset)
Stream.synchronize = _preceded(Stream.synchronize, lambda: count("syncs", "synchronize"))
_reset()
