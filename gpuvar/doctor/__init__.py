"""`gpuvar doctor`: what is installed, which devices there are, and whether the GPU paths work."""

import time
import warnings

from gpuvar.doctor import machine
from gpuvar.doctor.bench import run_bench
from gpuvar.doctor.checks import Check, all_checks
from gpuvar.doctor.report import say, say_error
from gpuvar.engines import device


def run_doctor(bench: bool = False, is_small: bool = False) -> int:
    """Print the report. Returns 1 if a path is installed but wrong, else 0."""
    for subject, finding in machine.software():
        say(subject, finding)
    n_failed = 0
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*too few")  # For a comparison, any number will do.
        if no_gpu := device.gpu_problem():
            say("GPU", f"none: {no_gpu}")
            driver = "check the driver, and that `nvidia-smi` lists it"
            advice = driver if no_gpu.startswith("CUDA") else device.INSTALL_LINE
            print(f"\nThe CPU engine will be used. For an NVIDIA GPU: {advice}")
        else:
            for subject, finding in machine.devices():
                say(subject, finding)
            print()
            n_failed += sum(not _passes(check) for check in all_checks())
        if bench:
            print()
            n_failed += run_bench(is_small)
    if n_failed:
        print(f"\n{n_failed} failed. Please paste all of this into a bug report.")
    elif not no_gpu:
        print("\nNothing failed.")
    return int(n_failed > 0)


def _passes(check: Check) -> bool:
    too_few = device.cupy().cuda.runtime.getDeviceCount() < check.n_gpus
    if problem := "there is one GPU" if too_few else device.gpu_problem(*check.libraries):
        say("skipped", f"{check.name}: {problem}")
        return True
    start = time.perf_counter()
    try:
        finding = check.run()
    except Exception as error:  # Whatever went wrong is the finding.
        say_error(check.name, error)
        return False
    seconds = time.perf_counter() - start
    say("ok", f"{check.name} ({seconds:.1f} s)" + (f": {finding}" if finding else ""))
    return True
