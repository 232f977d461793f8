"""Treatments, propensities and outcomes as people write them."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gpuvar.forests.causal.treatment import Treatment
from tests.support.treatments import ARM, CHANCE, X, forest, w, y

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*too few"),
    pytest.mark.usefixtures("few_centring_trees"),
]
X, y, w, CHANCE, ARM = (each[:300] for each in (X, y, w, CHANCE, ARM))
ALL = np.ones(300, bool)


@pytest.mark.parametrize(
    ("given", "control", "comparison"),
    [
        (w, None, "treatment True against False"),
        (pd.Series(1 + w, name="arm"), None, "arm 2 against 1"),
        (1.0 * ~w, 1, "treatment 0 against 1"),
        (np.where(w, "10", "9"), None, "treatment 10 against 9"),
        (np.where(w, "yes", "no").tolist(), None, "treatment yes against no"),
        (np.where(w, "Aspirin", "Placebo"), None, "treatment Aspirin against Placebo"),
        (pl.Series("pill", np.where(w, "A", "B")), "B", "pill A against B"),
        (
            pd.Categorical(np.where(w, "a", "z"), ["z", "m", "a"], True),
            None,
            "treatment a against z",
        ),
    ],
)
def test_two_arms(given, control, comparison):
    found = Treatment.of(given, control, ALL)
    assert_array_equal(found.values, w)
    assert found.comparison == f"Effect of {comparison}"


def test_three_numbers_are_a_dose_unless_said_otherwise():
    codes = np.arange(300) % 3
    assert Treatment.of(codes, None, ALL).comparison == "Effect per unit of the treatment"
    assert Treatment.of(pd.Categorical(codes), None, ALL).arms == (0, 1, 2)
    assert Treatment.of(codes, 2, ALL).arms == (2, 0, 1)


def test_another_control_reverses_the_effect():
    one, other = (forest().fit(X, y, w, control=each).average_effect() for each in (False, True))
    assert one.estimate == pytest.approx(-other.estimate, abs=one.std[0] / 3)
    assert "Effect of treatment False against True" in repr(other)


@pytest.mark.parametrize(("codes", "named"), [([9] * 3, "9"), ([-99], "-99"), ([8, 9], "9 or 8")])
def test_a_stray_code_is_named(codes, named):
    with pytest.warns(UserWarning, match=f"treatment is {named} in {len(codes)} row"):
        Treatment.of(np.r_[codes, w[len(codes) :]], None, ALL)


def test_ordinary_doses_draw_no_warning():
    rng = np.random.default_rng(0)
    with warnings.catch_warnings(action="error"):
        for _ in range(20):
            for doses in (
                rng.poisson(0.3, 300),
                rng.lognormal(size=300),
                rng.choice([0, 1, 50], 300),
            ):
                assert Treatment.of(doses, None, ALL).arms is None


@pytest.mark.parametrize(("low", "high"), [(0, 0.5), (10, 20)])
def test_of_two_doses_the_propensity_is_a_chance_or_the_expected_dose(low, high):
    for given in (CHANCE, low + (high - low) * CHANCE):
        assert_allclose(forest(8).fit(X, y, np.where(w, high, low), given).propensity_, CHANCE)


def test_known_chances_of_several_arms_go_by_label():
    chances = {"low": 0.3, "high": 0.36, "placebo": 0.34}
    for given in (chances, pd.DataFrame([chances] * 300)):
        assert_allclose(forest(8).fit(X, y, ARM, given).propensity_[0], [0.34, 0.36, 0.3])


def test_a_propensity_that_the_rows_contradict():
    with pytest.warns(UserWarning, match="mean chance of 0.1, but 0.[45]"):
        forest(8).fit(X, y, w, 0.1)


def test_poor_overlap_gives_the_range_of_propensities():
    with pytest.warns(UserWarning, match=r"range from 0.01. to 0.99.*do not rely"):
        forest(8).fit(X, y, X["age"] > 0.5)
    with pytest.warns(UserWarning, match="features predict .* of the treatment's variance"):
        forest(8).fit(X, y, X["age"] ** 2)


@pytest.mark.parametrize(
    ("column", "treatment"),
    [
        (w, w),
        (np.where(w, "pill", "nothing"), w),
        (np.where(w, CHANCE, np.nan), w),
        (ARM == "low", ARM),
        (3 * CHANCE - 1, CHANCE),
    ],
)
def test_the_treatment_among_the_features_is_named(column, treatment):
    with pytest.raises(ValueError, match="Column 'given' of X"):
        forest().fit(X.assign(given=column), y, treatment)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"treatment": None}, "Give the treatment"),
        ({"treatment": np.ones(300)}, "treatment is 1 in every row"),
        ({"treatment": w[:9]}, "treatment.* 300 rows.*9"),
        ({"treatment": X["home"]}, "as in control='farm'"),
        ({"control": "none"}, "control='none' is not one of the arms: False, True"),
        ({"treatment": CHANCE, "control": 0}, "300 arms"),
        ({"treatment": np.where(X.index == 4, np.nan, w)}, "treatment must be a finite number.* 4"),
        ({"treatment": np.where(X.index == 4, np.inf, w)}, "treatment must be a finite number.* 4"),
        ({"propensity": 1.0}, "strictly between 0 and 1"),
        ({"treatment": ARM, "propensity": CHANCE}, "chance of each of the arms"),
        ({"treatment": ARM, "propensity": 0.5}, "add up to 1.5"),
        ({"y": np.c_[y, y]}, "one outcome; got 2"),
        ({"y": X["home"]}, "pass y == '(farm|town)'"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        forest().fit(X, **{"y": y, "treatment": w} | arguments)


def test_what_has_no_meaning_says_so(model):
    with pytest.raises(ValueError, match="own effect is ever observed"):
        model.predict_interval(X, kind="prediction")
    with pytest.raises(ValueError, match="1 of the groups have a single row"):
        model.average_effect(by=np.arange(1500) > 0)
    assert not {"fit_predict_interval", "oob_score_"} & set(dir(type(model)))
