"""What a survival forest takes and refuses, and how it fits in with other packages."""

import io
import json
import pickle
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV

import gpuvar
from gpuvar import MatchedSurvivalForest
from gpuvar.forests.survival.concordance import concordance
from tests.support.tables import fields

pytestmark = pytest.mark.filterwarnings("ignore:.*too few")
FORMS = {
    "structured": lambda y: y.to_records(index=False),
    "time first": lambda y: y[["years", "died"]],
    "zeros and ones": lambda y: y.astype(float).to_numpy(),
    "nullable": lambda y: y.convert_dtypes(),
    "pair": lambda y: (y["died"].tolist(), y["years"]),
    "rows": lambda y: list(zip(y["died"], y["years"], strict=True)),
    "polars": pl.from_pandas,
    "words": lambda y: y.assign(died=y["died"].map({True: "Dead", False: "alive "})),
    "letters": lambda y: y.assign(died=y["died"].map({True: "Y", False: "N"}).astype("category")),
    "durations": lambda y: y.assign(years=pd.to_timedelta(y["years"], "D")),
    "dates": lambda y: as_dates(y)[["end", "died", "start"]],
    "dates as text": lambda y: as_dates(y).astype({"start": str, "end": str}),
}


def as_dates(y):
    start = pd.Timestamp("2019-03-01") + pd.to_timedelta(np.arange(len(y)), "D")
    end = start + pd.to_timedelta(y["years"], "D")
    return pd.DataFrame({"died": y["died"], "start": start, "end": end})


def small(X, y, **extras):
    return MatchedSurvivalForest(4, random_state=0).fit(X, y, **extras)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_y_gives_the_same_forest(patients, form):
    X, y = patients
    assert_array_equal(small(X, FORMS[form](y)).predict(X), small(X, y).predict(X))


def test_dates_and_durations_are_counted_in_days(patients):
    X, y = patients
    for form in ("dates", "durations"):
        assert_allclose(small(X, FORMS[form](y)).times_, small(X, y).times_, rtol=1e-6)


@pytest.mark.parametrize(
    ("event", "censored", "given"),
    [(2, 1, 2), (0, 1, 0), (False, True, "no"), ("Relapse", "well", "relapse"), ("2", "1", 2.0)],
)
def test_event_value_says_which_value_is_the_event(patients, tmp_path, event, censored, given):
    X, y = patients
    coded = y.assign(died=y["died"].map({True: event, False: censored}))[["years", "died"]]
    forest = small(X, coded, event_value=given)
    forest.save(tmp_path / "model")
    for each in (forest, gpuvar.load(tmp_path / "model"), pickle.loads(pickle.dumps(forest))):
        assert each.score(X, coded) == small(X, y).score(X, y)
    assert forest.fit(X, y).score(X, y) == small(X, y).score(X, y)
    with pytest.raises(ValueError, match="event_value"):
        small(X, coded, event_value="other")


@pytest.mark.filterwarnings("error:.*read as the event")
def test_a_flag_named_for_censoring_draws_a_warning(patients):
    X, y = patients
    for name in ("censored", "CNSR", "isCensored", "still_alive"):
        with pytest.warns(UserWarning, match=f"'{name}' of y is read as the event.* event_value"):
            small(X, y.rename(columns={"died": name}))
    for name in ("not_censored", "uncensored", "license", "census"):
        small(X, y.rename(columns={"died": name}))
    small(X, y.rename(columns={"died": "cens"}), event_value=1)
    small(X, y.rename(columns={"died": "cens"}).to_records(index=False))


@pytest.mark.filterwarnings("error:.*read off")
def test_features_that_give_the_outcome_away_draw_a_warning(patients):
    X, y = patients
    dates = as_dates(y).set_axis(X.index)
    small(X.assign(start=dates["start"]), y)
    for columns in (dates[["start", "end"]], dates[["died"]], 12 * y[["years"]].set_axis(X.index)):
        with pytest.warns(UserWarning, match=f"read off {str(list(columns))[1:-1]} among"):
            small(X.join(columns), y)


def test_where_times_are_zeros_and_ones_too_the_boolean_column_is_the_event():
    y = pd.DataFrame({"time": [1, 1, 1, 0] * 5, "event": [False, False, True, True] * 5})
    assert_allclose(small(np.zeros((20, 1)), y).predict_survival([[0]]).estimate, [[0.75, 0.5]])


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda y: y.assign(years=y["years"] - 1), "cannot be negative. Column 'years' of y has -"),
        (lambda y: y.assign(died=False), "no events: every time is censored"),
        (lambda y: y.assign(died=y["died"] + 1), "'died' of y holds 1, 2. .* with event_value"),
        (lambda y: y.assign(died=y.index % 3), "holds 0, 1, 2, .* Competing risks"),
        (lambda y: y.assign(died=y.index), "One column of y must be 1 or True.*'died'.* 2 "),
        (lambda y: y.assign(years="soon" + y["years"].astype(str)), "Give times as numbers"),
        (lambda y: as_dates(y)[["died", "end"]], "'end' of y holds dates. Give both"),
        (lambda y: as_dates(y).assign(start=pd.Timestamp("2019-04-01")), "before the start"),
        (lambda y: y.assign(years=np.nan), "'years' of y contains NaN"),
        (lambda y: y.assign(years=np.inf), "'years' of y contains infinity"),
        (lambda y: y["years"], r"an event flag and a time .* shape \(300,\)"),
        (lambda y: y.assign(stop=y["years"] + 1), "3 columns. Late entry"),
        (lambda y: y.assign(more=1, most=2), "an event flag and a time .* 4 column"),
        (lambda y: y[1:], "X has 300 rows, but y has 299"),
        (lambda y: None, "y is None"),
    ],
)
def test_a_bad_y_is_explained(patients, spoil, message):
    with pytest.raises(ValueError, match=message):
        small(patients[0], spoil(patients[1]))


def test_rows_of_weight_zero_have_no_effect(patients):
    X, y = patients
    kept = (y["years"] < 9).to_numpy()
    weighted, without = small(X, y, sample_weight=kept), small(X[kept], y[kept])
    assert_array_equal(*(fields(f.predict_survival(X[:5])) for f in (weighted, without)))
    with pytest.raises(ValueError, match="no events in the rows of positive weight"):
        small(X, y, sample_weight=~y["died"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f, X: f.predict_survival(X, [1, 25]), "reaches 25, .* last follow-up, at 17.9"),
        (lambda f, X: f.contrast(X, X, 25), "past the last follow-up"),
        (lambda f, X: f.predict_survival_function(X)[0](25), "past the last follow-up"),
        (lambda f, X: f.restricted_mean(X, 25), "horizon reaches 25"),
        (lambda f, X: f.restricted_mean(X, 0), "horizon must be a positive number"),
        (lambda f, X: f.predict_survival(X, [-1]), "times cannot be negative"),
        (lambda f, X: f.predict_survival(X, [np.nan]), "times cannot be negative or missing"),
        (lambda f, X: f.predict_survival(X, []), "times must be one or more numbers"),
        (lambda f, X: f.predict_survival(X, "1y"), "times must be one or more numbers"),
        (lambda f, X: f.predict_survival(X, level=95), "level must be"),
        (lambda f, X: f.contrast(X, X[:2]), "same number of rows"),
        (lambda f, X: clone(f).set_params(max_periods=0).fit(X, [[1, 2]] * 3), "max_periods"),
        (lambda f, X: f.score(X, [[0, 2]] * 3), "Concordance is undefined"),
    ],
)
def test_a_bad_request_is_explained(forest, patients, call, message):
    with pytest.raises(ValueError, match=message):
        call(forest, patients[0][:3])


def test_a_single_event_at_time_zero():
    y = (np.arange(20) == 0, np.arange(20.0))
    found = small(np.zeros((20, 1)), y).predict_survival([[0]])
    assert found.outputs == (0, 19)
    assert_allclose(found.estimate, 0.95)
    assert (found.lower < 0.95).all()


def test_it_has_only_methods_that_make_sense(forest):
    public = {name for name in dir(forest) if callable(getattr(forest, name)) and name[0] != "_"}
    own = {"predict_survival", "predict_survival_function", "restricted_mean", "contrast"}
    own |= {"average_survival", "permutation_importance", "predict_cumulative_hazard_function"}
    common = {"fit", "predict", "score", "save", "summary", "group_indices", "apply", "row_weights"}
    assert {name for name in public if name[:4] not in ("get_", "set_")} == own | common
    with pytest.raises(NotFittedError):
        clone(forest).predict_survival([[0, 0]])


def test_results_are_labelled(forest, patients):
    X, y = patients
    curves = forest.predict_survival(X[:3], [1, 5])
    assert curves.to_frame().loc[1001, (5, "lower")] == curves.lower[1, 1]
    assert repr(curves).startswith("Survival by time, with a 95% pointwise band")
    assert forest.restricted_mean(X[:3], 5).index.equals(X.index[:3])
    assert (forest.times_[0], forest.times_[-1]) == (0, y["years"].max())
    functions = forest.predict_survival_function(X[:3])
    assert_array_equal([each([1, 5]) for each in functions], curves.estimate)
    assert functions[1](5) == curves.estimate[1, 1]


def test_concordance_counts_every_comparable_pair():
    rng = np.random.default_rng(0)
    event, (time, risk) = rng.random(150) < 0.6, rng.integers(0, 12, (2, 150))
    pairs = event[:, None] & ((time[:, None] < time) | ((time[:, None] == time) & ~event))
    agreement = (1 + np.sign(risk[:, None] - risk)) / 2
    assert concordance(event, time, risk) == pytest.approx(agreement[pairs].mean())


def test_a_grid_search_maximises_concordance(patients):
    grid = {"min_samples_leaf": [200, "auto"]}
    search = GridSearchCV(MatchedSurvivalForest(20, random_state=0), grid, cv=2).fit(*patients)
    assert search.best_params_ == {"min_samples_leaf": "auto"}
    assert search.best_score_ > 0.65


def test_scikit_survivals_metrics_and_scorers_take_it(forest, patients):
    metrics = pytest.importorskip("sksurv.metrics")
    X, y, times = patients[0], FORMS["structured"](patients[1]), np.arange(1.0, 9)
    harrell = metrics.concordance_index_censored(y["died"], y["years"], forest.predict(X))[0]
    assert forest.score(X, y) == pytest.approx(harrell)
    brier = metrics.integrated_brier_score(y, y, forest.predict_survival(X, times).estimate, times)
    scorer = metrics.as_integrated_brier_score_scorer(clone(forest), times).fit(X, y)
    assert scorer.score(X, y) == pytest.approx(-brier)
    assert brier < 0.2


@pytest.mark.parametrize("options", [{}, {"store_trees": False, "max_periods": 5}], ids=str)
def test_files_and_pickles_give_the_same_curves(patients, options, tmp_path):
    X, y = patients
    forest = MatchedSurvivalForest(20, random_state=0, **options).fit(X, y, 1 + np.arange(300) % 3)
    forest.save(tmp_path / "model")
    expected = forest.predict_survival(X[:4], simultaneous=True)
    for again in (gpuvar.load(tmp_path / "model"), pickle.loads(pickle.dumps(forest))):
        assert again.get_params() == forest.get_params()
        found = again.predict_survival(X[:4], simultaneous=True)
        assert found.outputs == expected.outputs
        assert_array_equal(fields(found), fields(expected))


@pytest.mark.parametrize("damage", ["out of order", "more events than rows at risk"])
def test_a_damaged_file_is_refused(patients, damage, tmp_path):
    small(*patients).save(tmp_path / "model")
    with (
        zipfile.ZipFile(tmp_path / "model") as whole,
        zipfile.ZipFile(tmp_path / "bad", "w") as bad,
    ):
        for name in whole.namelist():
            content = whole.read(name)
            if name == "model.json" and damage == "out of order":
                manifest = json.loads(content)
                manifest["estimand"]["lasts"]["tuple"].reverse()
                content = json.dumps(manifest)
            elif "leaf_values" in name and damage != "out of order":
                np.save(buffer := io.BytesIO(), np.load(io.BytesIO(content))[:, ::-1].copy())
                content = buffer.getvalue()
            bad.writestr(name, content)
    with pytest.raises(ValueError, match=f"is damaged: .*{damage}"):
        gpuvar.load(tmp_path / "bad")
