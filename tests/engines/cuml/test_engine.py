"""The cuML engine through the public estimators: with no GPU, and again on hardware."""

import gc
import itertools
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import make_friedman1
from sklearn.tree import DecisionTreeRegressor

from gpuvar import MatchedForestClassifier, MatchedForestRegressor
from gpuvar.engines import device, residence
from gpuvar.engines.cpu.engine import CpuEngine
from gpuvar.engines.cuml import engine, score, splits
from gpuvar.execution.local import LocalRunner
from gpuvar.execution.protocol import Job, RunSettings
from gpuvar.sampling.design import Design, Units
from gpuvar.trees.training import UNLIMITED_DEPTH, TrainingSet, TreeRules
from tests.support import fake_rmm
from tests.support.fake_cupy_engines import CUML_SETTINGS, setting

pytestmark = pytest.mark.filterwarnings("ignore:.*too few")


@pytest.fixture(params=CUML_SETTINGS, autouse=True)
def gpu(request, monkeypatch):
    monkeypatch.setattr("gpuvar.ensemble.pilot.CHEAP_ROWS", 0)  # Fewer pilot trees, for speed.
    with setting(request.param) as gpu:
        yield gpu


@pytest.fixture
def double(gpu):
    if gpu is None:
        pytest.skip("counts what only the test double records")
    return gpu


def regressor(n_estimators=8, engine="cuml", **parameters):
    return MatchedForestRegressor(n_estimators, engine=engine, random_state=0, **parameters)


def table(n, seed, n_levels=6):
    rng = np.random.default_rng(seed)
    level = rng.integers(n_levels, size=n)
    X = pd.DataFrame(
        {
            "plain": rng.normal(size=n),
            "gappy": np.where(rng.random(n) < 0.25, np.nan, rng.normal(size=n)),
            "level": pd.Series(level.astype(str)).mask(rng.random(n) < 0.1),
            "time": 1.7e9 + rng.permutation(n),
        }
    )
    signal = X.plain + X.gappy.fillna(-1.0) + np.sin(7 * level) + (X.time - 1.7e9) / n
    return X, signal.to_numpy() + rng.normal(scale=0.3, size=n)


LARGE_NODES = {"max_features": None, "min_samples_leaf": 12, "max_depth": 3}
"""No feature is drawn and no two splits tie, so there is one right tree."""


@pytest.mark.parametrize("case", ["plain", "weights", "clusters", "many levels"])
def test_grows_the_trees_of_the_cpu_engine_where_there_is_no_choice(case):
    X, y = table(600, 0, 70 if case == "many levels" else 6)
    rng = np.random.default_rng(1)
    options = {
        "weights": {"sample_weight": rng.integers(4, size=600) * rng.random(600)},
        "clusters": {"clusters": rng.integers(90, size=600)},
    }.get(case, {})
    points = table(200, 2)[0]
    points.loc[::7, ["plain", "time"]] = np.nan
    ours, theirs = (
        regressor(engine=name, **LARGE_NODES).fit(X, y, **options) for name in ("cuml", "cpu")
    )
    assert ours.engine_ == "cuml"
    assert_allclose(ours.predict_trees(points), theirs.predict_trees(points), atol=1e-10)


@pytest.mark.parametrize("n_classes", [2, 4])
def test_classifies_as_the_cpu_engine_does(n_classes):
    X, y = table(440, 0)
    labels = pd.qcut(y, n_classes, labels=False)
    weights = np.random.default_rng(0).random(440) + 0.5  # Equal counts would tie.
    ours, theirs = (
        MatchedForestClassifier(8, engine=name, random_state=0, **LARGE_NODES | {"max_depth": 2})
        .fit(X, labels, weights)
        .predict_trees(X)
        for name in ("cuml", "cpu")
    )
    assert_allclose(ours, theirs, atol=1e-10)


def test_bootstrap_trees_are_those_of_the_cpu_engine():
    X, y = table(400, 0)
    options = {"max_samples": 0.8, "large_subsample": "bootstrap", **LARGE_NODES}
    ours, theirs = (
        regressor(engine=name, **options).fit(X, y).predict_variance(X[:30], "ms")
        for name in ("cuml", "cpu")
    )
    assert_allclose(ours, theirs, atol=1e-10)


def test_default_forests_agree_with_the_cpu_engine_within_monte_carlo_error():
    X, y = make_friedman1(400, noise=1.0, random_state=0)
    ours, theirs = (
        regressor(100, name).fit(X[:300], y[:300]).predict_trees(X[300:])
        for name in ("cuml", "cpu")
    )
    errors = (ours - theirs).mean(axis=0) / ((ours - theirs).std(axis=0) / np.sqrt(100))
    assert np.sqrt(np.mean(errors**2)) < 1.5
    assert ours.var(axis=0).mean() == pytest.approx(theirs.var(axis=0).mean(), rel=0.1)


@pytest.mark.parametrize("n_outputs", [1, 3])
def test_a_tree_learns_only_from_its_own_rows(n_outputs):
    X, y = table(200, 0)
    y = np.column_stack([y, y**2, -y])[:, :n_outputs].squeeze()
    forest = regressor().fit(X, y)
    own = forest.group_indices(1)[0]
    altered = np.random.default_rng(0).normal(50, 100, y.shape)
    altered[own] = y[own]
    before, after = forest.predict_trees(X), regressor().fit(X, altered).predict_trees(X)
    assert_array_equal(before[2], after[2])
    assert not np.allclose(before[3], after[3])


def test_full_trees_give_back_their_own_rows():
    """Unix times one second apart are all the same in float32."""
    X = 1.7e9 + np.arange(120.0)[:, None]
    y = np.random.default_rng(0).normal(size=(120, 2))
    forest = regressor(4, min_samples_split=2).fit(X, y)
    trees = forest.predict_trees(X + 0.4)
    for tree, rows in zip(trees, np.vstack([forest.group_indices(b) for b in (0, 1)]), strict=True):
        assert_allclose(tree[rows], y[rows], atol=1e-12)


def test_several_outputs_are_all_learned():
    X = np.random.default_rng(0).uniform(size=(700, 4))
    y = np.column_stack([X[:, 0], X[:, 1], 1 - X[:, 0]])
    ours, theirs = (
        ((regressor(40, name).fit(X[:500], y[:500]).predict(X[500:]) - y[500:]) ** 2).mean(axis=0)
        for name in ("cuml", "cpu")
    )
    assert np.all(theirs < 0.1 * y.var(axis=0))
    assert np.all(ours < 0.2 * y.var(axis=0))


@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0), (1e6, 0), (1, 1e9)])
def test_is_equivariant(scale, shift):
    X, y = table(200, 0)
    plain, moved = (regressor().fit(X, each).predict_interval(X) for each in (y, y * scale + shift))
    assert_allclose((moved.estimate - shift) / scale, plain.estimate, atol=1e-5)
    assert_allclose(moved.std / scale, plain.std, atol=1e-5)


@pytest.mark.parametrize("side", [-1, 1])
def test_missing_values_can_be_set_apart(side):
    X = np.where(np.arange(90) % 3 == 0, np.nan, np.arange(90.0))[:, None]
    forest = regressor(20, max_depth=1).fit(X, side * np.isnan(X[:, 0]))
    assert_array_equal(forest.predict([[np.nan], [-1e300], [1e300]]), [side, 0, 0])


@pytest.mark.parametrize("n", [4, 40])
def test_degenerate_tables_give_finite_intervals(n):
    X = np.column_stack([np.ones(n), np.full(n, np.nan)])
    constant = regressor().fit(X, np.full(n, 3.0)).predict_interval(X)
    assert_array_equal([constant.lower, constant.upper], np.full((2, n), 3.0))
    identical = regressor(min_samples_split=2).fit(X, np.arange(n)).predict_interval(X)
    assert_allclose(identical.estimate, (n - 1) / 2)
    assert np.all(identical.std > 0)


@pytest.mark.parametrize("n_classes", [3, 60])
def test_classes_that_a_subsample_lacks_stay_aligned(n_classes):
    labels = np.append(0, np.repeat(np.arange(1, n_classes), 360 // n_classes))
    X = labels[:, None].astype(float)
    forest = MatchedForestClassifier(20, min_samples_split=2, engine="cuml", random_state=0)
    shares = forest.fit(X, labels).predict_proba(X)
    assert_allclose(shares.sum(axis=1), 1)
    assert_allclose(shares[0, :2], [0.5, 0.5], atol=0.1)
    assert_array_equal(shares[1:].argmax(axis=1), labels[1:])


def test_fits_overlap_on_threads_and_give_the_same_trees(monkeypatch):
    X, y = table(100, 0)
    monkeypatch.setattr(engine, "MOST_TREES_PER_BLOCK", 2)
    alone = regressor(n_jobs=1).fit(X, y).predict_trees(X)
    meeting, calls = threading.Barrier(2, timeout=30), itertools.count()

    def choose_together(*arguments):
        if next(calls) < 2:
            meeting.wait()
        return splits.choose_splits(*arguments)

    monkeypatch.setattr(engine, "choose_splits", choose_together)
    assert_array_equal(regressor(n_jobs=2).fit(X, y).predict_trees(X), alone)


def test_cuml_draws_the_number_of_features_asked_for():
    for n_columns in range(1, 120):
        for count in range(1, n_columns + 1):
            rules = TreeRules(count, 2, 1, UNLIMITED_DEPTH, 256)
            share = splits._parameters(rules, n_columns, n_columns)["max_features"]
            assert int(np.float32(share) * np.float32(n_columns)) == count


def test_nvforest_models_are_kept_while_there_is_room_and_their_trees_live(monkeypatch):
    X, y = table(100, 0)
    load = mock.Mock(wraps=score._load)
    monkeypatch.setattr(score, "_load", load)
    monkeypatch.setattr(residence, "_residents", {})
    forest = regressor().fit(X, y)
    load.reset_mock()
    assert_array_equal(forest.predict(X), forest.predict(X))
    assert load.call_count == len(residence._residents) == 1
    load.reset_mock()
    del forest
    gc.collect()
    assert not residence._residents
    monkeypatch.setattr(device, "free_bytes", lambda: 100)
    forest = regressor().fit(X, y)
    forest.predict(X)
    assert not residence._residents


def test_many_outputs_are_scored_right():
    """128 trees of 70 outputs overflow nvForest's shared memory."""
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(12, 2)), rng.normal(size=(12, 70))
    forest = regressor(128, min_samples_split=7).fit(X, y)
    rows = np.vstack([forest.group_indices(group) for group in range(64)])
    assert_allclose(forest.predict_trees(X[:1])[:, 0], y[rows].mean(axis=1), atol=1e-12)


@pytest.mark.parametrize("n_outputs", [1, 2])
def test_a_block_too_large_for_one_model_is_scored_in_sections(monkeypatch, n_outputs):
    X, y = table(60, 0)
    y = np.column_stack([y, -y])[:, :n_outputs].squeeze()
    expected = regressor().fit(X, y).predict_trees(X)
    monkeypatch.setattr(score, "MOST_TREES_PER_MODEL", 3)
    monkeypatch.setattr("tests.support.fake_cupy_engines.NVFOREST_SHARED_BYTES", 3 * 8)
    assert_array_equal(regressor().fit(X, y).predict_trees(X), expected)


def test_points_are_scored_in_runs_that_nvforest_can_address(monkeypatch):
    X, y = table(60, 0)
    expected = regressor().fit(X, y).predict_trees(X)
    monkeypatch.setattr(score, "MOST_CELLS", 100)
    monkeypatch.setattr("tests.support.fake_cupy_engines.NVFOREST_CELLS", 100)
    assert_array_equal(regressor().fit(X, y).predict_trees(X), expected)


def test_a_model_loaded_on_one_thread_can_be_used_on_another(double):
    X, y = make_friedman1(60, random_state=0)
    training = TrainingSet(X, y[:, None], np.zeros(10, np.int32), None, Units(60))
    job = Job(engine.CumlEngine(), training, TreeRules(3, 2, 1, 2, 256))
    (block,) = LocalRunner(job).keep(Design(60, 30, 2, 1, 0), RunSettings(1, False)).blocks
    scorer, points = job.engine.scorer(block, job.layout), job.engine.xp.asarray(X)
    with ThreadPoolExecutor(1) as thread:
        found = thread.submit(scorer, points).result()
    assert_array_equal(found.get(), CpuEngine().scorer(block, job.layout)(X))


def test_a_kept_nvforest_model_holds_no_copy_of_its_trees_on_the_host():
    X, y = make_friedman1(6000, random_state=0)
    forest = regressor(4, min_samples_split=2).fit(X, y)
    regressor(4).fit(X[:20], y[:20]).predict(X[:1])  # Imports and caches.
    tracemalloc.start()
    try:
        forest.predict(X[:1])
        gc.collect()
        held = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    n_nodes = 4 * 2 * 3000
    assert held < 8 * n_nodes


def test_nodes_of_one_response_are_leaves(monkeypatch):
    fit = DecisionTreeRegressor._fit

    def fit_with_rounding_errors(self, X, y, **options):
        noise = np.random.default_rng(0).normal(scale=1e-6, size=y.shape)
        return fit(self, X, y + noise, **options)

    monkeypatch.setattr(DecisionTreeRegressor, "_fit", fit_with_rounding_errors)
    X = np.random.default_rng(0).uniform(size=(200, 1))
    y = np.array([0.1, 0.7, 0.3])[np.digitize(X[:, 0], [0.3, 0.6])]
    ours, theirs = (regressor(engine=name).fit(X, y) for name in ("cuml", "cpu"))
    assert_allclose(ours.predict_trees(X), theirs.predict_trees(X), atol=1e-12)
    trees = map(ours.to_treelite().get_tree_accessor, range(8))
    assert [int(tree.get_field("num_nodes")[0]) for tree in trees] == [5] * 8


@pytest.mark.parametrize(
    ("n_classes", "weighted", "cell_bytes"),
    [(1, False, 16), (1, True, 24), (3, False, 8), (5, True, 16)],
)
def test_histograms_fit_cumls_shared_memory_in_few_batches(n_classes, weighted, cell_bytes):
    chosen = splits._histograms(500_000, n_classes, weighted)

    def shared_bytes(n_bins):
        return n_bins * (n_classes * cell_bytes + 8) + cell_bytes + 8

    assert shared_bytes(chosen["n_bins"]) <= 16 * 1024 < shared_bytes(chosen["n_bins"] + 1)
    assert chosen["max_batch_size"] >= 3500
    assert 10 * chosen["max_batch_size"] * chosen["n_bins"] * n_classes * cell_bytes <= 2**30


def test_a_tree_takes_next_to_nothing_from_an_allocator_that_has_no_pool(double):
    X, y = table(200, 0)

    def allocations(n_trees):
        double.reset_counts()
        regressor(n_trees).fit(X, y)
        return double.driver_allocations

    with fake_rmm.installed():
        assert allocations(24) - allocations(4) < 20 * 2


def test_prints_nothing(capfd):
    X, y = table(100, 0)
    regressor().fit(X, y).predict(X)
    assert capfd.readouterr() == ("", "")
