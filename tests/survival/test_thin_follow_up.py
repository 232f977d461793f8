"""Bands where few rows are left, or a few rows fail at once."""

import numpy as np
import pytest
from scipy import stats

from gpuvar import MatchedSurvivalForest

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*too few"),
    pytest.mark.filterwarnings("error:.*not followed"),
]


def observed(death, dropout):
    return death <= dropout, np.minimum(death, dropout)


def test_a_curve_that_falls_to_zero_on_its_last_row_keeps_a_high_limit():
    time = np.r_[np.linspace(0.1, 5, 399), 9.0]
    event = (np.arange(400) % 8 == 0) | (time == 9)
    forest = MatchedSurvivalForest(2000, random_state=0).fit(np.zeros((400, 1)), (event, time))
    found = forest.predict_survival([[0]], [5, 9])
    assert found.estimate[0, 1] == 0
    # One death tells little of how far the curve fell.
    assert found.upper[0, 1] > 0.8 * found.estimate[0, 0]


@pytest.mark.parametrize("n_trees", [200, 3000])
def test_more_trees_do_not_make_a_group_without_events_certain(n_trees):
    group = np.arange(200) % 2
    time = np.where(group, 12, np.linspace(1, 11, 200))
    forest = MatchedSurvivalForest(n_trees, random_state=0).fit(group[:, None], (group == 0, time))
    exact = stats.binomtest(100, 100).proportion_ci(method="wilson").low
    assert 0.9 < forest.predict_survival([[1]], 10).lower[0, 0] <= exact
    rows = np.r_[np.zeros(7), np.ones(3)]
    assert forest.average_survival(rows[:, None], rows, 10).lower[1, 0] < 0.985


def test_heavy_censoring_leaves_greenwoods_band_where_many_are_still_at_risk():
    rng = np.random.default_rng(0)
    event, time = y = observed(rng.exponential(10, 8000), rng.exponential(1.5, 8000))
    forest = MatchedSurvivalForest(600, random_state=0).fit(np.zeros((8000, 1)), y)
    exact = stats.ecdf(stats.CensoredData.right_censored(time, ~event)).sf.confidence_interval()
    found = forest.predict_survival([[0]], 4)
    width = exact.high.evaluate(4) - exact.low.evaluate(4)
    assert (found.upper - found.lower)[0, 0] == pytest.approx(width, rel=0.15)


@pytest.fixture(scope="module")
def two_cohorts():
    """The second was followed until 3, and its true survival at 8 is 0.2."""
    rng = np.random.default_rng(1)
    X = np.column_stack([np.arange(1500) % 2, rng.random(1500)])
    y = observed(rng.exponential(5, 1500), rng.uniform(0, np.where(X[:, 0], 3, 15)))
    return MatchedSurvivalForest(200, random_state=0).fit(X, y)


@pytest.mark.parametrize(
    "ask",
    [
        lambda forest, X, time: forest.predict_survival(X, [1, time]),
        lambda forest, X, time: forest.contrast(X, [[0, 0.5]], time),
        lambda forest, X, time: forest.restricted_mean(X, time),
        lambda forest, X, time: forest.average_survival(X, times=time),
    ],
)
def test_times_past_a_groups_follow_up_draw_a_warning(two_cohorts, ask):
    X = [[1, 0.5], [0, 0.5], [0, 0.2]]
    ask(two_cohorts, X, 1.5)
    ask(two_cohorts, X[1:], 8)
    with pytest.warns(UserWarning, match="For 1 of 3 rows, .* as long as 8, .* until about [23]"):
        ask(two_cohorts, X, 8)


def test_the_warning_comes_though_the_trees_have_better_things_to_split_on():
    rng = np.random.default_rng(3)
    X = np.column_stack([np.arange(1500) % 6 == 0, rng.normal(size=(1500, 6))])
    death = rng.exponential(8 * np.exp(X[:, 1] / 2 - X[:, 2] / 2))
    y = observed(death, np.where(X[:, 0], 3, rng.uniform(0, 20, 1500)))
    forest = MatchedSurvivalForest(200, random_state=0).fit(X, y)
    forest.predict_survival(X[:60], 3)
    with pytest.warns(UserWarning, match="For (9|10) of 60 rows, .* as long as 6"):
        forest.predict_survival(X[:60], 6)


def test_the_band_past_a_groups_follow_up_holds_the_truth(two_cohorts):
    X = np.column_stack([np.ones(20), np.linspace(0, 1, 20)])
    with pytest.warns(UserWarning, match="not followed"):
        found = two_cohorts.predict_survival(X, 8)
    assert ((found.lower < np.exp(-8 / 5)) & (np.exp(-8 / 5) < found.upper)).all()


@pytest.mark.parametrize("lifetime", [lambda u: -2 * np.log(u), lambda u: 14 + u])
def test_a_small_group_whose_fall_lies_within_one_period_is_covered(lifetime):
    rng = np.random.default_rng(2)
    frail = np.arange(4000) < 40
    time = np.where(frail, lifetime(rng.random(4000)), rng.exponential(1000, 4000))
    forest = MatchedSurvivalForest(200, random_state=0, max_periods=8, min_samples_leaf=3)
    forest.fit(frail[:, None], (np.ones(4000), time))
    times = np.array([3, 10, 20, 60])
    found, truth = forest.predict_survival([[1]], times), (time[frail, None] > times).mean(axis=0)
    assert ((found.lower <= truth + 1e-9) & (truth <= found.upper)).all()
    gap, truth = forest.contrast([[1]], [[0]], times), truth - np.exp(-times / 1000)
    assert ((gap.lower <= truth + 0.01) & (truth - 0.01 <= gap.upper)).all()
    mean = forest.restricted_mean([[1]], 500)
    assert mean.lower < time[frail].mean() < mean.upper
