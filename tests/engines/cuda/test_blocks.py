"""How the CUDA engine cuts a forest for GPUs to share."""

from collections import Counter
from dataclasses import replace
from unittest import mock

import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gpuvar.engines.cpu.engine import CpuEngine
from gpuvar.engines.cuda import engine
from gpuvar.engines.cuda.engine import CudaEngine
from gpuvar.ensemble.statistics import MatchedMoments, Predictions
from gpuvar.execution.cluster import ClusterRunner
from gpuvar.execution.local import LocalRunner
from gpuvar.execution.protocol import Job, Request, RunSettings
from gpuvar.sampling.design import Design
from tests.support.cluster import client_in_this_process
from tests.support.host_cuda_cases import make_case

QUIET = RunSettings(1, verbose=False)


class CudaBlocks(CpuEngine):
    """Work cut as for GPUs, and done on the CPU."""

    trees_per_block = CudaEngine.trees_per_block
    concurrent_blocks = CudaEngine.concurrent_blocks


def pairs(n, n_trees):
    return Design(n, n // 2, group_size=2, n_groups=n_trees // 2, seed=0)


def block_size(design):
    return max(design.group_size, CudaEngine().trees_per_block(design, design.k))


def share_of_eight_gpus_in_use(design):
    size = block_size(design)
    return design.n_trees / (8 * size * -(-design.n_trees // (8 * size)))


@pytest.mark.parametrize("n", [10_000, 100_000, 600_000, 1_000_000, 10_000_000, 100_000_000])
def test_a_default_forest_divides_evenly_between_eight_gpus(n):
    assert share_of_eight_gpus_in_use(pairs(n, 2000)) > 0.95


@pytest.mark.parametrize("n", [100_000, 500_000, 1_000_000, 4_000_000])
def test_the_fewest_trees_of_auto_divide_evenly_between_eight_gpus(n):
    assert share_of_eight_gpus_in_use(pairs(n, 200)) > 0.95


@pytest.mark.parametrize("n", [100_000, 1_000_000, 10_000_000])
def test_every_size_of_auto_has_work_for_eight_gpus(n):
    for n_trees in range(200, 2001, 10):
        assert n_trees > 7 * block_size(pairs(n, n_trees))


def test_a_forest_of_few_rows_is_not_cut():
    assert block_size(pairs(10_000, 200)) >= 200


@pytest.mark.parametrize(("n", "released"), [(1000, 2098), (100_000, 256), (1_000_000, 128)])
def test_default_forests_and_pilots_keep_the_blocks_of_released_models(n, released):
    assert block_size(pairs(n, 2000)) == released
    assert block_size(replace(pairs(n, 14), held_out=(0,))) == released


def moments_of(n, n_trees):
    case = make_case(n=n, columns=("ties",), max_depth=1)
    requests = [Request(pairs(n, n_trees), [MatchedMoments(Predictions(case.points))])]
    return Job(CudaBlocks(), case.training, case.rules), requests


@pytest.mark.parametrize(("n", "n_trees"), [(10_000, 2000), (100_000, 200)])
def test_eight_workers_get_a_task_each_and_the_result_of_one(n, n_trees):
    job, requests = moments_of(n, n_trees)
    with client_in_this_process(n_workers=8) as client:
        with mock.patch.object(client, "submit", wraps=client.submit) as submit:
            ((found,),) = ClusterRunner(client, job).stream(requests, QUIET)
        calls = (call.kwargs for call in submit.call_args_list)
        tasks = Counter(each["workers"][0] for each in calls if "score" in each["key"])
    assert list(tasks.values()) == [1] * 8
    ((expected,),) = LocalRunner(job).stream(requests, QUIET)
    for ours, theirs in zip(found, expected, strict=True):
        assert_array_equal(ours, theirs)


def test_eight_blocks_sum_to_what_one_does(monkeypatch):
    job, requests = moments_of(100_000, 200)
    ((found,),) = LocalRunner(job).stream(requests, QUIET)
    monkeypatch.setattr(engine, "FEWEST_BLOCKS", 1)
    assert job.groups_per_block(requests[0].design) >= 100
    ((expected,),) = LocalRunner(job).stream(requests, QUIET)
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours, theirs, rtol=1e-10, atol=1e-15)
