"""`gpuvar doctor`: what is installed, which devices there are, and whether the GPU paths work."""

import time
import traceback
from pathlib import Path

from gpuvar.doctor import machine
from gpuvar.doctor.checks import Check, WrongResultError, all_checks
from gpuvar.engines import device

FRAMES_SHOWN = 4


def run_doctor(bench: bool = False) -> int:
    """Print the report. Returns 1 if a GPU path is installed but wrong, else 0."""
    for subject, finding in machine.software():
        _say(subject, finding)
    if problem := device.gpu_problem():
        _say("GPU", f"none: {problem}")
        print(f"\nThe CPU engine will be used. For an NVIDIA GPU: {device.INSTALL_LINE}")
        return 0
    for subject, finding in machine.devices():
        _say(subject, finding)
    print()
    n_failed = sum(not _passes(check) for check in all_checks())
    if n_failed:
        print(f"\n{n_failed} failed. Please paste all of this into a bug report.")
    else:
        print("\nNothing failed.")
    return int(n_failed > 0)


def _say(subject: str, finding: str) -> None:
    print(f"{subject:<14}{finding}", flush=True)


def _passes(check: Check) -> bool:
    too_few = device.cupy().cuda.runtime.getDeviceCount() < check.n_gpus
    if problem := "there is one GPU" if too_few else device.gpu_problem(*check.libraries):
        _say("skipped", f"{check.name}: {problem}")
        return True
    start = time.perf_counter()
    try:
        finding = check.run()
    except WrongResultError as error:
        _say("WRONG", f"{check.name}: {error}")
        return False
    except Exception as error:  # Whatever went wrong is the finding.
        _say("FAILED", f"{check.name}: {type(error).__name__}: {error}")
        for frame in traceback.extract_tb(error.__traceback__)[-FRAMES_SHOWN:]:
            # Without the folders above, which may name the user.
            _say("", f"in {'/'.join(Path(frame.filename).parts[-2:])}:{frame.lineno}, {frame.name}")
        return False
    seconds = time.perf_counter() - start
    _say("ok", f"{check.name} ({seconds:.1f} s)" + (f": {finding}" if finding else ""))
    return True
