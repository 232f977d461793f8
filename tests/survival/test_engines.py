"""Every engine, and a Dask cluster, against the CPU engine in this process."""

import importlib

import dask.dataframe as dd
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gpuvar import MatchedSurvivalForest
from gpuvar.arrays import is_device_array, to_host
from tests.support import host_cuda
from tests.support.cluster import local_client
from tests.support.fake_cupy_engines import CUML_SETTINGS, setting

pytestmark = pytest.mark.filterwarnings("ignore:.*too few")
ONE_RIGHT_TREE = {"max_features": None, "min_samples_leaf": 15, "max_depth": 2, "random_state": 0}


def results(forest, X, other):
    bands = (
        forest.predict_survival(X, [1, 4, 9], simultaneous=True),
        forest.contrast(X, other, [1, 4]),
        forest.restricted_mean(X, 5),
        forest.average_survival(X, [0, 1, 0, 1, 1], [1, 4], simultaneous=True),
        forest.permutation_importance(n_repeats=1),
    )
    fields = ("estimate", "std", "lower", "upper")
    return [forest.predict(X), *(getattr(band, name) for band in bands for name in fields)]


@pytest.fixture(autouse=True)
def small_pilot(monkeypatch):
    monkeypatch.setattr("gpuvar.ensemble.pilot.CHEAP_ROWS", 0)


@pytest.mark.parametrize("name", ["cpu-engine-on-the-test-double", *CUML_SETTINGS])
def test_cupy_in_gives_the_same_numbers_as_cupy_out(patients, name):
    # cuML splits on a random mix of the two scores. Three values end in the same leaves anyway.
    thirds = patients[0]["age"].to_numpy().argsort().argsort() // 100
    arrays = 1.0 * thirds[:, None], patients[1].to_numpy(float)

    def run(engine, xp):
        X, y, weights = map(xp.asarray, (*arrays, 1 + np.arange(300) % 3))
        forest = MatchedSurvivalForest(8, engine=engine, **ONE_RIGHT_TREE).fit(X, y, weights)
        return results(forest, X[:5], X[5:6])

    with setting(name):
        on_device = run("cuml", importlib.import_module("cupy"))
        for found, expected in zip(on_device, run("cpu", np), strict=True):
            assert is_device_array(found)
            assert_allclose(to_host(found), expected, atol=1e-7)


def test_no_curve_or_band_rises_on_a_device(patients):
    with setting("cpu-engine-on-the-test-double"):
        X, y = (
            importlib.import_module("cupy").asarray(a.to_numpy(float))
            for a in (patients[0][["age"]], patients[1])
        )
        curves = (
            MatchedSurvivalForest(8, engine="cuml", random_state=0).fit(X, y).predict_survival(X)
        )
        for each in (curves.estimate, curves.lower, curves.upper):
            assert np.diff(to_host(each)).max() <= 0


@pytest.mark.skipif(not host_cuda.AVAILABLE, reason="needs g++ on Linux")
def test_the_cuda_engine_gives_the_cpu_engines_results(patients):
    X, y = (each[:100] for each in patients)

    def run(engine):
        forest = MatchedSurvivalForest(8, engine=engine, honest=True, random_state=0)
        return results(forest.fit(X, y, clusters=np.arange(100) // 2), X[:5], X[5:6])

    with host_cuda.installed():
        for found, expected in zip(run("cuda"), run("cpu"), strict=True):
            assert_allclose(found, expected, atol=1e-7)


def test_a_dask_table_on_a_cluster_gives_the_local_results(patients):
    X, y = patients
    table = dd.from_pandas(X.join(y.set_axis(X.index)).assign(w=1 + np.arange(300) % 3), 3)
    local = MatchedSurvivalForest(40, random_state=0).fit(X, y, 1 + np.arange(300) % 3)
    expected = results(local, X[:5], X[5:6])
    with local_client() as client:
        remote = MatchedSurvivalForest(40, random_state=0)
        remote.fit(table[["age", "ward"]], table[["died", "years"]], table["w"], client=client)
        found = results(remote, dd.from_pandas(X[:5], 2), X[5:6])
        with pytest.raises(ValueError, match="one frame of two columns"):
            remote.fit(table[["age"]], (table["died"], table["years"]), client=client)
    for ours, theirs in zip(found, expected, strict=True):
        assert_array_equal(ours, theirs)
