"""The bytes that the shipped kernels read and write, counted as they run on host threads."""

import ctypes
import tempfile
from collections import Counter
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np

from gpuvar.engines.cuda import records
from gpuvar.engines.cuda.engine import CudaEngine
from gpuvar.engines.cuda.geometry import SECTOR_BYTES
from gpuvar.engines.protocol import Control
from tests.support import fake_cupy, host_cuda

HOOKS = Path(__file__).with_suffix(".h")
FLAGS = (
    "-fsanitize=kernel-address",
    "--param=asan-instrumentation-with-call-threshold=0",
    "--param=asan-stack=0",
    "--param=asan-globals=0",
)


class Watched(ctypes.Structure):
    _fields_ = tuple(
        (name, ctypes.c_uint64) for name in ("start", "size", "last_visits", "read", "written")
    )


class Traffic(NamedTuple):
    """Bytes by the name of the array in its record, and launches by kernel."""

    read: Counter
    written: Counter
    launches: Counter

    def passes(self, n_rows):
        """How many times the list of row numbers was read."""
        return self.read["rows"] / (4 * n_rows)


@cache
def _instrumented(code, options):
    with tempfile.TemporaryDirectory() as folder:
        host_cuda.build(HOOKS.read_text() + code, options, Path(folder, "kernels.so"), FLAGS)
        return ctypes.CDLL(str(Path(folder, "kernels.so")))


@contextmanager
def counted(**device):
    """As `host_cuda.installed`, with the `Traffic` of the arrays that records point to."""
    traffic, passed, as_struct = Traffic(Counter(), Counter(), Counter()), {}, records.as_struct

    def noting_arrays(record):
        for name, value in record._asdict().items():
            if isinstance(value, fake_cupy.ndarray) and value.size:
                passed[value.data.ptr] = name, value.nbytes
        return as_struct(record)

    class Counting(host_cuda.RawModule):
        def __init__(self, *, code, options):
            self.library = _instrumented(code, options)

        def get_function(self, name):
            return partial(self.count, name, super().get_function(name))

        def count(self, name, kernel, *launch, **options):
            visits = [np.zeros((size // SECTOR_BYTES + 1, 2), "u8") for _, size in passed.values()]
            arrays = (Watched * len(passed))()
            for at, (start, (_, size)) in enumerate(passed.items()):
                arrays[at] = Watched(start, size, visits[at].ctypes.data)
            self.library.watch(arrays, ctypes.c_uint64(len(arrays)))
            kernel(*launch, **options)
            for (field, _), array in zip(passed.values(), arrays, strict=True):
                traffic.read[field] += array.read
                traffic.written[field] += array.written
            traffic.launches[name] += 1
            passed.clear()

    with (
        mock.patch.object(records, "as_struct", noting_arrays),
        host_cuda.installed(Counting, **device),
    ):
        yield traffic


def traffic_of(case, **device):
    """Of growing the case's one tree. Binning, which all trees share, is left out."""
    engine = CudaEngine()
    with counted(**device) as traffic:
        prepared = engine.prepare(case.training, case.rules)
        (subsamples,) = engine.subsamples(prepared, case.training.units, case.design, range(1))
        for counts in traffic:
            counts.clear()
        engine.grow(prepared, subsamples, Control(np.zeros(1, np.uint8)))
    return traffic
