"""Registers, shared memory and spills of each CUDA kernel.

    python -m benchmarks.cuda_resources

Needs CuPy and NVRTC, but no GPU and no driver.
"""

import re
from typing import NamedTuple

from gpuvar.engines.cuda import kernels

ARCHITECTURES = ("75", "80", "90")
CUPY_OPTIONS = ("-ftz=true", "--device-as-default-execution-space")
"""What RawModule adds to the options that it is given."""


class Resources(NamedTuple):
    registers: int
    shared_bytes: int
    stack_bytes: int
    spilled_bytes: int


class Compiled(NamedTuple):
    ptx: str
    log: str


def compile_for(architecture: str) -> Compiled:
    """Through CuPy's own binding of NVRTC. Its RawModule would first ask for a device."""
    from cupy_backends.cuda.libs import nvrtc

    options = [*kernels.options(), *CUPY_OPTIONS, f"-arch=sm_{architecture}", "--ptxas-options=-v"]
    program = nvrtc.createProgram(kernels.source(), "gpuvar.cu", (), ())
    try:
        nvrtc.compileProgram(program, options)
        return Compiled(nvrtc.getPTX(program).decode(), nvrtc.getProgramLog(program))
    except nvrtc.NVRTCError as error:
        raise RuntimeError(nvrtc.getProgramLog(program)) from error
    finally:
        nvrtc.destroyProgram(program)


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
    measured = [resources_in(compile_for(architecture).log) for architecture in ARCHITECTURES]
    print(f"Each cell: {' / '.join(f'sm_{each}' for each in ARCHITECTURES)}\n")
    print("| kernel | registers | static shared bytes | stack bytes | spilled bytes |")
    print("|---|---|---|---|---|")
    for name in sorted(measured[0]):
        columns = zip(*(each[name] for each in measured), strict=True)
        print(f"| `{name}` | {' | '.join(' / '.join(map(str, each)) for each in columns)} |")


if __name__ == "__main__":
    main()
