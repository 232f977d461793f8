"""Leaves are filled with the same bits on a device as on the host."""

import importlib
from contextlib import nullcontext

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gpuvar import MatchedCausalForest, MatchedForestRegressor
from gpuvar.arrays import to_host
from gpuvar.data.series import Coded
from gpuvar.trees.leaves import Leaves
from tests.support import fake_cupy
from tests.support.fake_cupy_engines import cpu_engine_on_the_test_double

RESPONSES = {
    "plain": lambda y: y,
    "timestamps": lambda y: 1.7e9 + y,
    "negative": lambda y: -1.7e9 + y,
    "tiny": lambda y: 1e-40 * y,
    "huge": lambda y: 1e300 * y,
    "signed zeros": lambda y: 0.0 * y,
}


@pytest.fixture(params=["test double", pytest.param("gpu", marks=pytest.mark.gpu)])
def cupy(request):
    with fake_cupy.installed() if request.param == "test double" else nullcontext():
        yield importlib.import_module("cupy")


@pytest.mark.parametrize("response", RESPONSES)
def test_means_and_masses_have_the_hosts_bits(cupy, response):
    rng = np.random.default_rng(0)
    labels, values = 3 * rng.integers(0, 80, 300), RESPONSES[response](rng.normal(size=(300, 2)))
    weights = 10 ** rng.uniform(-200, 0, 300)

    def fill(xp):
        leaves, y, w = Leaves.of(xp.asarray(labels)), xp.asarray(values), xp.asarray(weights)
        return [*leaves, leaves.mean(y), leaves.mean(y, w), *leaves.masses(w)]

    for found, expected in zip(fill(cupy), fill(np), strict=True):
        assert found.dtype == expected.dtype
        assert_array_equal(to_host(found).view(np.uint64), expected.view(np.uint64))


def test_labels_and_levels_may_run_into_millions(cupy):
    labels = cupy.asarray(np.array([2_200_000, 5, 2_200_000], np.int32))
    assert [each.tolist() for each in Leaves.of(labels)] == [[1, 0, 1], [1, 2]]
    counts = Coded(labels, [""] * 2_200_002).counts()
    assert (len(counts), counts.sum(), counts[5], counts[2_200_000]) == (2_200_002, 3, 1, 2)


@pytest.mark.filterwarnings("ignore:.*too few", "ignore:Poor overlap")
@pytest.mark.parametrize("response", ["timestamps", "tiny"])
@pytest.mark.parametrize("kind", ["honest", "weighted", "causal"])
def test_forests_keep_the_digits_that_float32_lacks(kind, response, monkeypatch):
    monkeypatch.setattr("gpuvar.ensemble.pilot.CHEAP_ROWS", 0)
    rng = np.random.default_rng(0)
    X, treated = rng.random((200, 2)), rng.integers(0, 2, 200)
    y = RESPONSES[response](X[:, 0] + treated + rng.normal(size=200))
    third = {"honest": None, "weighted": 0.5 + rng.random(200), "causal": treated}[kind]

    def run(engine):
        model = MatchedCausalForest if kind == "causal" else MatchedForestRegressor
        forest = model(16, honest=kind != "weighted", engine=engine, random_state=0)
        return forest.fit(X, y, third).predict_interval(X[:20])

    with cpu_engine_on_the_test_double():
        found, expected = run("cuml"), run("cpu")
    assert (np.abs(found.estimate - expected.estimate) < 1e-3 * expected.std).all()
    assert_allclose(found.std, expected.std, rtol=1e-3)
