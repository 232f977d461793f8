"""Work follows the caller's device, stream and allocator, on pool threads and on Dask workers."""

import pickle
from contextlib import contextmanager

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import make_friedman1

from gpuvar import MatchedForestRegressor, arrays
from gpuvar.engines import device
from gpuvar.engines.residence import KeptBlocks
from gpuvar.engines.select import select_engine
from gpuvar.ensemble.statistics import PointSummaries, Predictions
from gpuvar.execution.cluster.tasks import Box
from gpuvar.execution.local import LocalRunner
from gpuvar.execution.protocol import Job, RunSettings
from gpuvar.execution.threads import Threads
from gpuvar.sampling.design import Design, Units
from gpuvar.trees.training import TrainingSet, TreeRules
from tests.support import fake_rmm, host_cuda
from tests.support.cluster import client_in_this_process
from tests.support.fake_cupy import cupy, installed
from tests.support.fake_cupy_engines import CUML_SETTINGS, setting

pytestmark = pytest.mark.filterwarnings("ignore:.*too few", "ignore:.*were negative")

X, Y = make_friedman1(60, 5, noise=1.0, random_state=0)
ONE_RIGHT_TREE = {"max_features": None, "min_samples_leaf": 10, "max_depth": 1, "random_state": 0}
MIB = 2**20
CUDA = pytest.param("cuda", marks=[host_cuda.needs_compiler, pytest.mark.emulated])


@pytest.fixture(params=[CUDA, CUML_SETTINGS[0]])
def engine(request):
    """An engine's name, and the test double's machine, which has two devices."""
    is_cuda = request.param == "cuda"
    with host_cuda.installed() if is_cuda else setting(request.param) as gpu:
        gpu.device_count = 2
        yield "cuda" if is_cuda else "cuml", gpu


def forest(engine, **parameters):
    return MatchedForestRegressor(8, engine=engine, **ONE_RIGHT_TREE, **parameters)


def assert_right(found):
    expected = forest("cpu").fit(X, Y).predict_interval(X[:5], method="ms")
    assert_allclose(arrays.to_host(found.upper), expected.upper)


@contextmanager
def per_thread_default_streams(gpu):
    gpu.per_thread_default_stream = True
    yield


CONTEXTS = {
    "second device": lambda gpu: cupy.cuda.Device(1),
    "non-blocking stream": lambda gpu: cupy.cuda.Stream(non_blocking=True),
    "per-thread default streams": per_thread_default_streams,
}


@pytest.mark.parametrize("context", CONTEXTS)
def test_the_callers_device_and_stream_are_followed(engine, context):
    name, gpu = engine
    with CONTEXTS[context](gpu):
        features, y = cupy.asarray(X), cupy.asarray(Y)
        assert_right(forest(name).fit(features, y).predict_interval(features[:5], method="ms"))
        assert_right(forest(name).fit_predict_interval(features, y, features[:5], method="ms"))


@pytest.mark.parametrize("context", CONTEXTS)
def test_the_cpu_engine_reads_a_table_from_any_device_and_stream(context):
    with installed() as gpu:
        gpu.device_count = 2
        with CONTEXTS[context](gpu):
            fitted = forest("cpu").fit(cupy.asarray(X), cupy.asarray(Y))
            assert_right(fitted.predict_interval(cupy.asarray(X[:5]), method="ms"))


def test_a_model_predicts_on_another_stream_or_device_than_it_was_fitted_on(engine):
    name, _ = engine
    with cupy.cuda.Stream(non_blocking=True):
        fitted = forest(name).fit(X, Y)
    for context in (cupy.cuda.Stream(non_blocking=True), cupy.cuda.Device(1), cupy.cuda.Device(0)):
        with context:
            assert_right(fitted.predict_interval(cupy.asarray(X[:5]), method="ms"))


def test_a_model_of_a_device_table_answers_on_another_device_or_names_its_own(engine):
    fitted = forest(engine[0]).fit(cupy.asarray(X), cupy.asarray(Y))
    on_host = forest("cpu").fit(X, Y)
    with cupy.cuda.Device(1):
        for name in ("predict_interval", "average"):
            found, expected = (getattr(each, name)(X[:5]) for each in (fitted, on_host))
            assert_allclose(found.upper, expected.upper)
        assert_array_equal(fitted.apply(X[:5]), on_host.apply(X[:5]))
        for call in (
            fitted.oob_interval,
            fitted.permutation_importance,
            lambda: fitted.row_weights(X[:5]),
            lambda: fitted.feature_importances_,
        ):
            with pytest.raises(ValueError, match="fitted on GPU 0"):
                call()


def test_results_that_stay_on_the_device_need_no_room_on_the_host(engine, monkeypatch):
    fitted, points = forest(engine[0]).fit(X, Y), cupy.asarray(X[:5])
    fitted.predict_interval(points)
    monkeypatch.setattr("gpuvar.memory.fits_in_memory", lambda n_bytes: False)
    assert fitted.predict_trees(points).shape == fitted.apply(points).shape[::-1] == (8, 5)
    assert fitted.predict_covariance(points).shape == (5, 5)
    with pytest.raises(MemoryError):
        fitted.predict_trees(X[:5])


def test_the_arithmetic_after_the_trees_reuses_what_it_takes_from_rmm(engine):
    name, gpu = engine
    with fake_rmm.installed():
        fitted = forest(name).fit(X, Y)
        gpu.reset_counts()
        before = gpu.driver_allocations
        fitted.average(cupy.asarray(X[:20]))
        assert gpu.driver_allocations - before < gpu.work.launches.total() / 5


def test_spilled_trees_and_query_points_are_still_known_to_be_on_the_device():
    with installed():
        assert type(pickle.loads(pickle.dumps(KeptBlocks()))) is KeptBlocks
        assert Box([[PointSummaries(Predictions(cupy.asarray(X)))]]).on_device


def test_growing_from_a_table_on_another_device_is_refused(engine):
    with cupy.cuda.Device(1):
        fitted = forest(engine[0], store_trees=False).fit(X, Y)
    with pytest.raises(ValueError, match=r"fitted on GPU 1.*cupy.cuda.Device\(1\)"):
        fitted.predict_interval(X[:5])


def test_dask_workers_with_per_thread_default_streams(engine):
    name, gpu = engine
    gpu.per_thread_default_stream = True
    with client_in_this_process(n_workers=1, n_threads=2) as client:
        fitted = forest(name).fit(X, Y, client=client)
        assert_right(fitted.predict_interval(X[:5], method="ms"))


def test_threads_allocate_as_their_caller_does():
    with installed() as gpu:
        pool = cupy.cuda.MemoryPool()
        with cupy.cuda.using_allocator(pool.malloc), Threads(2, cupy) as threads:
            held = list(threads.map(cupy.zeros, [10, 20]))
        assert pool.used_bytes() == sum(each.nbytes for each in held)
        assert gpu.default_pool.total_bytes() == 0


def test_free_memory_counts_a_pools_idle_blocks_and_its_limit():
    with installed() as gpu:
        gpu.free_bytes = 8 * MIB
        cupy.zeros(4 * MIB, np.uint8)
        assert (gpu.free_bytes, device.free_bytes()) == (4 * MIB, 8 * MIB)
        gpu.default_pool.set_limit(5 * MIB)
        assert device.free_bytes() == 5 * MIB


@pytest.mark.parametrize("used", [0, 3, 12])
def test_free_memory_counts_the_room_in_an_rmm_pool(used, capsys):
    with installed() as gpu:
        gpu.free_bytes = 17 * MIB
        pool = fake_rmm.PoolMemoryResource(fake_rmm.CudaMemoryResource(), 16 * MIB)
        with fake_rmm.installed(fake_rmm.StatisticsResourceAdaptor(pool)):
            theirs = cupy.zeros(used * MIB, np.uint8)
            room = pool.pool_size() - theirs.nbytes
            assert 0.7 * room < device.free_bytes() <= room
            with Threads(1, cupy):
                before, ours = device.free_bytes(), cupy.zeros(MIB, np.uint8)
                assert device.free_bytes() == before - ours.nbytes
        assert (pool.pool_size(), capsys.readouterr().err) == (16 * MIB, "")


def test_work_that_fits_in_an_rmm_pool_is_done(engine):
    name, gpu = engine
    gpu.free_bytes = MIB + 1000
    with fake_rmm.installed(fake_rmm.PoolMemoryResource(fake_rmm.CudaMemoryResource(), MIB)):
        assert_right(forest(name).fit(X, Y).predict_interval(X[:5], method="ms"))


def test_memory_pooled_over_rmm_goes_back_when_it_runs_short_and_afterwards():
    with installed() as gpu, fake_rmm.installed():
        gpu.free_bytes = 3 * MIB
        with Threads(1, cupy):
            cupy.zeros(MIB, np.uint8)
            assert gpu.free_bytes == 2 * MIB
            cupy.zeros(3 * MIB, np.uint8)
        assert gpu.free_bytes == 3 * MIB


@pytest.mark.parametrize("array", [X, X.T, X[::2, 1:], X.astype(">f4"), X > 0.5, X.reshape(1, -1)])
def test_a_large_upload_goes_around_pinned_memory(array, monkeypatch):
    monkeypatch.setattr(arrays, "MOST_STAGED_BYTES", 100)
    with installed() as gpu:
        assert_array_equal(arrays.move(array, cupy).get(), array)
        assert_array_equal(arrays.to_device(array, cupy, np.float64, "C").get(), array)
        assert gpu.largest_pinned_bytes == 0


def test_clusters_and_rows_of_no_weight_go_up_once_for_all_blocks_and_columns(engine, monkeypatch):
    name, gpu = engine
    monkeypatch.setattr(f"gpuvar.engines.{name}.engine.MOST_TREES_PER_BLOCK", 2)
    rng, n_rows = np.random.default_rng(0), 20_000
    features, response = (cupy.asarray(rng.random((n_rows, width))) for width in (6, 1))
    weights = 1.0 * (np.arange(n_rows) > 0)
    units = Units.of(n_rows, weights, np.arange(n_rows) // 2)
    training = TrainingSet(features, response, np.zeros(6, np.int32), weights, units)
    design = Design(units.count, 5, group_size=2, n_groups=4, seed=0)
    job = Job(select_engine(name, design, 1, True), training, TreeRules(6, 2, 1, 1, 256))
    gpu.reset_counts()
    LocalRunner(job).keep(design, RunSettings(1, False))
    once = weights.nbytes + units.rows.nbytes + units.starts.nbytes
    assert once <= gpu.bytes_to_device < once + units.rows.nbytes
