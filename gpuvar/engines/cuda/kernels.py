"""Compiling the shipped CUDA sources, and launching them."""

from functools import cache
from importlib.resources import files
from typing import Any, NamedTuple

from gpuvar.engines.cuda import geometry, records
from gpuvar.engines.device import cupy
from gpuvar.trees import arithmetic, binning, descent
from gpuvar.trees import format as tree_format

SOURCES = (
    "records.cuh",
    "collectives.cuh",
    "random.cuh",
    "nodes.cuh",
    "histograms.cuh",
    "slices.cuh",
    "partition.cuh",
    "tables.cu",
    "roots.cu",
    "trunks.cu",
    "subtraction.cu",
    "branches.cu",
    "twigs.cu",
    "forest.cu",
)
"""Joined in this order rather than included, because CuPy's cache does not see into includes."""
SHARED_CONSTANTS = {
    arithmetic: """DRAW_SHIFT FIRST_DRAW GAIN_MASK LEFT_PATH MISSING_LEFT NO_SPLIT OFF_GRID
        RESPONSE_BITS RIGHT_PATH SUM_BITS TOP_PRIORITY""",
    binning: "MOST_BINS",
    descent: "CODES",
    geometry: "LANES MOST_THREADS PLANE_WORDS TWIG_THREADS",
    records: "LEAF SCALE_BYTES TASK_BYTES TRUNK_BYTES",
    tree_format: """ABSENT_LEVEL ALL_VALUES_GO_LEFT COLUMN_SHIFT IS_CATEGORICAL IS_SPLIT
        MISSING_GOES_RIGHT""",
}


class Program(NamedTuple):
    """Sources that are compiled together, when one of their kernels is first launched."""

    package: str
    sources: tuple[str, ...]


ENGINE = Program("gpuvar.engines.cuda", SOURCES)


def source(program: Program = ENGINE) -> str:
    folder = files(program.package)
    return "".join(
        f'#line 1 "{name}"\n{(folder / name).read_text("utf-8")}' for name in program.sources
    )


def options() -> tuple[str, ...]:
    defines = (
        f"-D{name}=({getattr(module, name)!r})"
        for module, names in SHARED_CONSTANTS.items()
        for name in names.split()
    )
    # A fused multiply-add rounds once where the CPU engine rounds twice.
    return ("--std=c++17", "--fmad=false", *defines)


@cache
def _kernel(raw_module: Any, program: Program, name: str) -> Any:
    """Keyed on CuPy's class, so that no kernel outlives the library that compiled it."""
    return _module(raw_module, program).get_function(name)


@cache
def _module(raw_module: Any, program: Program) -> Any:
    return raw_module(code=source(program), options=options())


def resident_blocks(threads: int) -> int:
    """Enough blocks of this size to fill the device."""
    multiprocessors = cupy().cuda.Device().attributes["MultiProcessorCount"]
    return int(multiprocessors) * (geometry.THREADS_PER_MULTIPROCESSOR // threads)


def launch(
    name: str,
    blocks: int,
    threads: int,
    *arguments: Any,
    shared_bytes: int = 0,
    program: Program = ENGINE,
) -> None:
    """Queue a kernel without waiting for it. Named tuples are passed as structs."""
    if blocks:
        passed = (
            records.as_struct(each) if isinstance(each, tuple) else each for each in arguments
        )
        kernel = _kernel(cupy().RawModule, program, name)
        if shared_bytes:
            # Each device needs this to go past 48 KiB. Were it only what this launch takes,
            # another thread could lower it before the launch.
            kernel.max_dynamic_shared_size_bytes = geometry.histogram_bytes()
        kernel((blocks,), (threads,), tuple(passed), shared_mem=shared_bytes)


def launch_over(name: str, n_cells: int, *arguments: Any, program: Program = ENGINE) -> None:
    threads = geometry.CELL_THREADS
    blocks = min(-(-n_cells // threads), resident_blocks(threads))
    launch(name, blocks, threads, *arguments, program=program)
