"""Average curves, importances and step functions, against Kaplan-Meier and sums by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from gpuvar import MatchedSurvivalForest
from gpuvar.inference.permutation import _shuffles

pytestmark = pytest.mark.filterwarnings("ignore:.*too few")


def trial(n, seed=0):
    """Only the arm matters. Times are whole numbers, so each has its own period."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"arm": np.arange(n) % 2, "noise": rng.random(n)})
    death, dropout = np.ceil(rng.exponential(3 + 5 * X["arm"])), rng.integers(1, 15, n)
    return X, (death <= dropout, np.minimum(death, dropout))


def kaplan_meier(event, time):
    return stats.ecdf(stats.CensoredData.right_censored(time, ~event)).sf


def test_group_curves_are_kaplan_meiers_where_groups_are_all_that_matters():
    (X, (event, time)), times = trial(1000), np.array([2, 5, 9])
    forest = MatchedSurvivalForest(600, random_state=0).fit(X, (event, time))
    found = forest.average_survival(X, "arm", times)
    assert (list(found.index), found.outputs) == ([0, 1], (2, 5, 9))
    for arm in (0, 1):
        exact = kaplan_meier(event[arm::2], time[arm::2])
        limits = exact.confidence_interval()
        assert_allclose(found.estimate[arm], exact.evaluate(times), atol=0.015)
        width = limits.high.evaluate(times) - limits.low.evaluate(times)
        assert_allclose(found.upper[arm] - found.lower[arm], width, rtol=0.3)


def test_an_average_is_the_mean_of_the_curves_whatever_the_tiles(forest, patients, monkeypatch):
    X = patients[0]
    curves = pd.DataFrame(forest.predict_survival(X).estimate, index=X.index)
    whole = forest.average_survival(X, "ward", simultaneous=True)
    assert_allclose(whole.estimate, curves.groupby(X["ward"]).mean())
    assert (np.diff([whole.lower, whole.upper], axis=2) <= 0).all()
    assert (whole.lower <= forest.average_survival(X, "ward").lower).all()
    monkeypatch.setattr("gpuvar.execution.protocol.Job.points_per_tile", lambda *_: 1)
    assert_allclose(forest.average_survival(X, "ward", simultaneous=True).lower, whole.lower)


def test_importance_finds_the_feature_that_matters():
    X, y = trial(600)
    forest = MatchedSurvivalForest(100, random_state=0).fit(X, y, 1 + np.arange(600) % 3)
    unseen, held_out = (
        forest.permutation_importance(),
        forest.permutation_importance(*trial(900, 1)),
    )
    for found in (unseen, held_out):
        assert list(found.index) == ["arm", "noise"]
        assert found.lower[0] > found.upper[1] > -0.003
    assert unseen.lower[1] < 0
    assert unseen.estimate[0] == pytest.approx(held_out.estimate[0], rel=0.4)
    with pytest.warns(UserWarning, match="These are training rows"):
        forest.permutation_importance(X, y, 1)


def test_without_censoring_importance_is_the_rise_in_the_plain_brier_score():
    arm = np.arange(200) % 2
    forest = MatchedSurvivalForest(10, random_state=0).fit(arm[:, None], (np.ones(200), 1 + arm))
    test = 1.0 * (np.arange(50) % 3 == 0)
    (shuffled,) = test[_shuffles(50, 1, 5)]
    # The arms differ at only the first of the two times.
    found = forest.permutation_importance(test[:, None], (np.ones(50), 1 + test), 1, 0.9, 5)
    assert_allclose(found.estimate, np.mean(shuffled != test) / 2)


def test_step_functions_have_scikit_survivals_form():
    event, time = y = trial(400)[1]
    forest = MatchedSurvivalForest(4, random_state=0).fit(np.zeros((400, 1)), y)
    (curve,), times = forest.predict_survival_function([[0]]), forest.unique_times_
    assert_array_equal(curve.x, times)
    assert_allclose(curve.y, kaplan_meier(*y).evaluate(times))
    assert_array_equal(forest.predict_survival_function([[0]], return_array=True), [curve.y])
    nelson_aalen = np.cumsum([(event & (time == t)).sum() / (time >= t).sum() for t in times])
    assert_allclose(forest.predict_cumulative_hazard_function([[0]])[0].y, nelson_aalen)
    assert_allclose(forest.predict_cumulative_hazard_function([[0]], True), [nelson_aalen])
