"""Limits that suit a skewed or bounded response, and warnings where intervals would mislead."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm
from sklearn.dummy import DummyRegressor

from gpuvar import MatchedBaggingRegressor
from tests.support.tables import forest, mixed_table, smooth_table

RNG = np.random.default_rng(0)
X, y = smooth_table(400)
NEW = smooth_table(100, seed=1)[0]
COUNTS = RNG.poisson(0.6 * X[:, 0] ** 2)


@pytest.fixture
def no_warnings():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        yield


@pytest.mark.parametrize("weights", [None, 1 + X[:, 1]])
@pytest.mark.parametrize("sign", [1, -1])
def test_default_limits_lean_towards_the_long_tail_and_the_papers_do_not(sign, weights):
    model = forest().fit(X, sign * np.exp(y / 2), weights)
    for found in (model.predict_interval(NEW), model.oob_interval()):
        lean = (found.upper - found.estimate) / (found.estimate - found.lower)
        assert np.median(lean**sign) > 1.2
    with warnings.catch_warnings(action="ignore"):
        papers = model.predict_interval(NEW, 0.9, "ms")
    assert_allclose(papers.upper, papers.estimate + norm.ppf(0.95) * papers.std)
    assert_allclose(papers.lower, papers.estimate - norm.ppf(0.95) * papers.std)


def test_limits_for_counts_stop_at_zero():
    model = forest().fit(X, COUNTS)
    for found in (
        model.predict_interval(NEW, 0.999),
        model.oob_interval(0.999),
        model.average(NEW, by=np.arange(100), level=0.999),
        model.partial_dependence(NEW, 0, level=0.999),
    ):
        assert 0 <= found.lower.min() <= found.upper.max() <= COUNTS.max()
    assert np.mean(model.predict_interval(NEW, kind="prediction").lower == 0) > 0.8
    assert model.contrast(NEW, NEW[:1]).lower.min() < 0


def test_a_new_observation_may_pass_an_extreme_that_one_row_holds():
    found = forest().fit(X, y).predict_interval(X, 0.995, kind="prediction")
    assert found.lower.min() < y.min()


@pytest.mark.parametrize("target", [y, y > 4])
@pytest.mark.parametrize("copies", [3, RNG.integers(1, 4, 400)])
def test_copied_rows_draw_a_warning_unless_they_are_clustered(target, copies, monkeypatch):
    monkeypatch.setattr("gpuvar.sampling.budgets.REPEATED_ROWS", 300)
    rows = RNG.permutation(np.repeat(np.arange(400), copies))
    with pytest.warns(UserWarning, match="copies of other rows.*clusters="):
        forest(2).fit(X[rows], target[rows])
    with warnings.catch_warnings(action="error"):
        forest(2).fit(X[rows], target[rows], clusters=rows)


@pytest.mark.usefixtures("no_warnings")
def test_the_ties_of_a_discrete_table_draw_none():
    rng = np.random.default_rng(1)
    levels = rng.integers(0, 4, (2000, 4))
    zone = rng.integers(0, 150, 2000)
    for features, target in [
        (levels, rng.poisson(levels[:, 0])),
        (levels, levels.sum(axis=1)),
        (levels[:, :1], (10 * levels[:, 0] + rng.normal(size=2000)).round(1)),
        (np.c_[zone, np.sin(zone)], rng.random(2000) < 0.3),
    ]:
        model = forest(200, max_depth=2).fit(features[:1500], target[:1500])
        assert len(model.permutation_importance(features[1500:], target[1500:], 1))


def test_copies_are_noticed_in_a_bagged_table_of_any_values():
    frame = pd.concat([mixed_table(60)[0].assign(tags=[[at] for at in range(60)])] * 2)
    bag = MatchedBaggingRegressor(DummyRegressor(), 4, n_jobs=1)
    with pytest.warns(UserWarning, match="50% of the rows are copies"):
        bag.fit(frame, np.tile(y[:60], 2))


def test_a_discrete_table_three_times_over_is_noticed():
    levels = np.tile(RNG.integers(0, 4, (200, 4)), (3, 1))
    with pytest.warns(UserWarning, match="clusters="):
        forest(2).fit(levels, np.tile(y[:200], 3))


@pytest.mark.parametrize("target", [y, y > 4])
@pytest.mark.parametrize("rows", [slice(None), slice(50)])
def test_importance_on_training_rows_points_out_of_bag(target, rows):
    with pytest.warns(UserWarning, match="training rows.*permutation_importance\\(\\) with no"):
        forest(200).fit(X, target).permutation_importance(X[rows], target[rows], 1)


def test_trees_that_cannot_split_draw_a_warning():
    with pytest.warns(UserWarning, match="No tree can split.* 5 row.*min_samples_split=6"):
        assert np.ptp(forest(20).fit(X[:11], y[:11]).predict(NEW)) == 0
    with warnings.catch_warnings(action="error"):
        assert np.ptp(forest(20).fit(X[:12], y[:12]).predict(NEW)) > 0
