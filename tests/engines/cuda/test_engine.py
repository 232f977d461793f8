import pickle
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest

from gpuvar.arrays import move, move_all, to_host
from gpuvar.engines.cpu.engine import CpuEngine
from gpuvar.engines.cuda import batches, geometry, tables
from gpuvar.engines.cuda.engine import CudaEngine
from gpuvar.engines.cuda.trunks import slices_of
from gpuvar.engines.protocol import Control
from gpuvar.estimands import Mean, WeightedMean
from gpuvar.execution.grower import Grower
from gpuvar.execution.protocol import Job
from gpuvar.forests.means.class_weights import BalancedProportions
from gpuvar.sampling.design import Design
from tests.support import fake_cupy
from tests.support.host_cuda_cases import (
    assert_matches_cpu,
    assert_same_trees,
    layout_of,
    make_case,
    run,
)

MIXED = {"columns": ("normal", "category"), "response": "classes", "missing": 0.1}


def grow(case, groups, cancelled=0, engine=None):
    engine = engine or CudaEngine()
    grower = Grower(Job(engine, case.training, case.rules))
    trees = grower.grow(case.design, groups, Control(np.array([cancelled], np.uint8)))
    return move_all(trees, np)


def test_is_picklable_and_plans_blocks_without_cupy():
    engine = pickle.loads(pickle.dumps(CudaEngine()))
    assert engine.name == "cuda"
    for rows in (200, 1000, 5000, 50_000, 300_000, 50_000_000):
        for n_groups in (1, 100, 1000):
            design = Design(2 * rows, rows, 2, n_groups, seed=0)
            assert 2**20 <= rows * engine.trees_per_block(design, rows) <= 2**26


@pytest.mark.parametrize("size", [2, 7, 65, 4097])
def test_index_tensors_are_those_of_numpy(device, size):
    design = Design(size, size // 2, 2, n_groups=5, seed=2**64 - 1)
    found = design.draw(range(2, 5), CudaEngine().xp, tables.shuffle)
    np.testing.assert_array_equal(to_host(found), design.draw(range(2, 5)), strict=True)


def test_later_groups_grow_on_their_own(device):
    case = make_case(n=40, n_groups=9)
    assert_same_trees(grow(case, range(7, 9)), grow(case, range(7, 9), engine=CpuEngine()))


def test_neither_races_nor_batches_change_a_byte(device, monkeypatch):
    case = make_case(n=150, clustered=True, n_groups=2, **MIXED)
    whole = grow(case, range(2))
    monkeypatch.setattr(batches, "MOST_ROWS_PER_BATCH", 120)
    for one, other in zip(whole, grow(case, range(2)), strict=True):
        np.testing.assert_array_equal(one, other, strict=True)


def test_takes_a_table_that_is_on_the_device(device):
    case, xp = make_case(n=40, weighted=True, **MIXED), CudaEngine().xp
    features, response = move(case.training.features, xp), move(case.training.response, xp)
    moved = replace(case.training, features=features, response=response)
    assert_matches_cpu(case, run(CudaEngine(), case._replace(training=moved)))


def test_engines_score_each_others_trees(device):
    case, cuda = make_case(n=60, **MIXED), CudaEngine()
    trees, expected = run(CpuEngine(), case)
    score = cuda.scorer(trees, layout_of(case))
    np.testing.assert_array_equal(to_host(score(move(case.points, cuda.xp))), expected)
    assert score(move(case.points[:0], cuda.xp)).shape == (2, 0, 3)
    score = CpuEngine().scorer(grow(case, range(1)), layout_of(case))
    np.testing.assert_array_equal(score(case.points), expected)


@pytest.mark.parametrize("sampling", [{}, {"clustered": True}, {"bootstrap": True}])
def test_launches_and_waits_do_not_grow_with_the_trees(host, monkeypatch, sampling):
    # Every read of the device goes through get(), and every array function through call().
    counts = {"get": 0, "call": 0}

    def counted(name, function):
        def wrapper(*args, **kwargs):
            counts[name] += 1
            return function(*args, **kwargs)

        return wrapper

    monkeypatch.setattr(fake_cupy.ndarray, "get", counted("get", fake_cupy.ndarray.get))
    for module in ("fake_cupy", "fake_cupy_array"):
        monkeypatch.setattr(f"tests.support.{module}.call", counted("call", fake_cupy.call))
    case, engine = make_case(n=90, max_depth=1, **MIXED, **sampling), CudaEngine()
    grower = Grower(Job(engine, case.training, case.rules))

    def cost(n_groups):
        counts.update(get=0, call=0)
        host.launches.clear()
        grower.grow(case.design, range(n_groups), Control(np.zeros(1)))
        return list(host.launches), dict(counts)

    launches, few = cost(1)
    assert cost(8) == (launches, few)
    assert launches[-6:] == [
        "measure",
        "plant",
        "rank_levels",
        "grow_branches",
        "grow_twigs",
        "pack",
    ]
    assert len(launches) == (6 if "bootstrap" in sampling else 7)
    assert few["get"] == (2 if "clustered" in sampling else 1)


def test_a_very_large_node_is_shared_between_blocks(host, small_geometry):
    assert_matches_cpu(make_case(n=360, max_depth=1, **MIXED))
    first_grid = {name: blocks for name, blocks, _ in reversed(host.grids)}
    for name in ("measure", "plant", "tally_levels", "tally_trunks", "route_trunks"):
        assert first_grid[name] == 2 * 180 // geometry.SLICE_ROWS, name


def test_one_tree_of_fifty_million_rows_has_blocks_for_any_device(host):
    assert len(slices_of(np.array([50_000_000])).owners) > 3000
    assert 50_000_000 // geometry.TRUNKS.floor > 2 * 132  # Two to each multiprocessor of an H100.


def test_large_nodes_take_turns_when_their_histograms_do_not_fit(host, small_geometry, monkeypatch):
    monkeypatch.setattr("gpuvar.engines.cuda.trunks.SEARCH_SHARE", 0)
    assert_matches_cpu(make_case(n=320, max_depth=2))
    assert {blocks for name, blocks, _ in host.grids if name == "choose_trunks"} == {1}


def test_batches_shrink_to_free_memory(host):
    case = make_case(n=60, n_groups=4, max_depth=2, **MIXED)
    host.free_bytes = 34_000
    assert_matches_cpu(case._replace(points=case.points[:4]))
    assert 2 < host.launches.count("plant") < case.design.n_trees


@pytest.mark.parametrize(
    ("problem", "estimand"),
    [
        ({}, Mean()),
        ({"n_queries": 9, "honest": True}, Mean()),
        ({"response": "outputs", "weighted": True}, WeightedMean()),
    ],
)
def test_a_batch_allocates_no_more_than_it_was_sized_for(host, problem, estimand):
    case = make_case(n=4000, max_depth=1, **problem)
    grower = Grower(Job(CudaEngine(), case.training, case.rules, estimand))
    points = move(case.points, fake_cupy.cupy) if case.along_paths else None
    host.free_bytes = host.free_bytes  # Empties the pool.
    before = host.free_bytes
    with mock.patch.object(batches, "_trees_that_fit", wraps=batches._trees_that_fit) as sizing:
        grower.grow(case.design, range(1), Control(np.zeros(1)), points)
    sized = 2 * case.design.k * batches.bytes_per_row(sizing.call_args[0][0])
    assert before - host.free_bytes < sized / batches.BATCH_SHARE


def test_a_batch_that_an_estimand_makes_too_large_is_halved(host):
    """Splitting on another target copies each row's codes, which the engine did not count."""
    case = make_case(
        n=400, n_groups=2, columns=("ties",) * 200, response="classes", max_depth=1, max_features=1
    )
    growers = [
        Grower(Job(each, case.training, case.rules, BalancedProportions()))
        for each in (CudaEngine(), CpuEngine())
    ]
    host.free_bytes = 380_000
    found, expected = (
        each.grow(case.design, range(2), Control(np.zeros(1, np.uint8))) for each in growers
    )
    assert_same_trees(move_all(found, np), expected)
    assert [blocks for name, blocks, _ in host.grids if name == "plant"][-2:] == [2, 2]


def test_a_table_larger_than_the_device_is_encoded_in_parts(host):
    case = make_case(n=2000, k=10, columns=("normal",) * 6, missing=0.1)
    host.free_bytes = 90_000
    assert case.training.features.nbytes > host.free_bytes
    assert_matches_cpu(case)
    assert host.launches.count("encode") > 1


def test_a_tree_that_cannot_fit_is_refused(host, monkeypatch):
    host.free_bytes = 30_000
    with pytest.raises(MemoryError, match=r"One tree of 80 rows .* Lower max_samples"):
        grow(make_case(), range(1))
    monkeypatch.setattr(batches, "MOST_ROWS_PER_BATCH", 50)
    with pytest.raises(ValueError, match="at most 50 rows; got one of 80"):
        grow(make_case(), range(1))


def test_cancelling_starts_no_further_batch(host):
    with pytest.raises(InterruptedError):
        grow(make_case(), range(1), cancelled=1)
    assert "plant" not in host.launches


def test_a_large_table_is_not_staged_in_pinned_memory(host, monkeypatch):
    monkeypatch.setattr("gpuvar.arrays.MOST_STAGED_BYTES", 4096)
    case = make_case(n=3000, k=20, weighted=True)
    assert_matches_cpu(case)
    assert host.largest_pinned_bytes <= 4096 < case.training.weights.nbytes
