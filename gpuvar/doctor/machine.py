"""The facts about a machine that a bug report needs, as (subject, finding)."""

import os
import platform
from collections.abc import Iterator
from importlib import metadata

from gpuvar._version import __version__
from gpuvar.engines import device
from gpuvar.forests.base.parameters import resolve_settings

LIBRARIES = ("numpy", "scipy", "scikit-learn", "numba", "pandas")
OPTIONAL_LIBRARIES = (
    "distributed",
    "treelite",
    "cupy",
    "cuml",
    "nvforest",
    "cudf",
    "rmm",
    "dask-cuda",
)
CUDA_SUFFIXES = ("", "-cu12", "-cu13", "-cuda12x", "-cuda13x")
VARIABLES = ("CUDA_VISIBLE_DEVICES", "CUPY_CUDA_PER_THREAD_DEFAULT_STREAM", "CUPY_GPU_MEMORY_LIMIT")


def software() -> Iterator[tuple[str, str]]:
    yield "gpuvar", __version__
    yield "python", f"{platform.python_version()} on {platform.system()} {platform.machine()}"
    for library in LIBRARIES + OPTIONAL_LIBRARIES:
        yield library, _version(library)
    yield "NVRTC", _version("nvidia-cuda-nvrtc", otherwise="not from pip")
    yield "CPU threads", str(resolve_settings(-1, False).n_threads)
    for name in VARIABLES:
        if name in os.environ:
            yield "environment", f"{name}={os.environ[name]}"


def devices() -> Iterator[tuple[str, str]]:
    runtime = device.cupy().cuda.runtime
    versions = runtime.driverGetVersion(), runtime.runtimeGetVersion()
    driver, toolkit = (f"{each // 1000}.{each % 1000 // 10}" for each in versions)
    yield "CUDA", f"driver {driver}, runtime {toolkit}"
    for number in range(runtime.getDeviceCount()):
        found = runtime.getDeviceProperties(number)
        yield (
            f"GPU {number}",
            f"{found['name'].decode()}, compute capability {found['major']}.{found['minor']}, "
            f"{found['totalGlobalMem'] / 2**30:.1f} GiB",
        )


def _version(library: str, otherwise: str = "not installed") -> str:
    for suffix in CUDA_SUFFIXES:
        try:
            return metadata.version(library + suffix)
        except metadata.PackageNotFoundError:
            continue
    return otherwise
