"""Finding a GPU, and saying what is missing when there is none."""

import importlib
from dataclasses import replace
from types import ModuleType

import numpy as np

from gpuvar.arrays import Array, move_all
from gpuvar.engines.pools import current_pool
from gpuvar.sampling.design import Units

INSTALL_LINE = 'pip install "gpuvar[cuda12]"'
LARGEST_TILE = 1 << 27
SMALLEST_TILE = 1 << 12
BYTES_PER_CELL = 8 * 8
"""A float64 prediction, with room for the copies that scoring and the reduction make of it."""


class GpuUnavailableError(RuntimeError):
    """A GPU engine was asked for where it cannot run."""


def gpu_problem(*libraries: str) -> str | None:
    """Why CuPy and these further libraries cannot run on a GPU here, or None if they can."""
    if problem := _import_problem("cupy"):
        return problem
    try:
        count = cupy().cuda.runtime.getDeviceCount()
    except Exception as error:  # A missing driver and a missing library raise unrelated types.
        return f"CUDA finds no usable device ({_first_line(error)})"
    if not count:
        return "CUDA finds no device"
    return next(filter(None, map(_import_problem, libraries)), None)


def require_gpu(engine: str, *libraries: str) -> None:
    if problem := gpu_problem(*libraries):
        raise GpuUnavailableError(
            f"engine={engine!r} needs an NVIDIA GPU, its driver and the GPU libraries, but "
            f"{problem}. Install the libraries with: {INSTALL_LINE} (or [cuda13] for CUDA 13). "
            "engine='cpu' needs none of them."
        )


def cupy() -> ModuleType:
    return importlib.import_module("cupy")


def free_bytes() -> int:
    """What can still be allocated on the current device, through the current allocator."""
    return current_pool(cupy()).free_bytes()


def constant(array: np.ndarray) -> Array:
    """A small array that every block reads, uploaded once in a call."""
    return current_pool(cupy()).constant(array)


def units_on_device(units: Units) -> Units:
    """For drawing subsamples and bins, which would otherwise upload them each time."""
    rows, starts = move_all((units.rows, units.starts), cupy())
    return replace(units, rows=rows, starts=starts)


def tile_cells() -> int:
    """How many predictions fit on the device at once. A power of two, so that it seldom changes."""
    fitting = min(LARGEST_TILE, max(SMALLEST_TILE, free_bytes() // BYTES_PER_CELL))
    return 1 << (fitting.bit_length() - 1)


def _import_problem(library: str) -> str | None:
    try:
        importlib.import_module(library)
    except Exception as error:  # GPU libraries load shared objects on import, and fail freely.
        if isinstance(error, ModuleNotFoundError) and error.name == library:
            return f"{library} is not installed"
        return f"{library} does not load ({_first_line(error)})"
    return None


def _first_line(error: Exception) -> str:
    lines = [line for line in str(error).splitlines() if any(map(str.isalpha, line))]
    return lines[0].strip() if lines else type(error).__name__
