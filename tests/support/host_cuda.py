"""CuPy's RawModule, run on host threads: the shipped CUDA source, compiled by g++.

with host_cuda.installed() as gpu:
    CudaEngine().grow(...)
    assert len(gpu.launches) < 10
"""

import ctypes
import re
import shutil
import subprocess
import sys
import tempfile
import threading
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple
from unittest import mock

import numpy as np
import pytest

from gpuvar.engines.cuda import geometry, kernels
from gpuvar.first_stage.gam import cuda_kernel
from tests.support import fake_cupy
from tests.support.fake_cupy_runtime import GPU, Device

HEADER = Path(__file__).with_suffix(".h")
AVAILABLE = sys.platform == "linux" and shutil.which("g++") is not None
needs_compiler = pytest.mark.skipif(not AVAILABLE, reason="needs g++ on Linux")
KERNEL_NAMES = r"__global__ void\s+(?:__launch_bounds__\(.*?\)\s+)?(\w+)\("
ONE_LAUNCH_AT_A_TIME = threading.Lock()


class SharedMemory(NamedTuple):
    """A device's bytes, under CuPy's names for them."""

    MaxSharedMemoryPerMultiprocessor: int
    MaxSharedMemoryPerBlockOptin: int
    ReservedSharedMemoryPerBlock: int


DEVICES = {
    "T4": SharedMemory(64 << 10, 64 << 10, 0),
    "L4": SharedMemory(100 << 10, 99 << 10, 1 << 10),
    "A100": SharedMemory(164 << 10, 163 << 10, 1 << 10),
    "H100": SharedMemory(228 << 10, 227 << 10, 1 << 10),
}


class CompileException(Exception):
    pass


class Launch(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_uint) for name in ("blocks", "threads", "shared_bytes", "n_arguments")),
        ("arguments", ctypes.POINTER(ctypes.c_void_p)),
        ("sizes", ctypes.POINTER(ctypes.c_size_t)),
    )


def build(code, options, library, flags=()):
    """Compile CUDA source, with NVRTC's options, into a shared library of the host."""
    names = re.findall(KERNEL_NAMES, code)
    code = re.sub(
        r"extern __shared__ (\w+) (\w+)\[\];", r"#define \2 ((\1*)host::dynamic_shared)", code
    )
    code += "".join(f"\nHOST_ENTRY({name})" for name in names)
    defines = [option for option in options if option.startswith("-D")]
    contraction = "-ffp-contract=" + ("off" if "--fmad=false" in options else "fast")
    command = ["g++", "-std=c++20", "-O1", "-shared", "-fPIC", "-pthread", "-Wl,-Bsymbolic"]
    command += ["-fno-gnu-unique", "-fno-strict-aliasing", contraction, *defines, *flags]
    command += ["-include", str(HEADER), "-x", "c++", "-", "-o", str(library)]
    done = subprocess.run(command, input=code, text=True, capture_output=True, check=False)
    if done.returncode:
        raise CompileException(done.stderr)


@cache
def _compiled(code, options):
    with tempfile.TemporaryDirectory() as folder:
        build(code, options, Path(folder, "kernels.so"))
        return ctypes.CDLL(str(Path(folder, "kernels.so")))


def _as_bytes(argument):
    """What CuPy copies into a parameter. A Python number is refused: its width is a guess."""
    if argument is None:
        return np.zeros(1, np.uint64)
    if isinstance(argument, fake_cupy.ndarray):
        if not argument.flags.c_contiguous:
            raise ValueError("A kernel would ignore this array's strides")
        return np.array([argument.data.ptr], np.uint64)
    if isinstance(argument, np.generic | np.ndarray) and argument.size == 1:
        return np.array(argument)
    raise TypeError(f"Unsupported kernel argument {type(argument)}")


class RawModule:
    def __init__(self, *, code, options=()):
        self.library = _compiled(code, options)

    def get_function(self, name):
        entry = getattr(self.library, f"launch_{name}")
        entry.restype = ctypes.c_char_p

        def kernel(grid, block, args, *, shared_mem=0):
            (blocks,), (threads,) = grid, block
            if not (0 < blocks < 2**31 and 0 < threads <= 1024):
                raise ValueError(f"Invalid launch of {name}: {grid}, {block}, {shared_mem}")
            values = [_as_bytes(each) for each in args]
            addresses = (ctypes.c_void_p * len(args))(*(each.ctypes.data for each in values))
            sizes = (ctypes.c_size_t * len(args))(*(each.nbytes for each in values))
            launch = Launch(blocks, threads, shared_mem, len(args), addresses, sizes)
            with ONE_LAUNCH_AT_A_TIME:
                GPU.launches.append(name)
                GPU.grids.append((name, blocks, threads))
                if fault := entry(ctypes.byref(launch)):
                    raise RuntimeError(f"{name}: {fault.decode()}")

        return kernel


class LimitedKernel:
    """As on a device, a kernel has 48 KiB of shared memory until it is allowed more."""

    def __init__(self, kernel):
        self.kernel, self.max_dynamic_shared_size_bytes = kernel, None

    def __call__(self, *arguments, shared_mem=0):
        static, asked = geometry.STATIC_SHARED_BYTES, self.max_dynamic_shared_size_bytes
        allowed = (48 << 10) - static if asked is None else asked
        most = Device().attributes["MaxSharedMemoryPerBlockOptin"] - static
        if shared_mem and not shared_mem <= allowed <= most:
            raise ValueError(f"Invalid launch: {shared_mem} shared bytes of {allowed} and {most}")
        self.kernel(*arguments, shared_mem=shared_mem)


@cache  # gpuvar keeps its compiled kernels for each RawModule class.
def _with_limits(raw_module):
    def build(**arguments):
        module = raw_module(**arguments)
        return SimpleNamespace(get_function=lambda name: LimitedKernel(module.get_function(name)))

    return build


class SplinesOnly(RawModule):
    """For the other engines, which launch no kernel but that of debias=True."""

    def __init__(self, *, code, options=()):
        if code != kernels.source(cuda_kernel.PROGRAM):
            raise CompileException("Only the splines' kernel runs on this test double")
        if not AVAILABLE:
            pytest.skip("needs g++ on Linux")
        super().__init__(code=code, options=options)


@contextmanager
def installed_for_splines():
    with fake_cupy.installed(RawModule=SplinesOnly) as gpu:
        gpu.launches, gpu.grids = [], []
        yield gpu


@contextmanager
def installed(raw_module=RawModule, model="T4"):
    """The CuPy test double, with kernels. `launches` lists the names of those that have run, and
    `grids` their blocks and threads. Choosing the engine skips its slow self-check."""
    usual = Device.attributes.fget
    attributes = property(lambda device: usual(device) | DEVICES[model]._asdict())
    with (
        fake_cupy.installed(RawModule=raw_module) as gpu,
        mock.patch.object(fake_cupy.cupy, "RawModule", _with_limits(fake_cupy.cupy.RawModule)),
        mock.patch.object(Device, "attributes", attributes),
        mock.patch("gpuvar.engines.cuda.check.self_check", return_value=None),
    ):
        gpu.launches, gpu.grids = [], []
        yield gpu


def small_geometry():
    """A context in which small trees pass through every kind of kernel, and more than one tier."""
    tiers = geometry.Tier(48, 128), geometry.Tier(geometry.LANES, 64)
    return mock.patch.multiple(geometry, TRUNKS=geometry.Tier(70, 64), SLICE_ROWS=45, TIERS=tiers)
