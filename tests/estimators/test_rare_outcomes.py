"""Intervals reach as far as the rows allow, however well the trees agree."""

import importlib
import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import expit

import gpuvar
from gpuvar import MatchedForestClassifier, MatchedForestRegressor
from gpuvar.arrays import to_host
from tests.support.fake_cupy_engines import setting
from tests.support.tables import fields

pytestmark = pytest.mark.filterwarnings("ignore:.*too few")
N_ROWS = 600
X = np.linspace(0, 1, N_ROWS)[:, None]
EVENT = np.arange(N_ROWS) >= 570
QUIET = [[0.2]]


def none_in(rows, level=0.95):
    """Wilson's upper limit for no events."""
    square = stats.norm.isf((1 - level) / 2) ** 2
    return square / (rows + square)


ROWS = np.sqrt(3 * N_ROWS) / 0.95**2


def regressor(y, n_estimators=200, **options):
    return MatchedForestRegressor(n_estimators, random_state=0, **options).fit(X, y)


@pytest.mark.parametrize("n_trees", [200, 3000])
def test_more_trees_do_not_shrink_the_limit_of_a_class_that_no_tree_sees(n_trees):
    found = MatchedForestClassifier(n_trees, random_state=0).fit(X, EVENT).predict_interval(QUIET)
    assert_array_equal(found.estimate, [[1, 0]])
    assert_allclose([found.upper[0, 1], 1 - found.lower[0, 0]], none_in(ROWS))


def test_the_limit_falls_with_more_rows_but_not_with_copies_in_a_cluster():
    def upper(clusters):
        forest = MatchedForestRegressor(200, random_state=0)
        forest.fit(np.repeat(X, 4, axis=0), np.repeat(EVENT, 4), clusters=clusters)
        return forest.predict_interval(QUIET).upper[0]

    assert upper(np.arange(4 * N_ROWS)) == pytest.approx(none_in(2 * ROWS))
    assert upper(np.arange(4 * N_ROWS) // 4) >= none_in(ROWS)


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (-3, 0.1), (1e-100, 0), (1e100, -7e100)])
def test_a_rare_amount_may_be_as_large_as_those_seen(scale, shift):
    amounts = EVENT * np.tile([10.0, 30.0], N_ROWS // 2)
    found = regressor(shift + scale * amounts).predict_interval(QUIET)
    reach = np.sort((np.r_[found.lower, found.upper] - shift) / scale)
    assert_allclose(reach, [0, 25 * none_in(ROWS)], atol=1e-6)  # (10^2 + 30^2) / (10 + 30)


def test_gains_and_losses_around_a_common_zero_widen_both_sides():
    found = regressor(EVENT * np.tile([2.0, -5.0], N_ROWS // 2)).predict_interval(QUIET)
    assert_allclose(np.r_[found.lower, found.upper], np.array([-5, 2]) * none_in(ROWS))


def test_a_heavier_class_has_a_higher_limit():
    def upper(**options):
        forest = MatchedForestClassifier(200, random_state=0, **options).fit(X, EVENT)
        return forest.predict_interval(QUIET).upper[0, 1]

    assert upper(class_weight={False: 1, True: 4}) == pytest.approx(none_in(ROWS / 2))
    assert upper(class_weight="balanced") == pytest.approx(none_in(ROWS / np.sqrt(19)))
    assert upper(class_weight="balanced_subsample") == pytest.approx(upper(class_weight="balanced"))


def test_a_large_group_with_many_events_keeps_its_binomial_interval():
    y = np.arange(8000) % 50 == 0
    forest = MatchedForestRegressor(600, random_state=0).fit(np.zeros((8000, 1)), y)
    found, exact = forest.predict_interval([[0]]), stats.binomtest(160, 8000).proportion_ci()
    assert_allclose(found.upper - found.lower, exact.high - exact.low, rtol=0.15)


@pytest.mark.parametrize("method", ["ms", "ms-smooth"])
def test_the_papers_methods_are_left_alone(method):
    assert not fields(regressor(EVENT).predict_interval(QUIET, method=method)).any()


def test_averages_contrasts_and_out_of_bag_intervals_follow_the_rule():
    forest = regressor(EVENT, 1000)
    means = forest.average(X[:10], by=[0] + [1] * 9)
    assert_allclose(means.upper, none_in(ROWS * np.array([1, 3])))
    assert_allclose(forest.partial_dependence(X[:4], 0, [0.2]).upper, none_in(2 * ROWS))
    assert_allclose(forest.oob_interval().upper[:100], none_in(ROWS))
    gaps = forest.contrast([[0.2], [0.4]], QUIET)
    assert_allclose([-gaps.lower, gaps.upper], [[0, none_in(ROWS)]] * 2)


def test_the_true_function_is_not_a_certain_zero_either():
    found = regressor(EVENT, debias=True).predict_interval(QUIET)
    assert found.upper - found.estimate >= 0.9 * none_in(ROWS)


def test_stored_and_lazy_models_keep_the_size_of_their_leaves(tmp_path):
    forest = MatchedForestClassifier(400, min_samples_leaf=10, random_state=0).fit(X, EVENT)
    expected = forest.predict_interval(X[:9]).upper
    assert_allclose(expected[:, 1], none_in(np.sqrt(13 * N_ROWS) / 0.95**2))
    forest.save(tmp_path / "model")
    for other in (gpuvar.load(tmp_path / "model"), pickle.loads(pickle.dumps(forest))):
        assert_array_equal(other.predict_interval(X[:9]).upper, expected)
    lazy = forest.map_intervals(dd.from_pandas(pd.DataFrame(X[:9]), 2)).compute(scheduler="sync")
    assert_array_equal(lazy["True_upper"], expected[:, 1])


def test_a_device_gives_the_same_limits():
    def limits(xp, engine):
        points, y, weights = map(xp.asarray, (X, 4.0 * EVENT, 1.0 + EVENT))
        forest = MatchedForestRegressor(8, engine=engine, random_state=0).fit(points, y, weights)
        asked = (
            forest.predict_interval(points[:3]),
            forest.average(points[:3]),
            forest.contrast(points[:3], points[:1]),
        )
        return np.concatenate([to_host(each.upper) for each in asked])

    with setting("cpu-engine-on-the-test-double"):
        assert_allclose(limits(importlib.import_module("cupy"), "cuml"), limits(np, "cpu"))


@pytest.mark.parametrize("amounts", [False, True])
def test_rare_outcomes_are_covered(amounts):
    rng = np.random.default_rng(1)
    points, runs = rng.normal(size=(100, 2)), []
    for seed in range(30):
        table = rng.normal(size=(400, 2))
        y = (rng.random(400) < expit(2 * table[:, 0] - 5)) * (rng.gamma(3, size=400) ** amounts)
        found = MatchedForestRegressor(1000, n_jobs=1, random_state=seed).fit(table, y)
        runs.append(fields(found.predict_interval(points, 0.9)))
    estimate, _, lower, upper = np.transpose(runs, (1, 0, 2))
    truth = estimate.mean(axis=0)
    assert 0.88 < np.mean((lower <= truth) & (truth <= upper)) < 0.99


def test_a_few_light_events_do_not_show_that_heavy_rows_have_none():
    points, rows = np.random.default_rng(0).random((400, 2)), np.arange(400)
    model = gpuvar.MatchedForestClassifier(200, min_samples_leaf=20, random_state=0)
    model.fit(points, rows % 50 == 1, np.where(rows % 10 == 0, 50, 1))
    assert model.predict_interval(points, 0.9).upper[:, 1].min() > 0.02
