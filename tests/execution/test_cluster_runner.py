import gc
import os
import signal
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.dask_scaling import Traffic
from gpuvar.ensemble.statistics import OutOfBagMoments, Predictions, TreeValues
from gpuvar.execution.cluster import ClusterRunner
from gpuvar.execution.protocol import Request, RunSettings
from tests.support.cluster import (
    MOMENTS,
    POINTS,
    QUIET,
    DeviceEngine,
    MergeOrder,
    SmallBlocks,
    SpyEngine,
    assert_identical,
    design_of,
    eventually,
    held_keys,
    local_client,
    local_twin,
    make_job,
)


def test_kept_and_streamed_results_are_the_local_ones(client):
    job, design = make_job(SmallBlocks()), design_of(43)
    statistics = [
        MOMENTS,
        TreeValues(Predictions(POINTS[:7])),
        TreeValues(Predictions(POINTS[:7]), group_size=2),
        OutOfBagMoments(Predictions(job.training.features), np.arange(400)),
    ]
    runner, local = ClusterRunner(client, job), local_twin(job).keep(design, QUIET)
    forest, expected = runner.keep(design, QUIET), local.reduce(statistics, QUIET)
    assert_identical(forest.reduce(statistics, QUIET), expected)
    assert_identical(runner.stream([Request(design, statistics)], QUIET), [expected])
    assert_identical(forest.gather(), local.gather())
    assert forest.reduce([], QUIET) == runner.stream([], QUIET) == []


@pytest.mark.parametrize("block_counts", [(1, 2, 3, 5, 7, 17), (133,)])
def test_merges_follow_the_local_tree_and_finish_on_a_worker(client, block_counts):
    job = make_job(SmallBlocks())
    requests = [Request(design_of(2 * count), [MergeOrder()]) for count in block_counts]
    actual = ClusterRunner(client, job).stream(requests, QUIET)
    expected = local_twin(job).stream(requests, QUIET)
    assert [tree for ((tree, _),) in actual] == [tree for ((tree, _),) in expected]
    assert {pid for ((_, pid),) in actual} <= set(client.run(os.getpid).values())


def test_table_and_points_reach_each_worker_once_and_trees_never_move(client, tmp_path):
    engine = SpyEngine(tmp_path, pause=0.01)
    job = make_job(engine)
    client.register_plugin(Traffic())
    runner = ClusterRunner(client, job)
    runner.stream([Request(design_of(2, seed), [MOMENTS]) for seed in range(16)], QUIET)
    assert len({event.pid for event in engine.events("start")}) == 2
    forests = [runner.keep(design_of(24, seed), QUIET) for seed in (1, 2)]
    forests[0].reduce([MOMENTS, MOMENTS], QUIET)

    assert list(Counter(event.pid for event in engine.events("prepare")).values()) == [1, 1]
    assert len(engine.events("start")) == 16 + 12 + 12
    assert engine.most_at_once() == 1
    table_bytes = job.training.features.nbytes + job.training.response.nbytes
    for received, sent in Traffic.read(client):
        assert received["gpuvar_table"] // table_bytes == 1
        assert received["gpuvar_points"] // POINTS.nbytes == 2
        assert not {"gpuvar_grow", "gpuvar_open_table", "gpuvar_open_points"} & {*received, *sent}
    client.unregister_worker_plugin("traffic")


def test_a_one_thread_worker_overlaps_blocks_if_its_engine_asks(client, tmp_path):
    engine = SpyEngine(tmp_path, overlap=3, pause=0.1)
    ClusterRunner(client, make_job(engine)).keep(design_of(16), QUIET)
    assert engine.most_at_once() == 3


def test_threads_may_share_a_forest(client):
    job, design = make_job(SmallBlocks()), design_of(6)
    forest = ClusterRunner(client, job).keep(design, QUIET)
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(lambda _: forest.reduce([MOMENTS], QUIET), range(3)))
    assert_identical(results, local_twin(job).stream([Request(design, [MOMENTS])] * 3, QUIET))


def test_progress_reaches_every_tree(client, capsys):
    runner, loud = ClusterRunner(client, make_job(SmallBlocks())), RunSettings(1, True)
    runner.keep(design_of(5), loud).reduce([MOMENTS] * 2, loud)
    lines = capsys.readouterr().err.splitlines()
    assert any(line.startswith("Growing: 100%") and "10/10" in line for line in lines)
    assert any(line.startswith("Scoring: 100%") and "20/20" in line for line in lines)


def test_dropping_a_forest_frees_the_workers_without_a_garbage_collection(client):
    gc.collect()
    gc.disable()
    try:
        forest = ClusterRunner(client, make_job(SmallBlocks())).keep(design_of(8), QUIET)
        forest.reduce([MOMENTS], QUIET)
        kept = ("gpuvar_table", "gpuvar_open_table", "gpuvar_grow")
        eventually(lambda: {key.split("-")[0] for key in held_keys(client)} == set(kept))
        del forest
        eventually(lambda: not held_keys(client))
    finally:
        gc.enable()
    eventually(lambda: not client.cluster.scheduler.tasks)


def test_worker_errors_surface_as_themselves(client, tmp_path):
    runner = ClusterRunner(client, make_job(SpyEngine(tmp_path, "raise", at=5)))
    with pytest.raises(ZeroDivisionError, match="in group 5"):
        runner.keep(design_of(12), QUIET)
    with pytest.raises(ZeroDivisionError, match="in group 5"):
        runner.stream([Request(design_of(12), [MOMENTS])], QUIET)
    eventually(lambda: all("table" in key for key in held_keys(client)))


def test_ctrl_c_stops_running_blocks_and_starts_no_more(client, tmp_path):
    engine = SpyEngine(tmp_path, "hang")

    def interrupt():
        eventually(lambda: len(engine.events("start")) == 2)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    threading.Thread(target=interrupt, daemon=True).start()
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            ClusterRunner(client, make_job(engine)).keep(design_of(40), QUIET)
    finally:
        signal.signal(signal.SIGINT, previous)
    eventually(lambda: len(engine.events("end")) == 2)
    assert client.gather(client.map(abs, [-1, -2], pure=False)) == [1, 2]
    assert len(engine.events("start")) == 2


def test_too_many_trees_are_refused_after_one_group(client, tmp_path):
    engine = SpyEngine(tmp_path)
    with pytest.raises(MemoryError, match=r"2,000,000 trees .* Dask workers .* fit_predict_int"):
        ClusterRunner(client, make_job(engine)).keep(design_of(1_000_000), QUIET)
    assert len(engine.events("start")) == 1


def test_too_large_a_table_is_refused_before_it_is_sent(client):
    job = make_job(SmallBlocks())
    training = replace(job.training, features=np.broadcast_to(0.0, (10**8, 5)))
    with pytest.raises(MemoryError, match=r"training table .* 8\.00 GB .* smallest Dask worker"):
        ClusterRunner(client, replace(job, training=training))


def test_arrays_go_to_the_workers_device_and_come_back_on_the_host(client):
    def install(dask_worker):
        from tests.support.fake_cupy import installed

        dask_worker.fake_gpu = installed()
        dask_worker.fake_gpu.__enter__()

    job, design = make_job(DeviceEngine()), design_of(20)
    statistics = [MOMENTS, TreeValues(Predictions(POINTS[:7]), group_size=2)]
    client.run(install)
    try:
        actual = ClusterRunner(client, job).keep(design, QUIET).reduce(statistics, QUIET)
    finally:
        client.run(lambda dask_worker: dask_worker.fake_gpu.__exit__(None, None, None))
    (expected,) = local_twin(job).stream([Request(design, statistics)], QUIET)
    # A device adds in another order.
    for ours, theirs in zip(
        (*actual[0], *actual[1][1:]), (*expected[0], *expected[1][1:]), strict=True
    ):
        assert type(ours) is type(theirs)
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-12)


def test_a_worker_uses_all_its_threads_and_no_more(tmp_path):
    engine = SpyEngine(tmp_path, pause=0.05)
    job, requests = make_job(engine), [Request(design_of(40), [MOMENTS])]
    with local_client(1, n_threads=3) as client:
        actual = ClusterRunner(client, job).stream(requests, RunSettings(64, False))
    assert (engine.most_at_once(), len(engine.events("prepare"))) == (3, 1)
    assert_identical(actual, local_twin(job).stream(requests, QUIET))
