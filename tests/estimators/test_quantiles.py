"""`predict_quantiles`, against weighted quantiles of NumPy's and against closed forms."""

import pickle
import tracemalloc
from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

import gpuvar
from gpuvar.forests.means.quantiles import distributions
from tests.support.fake_cupy_engines import cpu_engine_on_the_test_double
from tests.support.tables import fields, forest, mixed_table, smooth_table

pytestmark = pytest.mark.filterwarnings("ignore:.*too few")
X, y = mixed_table()
NEW = mixed_table(25, seed=1)[0].set_axis(range(100, 125))
WEIGHTS, CLUSTERS = np.arange(240) % 5, np.arange(240) // 3
SHARES = [0.03141, 0.31831, 0.50371, 0.90693]  # No sum of weights is exactly one of these.
CASES = {
    "plain": ({}, {}),
    "honest": ({"honest": True}, {}),
    "tuned": ({"tune": True}, {}),
    "large subsamples": ({"max_samples": 0.7}, {"sample_weight": WEIGHTS}),
    "bootstrap": ({"max_samples": 0.7, "large_subsample": "bootstrap"}, {}),
    "weights and clusters": ({"honest": True}, {"sample_weight": WEIGHTS, "clusters": CLUSTERS}),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("target", [y, y.round(), 1.0 * (y > 4)], ids=["real", "whole", "two"])
def test_estimates_are_quantiles_under_the_row_weights(case, target):
    parameters, extras = CASES[case]
    model = forest(60, **parameters).fit(X, target, **extras)
    found = model.predict_quantiles(NEW, SHARES)
    expected = [
        np.quantile(target, SHARES, weights=each, method="inverted_cdf")
        for each in model.row_weights(NEW).toarray()
    ]
    assert_array_equal(found.estimate, expected)
    assert (found.lower <= found.estimate).all()
    assert (found.estimate <= found.upper).all()
    assert target.min() <= found.lower.min() < found.upper.max() <= target.max()
    assert found.outputs == tuple(SHARES)
    assert found.index.equals(NEW.index)


@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["plain", "weighted"])
def test_a_trees_share_is_that_of_its_own_rows_in_the_leaf(weights):
    model = forest(20, min_samples_leaf=4).fit(X, y, weights)
    ranks, w = y.argsort().argsort(), np.ones(240) if weights is None else weights
    cuts = np.tile([60, 150], (len(NEW), 1))
    found = distributions.share_moments(
        model._model, model._encode(NEW), ranks, cuts, model._settings()
    ).own
    trees = np.concatenate([model.group_indices(b) for b in range(10)])
    inside = np.array(
        [
            new[:, None] == old[rows]
            for new, old, rows in zip(model.apply(NEW).T, model.apply(X).T, trees, strict=True)
        ]
    )
    masses = inside / inside.sum(axis=2, keepdims=True) * w[trees][:, None]
    top, bottom = masses @ (ranks[trees][:, :, None] < cuts[0]), masses.sum(axis=2, keepdims=True)
    share = top.mean(axis=0) / bottom.mean(axis=0)
    values = share + (top - share * bottom) / bottom.mean(axis=0)
    assert_allclose(found.mean, share, atol=1e-9)
    expected = gpuvar.matched_variance(values.reshape(10, 2, -1, 2))
    assert_allclose(found.matched_variance, expected, atol=1e-9)


def test_without_splits_the_error_is_that_of_a_sample_quantile():
    n, shares = 4000, np.array([0.1, 0.5, 0.9])
    ideal = norm.ppf((np.arange(n) + 0.5) / n)
    model = forest(600, min_samples_leaf=500).fit(
        np.arange(n)[:, None] % 2, np.repeat(ideal[::2], 2)
    )
    found = model.predict_quantiles([[0]], shares, level=0.9)
    error = np.sqrt(shares * (1 - shares) / (n / 2)) / norm.pdf(norm.ppf(shares))
    assert_allclose(found.estimate[0], norm.ppf(shares), atol=0.01)
    assert_allclose(found.std[0], error, rtol=0.15)
    assert_allclose((found.upper - found.lower)[0], 2 * 1.645 * error, rtol=0.15)


def test_a_quantile_beyond_a_points_rows_still_has_room_on_both_sides():
    features, target = smooth_table(400)
    found = forest(200).fit(features, target).predict_quantiles(features[:50], 0.9999)
    inner = found.estimate < target.max()
    assert (found.upper > found.estimate)[inner].mean() > 0.9


def test_tiles_threads_company_and_storage_change_no_bit(tmp_path, monkeypatch):
    model = forest(80, n_jobs=1).fit(X, y, WEIGHTS)
    expected = fields(model.predict_quantiles(NEW))
    model.save(tmp_path / "model.gpuvar")
    for other in (
        gpuvar.load(tmp_path / "model.gpuvar"),
        pickle.loads(pickle.dumps(model)),
        forest(80, n_jobs=3, store_trees=False).fit(X, y, WEIGHTS),
    ):
        assert_array_equal(fields(other.predict_quantiles(NEW)), expected)
        alone = other.predict_quantiles(NEW.iloc[[7, 2, 7]], 0.95)
        assert_array_equal(fields(alone), expected[:, [7, 2, 7], 2:])
    monkeypatch.setattr(distributions, "WEIGHTS_PER_TILE", 300)
    assert_array_equal(fields(model.predict_quantiles(NEW)), expected)


def test_small_blocks_of_trees_give_the_same_results(monkeypatch):
    expected = fields(forest(40).fit(X, y, WEIGHTS).predict_quantiles(NEW))
    monkeypatch.setattr("gpuvar.engines.cpu.engine.MOST_TREES_PER_BLOCK", 4)
    assert_allclose(fields(forest(40).fit(X, y, WEIGHTS).predict_quantiles(NEW)), expected)


def test_memory_is_bounded_even_where_leaves_are_far_larger_than_the_rules_suggest(monkeypatch):
    monkeypatch.setattr(distributions, "WEIGHTS_PER_TILE", 50_000)
    monkeypatch.setattr("gpuvar.engines.cpu.engine.MOST_TREES_PER_BLOCK", 2)
    rng = np.random.default_rng(0)
    model = forest(6, n_jobs=1).fit(rng.integers(2, size=(4000, 1)), rng.random(4000))
    points = rng.random((1000, 1))
    model.predict_quantiles(points[:1])
    tracemalloc.start()
    found = model.predict_quantiles(points, 0.5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1000 * 2000 * 12 / 4
    assert_allclose(found.estimate, 0.5, atol=0.05)


def test_results_scale_and_shift_with_y_and_ignore_rows_without_weight():
    base = fields(forest(60).fit(X, y, WEIGHTS).predict_quantiles(NEW))
    moved = np.where(WEIGHTS > 0, 1e-6 * y + 3, -1e9)
    found = fields(forest(60).fit(X, moved, WEIGHTS).predict_quantiles(NEW))
    found[[0, 2, 3]] -= 3
    assert_allclose(1e6 * found, base, atol=1e-6)


def test_a_constant_response_is_every_quantile():
    found = forest(20).fit(X, np.full(240, 7.0)).predict_quantiles(NEW)
    assert_array_equal(fields(found)[[0, 2, 3]], 7)
    assert not found.std.any()


@pytest.mark.parametrize(
    "quantiles", [[], [0.0, 0.5], 1.0, [5, 95], [np.nan], "median", None, [[0.5]], [0.5, 0.5]]
)
def test_bad_quantiles_are_named(quantiles):
    with pytest.raises(ValueError, match="quantiles must"):
        forest(4).fit(X, y).predict_quantiles(NEW, quantiles)


def test_forests_that_have_no_quantiles_say_why():
    with pytest.raises(ValueError, match="one output"):
        forest(4).fit(X, np.c_[y, y]).predict_quantiles(NEW)


def test_a_tail_that_the_rows_cannot_show_is_not_said_to_be_known():
    rng = np.random.default_rng(0)
    points, amounts = rng.random((1000, 2)), rng.exponential(size=1000) * (rng.random(1000) < 0.02)
    for sign in (1, -1):
        model = forest(200).fit(points, sign * amounts)
        found = model.predict_quantiles(points[:100], [0.5, 0.5 + sign * 0.49])
        assert (np.maximum(found.upper, -found.lower)[:, 1] > 0).all()
        assert np.median((found.upper - found.lower)[:, 0]) == 0
    with pytest.warns(UserWarning, match="1,000 rows say little about the quantiles 0.999"):
        model.predict_quantiles(points[:1], [0.99, 0.999])


@pytest.mark.parametrize(("flaw", "most_error"), [("none", 2), ("cap", 2), ("outlier", 5)])
def test_with_debias_they_are_near_the_true_quantiles(flaw, most_error):
    rng, shares = np.random.default_rng(0), [0.1, 0.5, 0.9]
    features, points = rng.random((1500, 3)), 0.1 + 0.7 * rng.random((100, 3))
    target = 100 * features[:, 0] + 10 * rng.normal(size=1500)
    target[0] += 1e5 * (flaw == "outlier")
    target = np.minimum(target, np.quantile(target, 0.98) if flaw == "cap" else np.inf)
    found = forest(100, debias=True).fit(features, target).predict_quantiles(points, shares, 0.9)
    truth = 100 * points[:, :1] + 10 * norm.ppf(shares)
    assert np.abs(found.estimate - truth).mean() < most_error
    assert np.mean((found.lower <= truth) & (truth <= found.upper)) > 0.85


def test_a_gpu_engine_fills_leaves_on_the_device_and_sends_back_only_those_reached():
    rng = np.random.default_rng(0)
    features, target = rng.random((6000, 3)), rng.normal(size=6000)
    expected = forest(20).fit(features, target).predict_quantiles(features[:3])
    with cpu_engine_on_the_test_double() as gpu:
        model = forest(20, engine="cuml").fit(features, target)
        with mock.patch("gpuvar.inference.nodes._descend_on_host", None):
            assert_allclose(model.predict_quantiles(features[:3]).upper, expected.upper)
            gpu.reset_counts()
            model.predict_quantiles(features[:3])
        assert gpu.bytes_to_host < 20 * 3000, "less than a byte for each row of each tree"
