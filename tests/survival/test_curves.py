"""Curves and their bands, against Kaplan-Meier, Greenwood and closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import ndtr
from sklearn.tree import DecisionTreeRegressor

from gpuvar import MatchedSurvivalForest
from gpuvar.forests.survival.bands import survival_limits
from gpuvar.forests.survival.life_table import LifeTable, Survival
from gpuvar.variance.simultaneous import Simulation
from tests.support.tables import fields, subsamples

pytestmark = pytest.mark.filterwarnings("ignore:.*too few")


def censored(n, seed=0, whole_numbers=False):
    rng = np.random.default_rng(seed)
    death, dropout = rng.exponential(4, n), rng.uniform(0, 12, n)
    if whole_numbers:
        death, dropout = np.floor(death), np.floor(dropout)
    return death <= dropout, np.minimum(death, dropout)


def kaplan_meier(event, time):
    return stats.ecdf(stats.CensoredData.right_censored(time, ~event)).sf


def without_splits(y, n_estimators=400, sample_weight=None, clusters=None, **options):
    """At k = n/2 each group holds every row once, so this forest is the whole table's curve."""
    forest = MatchedSurvivalForest(n_estimators, random_state=0, **options)
    return forest.fit(np.zeros((len(y[0]), 1)), y, sample_weight, clusters)


def test_with_tied_times_it_is_kaplan_meier_with_greenwoods_error():
    event, time = y = censored(600, whole_numbers=True)
    times = np.arange(0, 9, 0.5)
    found = without_splits(y).predict_survival([[0]], times)
    assert_allclose(found.estimate[0], kaplan_meier(*y).evaluate(times), rtol=1e-12)
    deaths, at_risk = np.array([((event & (time == t)).sum(), (time >= t).sum()) for t in times]).T
    greenwood = found.estimate[0] * np.sqrt(np.cumsum(deaths / at_risk / (at_risk - deaths)))
    assert_allclose(found.std[0], greenwood, rtol=0.12)


def test_with_more_times_than_periods_it_is_close_to_kaplan_meier_at_every_time():
    y = censored(2000)
    times = np.sort(y[1])[:-50]  # Later, Kaplan-Meier rests on a handful of rows.
    found = without_splits(y, 10).predict_survival([[0]], times).estimate[0]
    assert_allclose(found, kaplan_meier(*y).evaluate(times), atol=0.004)


def test_the_restricted_mean_has_the_mean_and_error_of_uncensored_times():
    time = np.random.default_rng(1).exponential(4, 1000)
    found = without_splits((np.ones(1000), time)).restricted_mean([[0]], 6.0)
    capped = np.minimum(time, 6.0)
    assert_allclose(found.estimate, capped.mean(), rtol=1e-10)
    assert_allclose(found.std, stats.sem(capped), rtol=0.12)
    assert_allclose(found.upper - found.lower, 2 * 1.96 * stats.sem(capped), rtol=0.15)


def test_copies_of_a_row_in_one_cluster_add_no_information():
    y = censored(200, whole_numbers=True)
    copies = tuple(np.repeat(each, 4) for each in y)
    once, four = without_splits(y), without_splits(copies, clusters=np.arange(800) // 4)
    assert_allclose(*(fields(f.predict_survival([[0]], [2, 5])) for f in (once, four)), rtol=0.01)


def test_the_out_of_bag_score_is_the_concordance_of_curves_without_each_row(monkeypatch):
    monkeypatch.setattr("gpuvar.forests.survival.scoring.PRODUCTS_AT_ONCE", 200)
    event, time = y = censored(40, whole_numbers=True)
    forest = without_splits(y, 30)
    trees = [rows for b in range(forest.n_groups_) for rows in forest.group_indices(b)]
    risk = np.empty(40)
    for row in range(40):
        pooled = np.concatenate([rows for rows in trees if row not in rows])
        curve = kaplan_meier(event[pooled], time[pooled])
        risk[row] = 1 - curve.evaluate(np.unique(time[event])).mean()
    outlives = (time > time[:, None]) | ((time == time[:, None]) & ~event)
    pairs = event[:, None] & outlives
    assert forest.oob_score_ == pytest.approx((risk[:, None] > risk)[pairs].mean())


def scores_by_hand(event, time, weights):
    """Log-rank scores, and those that weigh each time by its rank among the events."""
    times = np.unique(time[event])
    died, at_risk = event[:, None] & (time[:, None] == times), time[:, None] >= times
    deaths = weights @ died
    surprises = died - at_risk * deaths / (weights @ at_risk)
    rank = (np.cumsum(deaths) - deaths / 2) / deaths.sum()
    return np.column_stack([surprises.sum(axis=1), surprises @ (12**0.5 * (rank - 0.5))])


@pytest.mark.parametrize("weighted", [False, True])
def test_it_is_kaplan_meier_on_the_rows_that_share_leaves_of_log_rank_trees(weighted):
    rng = np.random.default_rng(2)
    X, (event, time) = rng.integers(0, 9, (240, 3)) * 1.0, censored(240, whole_numbers=True)
    weights = rng.uniform(0.2, 5, 240) if weighted else np.ones(240)
    rules = {"max_depth": 2, "min_samples_leaf": 10, "max_features": None}
    forest = MatchedSurvivalForest(6, random_state=0, **rules).fit(X, (event, time), weights)
    shares = np.zeros((240, 240))
    for rows in subsamples(forest):
        scores = scores_by_hand(event[rows], time[rows], weights[rows])
        leaf = DecisionTreeRegressor(**rules).fit(X[rows], scores, weights[rows]).apply(X)
        together = leaf[:, None] == leaf[rows]
        shares[:, rows] += together * weights[rows] / together.sum(axis=1, keepdims=True)
    times = np.arange(8)
    hazard = (
        shares @ (event[:, None] & (time[:, None] == times)) / (shares @ (time[:, None] >= times))
    )
    assert_allclose(forest.predict_survival(X, times).estimate, np.cumprod(1 - hazard, axis=1))


def test_a_trees_influence_is_the_derivative_of_the_curve():
    rng = np.random.default_rng(3)
    tables = np.hstack([rng.uniform(0, 0.2, (5, 3)), rng.uniform(0.3, 1, (5, 3))])
    mean = tables.mean(axis=0)
    curve, nudged = (LifeTable.of(each).survival for each in (mean, mean + 1e-7 * (tables - mean)))
    found = Survival((1, 2, 3), (1, 2, 3)).tree_values(tables, mean)
    assert_allclose(found - curve, (nudged - curve) / 1e-7, atol=1e-6)


def test_it_finds_hazards_that_cross():
    rng = np.random.default_rng(4)
    X = np.column_stack([rng.integers(0, 2, 1200), rng.random((1200, 4))])
    shape = np.where(X[:, 0], 3.0, 0.7)
    forest = MatchedSurvivalForest(60, random_state=0)
    forest.fit(X, (np.ones(1200), rng.weibull(shape)))
    times = np.array([0.4, 1.6])
    truth = np.exp(-(times**3.0)) - np.exp(-(times**0.7))
    pairs = (np.column_stack([np.full(40, arm), X[:40, 1:]]) for arm in (1, 0))
    assert_allclose(forest.contrast(*pairs, times).estimate.mean(axis=0), truth, atol=0.07)


def test_weights_undo_the_oversampling_of_events():
    rng = np.random.default_rng(5)
    death = rng.exponential(20, 6000)
    kept = (death <= 1) | (rng.random(6000) < 0.1)
    event, time = death[kept] <= 1, np.minimum(death[kept], 1)
    X = rng.random((len(time), 4))
    forest = MatchedSurvivalForest(60, random_state=0)
    forest.fit(X, (event, time), np.where(event, 1, 10))
    risk = 1 - forest.predict_survival(rng.random((100, 4)), 1).estimate.mean()
    assert risk == pytest.approx(1 - np.exp(-1 / 20), rel=0.3)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"honest": True},
        {"min_samples_leaf": 1},
        {"max_periods": 1},
        {"max_samples": 0.2},
        {"max_samples": 0.7},
        {"max_samples": 0.7, "large_subsample": "bootstrap"},
    ],
    ids=str,
)
def test_bands_stay_in_range_and_never_rise(patients, options):
    X, y = patients
    forest = MatchedSurvivalForest(40, random_state=0, **options).fit(X, y)
    times = np.linspace(0, y["years"].max(), 200)
    pointwise, whole = (forest.predict_survival(X[:20], times, 0.9, each) for each in (False, True))
    ordered = [0 * whole.std, whole.lower, pointwise.lower, whole.estimate, pointwise.upper]
    assert (np.diff([*ordered, whole.upper, 1 + 0 * whole.std], axis=0) >= -1e-15).all()
    for band in (pointwise, whole):
        assert (np.diff([band.lower, band.estimate, band.upper], axis=2) <= 0).all()
        assert (band.lower[:, 0] == 1).all()
        assert (band.lower < band.upper)[:, 1:].all()
    mean = forest.restricted_mean(X[:20], 10)
    assert (np.diff([0 * mean.std, mean.lower, mean.estimate, mean.upper], axis=0) > 0).all()
    assert (mean.upper <= 10).all()


def test_a_group_without_events_still_gets_a_band():
    event, time = censored(200)
    X = (np.arange(200) % 2)[:, None]
    y = (event & (X[:, 0] == 0), np.where(X[:, 0], 12, time))
    found = MatchedSurvivalForest(random_state=0).fit(X, y).predict_survival([[1]], 10)
    assert found.estimate == found.upper == 1
    assert 0.9 < found.lower < 1


def test_limits_are_wilsons():
    found = survival_limits(np.array([[1, 0.8]]), np.array([[0, 0.16 / 50]]), 1.959964, 200)
    wilson = [stats.binomtest(alive, 50).proportion_ci(method="wilson") for alive in (50, 40)]
    assert_allclose(np.column_stack([found.lower[0], found.upper[0]]), wilson, rtol=1e-6)


def test_the_simultaneous_level_lies_between_one_test_and_sidaks():
    def simultaneous_tails(matrices, level):
        return ndtr(-Simulation.of(level, 8, np).critical_values(matrices))

    tails = simultaneous_tails(np.stack([np.ones((8, 8)), np.diag(np.arange(1.0, 9))]), 0.9)
    assert_allclose(2 * tails, [0.1, 1 - 0.9 ** (1 / 8)], rtol=0.1)
    assert_allclose(2 * simultaneous_tails(np.eye(8)[None], 0.9999), 0.0001 / 8)


def test_a_shorter_span_of_times_has_a_narrower_simultaneous_band(forest, patients):
    short, long = (
        forest.predict_survival(patients[0][:5], times, simultaneous=True)
        for times in ([3, 4], [3, 0, 17])
    )
    assert ((short.upper - short.lower)[:, 0] < (long.upper - long.lower)[:, 0]).all()


def test_the_restricted_mean_is_the_area_under_the_curve(forest, patients):
    X, y = patients
    steps = np.unique([0, *y["years"][y["years"] < 7.5]])
    area = forest.predict_survival(X[:9], steps).estimate @ np.diff(steps, append=7.5)
    assert_allclose(forest.restricted_mean(X[:9], 7.5).estimate, area)


def test_a_contrast_is_the_difference_of_the_curves(forest, patients):
    X = patients[0][:9]
    curves, gap = forest.predict_survival(X), forest.contrast(X, X[:1], simultaneous=True)
    assert_allclose(gap.estimate, curves.estimate - curves.estimate[0], atol=1e-15)
    assert gap.index.equals(X.index)
    assert not fields(gap)[:, 0].any()
    assert (gap.lower < gap.upper)[1:, 1:].all()
    mirrored = forest.contrast(X[:1], X, simultaneous=True)
    assert_allclose(mirrored.upper, -gap.lower, atol=1e-7)


def test_a_contrast_of_separate_groups_has_the_error_of_independent_curves():
    event, time = censored(800, whole_numbers=True)
    X = (np.arange(800) % 2)[:, None]
    forest = MatchedSurvivalForest(400, random_state=0).fit(X, (event, time * (1 + X[:, 0])))
    apart = np.hypot(*forest.predict_survival([[0], [1]], [2, 4]).std)
    assert_allclose(forest.contrast([[0]], [[1]], [2, 4]).std[0], apart, rtol=0.15)


def test_results_do_not_depend_on_other_points_times_or_threads(forest, patients, monkeypatch):
    X, y = patients
    together = fields(forest.predict_survival(X[:40], [1, 3, 9], simultaneous=True))
    alone = forest.predict_survival(X[7:8], [9, 1], simultaneous=True)
    assert_allclose(fields(alone)[:, 0], together[:, 7, [2, 0]], rtol=1e-12)
    monkeypatch.setattr("gpuvar.forests.survival.scoring.PRODUCTS_AT_ONCE", 16 * 32**2)
    other = MatchedSurvivalForest(random_state=0, n_jobs=3, store_trees=False).fit(X, y)
    again = other.predict_survival(X[:40], [1, 3, 9], simultaneous=True)
    assert_allclose(fields(again), together, rtol=1e-12)


def test_a_call_does_not_sort_the_training_times_again(forest, patients, monkeypatch):
    monkeypatch.setattr("gpuvar.forests.survival.follow_up.FollowUp.of", None)
    assert len(forest.predict_survival(patients[0][:1], [2])) == 1
    assert len(forest.restricted_mean(patients[0][:1], 2)) == 1


def test_only_the_order_of_times_matters(forest, patients):
    X, y = patients
    other = MatchedSurvivalForest(random_state=0).fit(X, y.assign(years=y["years"] ** 3 * 1e-9))
    ours = fields(forest.predict_survival(X[:5], [1, 2]))
    assert_array_equal(fields(other.predict_survival(X[:5], [1e-9, 8e-9])), ours)


def test_a_model_is_no_larger_for_having_more_distinct_times(tmp_path):
    X, (event, time) = np.random.default_rng(6).random((3000, 2)), censored(3000)
    sizes = []
    for times in (time, time.round(1)):
        MatchedSurvivalForest(20, random_state=0).fit(X, (event, times)).save(tmp_path / "model")
        sizes.append((tmp_path / "model").stat().st_size)
    assert sizes[0] < 1.15 * sizes[1]
