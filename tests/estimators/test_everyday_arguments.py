"""Columns by name, single rows, Dask's labels, and an outcome left among the features."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal
from sklearn.datasets import load_breast_cancer, load_diabetes, load_digits, load_iris
from sklearn.metrics import r2_score

from gpuvar import (
    MatchedBaggingRegressor,
    MatchedCausalForest,
    MatchedForestClassifier,
    MatchedForestRegressor,
    MatchedSurvivalForest,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*too few", "error:.*can be read off")
RNG = np.random.default_rng(0)
X = pd.DataFrame(
    {"age": RNG.integers(20, 70, 120), "town": RNG.choice(["a", "b"], 120), "bmi": RNG.random(120)},
    index=1000 - np.arange(120),
)
Y = X["age"] * RNG.lognormal(size=120)
TABLE = X.assign(y=Y, w=RNG.random(120), month=np.arange(120) % 12, pill=np.arange(120) % 5 < 2)
QUICK = {"n_estimators": 20, "n_jobs": 1, "random_state": 0}


@pytest.fixture(scope="module")
def forest():
    return MatchedForestRegressor(**QUICK).fit(X, Y)


@pytest.mark.parametrize(
    "convert",
    [
        lambda table: table,
        pl.from_pandas,
        lambda table: table.to_dict("list"),
        lambda table: dd.from_pandas(table, 3, sort=False),
    ],
)
def test_a_name_stands_for_its_column_which_is_then_no_feature(convert):
    named = MatchedForestRegressor(**QUICK).fit(
        convert(TABLE.drop(columns="pill")), "y", "w", "month"
    )
    given = MatchedForestRegressor(**QUICK).fit(X, Y, TABLE["w"], TABLE["month"])
    assert_array_equal(named.predict(TABLE), given.predict(X))


@pytest.mark.parametrize(
    ("kind", "y"),
    [
        (MatchedForestRegressor, "y"),
        (MatchedForestClassifier, "pill"),
        (MatchedSurvivalForest, ["pill", "y"]),
    ],
)
def test_test_rows_name_y_as_the_fit_did(kind, y):
    table = X.join(TABLE[y])
    forest, new = kind(**QUICK).fit(table[:80], y), table[80:]
    assert forest.score(new, y) == forest.score(X[80:], new[y])
    named, given = (forest.permutation_importance(*each) for each in [(new, y), (X[80:], new[y])])
    assert_array_equal(named.upper, given.upper)


def test_several_outputs_of_test_rows_are_matched_by_name():
    table = X.join(TABLE[["y", "w"]])
    forest, new = MatchedForestRegressor(**QUICK).fit(table[:80], ["y", "w"]), table[80:]
    assert forest.score(new, ["w", "y"]) == r2_score(new[["y", "w"]], forest.predict(new))
    found = (forest.permutation_importance(new, new[y]).upper for y in (["w", "y"], ["y", "w"]))
    assert_array_equal(*found)


def test_event_value_is_about_the_column_of_the_fit():
    died = TABLE["pill"].to_numpy()
    table = X.assign(CNSR=1 - died, days=Y)
    forest = MatchedSurvivalForest(**QUICK).fit(table, ["CNSR", "days"], event_value=0)
    structured = np.rec.fromarrays([died, Y], names="event,time")
    assert forest.score(X, structured) == forest.score(table, ["CNSR", "days"]) > 0.6
    with pytest.warns(UserWarning, match="'died' of y is read as the fit's flag was: 0 means"):
        forest.score(X, pd.DataFrame({"died": died, "days": Y}))


def test_the_treatment_and_its_chance_by_name():
    table = X.assign(pill=TABLE["pill"], chance=0.4)
    named = MatchedCausalForest(**QUICK).fit(table, Y, "pill", "chance")
    given = MatchedCausalForest(**QUICK).fit(X, Y, TABLE["pill"], 0.4)
    assert_array_equal(named.predict(X), given.predict(X))
    expected = given.score(X, Y, TABLE["pill"], 0.4)
    assert named.score(table.assign(later=Y), Y, "pill", "chance") == expected
    assert_array_equal(
        named.average_effect("pill").upper, given.average_effect(TABLE["pill"]).upper
    )


@pytest.mark.parametrize(
    ("table", "names", "message"),
    [
        (TABLE, {"clusters": "day"}, "clusters='day' does not name one column of X. It has 'age'"),
        (np.ones((120, 2)), {"clusters": "day"}, "Only a data frame has names"),
        (TABLE, {"clusters": "w", "sample_weight": "w"}, "both sample_weight and clusters"),
        (TABLE[["w"]], {"sample_weight": "w"}, "no column left"),
    ],
)
def test_a_name_that_cannot_be_meant(table, names, message):
    with pytest.raises(ValueError, match=message):
        MatchedForestRegressor().fit(table, Y, **names)


def test_one_row_as_a_series_or_a_dict(forest):
    row, expected = TABLE.iloc[3], forest.predict_interval(X[3:4]).to_frame()
    pd.testing.assert_frame_equal(forest.predict_interval(row).to_frame(), expected)
    for form in (row.to_dict(), [row.to_dict()]):
        assert_array_equal(forest.predict_interval(form).upper, expected["upper"])
    assert_array_equal(forest.contrast(row, X[:5]).estimate == 0, np.arange(5) == 3)
    with pytest.raises(ValueError, match=r"missing columns .* 'bmi'"):
        forest.predict(row.drop("bmi"))
    with pytest.raises(ValueError, match="Reshape your data"):
        forest.predict(X["age"])


def test_results_keep_the_index_of_a_dask_frame(forest):
    lazy = dd.from_pandas(X, 4, sort=False)
    survival = MatchedSurvivalForest(**QUICK).fit(X, (TABLE["pill"], Y))
    results = [
        forest.predict_interval(lazy),
        forest.predict_quantiles(lazy, 0.5),
        forest.contrast(X[:1], lazy),
        MatchedForestRegressor(**QUICK).fit(lazy, Y).oob_interval(),
        MatchedForestRegressor(**QUICK).fit_predict_interval(X, Y, lazy),
        survival.predict_survival(lazy, 10),
        survival.restricted_mean(lazy, 10),
    ]
    assert all(each.index.equals(X.index) for each in results)


@pytest.mark.parametrize(
    "copy",
    [
        Y,
        -Y / 1000,
        Y.round(),
        np.log(Y).round(1),
        Y.rank() // 12,
        Y.where(X["age"] > 30),
        Y.astype(str),
        Y.where(X["age"] > 23, -999),
    ],
)
def test_y_among_the_features_is_named(copy):
    with pytest.warns(UserWarning, match="y can be read off 'copy' among"):
        MatchedForestRegressor(**QUICK).fit(X.assign(copy=copy), Y)


@pytest.mark.parametrize(
    ("fit", "y"),
    [
        (
            MatchedForestClassifier(**QUICK).fit,
            pd.cut(X["bmi"], 4, labels=list("cadb")).astype(str),
        ),
        (lambda X, y: MatchedCausalForest(**QUICK).fit(X, y, TABLE["pill"], 0.4), Y),
        (lambda X, y: MatchedBaggingRegressor(**QUICK).fit(X.assign(town=True), y), Y),
    ],
)
def test_every_kind_names_it(fit, y):
    with pytest.warns(UserWarning, match="can be read off 'copy' among"):
        fit(X.assign(copy=y.replace("a", "z")), y)


def test_the_number_that_classes_were_cut_from_and_a_cause_of_death():
    with pytest.warns(UserWarning, match="can be read off 'bmi' among"):
        MatchedForestClassifier(**QUICK).fit(X, X["bmi"] < 0.3)
    with pytest.warns(UserWarning, match="can be read off 'cause' among"):
        MatchedSurvivalForest(**QUICK).fit(
            X.assign(cause=X["town"].where(TABLE["pill"]), died=TABLE["pill"], y=Y), ["died", "y"]
        )


@pytest.mark.parametrize("load", [load_breast_cancer, load_diabetes, load_digits, load_iris])
def test_strong_features_are_not_taken_for_y(load):
    kind = MatchedForestRegressor if load is load_diabetes else MatchedForestClassifier
    assert not kind(4, max_depth=1).fit(*load(return_X_y=True)).summary().warnings


def test_prediction_intervals_do_without_rows_that_nearly_every_tree_saw():
    x = RNG.random((3000, 1))
    y = x[:, 0] + RNG.normal(size=3000)
    forest = MatchedForestRegressor(120, max_samples=0.95, max_depth=3, random_state=0)
    found = forest.fit(x[:1000], y[:1000]).predict_interval(x[1000:], 0.9, kind="prediction")
    with pytest.raises(ValueError, match="fewer than 2 trees"):
        forest.oob_interval()
    assert np.mean((found.lower < y[1000:]) & (y[1000:] < found.upper)) == pytest.approx(
        0.9, abs=0.03
    )
