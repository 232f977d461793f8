"""The kernels under ThreadSanitizer, and under AddressSanitizer with undefined-behaviour checks."""

import pytest

from gpuvar.engines.cuda import kernels
from tests.support import host_cuda
from tests.support.host_cuda_cases import assert_matches_cpu, make_case
from tests.support.host_cuda_sanitized import SanitizerError, run_sanitized

pytestmark = [pytest.mark.slow, host_cuda.needs_compiler]

MIXED = ("normal", "category", "ties", "wide category", "normal")
CASES = [
    make_case(n=300, columns=MIXED, missing=0.15, max_features=3),
    make_case(n=260, columns=MIXED, missing=0.15, response="outputs", weighted=True),
    make_case(n=100, columns=MIXED, response="classes", clustered=True, bootstrap=True),
    make_case(columns=("constant",) * 10 + ("rare",), max_features=1),
    make_case(n=80, columns=("ties",) * 35, max_features=19),
    make_case(n=1200, columns=("normal",) * 2, max_depth=2),
    make_case(n=1200, columns=("normal",), missing=0.1, max_depth=2, weighted=True),
    make_case(n=4, k=1),
    make_case(n=600, columns=MIXED, missing=0.15, honest=True, n_queries=4),
    make_case(n=300, columns=MIXED, response="outputs", n_queries=2),
    make_case(n=600, columns=MIXED, missing=0.15, response="skewed", max_features=2, max_depth=6),
    make_case(n=320, columns=MIXED, response="classes", max_features=1, max_depth=3),
]


@pytest.mark.parametrize("sanitizer", ["thread", "address"])
def test_kernels_are_clean_and_grow_the_same_trees(sanitizer, tmp_path):
    for case, outcome in zip(CASES, run_sanitized(sanitizer, CASES, tmp_path), strict=True):
        assert_matches_cpu(case, outcome)


@pytest.mark.parametrize(
    ("sanitizer", "right", "wrong", "report"),
    [
        ("thread", "__syncthreads();  // The histograms are full.", "", "data race"),
        ("thread", "__syncwarp();  // The codes are on the board.", "", "data race"),
        ("thread", "__syncthreads();  // The slice has been counted.", "", "data race"),
        ("address", "i < n_words", "i <= n_words", "overflow"),
        ("address", "task.start / batch.queues[0].floor", "task.start / 32", "overflow"),
    ],
    ids=["block barrier", "warp barrier", "slice barrier", "one past shared memory", "kept place"],
)
def test_a_planted_fault_is_caught(sanitizer, right, wrong, report, tmp_path):
    assert kernels.source().count(right) == 1
    with pytest.raises(SanitizerError, match=report):
        run_sanitized(sanitizer, CASES[:1], tmp_path, kernels.source().replace(right, wrong))
