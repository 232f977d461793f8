"""Under Dask's settings for glibc, tasks reuse memory, and leave those settings as they were."""

import os
import platform
import subprocess
import sys

import pytest

SCRIPT = """
import resource
from gpuvar.execution.cluster.heap import reusing_memory

def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(50):
        bytearray(1 << 24)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

first = faults()
with reusing_memory():
    within = faults()
print(first, within, faults())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the settings are glibc's")
def test_pages_are_faulted_in_once_within_a_task_and_every_time_outside():
    environment = os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}
    printed = subprocess.check_output([sys.executable, "-c", SCRIPT], env=environment)
    before, within, after = map(int, printed.split())
    assert 10 * within < min(before, after)
