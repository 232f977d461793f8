"""Intervals for a new observation: heaps, small groups, clusters, weights and few rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import gpuvar
from gpuvar.forests.means.prediction.calibration_rows import CalibrationRows
from tests.support.patches import limit_rows
from tests.support.tables import fields, forest, smooth_table

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*too few")


def covered(found, y):
    return (found.lower <= y) & (y <= found.upper)


def for_new(model, X, level=0.9):
    return model.predict_interval(X, level, kind="prediction")


def test_likely_sales_are_covered_and_unlikely_ones_get_short_intervals():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(16_000, 3))
    chance = expit(3 * X[:, 0] - 3)
    y = (rng.random(16_000) < chance) * rng.gamma(3, 20, 16_000)
    found = for_new(forest(100).fit(X[:4000], y[:4000]), X[4000:])
    assert 0.88 < covered(found, y[4000:])[chance[4000:] > 0.7].mean() < 0.97
    assert np.median(found.upper[chance[4000:] < 0.01]) < 1


def test_rows_with_the_same_features_do_not_give_their_y_away():
    """Out of bag, the prediction for a row is the mean of the others in its cell."""
    rng = np.random.default_rng(0)
    X, y = rng.integers(4, size=(8000, 2)), rng.normal(size=8000)
    model = forest(3000).fit(X[:2000], y[:2000])
    for found, target in (
        (for_new(model, X[2000:]), y[2000:]),
        (model.oob_interval(0.9, kind="prediction"), y[:2000]),
    ):
        assert covered(found, target).mean() == pytest.approx(0.9, abs=0.02)
        assert np.mean(found.upper - found.lower) == pytest.approx(3.29, rel=0.06)


def test_limits_follow_a_skew_that_changes_sides():
    rng = np.random.default_rng(0)
    X = np.c_[rng.choice([-1, 1], 4000), rng.random(4000)]
    y = 10 * X[:, 1] + X[:, 0] * rng.exponential(size=4000)
    new = np.c_[np.repeat([-1, 1], 50), np.tile(np.linspace(0.2, 0.8, 50), 2)]
    found = for_new(forest(100, min_samples_leaf=10).fit(X, y), new)
    limits = (np.c_[found.lower, found.upper] - 10 * new[:, 1:]).reshape(2, 50, 2).mean(axis=1)
    near, far = -np.log([0.95, 0.05])
    assert_allclose(limits, [[-far, -near], [near, far]], rtol=0.1, atol=0.2)


def test_a_small_noisy_group_gets_its_own_width():
    rng = np.random.default_rng(0)
    noisy = np.r_[np.arange(15_000) < 90, np.arange(2000) < 1000]
    X = np.c_[rng.random((17_000, 2)), noisy]
    y = 3 * X[:, 0] + (1 + 4 * noisy) * rng.normal(size=17_000)
    inside = covered(for_new(forest(40).fit(X[:15_000], y[:15_000]), X[15_000:]), y[15_000:])
    assert 0.85 < inside[:1000].mean() < 0.99  # The group's own width rests on 90 rows.
    assert inside[1000:].mean() == pytest.approx(0.9, abs=0.03)


@pytest.mark.parametrize("most_rows", [30_000, 900])
def test_a_huge_cluster_counts_as_one(most_rows, monkeypatch):
    limit_rows(monkeypatch, PREDICTION_INTERVALS=most_rows)
    rng = np.random.default_rng(0)
    site = np.repeat(np.arange(2201), [3000] + [4] * 200 + [1] * 2000)
    X = rng.random((len(site), 2))
    y = 3 * X[:, 0] + np.r_[0, rng.normal(size=2200)][site] + 0.3 * rng.normal(size=len(site))
    model = forest(60).fit(X[:3800], y[:3800], clusters=site[:3800])
    assert covered(for_new(model, X[3800:]), y[3800:]).mean() == pytest.approx(0.9, abs=0.05)
    rows = CalibrationRows.of(model._model.training, most_rows, seed=0).rows
    assert np.bincount(site[rows]).tolist() == [min(3000, most_rows - 800)] + [4] * 200


def test_weights_carry_the_limits_to_the_population():
    rng = np.random.default_rng(0)
    X, y = rng.random((20_000, 2)), rng.normal(size=20_000)
    chance = np.where(y > 1, 0.8, 0.1)
    kept = rng.random(20_000) < chance
    found = for_new(forest(100).fit(X[kept], y[kept], 1 / chance[kept]), X[:500])
    assert_allclose([found.lower.mean(), found.upper.mean()], [-1.645, 1.645], atol=0.15)


def test_a_level_beyond_the_rows_draws_a_warning_with_the_highest_in_reach():
    X, y = smooth_table(24)
    model = forest(100).fit(X, y)
    for_new(model, X, 0.92)
    for call in (
        lambda: for_new(model, X, 0.93),
        lambda: model.oob_interval(0.93, kind="prediction"),
        lambda: model.fit_predict_interval(X, y, X, 0.93, kind="prediction"),
    ):
        with pytest.warns(UserWarning, match="24 rows, so the highest level is 92%"):
            call()


def test_rows_that_repeat_their_cluster_reach_no_higher_than_the_clusters():
    X, y = (np.repeat(each, 10, axis=0) for each in smooth_table(20))
    with pytest.warns(UserWarning, match="200 rows, which count as 19 independent ones"):
        for_new(forest(100).fit(X, y, clusters=np.arange(200) // 10), X, 0.95)


@pytest.mark.parametrize("most_rows", [30_000, 600])
def test_out_of_bag_intervals_are_like_those_of_new_rows(most_rows, monkeypatch):
    limit_rows(monkeypatch, PREDICTION_INTERVALS=most_rows)
    X, y = smooth_table(3000)
    y[5] += 12
    model = forest(200).fit(X[:1500], y[:1500])
    own, new = model.oob_interval(0.9, kind="prediction"), for_new(model, X[1500:])
    assert own.kind == "prediction"
    assert_allclose(own.estimate, model.oob_interval().estimate)
    assert covered(own, y[:1500]).mean() == pytest.approx(0.9, abs=0.03)
    assert np.mean(own.upper - own.lower) == pytest.approx(np.mean(new.upper - new.lower), rel=0.05)
    assert y[5] > own.upper[5] + 5


@pytest.mark.parametrize(
    "model",
    [forest(60, debias=True), gpuvar.MatchedBaggingRegressor(None, 60, n_jobs=1, random_state=0)],
    ids=["debias", "bagging"],
)
def test_out_of_bag_with_outputs_clusters_and_rows_without_weight(model):
    X, y = smooth_table(600)
    Y = np.c_[y, np.exp(y / 4)]
    model.fit(X, Y, np.arange(600) % 7, np.arange(600) // 2)
    assert_allclose(covered(model.oob_interval(0.8, "prediction"), Y).mean(axis=0), 0.8, atol=0.05)


def test_a_constant_response_has_no_width():
    X, _ = smooth_table(60)
    found = for_new(forest(40).fit(X, np.full(60, 7.0)), X)
    assert_allclose(fields(found).T, [[7, 0, 7, 7]] * 60)


def test_classes_have_no_prediction_intervals_out_of_bag():
    X, y = smooth_table(60)
    with pytest.raises(ValueError, match="is for regression"):
        gpuvar.MatchedForestClassifier(20).fit(X, y > 4).oob_interval(kind="prediction")
