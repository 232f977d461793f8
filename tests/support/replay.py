"""Replays what fake_cupy_recording.py has recorded, on the real CuPy over null_driver.py."""

import operator
import pickle
import pkgutil
import subprocess
import sys
from pathlib import Path

import numpy as np

from tests.support import null_driver
from tests.support.replay_records import (
    DeviceArray,
    difference,
    nested,
    outcome_of,
    outcome_of_error,
)

ALLOCATION_BYTES = 1 << 36
"""More than any recorded array spans. Only addresses are handed out."""


def differences(records):
    """A report for each line of gpuvar and operation where CuPy differs from the test double."""
    done = subprocess.run(
        [sys.executable, "-m", __name__],
        input=pickle.dumps([record.call for record in records]),
        cwd=Path(__file__).parents[2],
        capture_output=True,
    )
    # An exception in a replaced driver function is only printed.
    if done.returncode or b"Traceback" in done.stderr:
        raise RuntimeError(f"The replay itself failed:\n{done.stderr.decode()[-4000:]}")
    reports = {}
    for (source, call, outcome), real in zip(records, pickle.loads(done.stdout), strict=True):
        if found := difference(outcome, real):
            report = f"{source}: {call.name}: {found}\n    given {call.args} {call.kwargs}"
            reports.setdefault((source, call.name), report)
    return list(reports.values())


def _function(name):
    if name == ".T":
        return operator.attrgetter("T")
    if name.startswith("."):
        return lambda array, *args, **kwargs: getattr(array, name[1:])(*args, **kwargs)
    return pkgutil.resolve_name(name)


def _replay(cupy, call):
    allocations = {}

    def build(value):
        if not isinstance(value, DeviceArray):
            return value
        if value.allocation not in allocations:
            allocations[value.allocation] = cupy.cuda.Memory(ALLOCATION_BYTES)
        start = cupy.cuda.MemoryPointer(allocations[value.allocation], value.offset)
        return cupy.ndarray(value.shape, np.dtype(value.dtype), start, value.strides)

    def allocation_of(value):
        return value.data.mem if isinstance(value, cupy.ndarray) else None

    function, (args, kwargs) = _function(call.name), nested(build, (call.args, call.kwargs))
    null_driver.READINGS.clear()
    null_driver.READINGS.extend(call.readings)
    try:
        returned = function(*args, **kwargs)
    except Exception as error:
        return outcome_of_error(error)
    return outcome_of(returned, allocation_of, allocations.values())


if __name__ == "__main__":
    cupy = null_driver.import_cupy()
    pickle.dump([_replay(cupy, call) for call in pickle.load(sys.stdin.buffer)], sys.stdout.buffer)
