"""gpuvar's array operations have the same errors, types, shapes and layouts on the real CuPy."""

from contextlib import contextmanager

import pytest

from tests.replay import workload
from tests.support import fake_cudf, host_cuda, replay
from tests.support.fake_cupy_engines import setting
from tests.support.fake_cupy_recording import recording

pytestmark = [pytest.mark.rapids, pytest.mark.filterwarnings("ignore::UserWarning")]
QUICK = "cpu-engine-on-the-test-double"
"""Here engine="cuml" grows the CPU engine's trees, on the test double's arrays."""
ENGINE_CALLS = ("predict_interval", "oob_interval", "predict_quantiles", "apply", "save")
"""Those that reach an engine by different routes. The rest add only what every engine shares."""


@contextmanager
def replayed(device):
    with device, fake_cudf.installed(), recording() as records:
        yield records
    assert records
    if differences := replay.differences(records):
        pytest.fail("\n".join(differences), pytrace=False)


def test_every_method_of_every_forest():
    with replayed(setting(QUICK)) as records:
        for model in workload.MODELS:
            workload.call_methods(model, "cuml")
        workload.call_with_other_options("cuml")
    assert {".__matmul__", "cupy.linalg.eigh"} <= {each.call.name for each in records}


def test_other_ways_to_fit():
    with replayed(setting(QUICK)):
        workload.fit_in_one_pass("cuml", "regression", method="ms-smooth")
        workload.fit_in_one_pass("cuml", "tuned and debiased", kind="prediction")
        workload.fit_a_large_table("cuml")
        workload.fit_on_a_cluster("cuml")


def test_functions_and_plots():
    with replayed(setting(QUICK)):
        workload.call_functions("cuml")


def test_scores_of_means():
    with replayed(setting(QUICK)):
        for model in ("regression", "frame", "classes", "bagging"):
            forest, points, y = workload.fitted(model, "cuml")
            forest.score(points, y)


@host_cuda.needs_compiler
def test_the_cuda_engine():
    with replayed(host_cuda.installed()):
        for model in ("honest and weighted", "weighted survival", "outputs"):
            workload.call_methods(model, "cuda", ENGINE_CALLS)
        with host_cuda.small_geometry():
            workload.call_methods("frame", "cuda", ["predict"])
        workload.fit_in_one_pass("cuda", "regression")


def test_the_cuml_engine():
    with replayed(setting("cuml-without-a-gpu")):
        for model in ("honest and weighted", "frame", "classes", "outputs"):
            workload.call_methods(model, "cuml", ENGINE_CALLS)
