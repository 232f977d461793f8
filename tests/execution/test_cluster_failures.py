import os
import sys

import distributed
import pytest

from gpuvar.execution.cluster import ClusterRunner, select_cluster_engine, steps, workers
from gpuvar.execution.protocol import Request
from gpuvar.sampling.design import Design
from tests.support.cluster import (
    MOMENTS,
    QUIET,
    DeviceEngine,
    SmallBlocks,
    SpyEngine,
    assert_identical,
    design_of,
    kill,
    local_client,
    local_twin,
    make_job,
)


def select(client):
    return select_cluster_engine(client, "cpu", Design(400, 200, 2, 10, 0), 1, False)


def test_a_cluster_or_an_address_is_not_a_client(client):
    for wrong in (client.cluster, client.scheduler.address):
        with pytest.raises(TypeError, match=r"must be a distributed\.Client; got"):
            select(wrong)


@pytest.mark.parametrize(
    ("version", "message"), [("0.0.1", r"has gpuvar 0\.0\.1"), (None, "does not have gpuvar")]
)
def test_workers_need_the_same_gpuvar(client, version, message):
    def pretend(dask_worker):
        package = sys.modules["gpuvar"]
        dask_worker.real_gpuvar = package, package._version.__version__
        package._version.__version__ = version
        sys.modules["gpuvar"] = package if version else None

    def restore(dask_worker):
        sys.modules["gpuvar"], sys.modules["gpuvar._version"].__version__ = dask_worker.real_gpuvar

    assert select(client).name == "cpu"
    address = max(client.nthreads())
    client.run(pretend, workers=[address])
    try:
        with pytest.raises(RuntimeError, match=f"{address} {message}.*Install gpuvar=="):
            select(client)
    finally:
        client.run(restore, workers=[address])


def test_the_workers_choose_the_engine_and_fall_back_if_they_differ(client, monkeypatch):
    def choose(name, design, n_threads, on_device):
        return DeviceEngine() if "HAS_GPU" in os.environ else SmallBlocks()

    monkeypatch.setattr(workers, "select_engine", choose)
    chosen = []
    for address in client.nthreads():
        client.run(lambda: os.environ.update(HAS_GPU="1"), workers=[address])
        chosen.append(select(client).name)
    client.run(lambda: os.environ.pop("HAS_GPU"))
    assert chosen == ["cpu", "device"]


def test_a_paused_worker_is_not_waited_for_for_ever(client, monkeypatch):
    def set_status(status, dask_worker):
        dask_worker.memory_manager.memory_pause_fraction = False
        dask_worker.status = distributed.Status[status]

    job, design = make_job(SmallBlocks()), design_of(16)
    forest = ClusterRunner(client, job).keep(design, QUIET)
    monkeypatch.setattr(workers, "PATIENCE_SECONDS", 0.3)
    client.run(set_status, "paused", workers=[min(client.nthreads())])
    try:
        actual = forest.reduce([MOMENTS], QUIET)
    finally:
        client.run(set_status, "running")
    assert_identical([actual], local_twin(job).stream([Request(design, [MOMENTS])], QUIET))


def test_a_closed_client_says_what_to_do(client):
    with distributed.Client(client.cluster, set_as_default=False) as brief:
        forest = ClusterRunner(brief, make_job(SmallBlocks())).keep(design_of(2), QUIET)
    for call in (forest.gather, lambda: forest.reduce([MOMENTS], QUIET), lambda: select(brief)):
        with pytest.raises(RuntimeError, match=r"client is closed.*save or pickle it before"):
            call()


def test_the_wait_for_workers_is_bounded(monkeypatch):
    monkeypatch.setattr(workers, "PATIENCE_SECONDS", 0.1)
    with local_client(0) as empty, pytest.raises(TimeoutError, match=r"no workers for 0\.1 s"):
        select(empty)


def test_a_worker_killed_mid_stream_costs_only_recomputation(client, tmp_path):
    engine = SpyEngine(tmp_path, "die", at=20)
    job, requests = make_job(engine), [Request(design_of(60), [MOMENTS])]
    actual = ClusterRunner(client, job).stream(requests, QUIET)
    assert len(engine.events("died")) == 1
    assert_identical(actual, local_twin(job).stream(requests, QUIET))


def test_work_that_kills_every_worker_is_given_up(client, tmp_path, monkeypatch):
    monkeypatch.setattr(steps, "MOST_ATTEMPTS", 2)
    engine = SpyEngine(tmp_path, "keep dying")
    with pytest.raises(RuntimeError, match=r"lost 2 times.*too little memory"):
        ClusterRunner(client, make_job(engine)).keep(design_of(2), QUIET)
    assert len(engine.events("died")) == 2


def test_workers_killed_mid_fit_and_after_it(client, tmp_path):
    engine = SpyEngine(tmp_path, "die", at=20)
    job, design = make_job(engine), design_of(60)
    local = local_twin(job).keep(design, QUIET)
    forest = ClusterRunner(client, job).keep(design, QUIET)
    assert len(engine.events("died")) == 1
    assert_identical(forest.gather(), local.gather())

    client.wait_for_workers(2, timeout=60)
    holdings = client.has_what()
    address = max(holdings, key=lambda each: len(holdings[each]))
    n_lost = sum(key.startswith("gpuvar_grow") for key in holdings[address])
    n_grown = len(engine.events("end"))
    kill(client, address)
    assert_identical(forest.reduce([MOMENTS], QUIET), local.reduce([MOMENTS], QUIET))
    assert len(engine.events("end")) - n_grown == n_lost > 0


def test_a_retiring_worker_hands_over_its_trees_and_the_last_may_be_replaced(tmp_path):
    engine = SpyEngine(tmp_path)
    job, design = make_job(engine), design_of(16)
    expected = local_twin(job).keep(design, QUIET).reduce([MOMENTS], QUIET)
    with local_client() as client:
        forest = ClusterRunner(client, job).keep(design, QUIET)
        retiring, last = client.nthreads()
        client.retire_workers([retiring])
        assert_identical(forest.reduce([MOMENTS], QUIET), expected)
        assert len(engine.events("end")) == 8

        kill(client, last)
        assert_identical(forest.reduce([MOMENTS], QUIET), expected)
        assert len(engine.events("end")) == 16
