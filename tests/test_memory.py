import subprocess
import sys

import pytest

SCRIPT = """
import resource
from gpuvar.memory import available_bytes
resource.setrlimit(resource.{}, (1 << 28, resource.RLIM_INFINITY))
before = available_bytes()
held = bytearray(1 << 26)
print(before, before - available_bytes())
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("limit", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_a_limit_on_the_process_counts(limit):
    command = [sys.executable, "-c", SCRIPT.format(limit)]
    before, taken = map(int, subprocess.check_output(command).split())
    assert 1 << 27 < before < 1 << 28
    assert taken == pytest.approx(1 << 26, rel=0.05)
