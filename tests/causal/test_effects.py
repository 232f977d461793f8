"""Effects against those that are known, and against estimators with closed forms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import expit

from tests.support.patches import limit_rows
from tests.support.tables import fields
from tests.support.treatments import ARM, CHANCE, EFFECT, X, forest, holds, w, y

pytestmark = pytest.mark.filterwarnings("ignore:.*too few")


def test_it_finds_effects_that_a_difference_in_means_misses(model):
    assert y[w].mean() - y[~w].mean() > 1.8
    # The efficient estimate, for one who knows the outcome's model and the propensities.
    noise = y - 5 * X["age"] - w * EFFECT
    oracle, found = EFFECT + (w - CHANCE) / (CHANCE * (1 - CHANCE)) * noise, model.average_effect()
    assert found.estimate == pytest.approx(oracle.mean(), abs=oracle.sem() / 2)
    assert found.std == pytest.approx(oracle.sem(), rel=0.15)
    by_home = model.average_effect(by="home")
    assert (list(by_home.index), by_home.kind) == (["farm", "town"], "function")
    assert holds(by_home, [0, 2]).all()
    assert_array_equal(fields(model.average_effect(X["home"].to_numpy())), fields(by_home))
    assert np.mean(holds(model.predict_interval(X), EFFECT)) > 0.85
    assert np.mean(holds(model.oob_interval(), EFFECT)) > 0.85
    moved = model.contrast(X[:20].assign(home="town"), X[:20].assign(home="farm"))
    assert np.mean(holds(moved, 2)) > 0.8
    assert np.abs(model.propensity_ - CHANCE).mean() < 0.04


def test_many_weak_confounders_leave_no_bias():
    rng = np.random.default_rng(3)
    table, noise = rng.normal(size=(1500, 8)), rng.normal(size=1500)
    chance = expit(table.sum(axis=1) / 3)
    treated = rng.random(1500) < chance
    fitted = forest().fit(table, table.sum(axis=1) + noise, treated)
    oracle = (treated - chance) / (chance * (1 - chance)) * noise
    assert fitted.average_effect().estimate == pytest.approx(oracle.mean(), abs=stats.sem(oracle))
    assert fitted.predict(table).std() < 0.1


def test_debias_widens_the_intervals_and_keeps_the_estimates(model):
    found, plain = (m.predict_interval(X) for m in (forest(200, debias=True).fit(X, y, w), model))
    assert (found.kind, plain.kind) == ("function", "confidence")
    assert_array_equal(found.estimate, plain.estimate)
    assert (found.std > plain.std).all()


def test_with_nothing_to_adjust_for_it_is_welchs_interval():
    treated = np.arange(600) < 12
    found = forest().fit(np.zeros((600, 1)), y[:600], treated).average_effect()
    arms = y[:600][treated], y[:600][~treated]
    low, high = stats.ttest_ind(*arms, equal_var=False).confidence_interval()
    assert found.estimate == pytest.approx((low + high) / 2, abs=0.05 * (high - low))
    # Each row is predicted without its fold, which costs a little.
    assert 0.95 < (found.upper - found.lower).item() / (high - low) < 1.25


def test_weights_and_clusters_give_the_survey_estimate():
    weights, homes = 1 + np.arange(1500) % 3, np.arange(1500) // 3
    treated, outcome = homes % 2 == 0, y + 3 * np.sin(homes**2) + (weights == 3) * (homes % 2)
    found = (
        forest().fit(np.zeros((1500, 1)), outcome, treated, 0.5, weights, homes).average_effect()
    )
    means = pd.Series(weights * outcome).groupby(homes).sum() / 6
    assert found.estimate == pytest.approx(means[::2].mean() - means[1::2].mean(), abs=0.02)
    assert found.std == pytest.approx(np.hypot(means[::2].sem(), means[1::2].sem()), rel=0.02)


@pytest.mark.filterwarnings("ignore:Poor overlap")
@pytest.mark.parametrize("n_sites", [20, 120])
def test_a_site_that_is_a_feature_and_a_cluster_is_adjusted_for(n_sites):
    rng = np.random.default_rng(0)
    site, quality = rng.integers(n_sites, size=900), rng.normal(size=n_sites)
    treated = 1.0 * (rng.random(900) < expit(quality[site]))
    outcome = 3 * quality[site] + rng.normal(size=900)
    fitted = forest().fit(
        pd.DataFrame({"site": pd.Categorical(site)}), outcome, treated, clusters=site
    )
    fixed_effects = np.linalg.lstsq(np.c_[treated, np.eye(n_sites)[site]], outcome)[0][0]
    assert fitted.average_effect().estimate == pytest.approx(fixed_effects, abs=0.08)


def test_each_arm_has_its_effect(of_arms):
    found = of_arms.average_effect(by="home")
    assert (of_arms.arms_, found.outputs) == (("placebo", "high", "low"), ("high", "low"))
    assert holds(found, [[1, 0], [3, 0]]).all()
    assert np.abs(of_arms.predict(X) - np.c_[1 + EFFECT, 0 * EFFECT]).mean() < 0.15
    assert_allclose(of_arms.propensity_, 1 / 3, atol=0.12)
    assert holds(of_arms.average_effect(by=ARM, level=0.99), [2, 0]).all()


def test_grouping_by_the_treatment_gives_the_effect_on_each_arm():
    effect = 8 * X["age"].to_numpy()
    found = forest().fit(X, y + w * (effect - EFFECT), w).average_effect(by=w)
    assert holds(found, [effect[~w].mean(), effect[w].mean()]).all()
    assert found.upper[0] < found.lower[1]


def test_a_group_with_one_arm_gets_no_interval(model):
    with pytest.warns(UserWarning, match="No interval for .* 'alone'.*nothing can be compared"):
        found = model.average_effect(by=np.where(w & (X["age"] > 0.9), "alone", "mixed"))
    assert_array_equal(np.isnan(found.lower), [True, False])


def test_a_dose_has_a_slope():
    rng = np.random.default_rng(1)
    dose = 10 * X["age"] + 5 * rng.normal(size=1500)
    outcome = 5 * X["age"] + dose * EFFECT / 10 + rng.normal(size=1500)
    fitted, design = forest().fit(X, outcome, dose), np.c_[dose, X["age"], np.ones(1500)]
    slopes = [np.linalg.lstsq(design[at], outcome[at])[0][0] for at in (EFFECT == 0, EFFECT > 0)]
    found = fitted.average_effect("home")
    assert (np.abs(found.estimate - slopes) < found.std).all()
    assert np.abs(fitted.predict(X) - EFFECT / 10).mean() < 0.02
    assert fitted.predict_interval(X[:1]).comparison == "Effect per unit of age"


def test_an_effect_on_yes_or_no_is_within_one():
    cured = w[:400] & (EFFECT[:400] > 0) ^ (np.arange(400) % 50 == 0)
    fitted = forest().fit(X[:400], np.where(cured, "Yes", "no"), w[:400])
    found = fitted.predict_interval(X, level=0.999)
    assert found.upper.max() == 1
    assert 0.9 < fitted.predict(X).max() <= 1


def test_rows_of_no_weight_change_nothing():
    kept = np.arange(330) < 300
    given = np.where(kept, y[:330], 1e9), np.where(kept, w[:330], 7)
    wild, alone = forest().fit(X[:330], *given, None, kept), forest().fit(X[:300], y[:300], w[:300])
    for ask in ("average_effect", "targeting_curve", "permutation_importance"):
        assert_allclose(*(fields(getattr(m, ask)()) for m in (wild, alone)), atol=1e-9)
    assert_allclose(fields(wild.predict_interval(X)), fields(alone.predict_interval(X)))


def test_results_scale_and_shift_with_y_on_any_number_of_threads():
    plain = forest().fit(X[:300], y[:300], w[:300])
    moved = forest(n_jobs=2).fit(X[:300], 1e-30 * (y[:300] + 50), w[:300])
    assert_allclose(
        1e30 * fields(moved.predict_interval(X)), fields(plain.predict_interval(X)), 1e-5
    )


def test_a_sample_of_a_large_table_keeps_a_small_arm_whole(monkeypatch):
    limit_rows(monkeypatch, GAM_SEARCH=200)
    treated = np.arange(1500) % 15 == 0
    fitted = forest().fit(X, y + (1.0 * treated - w) * EFFECT, treated, 1 / 15)
    assert np.abs(fitted.predict(X) - EFFECT).mean() < 0.35


def test_the_methods_of_single_trees_include_the_splines(model):
    points, others = X[:5].assign(home="town"), X[:5].assign(home="farm")
    effects = model.predict(points)
    assert_allclose(model.predict_trees(points).mean(axis=0), effects)
    for method in ("ms", "ms-smooth"):
        assert_allclose(model.predict_interval(points, method=method).estimate, effects)
    change = model.contrast(points, others, method="ms").estimate
    assert_allclose(change, effects - model.predict(others))
    for method in ("ms", "pooled"):
        matrix = model.predict_covariance(points, method)
        assert_allclose(matrix.diagonal(), model.predict_variance(points, method))


@pytest.mark.filterwarnings("ignore:(No tree can split|Poor overlap)")
@pytest.mark.parametrize("n_rows", [6, 30])
def test_tiny_tables_and_constant_outcomes(n_rows):
    treated = np.arange(n_rows) % 2
    assert holds(forest().fit(X[:n_rows], y[:n_rows], treated).average_effect(level=0.999), 0)
    assert_allclose(forest().fit(X[:n_rows], np.ones(n_rows), treated).predict(X), 0, atol=1e-12)


def test_every_stage_shows_progress(capsys):
    forest(verbose=True, debias=True).fit(X[:200], y[:200], w[:200])
    shown = capsys.readouterr().err
    assert "12/12" in shown
    assert "Growing" in shown[shown.rindex("Cross-fitting") :]
