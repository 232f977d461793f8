"""`apply` and `row_weights`, against scikit-learn's trees and against the predictions."""

import importlib
import pickle
import tracemalloc
from pathlib import Path
from unittest import mock

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.tree import DecisionTreeRegressor

import gpuvar
from gpuvar.arrays import is_device_array, to_host
from gpuvar.ensemble.model import Points
from tests.support import host_cuda
from tests.support.cluster import local_client
from tests.support.fake_cupy_engines import CUML_SETTINGS, setting
from tests.support.tables import forest, grid_table, mixed_table, smooth_table, subsamples

X, y = mixed_table(300)
NEW = mixed_table(9, seed=1)[0]
WEIGHTS, HOMES = np.arange(300) % 4 * 1.5, np.arange(300) % 70
SAMPLING = [{}, {"sample_weight": WEIGHTS}, {"sample_weight": WEIGHTS, "clusters": HOMES}]
OPTIONS = [
    {},
    {"honest": True, "max_bins": 16},
    {"honest": True, "store_trees": False},
    {"max_samples": 0.8, "store_trees": False},
]


def test_points_share_a_leaf_where_they_do_in_scikit_learn():
    X, y = grid_table(200, 1)
    model = forest(6, max_depth=3).fit(X, y)
    found = model.apply(X)
    assert (found.shape, found.dtype) == ((200, 6), np.int64)
    for rows, ours in zip(subsamples(model), found.T, strict=True):
        theirs = DecisionTreeRegressor(max_depth=3, min_samples_split=6).fit(X[rows], y[rows])
        leaves = theirs.apply(X)
        assert_array_equal(ours[:, None] == ours, leaves[:, None] == leaves)


@pytest.mark.parametrize("honest", [False, True])
def test_a_leaf_has_one_number_whatever_is_asked_or_stored(honest):
    expected = forest(8, honest=honest).fit(X, y).apply(X)
    regrown = forest(8, honest=honest, store_trees=False).fit(X, y)
    assert_array_equal(regrown.apply(X[7:8]), expected[7:8])
    assert_array_equal(regrown.apply(X), expected)


@pytest.mark.parametrize("honest", [False, True])
def test_weights_are_the_mean_share_of_a_leaf(honest):
    model, expected = forest(10, honest=honest).fit(X, y), np.zeros((9, 300))
    for rows, old, new in zip(subsamples(model), model.apply(X).T, model.apply(NEW).T, strict=True):
        rows = rows[len(rows) // 2 * honest :]
        shared = new[:, None] == old[rows]
        expected[:, rows] += shared / shared.sum(axis=1, keepdims=True) / 10
    assert_allclose(model.row_weights(NEW).toarray(), expected)


@pytest.mark.parametrize("sampling", SAMPLING)
@pytest.mark.parametrize("options", OPTIONS)
def test_weights_give_a_regressors_predictions(options, sampling):
    both = np.c_[y, y**2]
    model = forest(12, **options).fit(X, both, **sampling)
    weights = model.row_weights(NEW)
    assert_allclose(weights @ both, model.predict(NEW))
    assert weights.data.min() > 0
    assert not sampling or not weights[:, np.flatnonzero(WEIGHTS == 0)].nnz


@pytest.mark.parametrize("class_weight", [None, "balanced", "balanced_subsample", {0: 5}])
@pytest.mark.parametrize("honest", [False, True])
def test_weights_give_a_classifiers_probabilities(class_weight, honest):
    labels = np.digitize(y, [1, 6])
    model = gpuvar.MatchedForestClassifier(12, honest=honest, class_weight=class_weight)
    model.set_params(random_state=0).fit(X, labels, WEIGHTS)
    assert_allclose(
        model.row_weights(NEW) @ np.eye(3)[labels], model.predict_proba(NEW), atol=1e-12
    )


@pytest.mark.filterwarnings("ignore:.*too few")
@pytest.mark.parametrize("sampling", SAMPLING)
def test_weights_give_the_survival_curve_by_kaplan_meier(sampling):
    time, event = np.ceil(np.abs(y)), np.arange(300) % 3 > 0
    model = gpuvar.MatchedSurvivalForest(12, honest=True, random_state=0)
    weights, times = model.fit(X, (event, time), **sampling).row_weights(NEW), np.arange(1, 4)
    died, at_risk = event[:, None] & (time[:, None] == times), time[:, None] >= times
    expected = np.cumprod(1 - (weights @ died) / np.maximum(weights @ at_risk, 1e-300), axis=1)
    assert_allclose(model.predict_survival(NEW, times).estimate, expected, atol=1e-12)


def test_a_causal_forests_weights_give_its_correction_to_the_splines():
    treated = np.arange(300) % 3 == 0
    model = gpuvar.MatchedCausalForest(12, random_state=0).fit(X, y, treated, propensity=0.3)
    trees = model._model.ensemble
    expected = trees.means([Points(model._encode(NEW))], model._settings())[0].mean
    assert_allclose(model.row_weights(NEW) @ trees.training.response, expected)


def test_a_stored_model_remembers_that_it_is_honest(tmp_path):
    model = forest(8, honest=True).fit(X, y).set_params(honest=False)
    model.save(tmp_path / "model")
    loaded = gpuvar.load(tmp_path / "model")
    for each in (model, loaded, pickle.loads(pickle.dumps(loaded))):
        assert_allclose(each.row_weights(NEW) @ y, model.predict(NEW))


@pytest.mark.filterwarnings("ignore:This weighted model")
@pytest.mark.parametrize("name", ["version_1/regressor", "version_2/honest"])
def test_a_released_model_has_weights_too(name):
    model = gpuvar.load(Path(__file__).parents[1] / "storage" / f"{name}.gpuvar")
    training = model._model.training
    points = pd.DataFrame(
        {
            name: model.schema_.decode_values(at, np.nan_to_num(training.features[:20, at]))
            for at, name in enumerate(model.feature_names_in_)
        }
    )
    assert_allclose(
        model.row_weights(points) @ training.response, model.predict(points).reshape(20, -1)
    )


def test_debias_has_leaves_but_no_weights():
    model = forest(8, debias=True).fit(*smooth_table(100))
    assert model.apply(np.zeros((2, 4))).shape == (2, 8)
    with pytest.raises(ValueError, match="row_weights does not work with debias=True"):
        model.row_weights(np.zeros((2, 4)))


def test_memory_goes_with_the_weights_that_are_not_zero():
    X, y = smooth_table(20_000, 2)
    model = forest(4, n_jobs=1).fit(X, y)
    model.row_weights(X[:1])
    tracemalloc.start()
    try:
        weights = model.row_weights(X)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 100 * weights.nnz < 8 * 20_000**2 / 50


def test_weights_that_cannot_fit_are_refused():
    X, y = smooth_table(4000, 2)
    model = forest(4, max_depth=1).fit(X, y)
    with (
        mock.patch("gpuvar.memory.available_bytes", return_value=10**6),
        pytest.raises(MemoryError, match=r"row weights.*fewer points"),
    ):
        model.row_weights(X)


def check_on_a_device(engine, on_device, store_trees):
    xp = importlib.import_module("cupy") if on_device else np
    X, y = smooth_table(80)
    X[::7, 1] = np.nan
    model = forest(4, engine=engine, honest=True, store_trees=store_trees)
    model.fit(xp.asarray(X), xp.asarray(y), WEIGHTS[:80], HOMES[:80] % 40)
    points = xp.asarray(X[:3])
    assert_allclose(model.row_weights(points) @ y, to_host(model.predict(points)))
    leaves = model.apply(points)
    assert is_device_array(leaves) == on_device
    assert_array_equal(to_host(leaves), to_host(model.apply(xp.asarray(X)))[:3])


@pytest.mark.skipif(not host_cuda.AVAILABLE, reason="needs g++ on Linux")
@pytest.mark.parametrize(("on_device", "store_trees"), [(True, False), (True, True), (False, True)])
@pytest.mark.emulated
def test_the_cuda_engine(on_device, store_trees):
    with host_cuda.installed():
        check_on_a_device("cuda", on_device, store_trees)


@pytest.mark.parametrize("name", CUML_SETTINGS)
@pytest.mark.parametrize("on_device", [False, True])
def test_the_cuml_engine(name, on_device):
    with setting(name):
        check_on_a_device("cuml", on_device, store_trees=True)


def test_a_cluster_gives_the_local_results_without_fetching_its_table():
    table = dd.from_pandas(X.assign(y=y, w=WEIGHTS), 3)
    with local_client() as client:
        for options in OPTIONS[1:3]:
            local = forest(12, **options).fit(X, y, WEIGHTS, HOMES)
            remote = forest(12, **options).fit(table[list(X)], table.y, table.w, HOMES, client)
            with mock.patch.object(type(remote._model.training.features), "take") as take:
                weights = remote.row_weights(dd.from_pandas(NEW, 2))
                assert_array_equal(remote.apply(NEW), local.apply(NEW))
            assert not take.called
            assert_array_equal(weights.toarray(), local.row_weights(NEW).toarray())
