"""What each kind of estimator says of its fit."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression

import gpuvar

RNG = np.random.default_rng(0)
X = pd.DataFrame(
    {
        "age": np.r_[np.nan, np.nan, 20, 70, RNG.uniform(20, 70, 196)],
        "stage": pd.Categorical.from_codes(np.arange(200) % 3, ["I", "II", "<b>"], ordered=True),
        "wait": pd.to_timedelta(np.arange(200) % 7, "h"),
    }
)
Y = pd.Series(np.arange(200) % 3 + RNG.random(200).round(1), name="cost")
QUICK = {"n_estimators": 20, "n_jobs": 1, "random_state": 0}


def lines(estimator):
    return [" ".join(line.split()) for line in str(estimator.summary()).splitlines()]


def test_a_weighted_score_is_called_so():
    forest = gpuvar.MatchedForestRegressor(**QUICK).fit(X, Y, sample_weight=1 + np.arange(200) % 4)
    assert f"Out of bag weighted R² {forest.oob_score_:.3f}" in lines(forest)


def test_a_regressor_tells_its_columns_rows_and_score():
    sampling = {"sample_weight": np.r_[np.ones(190), np.zeros(10)], "clusters": "site"}
    table = X.assign(site=np.arange(200) // 5)
    forest = gpuvar.MatchedForestRegressor(**QUICK, tune=True).fit(table, Y, **sampling)
    assert set(lines(forest)) >= {
        "Rows 190 with 3 features, and 10 more of weight zero",
        "Trees 20, each on 19 clusters, grown by the cpu engine",
        f"Out of bag R² {forest.oob_score_:.3f}",
        "cost (target) number, 0 to 3",
        "(weights) number, 0 to 1",
        "site (clusters) 38 clusters, of 5 row(s)",
        "age number, 20 to 70, 2 missing",
        "stage category, 3 values ('I', 'II', '<b>'), ordered",
        "wait duration, 00:00:00 to 06:00:00",
    }
    assert f"max_features={forest.tuned_params_['max_features']}" in str(forest.summary())


def test_it_says_when_intervals_aim_at_the_truth():
    assert "true value" in str(
        gpuvar.MatchedForestRegressor(**QUICK, debias=True).fit(X, Y).summary()
    )


def test_survival_says_which_value_is_the_event():
    y = pd.DataFrame({"days": 1 + np.arange(200) % 50, "status": 1 + (np.arange(200) < 50)})
    forest = gpuvar.MatchedSurvivalForest(**QUICK).fit(X, y, event_value=2)
    assert set(lines(forest)) >= {
        "status (event) 50 events (25%), marked 2",
        "days (time) number, 1 to 50",
        f"Out of bag concordance {forest.oob_score_:.3f}",
    }


def test_a_causal_forest_says_what_is_compared():
    table = X.assign(pill=np.where(np.arange(200) % 4, "placebo", "aspirin"))
    forest = gpuvar.MatchedCausalForest(**QUICK).fit(table, Y, "pill", 0.25)
    mean = forest.average_effect()
    assert set(lines(forest)) >= {
        "Compares Effect of pill aspirin against placebo",
        f"Average effect {mean.estimate[0]:.4g}, with a 95% interval of {mean.lower[0]:.4g} to "
        f"{mean.upper[0]:.4g}",
        "pill (treatment) 2 arms, the control first: 'placebo' 75%, 'aspirin' 25%",
        "(propensity) given, 0.25",
    }


def test_bagging_names_its_estimator():
    bag = gpuvar.MatchedBaggingRegressor(LinearRegression(), **QUICK).fit(X[["age"]][2:], Y[2:])
    assert "Members 20 of LinearRegression, each on 99 rows" in lines(bag)
    assert "age float64, passed on as it is" in lines(bag)


def test_hidden_warnings_are_kept_and_stored_until_the_next_fit(tmp_path):
    forest = gpuvar.MatchedForestRegressor(**QUICK)
    with warnings.catch_warnings(action="ignore"):
        forest.fit(X.assign(bill=2 * Y), Y).save(tmp_path / "m")
    assert lines(forest)[-2] == "Warnings from the fit"
    assert "'bill'" in lines(forest)[-1]
    for copy in (gpuvar.load(tmp_path / "m"), pickle.loads(pickle.dumps(forest))):
        assert copy.summary() == forest.summary()
    assert "Warnings" not in str(forest.fit(X, Y).summary())


@pytest.mark.filterwarnings("ignore:.*too few")
def test_one_pass_leaves_all_but_the_score():
    forest = gpuvar.MatchedForestRegressor(**QUICK)
    with pytest.raises(NotFittedError):
        forest.summary()
    forest.fit_predict_interval(X, Y, X[:2])
    brief = lines(pickle.loads(pickle.dumps(forest)))
    differing = set(brief) - set(lines(forest.fit(X, Y)))
    assert differing == {"Out of bag no score, as fit_predict_interval keeps no trees"}


def test_html_escapes_the_tables_own_text():
    html = (
        gpuvar.MatchedForestClassifier(**QUICK).fit(X[["age"]], X["stage"]).summary()._repr_html_()
    )
    assert "&#x27;&lt;b&gt;&#x27; 33%" in html
