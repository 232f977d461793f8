"""Registers, shared memory and spills of each CUDA kernel, under each compiler.

    make .compilers/has-both
    python -m benchmarks.cuda_resources

Needs only NVRTC: no GPU, no driver and no CuPy.
"""

import ctypes
import os
import re
from pathlib import Path
from typing import NamedTuple

from gpuvar.engines.cuda import kernels
from gpuvar.first_stage.gam import cuda_kernel

ARCHITECTURES = ("75", "80", "90")
CUPY_OPTIONS = ("-ftz=true", "--device-as-default-execution-space")
"""What RawModule adds to the options that it is given."""
COMPILERS = Path(os.environ.get("GPUVAR_COMPILERS", Path(__file__).parents[1] / ".compilers"))
CUDA_VERSIONS = ("12", "13")
PROGRAMS = (kernels.ENGINE, cuda_kernel.PROGRAM)


class Resources(NamedTuple):
    registers: int
    shared_bytes: int
    stack_bytes: int
    spilled_bytes: int


class Compiled(NamedTuple):
    ptx: str
    log: str


def compiler(version: str) -> Path | None:
    return next(COMPILERS.rglob(f"libnvrtc.so.{version}"), None)


def compile_for(
    version: str,
    architecture: str,
    sources: kernels.Program = kernels.ENGINE,
    full_occupancy: bool = False,
) -> Compiled:
    """Through NVRTC's C interface, because a build of CuPy is tied to one version of it."""
    library = compiler(version)
    if library is None:
        raise FileNotFoundError(
            f"NVRTC {version} is not in {COMPILERS}. Run `make .compilers/has-both`."
        )
    for builtins in library.parent.glob("libnvrtc-builtins.so.*"):
        ctypes.CDLL(str(builtins))
    nvrtc, program = ctypes.CDLL(str(library)), ctypes.c_void_p()

    def fetch(what: str) -> str:
        size = ctypes.c_size_t()
        getattr(nvrtc, f"nvrtcGet{what}Size")(program, ctypes.byref(size))
        text = ctypes.create_string_buffer(size.value + 1)
        getattr(nvrtc, f"nvrtcGet{what}")(program, text)
        return text.value.decode()

    options = [*kernels.options(), *CUPY_OPTIONS, f"-arch=sm_{architecture}", "--ptxas-options=-v"]
    passed = (ctypes.c_char_p * len(options))(*map(str.encode, options))
    source = kernels.source(sources)
    if full_occupancy:
        source = re.sub(r"__launch_bounds__\(.*?\)", "__launch_bounds__(512, 4)", source)
    nvrtc.nvrtcCreateProgram(ctypes.byref(program), source.encode(), b"gpuvar.cu", 0, None, None)
    try:
        if nvrtc.nvrtcCompileProgram(program, len(options), passed):
            raise RuntimeError(fetch("ProgramLog"))
        return Compiled(fetch("PTX"), fetch("ProgramLog"))
    finally:
        nvrtc.nvrtcDestroyProgram(ctypes.byref(program))


def resources_in(log: str) -> dict[str, Resources]:
    found = {}
    for report in log.split("Compiling entry function '")[1:]:
        name = report.partition("'")[0]
        shared = re.search(r"(\d+) bytes smem", report)
        found[name] = Resources(
            _count(r"Used (\d+) registers", report),
            int(shared[1]) if shared else 0,
            _count(r"(\d+) bytes stack frame", report),
            _count(r"(\d+) bytes spill stores", report),
        )
    return found


def _count(pattern: str, report: str) -> int:
    (number,) = re.findall(pattern, report)
    return int(number)


def main() -> None:
    measured = [
        resources_in("".join(compile_for(version, architecture, each).log for each in PROGRAMS))
        for version in CUDA_VERSIONS
        for architecture in ARCHITECTURES
    ]
    print(f"The most over CUDA {', '.join(CUDA_VERSIONS)} and sm_{', sm_'.join(ARCHITECTURES)}\n")
    print("| kernel | registers | static shared bytes | stack bytes | spilled bytes |")
    print("|---|---|---|---|---|")
    for name in sorted(measured[0]):
        columns = zip(*(each[name] for each in measured), strict=True)
        print(f"| `{name}` | {' | '.join(f'{max(each):,}' for each in columns)} |")

    print("\nSpilled bytes a thread, if 2,048 threads must fit on an sm_80 multiprocessor\n")
    print("| kernel | CUDA 12 | CUDA 13 |\n|---|---|---|")
    crowded = [
        resources_in(compile_for(version, "80", full_occupancy=True).log)
        for version in CUDA_VERSIONS
    ]
    for name in sorted(crowded[0]):
        if any(spills := [each[name].spilled_bytes for each in crowded]):
            print(f"| `{name}` | {' | '.join(map(str, spills))} |")


if __name__ == "__main__":
    main()
