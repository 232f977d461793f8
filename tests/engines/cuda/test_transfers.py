"""Where the CUDA engine's trees are, and what crosses to and from the host."""

import gc
import pickle
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.datasets import make_friedman1

import gpuvar
from gpuvar import memory
from gpuvar.arrays import is_device_array
from gpuvar.engines import residence
from gpuvar.engines.cuda import engine
from gpuvar.engines.cuda.engine import CudaEngine
from gpuvar.ensemble.statistics import MatchedMoments, Predictions
from gpuvar.estimands import Mean, WeightedMean
from gpuvar.execution.cluster import ClusterRunner
from gpuvar.execution.local import LocalRunner
from gpuvar.execution.protocol import Job, Request, RunSettings
from tests.support.cluster import client_in_this_process
from tests.support.host_cuda_cases import make_case

pytestmark = pytest.mark.filterwarnings("ignore:.*too few", "ignore:.*were negative")

X, Y = make_friedman1(120, 5, noise=1.0, random_state=0)
QUIET = RunSettings(1, False)


@pytest.fixture(autouse=True)
def small_blocks(request, monkeypatch):
    monkeypatch.setattr("gpuvar.ensemble.pilot.CHEAP_ROWS", 0)  # Fewer pilot trees, for speed.
    if "host" in request.fixturenames:
        monkeypatch.setattr(engine, "MOST_TREES_PER_BLOCK", 4)


def forest(engine="cuda", **parameters):
    return gpuvar.MatchedForestRegressor(8, engine=engine, random_state=0, **parameters)


def crossing(host, call, *arguments, **options):
    """The bytes to the host, and to the device."""
    host.reset_counts()
    call(*arguments, **options)
    return host.bytes_to_host, host.bytes_to_device


def places(fitted):
    return ["device" if is_device_array(each.value) else "host" for each in fitted.blocks]


@pytest.mark.parametrize("problem", [{}, {"honest": True}, {"weighted": True}])
def test_growing_sends_no_tree_to_the_host_and_scoring_none_back(host, problem):
    case = make_case(n=240, n_groups=2, **problem)
    estimand = WeightedMean() if "weighted" in problem else Mean()
    runner = LocalRunner(Job(CudaEngine(), case.training, case.rules, estimand))
    statistics = [MatchedMoments(Predictions(case.points[:3]))]
    runner.stream([Request(case.design, statistics)], QUIET)  # Uploads the table.

    host.reset_counts()
    kept = runner.keep(case.design, QUIET)
    assert max(host.bytes_to_host, host.bytes_to_device) < 250
    assert kept.blocks[0].nbytes > 2500
    for call, work in (
        (kept.reduce, statistics),
        (runner.stream, [Request(case.design, statistics)]),
    ):
        to_host, to_device = crossing(host, call, work, QUIET)
        assert to_host < 50
        assert to_device < 400


def test_what_crosses_for_the_estimator_does_not_grow_with_its_trees(host):
    def costs(max_depth):
        model = forest(max_depth=max_depth, min_samples_split=2)
        one_pass = crossing(host, model.fit_predict_interval, X, Y, X[:40], method="ms")
        fit = crossing(host, model.fit, X, Y)
        return one_pass, fit, crossing(host, model.predict_interval, X[:1])

    shallow = costs(4)
    assert costs(None) == shallow
    assert shallow[-1][0] <= 5 * 8  # The limits of one point.


def test_scoring_uploads_nothing_for_each_block(host):
    def uploaded(n_groups):
        case = make_case(n=60, n_groups=n_groups)
        kept = LocalRunner(Job(CudaEngine(), case.training, case.rules)).keep(case.design, QUIET)
        return crossing(host, kept.reduce, [MatchedMoments(Predictions(case.points))], QUIET)[1]

    assert uploaded(6) == uploaded(2)


def test_the_host_needs_room_only_for_the_trees_that_the_device_cannot_keep(host, monkeypatch):
    case = make_case(n=60, n_groups=6)
    runner = LocalRunner(Job(CudaEngine(), case.training, case.rules))
    size = sum(block.nbytes for block in runner.keep(case.design, QUIET).blocks)
    monkeypatch.setattr(memory, "ALWAYS_FITS", 0)
    monkeypatch.setattr(memory, "available_bytes", lambda: size // 2)
    assert places(runner.keep(case.design, QUIET)) == ["device"] * 3
    gc.collect()
    monkeypatch.setattr(residence, "RESIDENT_SHARE", 0.8 * size / host.free_bytes)
    assert places(runner.keep(case.design, QUIET)) == ["device", "device", "host"]
    monkeypatch.setattr(residence, "RESIDENT_SHARE", 0.2 * size / host.free_bytes)
    with pytest.raises(MemoryError, match="that the GPU can keep"):
        runner.keep(case.design, QUIET)


def test_trees_that_do_not_fit_go_to_the_host_and_their_room_comes_back(host, monkeypatch):
    case = make_case(n=60, n_groups=6)
    runner = LocalRunner(Job(CudaEngine(), case.training, case.rules))
    statistics = [MatchedMoments(Predictions(case.points))]
    roomy = runner.keep(case.design, QUIET)
    assert places(roomy) == ["device"] * 3
    expected, size = roomy.reduce(statistics, QUIET)[0].mean.get(), roomy.blocks[0].nbytes
    monkeypatch.setattr(residence, "RESIDENT_SHARE", 2.5 * size / host.free_bytes)
    assert places(runner.keep(case.design, QUIET)) == ["host"] * 3
    del roomy
    gc.collect()
    tight = runner.keep(case.design, QUIET)
    assert places(tight) == ["device", "device", "host"]
    assert_array_equal(tight.reduce(statistics, QUIET)[0].mean.get(), expected)


def test_kept_trees_give_way_to_work_that_needs_their_room(host):
    case = make_case(n=60, n_groups=6)
    runner = LocalRunner(Job(CudaEngine(), case.training, case.rules))
    statistics = [MatchedMoments(Predictions(case.points[:3]))]
    kept = runner.keep(case.design, QUIET)
    expected = kept.reduce(statistics, QUIET)[0].mean.get()
    host.free_bytes = 2000  # Less than one tree takes to grow.
    found = runner.stream([Request(case.design, statistics)], QUIET)[0][0]
    assert places(kept) == ["host", "host", "device"]
    assert_array_equal(found.mean.get(), expected)
    assert_array_equal(kept.reduce(statistics, QUIET)[0].mean.get(), expected)


def test_stored_models_hold_host_trees_which_are_uploaded_once_and_only_for_many_points(
    host, tmp_path
):
    fitted = forest(min_samples_split=2).fit(X, Y)
    expected = fitted.predict_trees(X)
    size = sum(each.nbytes for each in fitted._model.forest.blocks)
    fitted.save(tmp_path / "model.gpuvar")
    pickled = pickle.dumps(fitted)
    assert places(fitted._model.forest) == ["device"] * 2
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "cupy", None)
        assert_array_equal(pickle.loads(pickled).predict_trees(X), expected)

    loaded = gpuvar.load(tmp_path / "model.gpuvar")
    uploads = [
        crossing(host, loaded.predict, points)[1] - points.nbytes for points in (X[:3], X, X)
    ]
    assert max(uploads[0], uploads[2]) < size / 20 < size <= uploads[1]
    assert_array_equal(gpuvar.load(tmp_path / "model.gpuvar").predict_trees(X[:3]), expected[:, :3])


def test_trees_stay_on_a_workers_device_and_leave_it_as_host_arrays(host):
    case = make_case(n=60, n_groups=4)
    job = Job(CudaEngine(), case.training, case.rules)
    with client_in_this_process(n_workers=2) as client:
        host.reset_counts()
        kept = ClusterRunner(client, job).keep(case.design, QUIET)
        sent = host.bytes_to_host
        blocks = kept.gather().blocks
    assert host.bytes_to_host - sent == sum(each.nbytes for each in blocks)
    local = LocalRunner(job).keep(case.design, QUIET).blocks
    for ours, theirs in zip(blocks, pickle.loads(pickle.dumps(local)), strict=True):
        for one, other in zip(ours, theirs, strict=True):
            assert type(one) is type(other) is np.ndarray
            assert_array_equal(one, other)
