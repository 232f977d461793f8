"""Tables on which an effect's interval could be narrow for want of evidence."""

import warnings

import numpy as np
import pandas as pd
import pytest

from gpuvar import MatchedCausalForest

RNG = np.random.default_rng(0)
X, NOISE, DOSE = RNG.normal(size=(600, 2)), RNG.normal(size=600), RNG.normal(size=600)
IS_HIGH = X[:, 0] > 0


def fitted(y, treatment, **given):
    return MatchedCausalForest(200, n_jobs=1, random_state=0).fit(X, y, treatment, **given)


def test_a_dose_of_uneven_spread_gives_each_groups_own_slope():
    dose = DOSE * np.where(IS_HIGH, 2, 0.3)
    y = dose * (1 + 2 * IS_HIGH) + NOISE
    found = fitted(y, dose).average_effect(by=IS_HIGH)
    slopes = [np.polyfit(dose[rows], y[rows], 1)[0] for rows in (~IS_HIGH, IS_HIGH)]
    assert (np.abs(found.estimate - slopes) < 1.5 * found.std).all()
    assert found.std[0] == pytest.approx(1 / np.linalg.norm(dose[~IS_HIGH]), rel=0.4)


def test_a_group_that_nobody_dosed_gets_no_interval():
    dose = np.abs(DOSE) * IS_HIGH
    with pytest.warns(UserWarning, match="False: the treatment does not vary"):
        found = fitted(2 * dose + NOISE, dose).average_effect(by=IS_HIGH)
    assert np.isnan(found.lower).tolist() == [True, False]


def test_a_small_arm_with_no_events_shows_no_effect_and_overlaps():
    treated, y = np.arange(600) % 25 == 0, np.arange(600) % 25 == 7
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Poor overlap")
        found = fitted(y, treated, propensity=0.04).average_effect()
    assert found.lower < -0.04 < 0 < found.upper


def test_a_small_arm_with_no_claims_may_yet_cost_more():
    treated, y = np.arange(600) % 25 == 0, 1000.0 * (np.arange(600) % 25 == 7) * np.exp(NOISE / 2)
    found = fitted(y, treated, propensity=0.04).average_effect()
    assert found.lower < -y.mean() < 0 < found.upper


def test_a_column_in_another_order_than_x_draws_a_warning():
    table = pd.DataFrame(X).assign(y=NOISE, pill=DOSE > 0)
    shuffled = table.sample(frac=1, random_state=0)
    with pytest.warns(UserWarning, match="treatment has the rows' index in another order"):
        MatchedCausalForest(20).fit(shuffled[[0, 1]], shuffled["y"], table["pill"], 0.5)
