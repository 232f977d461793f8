"""Intervals as wide as the rows warrant, and signals that are easily lost."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.support.patches import limit_rows
from tests.support.tables import forest

pytestmark = pytest.mark.filterwarnings("ignore:.*too few")
N, RARE = 3000, 40


def with_a_rare_segment(kind, effect, seed=0):
    rng, is_rare = np.random.default_rng(seed), np.arange(N) < RARE
    column = {
        "category": np.where(is_rare, "bus", rng.choice(list("abcd"), N)),
        "flag": is_rare,
        "missing": np.where(is_rare, np.nan, rng.random(N)),
    }[kind]
    return pd.DataFrame({"own": column, "x": rng.random(N)}), effect * is_rare + rng.normal(size=N)


@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize("kind", ["category", "flag", "missing"])
def test_a_segment_with_no_term_has_the_error_of_its_own_rows(kind, is_large, monkeypatch):
    limit_rows(monkeypatch, GAM_SEARCH=300 if is_large else N)
    X, y = with_a_rare_segment(kind, 0.0)
    model = forest(20, debias=True).fit(X, y)
    assert 0.8 < model.average(X[:RARE]).std * RARE**0.5 < 2.5
    assert model.predict_interval(X[:RARE]).std.min() * RARE**0.5 > 0.8
    assert_allclose(model.average(X).std, N**-0.5, rtol=0.2)


def test_a_category_that_stands_out_is_covered_whether_or_not_it_is_found():
    for seed, effect in enumerate([0.2, 0.4, 0.6, 1.5]):
        X, y = with_a_rare_segment("category", effect, seed)
        found = forest(20, debias=True).fit(X, y).average(X[:RARE], level=0.99)
        assert found.lower < effect < found.upper
    assert_allclose(found.estimate, y[:RARE].mean(), rtol=0.1)


def test_a_segments_error_scales_with_a_huge_y():
    X, y = with_a_rare_segment("flag", 0.3)
    usual, huge = (forest(8, debias=True).fit(X[:600], c * y[:600]) for c in (1, 2.0**400))
    assert_allclose(huge.average(X[:RARE]).std, 2.0**400 * usual.average(X[:RARE]).std, rtol=1e-6)


def test_a_mean_of_skewed_amounts_has_the_error_of_their_plain_mean():
    rng = np.random.default_rng(0)
    X = rng.integers(5, size=(N, 4))
    y = rng.lognormal(0.5 * ((X[:, 0] + X[:, 1]) % 2 * (X[:, 2] > 2)), 1.3)
    found = forest(20, debias=True).fit(X, y).average(X, by=X[:, 3] > 1)
    assert_allclose(found.std, pd.Series(y).groupby(X[:, 3] > 1).sem(), rtol=0.35)


def test_tuning_keeps_a_faint_tariff():
    rng = np.random.default_rng(0)
    X, exposure = rng.integers(6, size=(50_000, 6)), rng.uniform(0.02, 1, 50_000)
    claims = rng.poisson(0.19 * 0.92 ** X[:, 0] * exposure)
    model = forest(40, tune=True, link="log").fit(X, claims, exposure=exposure)
    rates = model.average(X[:3000], by=X[:3000, 0]).estimate
    assert_allclose(rates[0] / rates[5], 0.92**-5, atol=0.17)


def test_a_tuned_forests_quantiles_follow_a_spread_that_its_trees_miss():
    rng = np.random.default_rng(0)
    X, new = rng.uniform(-1, 1, (3000, 4)), rng.uniform(-1, 1, (100, 4))
    model = forest(40, tune=True).fit(X, rng.normal(size=3000) * np.where(X[:, 2] > 0, 3, 1))
    top = pd.Series(model.predict_quantiles(new, 0.9).estimate[:, 0]).groupby(new[:, 2] > 0).mean()
    assert_allclose(top, [1.28, 3.84], atol=0.4)


def test_weights_that_leave_few_effective_rows_are_warned_of():
    X, y = with_a_rare_segment("flag", 0.0)
    with pytest.warns(UserWarning, match="effective number of rows is 4, of 3,000"):
        forest(4).fit(X, y, np.r_[N, np.ones(N - 1)])


@pytest.mark.parametrize("drift", [0, 1])
def test_rows_past_the_last_date_are_warned_of_if_the_model_leans_on_it(drift):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"day": pd.date_range("2024-01-01", periods=200).repeat(5)})
    X["x"] = rng.normal(size=1000)
    y = drift * np.repeat(rng.normal(size=200).cumsum(), 5) + 3 * X.x + rng.normal(size=1000)
    model = forest(40).fit(X[:900], y[:900])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.predict(X[800:920])
        assert not caught
        model.predict(X[900:])
    assert ["later than every training row" in str(w.message) for w in caught] == [True] * drift
