"""Histograms take the shared memory that a device has, and no more."""

from itertools import product
from types import SimpleNamespace

import pytest

from gpuvar.engines.cuda import geometry
from tests.support import host_cuda
from tests.support.host_cuda_cases import assert_matches_cpu, make_case

pytestmark = host_cuda.needs_compiler


def bundle(threads, n_columns, weighted=False, n_outputs=1):
    table = SimpleNamespace(weights=[] if weighted else None, n_outputs=n_outputs)
    (width, _), shared_bytes = geometry.bundle_for(threads, table, n_columns)
    return width, shared_bytes


@pytest.mark.parametrize("model", host_cuda.DEVICES)
def test_the_largest_block_fits_and_so_do_two_of_any_other(model):
    total, _, reserved = host_cuda.DEVICES[model]
    tiers = geometry.TRUNKS, *geometry.TIERS
    with host_cuda.installed(model=model):
        for tier, *shape in product(tiers, range(1, 160), (False, True), (1, 3)):
            width, shared_bytes = bundle(tier.threads, *shape)
            blocks = 1 if tier.threads == geometry.MOST_THREADS else 2
            assert 0 < width <= tier.threads
            assert blocks * (shared_bytes + geometry.STATIC_SHARED_BYTES + reserved) <= total


@pytest.mark.parametrize(
    ("model", "plain", "weighted"), [("T4", 20, 12), ("L4", 31, 18), ("H100", 72, 43)]
)
def test_the_columns_of_one_pass_follow_the_device(model, plain, weighted):
    with host_cuda.installed(model=model):
        for most, has_weights in ((plain, False), (weighted, True)):
            assert bundle(geometry.MOST_THREADS, most, has_weights)[0] == most
            assert bundle(geometry.MOST_THREADS, most + 1, has_weights)[0] < most


@pytest.mark.parametrize("model", ["T4", "H100"])
def test_passes_that_fill_the_shared_memory_grow_the_same_trees(model):
    case = make_case(
        n=9000, group_size=1, columns=("normal",) * 72, max_features=72, max_depth=1, missing=0.1
    )
    with host_cuda.installed(model=model):
        assert_matches_cpu(case)
