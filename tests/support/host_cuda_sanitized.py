"""Running the CUDA engine under a sanitizer, whose runtime must be loaded before Python is."""

import ctypes
import os
import pickle
import platform
import shutil
import subprocess
import sys
from pathlib import Path

from gpuvar.engines.cuda import kernels
from gpuvar.engines.cuda.engine import CudaEngine
from tests.support import host_cuda
from tests.support.host_cuda_cases import run

RUNTIMES = {"thread": "libtsan.so", "address": "libasan.so"}


class SanitizerError(Exception):
    pass


def run_sanitized(sanitizer, cases, folder, source=None):
    """The outcome of each case. `source` replaces the shipped one."""
    flags = ["-g", f"-fsanitize={sanitizer}", "-Wno-tsan"]
    if sanitizer == "address":
        flags += ["-fsanitize=undefined", "-fno-sanitize-recover=all"]
    host_cuda.build(source or kernels.source(), kernels.options(), folder / "kernels.so", flags)
    (folder / "cases").write_bytes(pickle.dumps(cases))
    environment = os.environ | {
        "ASAN_OPTIONS": "detect_leaks=0",
        "TSAN_OPTIONS": "halt_on_error=1",
        "OPENBLAS_NUM_THREADS": "1",
    }
    # The C++ library goes with the runtime, which intercepts its exception hooks.
    preload = f"LD_PRELOAD={_library(RUNTIMES[sanitizer])}:{_library('libstdc++.so')}"
    command = [*_fixed_addresses(), "env", preload, sys.executable, "-m", __name__, str(folder)]
    root = Path(__file__).parents[2]
    done = subprocess.run(
        command, env=environment, cwd=root, text=True, capture_output=True, check=False
    )
    if done.returncode:
        raise SanitizerError(done.stderr)
    return pickle.loads((folder / "outcomes").read_bytes())


def _library(name):
    return subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()


def _fixed_addresses():
    """Older runtimes fail where the kernel randomises many address bits."""
    prefix = ["setarch", platform.machine(), "-R"]
    if shutil.which("setarch") is None:
        return []
    refused = subprocess.run([*prefix, "true"], capture_output=True, check=False).returncode
    return [] if refused else prefix


def main(folder):
    class Prebuilt(host_cuda.RawModule):
        def __init__(self, *, code, options):
            self.library = ctypes.CDLL(str(folder / "kernels.so"))

    with host_cuda.small_geometry(), host_cuda.installed(Prebuilt):
        cases = pickle.loads((folder / "cases").read_bytes())
        outcomes = [run(CudaEngine(), case) for case in cases]
    (folder / "outcomes").write_bytes(pickle.dumps(outcomes))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
