"""What the kernels read, counted at every load as they run on host threads."""

import pytest

from gpuvar.engines.cuda.geometry import SECTOR_BYTES
from tests.support import host_cuda
from tests.support.host_cuda_cases import make_case
from tests.support.host_cuda_traffic import traffic_of

pytestmark = [pytest.mark.emulated, host_cuda.needs_compiler]


def sectors_a_row(model, **problem):
    """Of the table's codes. With 32 columns a row is one sector, so this counts passes."""
    case = make_case(columns=("normal",) * 32, group_size=1, **problem)
    return traffic_of(case, model=model).read["codes"] / (SECTOR_BYTES * case.design.k)


@pytest.mark.parametrize(("model", "passes"), [("T4", 2), ("A100", 1)])
def test_more_shared_memory_takes_fewer_passes(model, passes):
    # The partition is one more.
    assert sectors_a_row(model, n=9000, max_features=32, max_depth=1) == passes + 1


def test_subtraction_reads_at_most_half_of_the_rows_below_the_root():
    problem = {"n": 70_000, "max_features": 32, "max_depth": 2}
    root, partitions, two_lower_levels = 1, 2, 2
    assert sectors_a_row("A100", **problem) <= root + partitions + two_lower_levels / 2


def test_a_node_is_found_impure_from_a_few_of_its_rows():
    case = make_case(n=9000, group_size=1, max_depth=1)
    scaling = case.training.response.nbytes
    assert scaling <= traffic_of(case, model="T4").read["response"] <= scaling + 40 * SECTOR_BYTES
