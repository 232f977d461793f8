"""What debias=True adds to a device's work does not grow with the table."""

from typing import NamedTuple

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gpuvar.first_stage import debias
from tests.support.fake_cupy import cupy
from tests.support.fake_cupy_engines import cpu_engine_on_the_test_double
from tests.support.patches import force_trends, limit_rows
from tests.support.tables import forest, smooth_table

SMALL, LARGE, COLUMNS = 1000, 9000, 8
pytestmark = pytest.mark.filterwarnings("ignore:.*too few")


class Work(NamedTuple):
    launches: int
    uploads: int
    bytes_up: int
    bytes_down: int


@pytest.fixture(scope="module", autouse=True)
def small_samples_and_residuals():
    with pytest.MonkeyPatch.context() as patch:
        limit_rows(patch, GAM_SEARCH=100)
        patch.setattr(debias, "FEWEST_UNITS_IN_A_LARGE_TABLE", LARGE + 1)
        force_trends(patch, on_residuals=True)
        yield


def small_forest(**parameters):
    return forest(8, max_samples=50, n_jobs=1, **parameters)


def work(n_rows, is_debiased):
    found = {}
    with cpu_engine_on_the_test_double() as gpu:
        X, y = map(cupy.asarray, smooth_table(n_rows, COLUMNS))
        model = small_forest(engine="cuml", debias=is_debiased)
        for name, call in {
            "fit": lambda: model.fit(X, y),
            "first use": lambda: model.predict_interval(X[:2]),
            "predict": lambda: model.predict(X),
            "interval": lambda: model.predict_interval(X),
        }.items():
            gpu.reset_counts()
            call()
            counts = gpu.work.launches.total(), gpu.work.uploads.total()
            found[name] = np.array([*counts, gpu.bytes_to_device, gpu.bytes_to_host])
    return found


@pytest.fixture(scope="module")
def added():
    pairs = [(work(n_rows, True), work(n_rows, False)) for n_rows in (SMALL, LARGE)]
    return {
        name: [Work(*(ours[name] - plain[name]).tolist()) for ours, plain in pairs]
        for name in pairs[0][0]
    }


def test_a_fit_brings_only_its_sample_to_the_host(added):
    small, large = added["fit"]
    assert small.bytes_down == large.bytes_down < 8 * SMALL * COLUMNS / 4
    assert small.launches == large.launches < 80
    assert small.uploads == large.uploads < 25


@pytest.mark.parametrize(("call", "most_launches"), [("predict", 20), ("interval", 60)])
def test_a_prediction_takes_few_launches_and_uploads_no_tables(added, call, most_launches):
    small, large = added[call]
    assert small == large
    assert large.launches < most_launches
    assert large.uploads < 10
    assert large.bytes_up + large.bytes_down < 200


def test_the_cpu_engine_leaves_the_splines_of_a_device_table_to_the_device():
    X, y = smooth_table(150)
    X[::7, 0], y = np.nan, np.c_[y, X[:, 1]]
    expected = small_forest(debias=True).fit(X, y).oob_interval()
    with cpu_engine_on_the_test_double() as gpu:
        model = small_forest(debias=True).fit(cupy.asarray(X), cupy.asarray(y))
        gpu.launches.clear()
        found = model.oob_interval()
        assert_allclose(found.lower.get(), expected.lower, rtol=1e-9)
        assert gpu.launches == ["evaluate_splines"] * 3, "once for each output, and for a segment"
