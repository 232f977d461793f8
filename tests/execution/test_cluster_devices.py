"""Dask tables on the GPU engines, and partitions that are on a GPU already."""

from contextlib import contextmanager
from functools import partial
from unittest import mock

import dask
import numpy as np
import pytest
from numpy.testing import assert_allclose

from gpuvar import MatchedForestRegressor
from gpuvar.arrays import is_device_array
from gpuvar.execution.cluster import runner, workers
from gpuvar.execution.cluster.partitions import Partition
from gpuvar.execution.cluster.tasks import Box, WorkerJob
from tests.support import fake_cudf, host_cuda
from tests.support.cluster import client_in_this_process
from tests.support.fake_cupy_engines import setting
from tests.support.tables import mixed_table

pytestmark = pytest.mark.filterwarnings("ignore:.*too few")
X, y = mixed_table(4000)
SETTINGS = {"max_samples": 60, "max_depth": 2, "min_samples_leaf": 9, "max_features": None}


def forest(engine):
    return MatchedForestRegressor(4, engine=engine, random_state=0, **SETTINGS)


class DeviceFrames:
    """As much of a dask-cudf frame as gpuvar uses: lazy partitions that are cuDF frames."""

    ndim = 2

    def __init__(self, cudf):
        self._cudf = cudf

    def __dask_graph__(self):
        raise AssertionError("The table is being computed whole.")

    def to_delayed(self, optimize_graph=True):
        return [dask.delayed(_on_device)(X[at : at + 2000]) for at in (0, 2000)]


def _on_device(frame):
    return fake_cudf.from_pandas(frame)


@pytest.mark.skipif(not host_cuda.AVAILABLE, reason="needs g++ on Linux")
@pytest.mark.emulated
def test_device_partitions_are_encoded_and_binned_where_they_are(monkeypatch):
    monkeypatch.setattr("gpuvar.engines.cuda.check.self_check", lambda: None)
    monkeypatch.setattr("gpuvar.execution.cluster.partitions.SAMPLED_CELLS", 16)
    monkeypatch.setattr("gpuvar.ensemble.pilot.MOST_ANCHORS", 20)
    monkeypatch.setattr("gpuvar.inference.extent.SAMPLED_ROWS", 20)
    monkeypatch.setattr("gpuvar.inference.leaks.SAMPLED_ROWS", 20)
    expected = forest("cpu").fit(X, y).predict(X[:20])
    with (
        host_cuda.installed() as gpu,
        fake_cudf.installed() as cudf,
        client_in_this_process(n_workers=1) as client,
    ):
        model = forest("auto").fit(DeviceFrames(cudf), y, client=client)
        assert gpu.bytes_to_host < X.size * 8 / 4 + 8 * len(X), "beside the rows' labels"
        (worker,) = client.cluster.workers.values()
        held = list(worker.data.values())
        columns = [each.columns[0].values for each in held if isinstance(each, Partition)]
        codes = [each.job.training.features.codes for each in held if isinstance(each, WorkerJob)]
        assert list(map(is_device_array, columns + codes)) == [True] * 3
        assert model.engine_ == "cuda"
        assert_allclose(model.predict(X[:20]), expected)


@pytest.mark.rapids
def test_the_cuml_engine_takes_a_binned_table():
    numbers = np.column_stack([X["size"], X["rooms"].astype(float)])
    with setting("cuml-without-a-gpu"), client_in_this_process(n_workers=1) as client:
        import dask.array as da

        model = forest("cuml").fit(da.from_array(numbers, 2000), y, client=client)
        assert_allclose(model.predict(numbers), forest("cuml").fit(numbers, y).predict(numbers))


@pytest.fixture
def small_jobs(monkeypatch):
    monkeypatch.setattr("gpuvar.execution.cluster.partitions.SAMPLED_CELLS", 16)
    monkeypatch.setattr("gpuvar.ensemble.pilot.MOST_ANCHORS", 20)


@contextmanager
def dask_cuda_worker(device_memory_limit):
    """A client, and its one worker's results in dask-cuda's own store."""
    from dask_cuda.device_host_file import DeviceHostFile
    from distributed import LocalCluster

    store = DeviceHostFile, {"device_memory_limit": device_memory_limit, "memory_limit": 2**30}
    with (
        host_cuda.installed(),
        fake_cudf.installed() as cudf,
        mock.patch("tests.support.cluster.LocalCluster", partial(LocalCluster, data=store)),
        client_in_this_process(n_workers=1) as client,
    ):
        (worker,) = client.cluster.workers.values()
        yield client, worker.data, DeviceFrames(cudf)


@pytest.mark.rapids
@host_cuda.needs_compiler
def test_dask_cuda_counts_device_results_against_the_device(small_jobs):
    with dask_cuda_worker(2**30) as (client, store, frames):
        models = [forest("cuda").fit(frames, y, client=client)]
        assert set(map(type, store.device.values())) == {Partition, WorkerJob, Box}
        assert not set(map(type, store.host.values())) & {Partition, WorkerJob}
        on_device = set(store.device)
        models.append(forest("cpu").fit(X, y, client=client))
        assert set(store.device) <= on_device
        assert {WorkerJob, Box} <= set(map(type, store.host.values()))


@pytest.mark.rapids
@host_cuda.needs_compiler
def test_results_that_dask_cuda_spills_give_the_same_forest(small_jobs):
    expected = forest("cpu").fit(X, y).predict(X[:20])
    with dask_cuda_worker(100) as (client, store, frames):
        model = forest("cuda").fit(frames, y, client=client)
        spilled = {type(store[key]) for key in store.device_keys - set(store.device)}
        assert {Partition, Box} <= spilled
        assert_allclose(model.predict(X[:20]), expected)


@host_cuda.needs_compiler
@pytest.mark.emulated
def test_what_stays_on_a_workers_gpu_needs_no_room_on_its_host(small_jobs, monkeypatch):
    monkeypatch.setattr(runner, "ALWAYS_FITS", 0)
    monkeypatch.setattr(workers, "available_bytes", lambda: 2 * 8 * len(y))  # For y alone.
    with (
        host_cuda.installed(),
        fake_cudf.installed() as cudf,
        client_in_this_process(n_workers=1) as client,
    ):
        monkeypatch.setattr(runner, "most_bytes", lambda job, design: 1e6)
        asked = mock.Mock(wraps=runner._require_room)
        monkeypatch.setattr(runner, "_require_room", asked)
        forest("cuda").fit(DeviceFrames(cudf), y, client=client)
        assert {call.args[2] for call in asked.call_args_list} == {"The training table"}
        with pytest.raises(MemoryError, match="The training table"):
            forest("cpu").fit(DeviceFrames(cudf), y, client=client)
