"""debias=True under a link, against known truths and generalised linear models."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import expit, softmax
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import mean_poisson_deviance, r2_score

import gpuvar
from gpuvar.cli import main
from gpuvar.tuning.loss import LEAST_RATE, Deviance
from gpuvar.variance.estimate import Estimate
from gpuvar.variance.links import LINKS
from tests.support.cluster import client_in_this_process
from tests.support.fake_cupy_engines import cpu_engine_on_the_test_double
from tests.support.patches import force_trends, limit_rows
from tests.support.tables import fields, forest

pytestmark = pytest.mark.filterwarnings("ignore:.*too few")
RANDOM = np.random.default_rng(0)
X, NEW = RANDOM.normal(size=(2, 2000, 3))
UNIFORM = RANDOM.random(2000)


def risk(X):
    return expit(X[:, 0] - X[:, 1] - 2)


def rate(frame):
    return 0.5 * np.exp(0.6 * frame.a) * np.where(frame.body == "van", 2, 1)


def policies(n, seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"a": rng.normal(size=n), "body": rng.choice(["car", "van", "cab"], n)})
    frame["years"] = rng.uniform(0.1, 4, n)
    return frame.assign(claims=rng.poisson(rate(frame) * frame.years))


def classifier(**parameters):
    return gpuvar.MatchedForestClassifier(40, debias=True, random_state=0, **parameters)


def rates(**parameters):
    return forest(40, **{"debias": True, "link": "log", **parameters})


def holds(found, truth):
    return (found.lower <= truth) & (truth <= found.upper)


KNOWN, LATER = policies(1500, 0), policies(1500, 1)


@pytest.fixture(scope="module")
def risks():
    return classifier().fit(X, risk(X) > UNIFORM)


@pytest.fixture(scope="module")
def claims():
    return rates().fit(KNOWN, "claims", exposure="years")


def test_the_true_risk_is_covered_in_its_top_tenth_too(risks):
    found, truth = risks.predict_interval(NEW, 0.9), np.c_[1 - risk(NEW), risk(NEW)]
    assert found.kind == "function"
    assert holds(found, truth).mean() > 0.87
    assert holds(found, truth)[risk(NEW) > np.quantile(risk(NEW), 0.9)].mean() > 0.8
    peer = LogisticRegression(C=1e6).fit(X, risk(X) > UNIFORM).predict_proba(NEW)
    assert np.abs(found.estimate - peer).mean() < 0.015
    assert holds(risks.oob_interval(0.9), np.c_[1 - risk(X), risk(X)]).mean() > 0.87


def test_means_and_contrasts_are_of_probabilities(risks):
    each, whole = risks.predict_proba(X), risks.average(X)
    assert_allclose(whole.estimate[0], each.mean(axis=0))
    assert_allclose(whole.std[0, 1], np.sqrt(np.mean(risk(X) * (1 - risk(X))) / 2000), rtol=0.2)
    contrast, covariance = risks.contrast(X[1:9], X[:1]), risks.predict_covariance(X[:9])[..., 1]
    assert_allclose(contrast.estimate, each[1:9] - each[0])
    assert_allclose(np.diag(covariance), risks.predict_variance(X[:9])[:, 1])
    of_difference = np.diag(covariance) + covariance[0, 0] - 2 * covariance[0]
    assert_allclose(contrast.std[:, 1] ** 2, of_difference[1:], rtol=0.2)
    curve = risks.partial_dependence(X, 0, [-1, 1])
    truth = [expit(value - X[:, 1] - 2).mean() for value in (-1, 1)]
    assert holds(curve, np.c_[np.subtract(1, truth), truth]).all()


def test_several_classes_add_up_to_one_and_are_covered():
    def shares(X):
        return softmax(np.c_[X[:, 0], X[:, 1] - 1, 0 * X[:, 0]], axis=1)

    labels = (UNIFORM[:, None] > shares(X).cumsum(axis=1)).sum(axis=1)
    found = classifier().fit(X, labels).predict_interval(NEW, 0.9)
    assert_allclose(found.estimate.sum(axis=1), 1)
    assert holds(found, shares(NEW)).mean(axis=0).min() > 0.85


@pytest.mark.parametrize("y", [X[:300, 0] > 0, np.arange(300) == 7], ids=["separable", "one event"])
def test_no_probability_reaches_zero_or_one(y):
    found = classifier().fit(X[:300], y).predict_interval(100 * NEW[:200])
    assert 0 < found.lower.min() <= found.upper.max() < 1
    assert (found.lower < found.upper).all()


def test_a_rate_is_covered_and_never_zero(claims):
    found = claims.predict_interval(LATER, 0.9)
    assert holds(found, rate(LATER)).mean() > 0.87
    assert found.lower.min() > 0
    whole = claims.average(KNOWN, weights=KNOWN.years)
    assert_allclose(whole.estimate, KNOWN.claims.sum() / KNOWN.years.sum(), rtol=0.01)
    assert_allclose(whole.std, KNOWN.claims.sum() ** 0.5 / KNOWN.years.sum(), rtol=0.2)


def test_rates_scale_with_y_and_against_the_exposure(claims):
    other = KNOWN.assign(claims=2.0**40 * KNOWN.claims, years=4 * KNOWN.years)
    found = rates().fit(other, "claims", exposure="years").predict_interval(LATER[:9])
    assert_allclose(fields(found), 2.0**38 * fields(claims.predict_interval(LATER[:9])), rtol=1e-5)


def test_trees_do_not_overshoot_where_the_gam_is_far_too_low(monkeypatch):
    """Newton's step from a rate of 1 to one of 9 is exp(8)."""
    monkeypatch.setattr("gpuvar.first_stage.gam.search.ROUNDS", 0)
    monkeypatch.setattr("gpuvar.first_stage.gam.weak.MOST_FACTORS", 0)
    force_trends(monkeypatch, on_residuals=True, forest_weight=1.0)
    y = np.where(X[:, 0] > 1.7, 30.0, 1.0)
    assert_allclose(rates(max_features=3).fit(X, y).predict([[2.5, 0, 0]]), 30, rtol=0.06)


@pytest.mark.parametrize("debias", [True, False])
def test_a_prediction_interval_is_for_the_new_rows_exposure(claims, debias):
    model = claims if debias else rates(debias=False).fit(KNOWN, "claims", exposure="years")
    found = model.predict_interval(LATER, 0.9, kind="prediction", exposure="years")
    assert_allclose(found.estimate, model.predict(LATER) * LATER.years)
    assert min(holds(found, LATER.claims).groupby(LATER.years // 1).mean()) > 0.87
    low, high = stats.poisson(rate(LATER) * LATER.years).interval(0.9)
    assert np.mean(found.upper - found.lower) < 1.3 * np.mean(high - low)
    assert holds(model.oob_interval(0.9, "prediction"), KNOWN.claims).mean() > 0.88
    assert not fields(model.predict_interval(LATER[:2], kind="prediction", exposure=0)).any()
    assert_allclose(found.std.mean(), np.sqrt(rate(LATER) * LATER.years).mean(), rtol=0.25)
    with pytest.warns(UserWarning, match="2 of 2 rows have an exposure too small"):
        model.predict_interval(LATER[:2], kind="prediction", exposure=0.01)
    with pytest.raises(ValueError, match="for an exposure of 50"):
        model.predict_interval(LATER[:2], kind="prediction", exposure=50)


@pytest.mark.parametrize(("n_rows", "n_events"), [(40, 5), (600, 1), (600, 3), (2000, 3)])
def test_a_few_events_are_not_fitted_exactly(n_rows, n_events, monkeypatch):
    limit_rows(monkeypatch, GAM_SEARCH=600)  # The last is then a large table.
    y = 1.0 * (np.arange(n_rows) < n_events)
    model = rates().fit(X[:n_rows], y)
    whole = model.average(X[:n_rows])
    assert_allclose(whole.estimate, y.mean(), rtol=0.15)
    assert whole.upper > 0.75 * stats.gamma(n_events + 0.5, scale=1 / n_rows).ppf(0.975)
    assert holds(model.predict_interval(NEW[:200]), y.mean()).mean() > 0.9


def test_a_segment_with_no_events_reaches_as_far_as_its_exposure_allows():
    cabs = KNOWN[KNOWN.body == "cab"][:30]
    table = pd.concat([cabs.assign(claims=0), KNOWN[KNOWN.body != "cab"]])
    found = rates().fit(table, "claims", exposure="years").average(cabs, weights="years")
    assert found.upper > stats.gamma(0.5, scale=1 / cabs.years.sum()).ppf(0.975)


def test_one_huge_claim_stays_in_the_total():
    y = np.r_[1e6, KNOWN.claims[1:] * 1000]
    found = rates().fit(KNOWN[["a", "body"]], y).average(KNOWN)
    assert_allclose(found.estimate, y.mean(), rtol=0.03)


def test_an_exposure_is_a_weight_on_the_rate():
    features, years = KNOWN[["a", "body"]], KNOWN.years * (np.arange(1500) > 0)
    counts = KNOWN.claims * (years > 0)
    model = forest(20).fit(features, counts, exposure=years)
    same = forest(20).fit(features, (counts / years).fillna(0), years)
    assert_array_equal(model.predict(features), same.predict(features))
    expected = r2_score(LATER.claims / LATER.years, same.predict(LATER), sample_weight=LATER.years)
    assert_allclose(model.score(LATER, "claims", exposure="years"), expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"years": -1.0}, "exposure must be finite and not negative, but is -1.0"),
        ({"years": np.nan}, "exposure must be finite"),
        ({"years": 0.0, "claims": 2}, "exposure is zero .*, where y is not"),
        ({"claims": -1}, "link='log' needs y >= 0"),
    ],
)
def test_a_bad_row_is_named(change, message):
    table = KNOWN[:50].copy()
    table.loc[7, list(change)] = list(change.values())
    with pytest.raises(ValueError, match=message):
        rates().fit(table, "claims", exposure="years")


def test_what_cannot_work_is_refused_by_name(claims):
    for call, message in [
        (lambda: rates().fit(X, 0 * UNIFORM), "every y is zero"),
        (lambda: rates().fit(X, np.abs(X)), "link='log' is for one output"),
        (lambda: rates(link="logit").fit(X, UNIFORM), "link must be one of"),
        (lambda: classifier().fit(X, np.ones(2000)), "two classes or more"),
        (lambda: classifier(class_weight="balanced_subsample").fit(X, UNIFORM < 0.5), "subsample"),
        (lambda: claims.predict_interval(LATER, exposure=2), "exposure is for kind='prediction'"),
        (lambda: claims.predict_quantiles(LATER), "does not work after a fit with an exposure"),
        (lambda: claims.score(LATER, "claims"), "score needs these rows' exposure"),
        (lambda: claims.permutation_importance(LATER, "claims"), "would need an exposure"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_files_pickles_and_partitions_keep_the_link_and_the_exposure(claims, tmp_path):
    asked = {"kind": "prediction", "exposure": "years"}
    claims.save(tmp_path / "model")
    for options in ({}, asked):
        expected = claims.predict_interval(LATER[:20], **options)
        for copy in (gpuvar.load(tmp_path / "model"), pickle.loads(pickle.dumps(claims))):
            assert_allclose(fields(copy.predict_interval(LATER[:20], **options)), fields(expected))
        lazy = claims.map_intervals(dd.from_pandas(LATER[:20], 2), **options)
        assert_allclose(lazy.compute(scheduler="sync"), expected.to_frame())
    one_pass = rates().fit_predict_interval(KNOWN, "claims", LATER[:20], **asked)
    assert_allclose(fields(one_pass), fields(expected))


def test_a_large_table_gives_the_same_on_workers_and_on_a_device(monkeypatch):
    limit_rows(monkeypatch, GAM_SEARCH=150)
    monkeypatch.setattr("gpuvar.first_stage.debias.FEWEST_UNITS_IN_A_LARGE_TABLE", 50)

    def found(table, client=None, **parameters):
        model = rates(**parameters).fit(table, "claims", client=client, exposure="years")
        return model.predict_interval(LATER, 0.9)

    expected = found(KNOWN)
    assert holds(expected, rate(LATER)).mean() > 0.87
    with client_in_this_process(n_workers=2) as client:
        assert_allclose(fields(found(dd.from_pandas(KNOWN, 3), client)), fields(expected), 1e-6)
    with cpu_engine_on_the_test_double():
        assert_allclose(fields(found(KNOWN, engine="cuml")), fields(expected), 1e-6)


def test_from_the_shell(claims, risks, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    KNOWN.to_csv("train.csv", index=False)
    LATER[:20].drop(columns="claims").to_csv("new.csv", index=False)
    flags = "--debias --n-estimators 40 --random-state 0"
    counts = f"--target claims --exposure years --link log {flags}"
    expected = claims.predict_interval(LATER[:20], kind="prediction", exposure="years").to_frame()
    assert not main(f"fit train.csv {counts} -o model".split())
    for command in ("predict model new.csv", f"run train.csv new.csv {counts}"):
        assert not main(f"{command} --kind prediction -o out.csv".split())
        assert_allclose(pd.read_csv("out.csv"), expected, rtol=1e-5)
    pd.DataFrame(X).add_prefix("x").assign(y=risk(X) > UNIFORM).to_csv("flags.csv", index=False)
    assert not main(f"run flags.csv flags.csv --target y --classify {flags} -o out.csv".split())
    assert_allclose(pd.read_csv("out.csv").iloc[:, 4], risks.predict_proba(X)[:, 1], rtol=1e-5)


def test_tuning_under_the_log_link_takes_the_deviance():
    y, predicted = 1.0 * KNOWN[["claims"]].to_numpy(), rate(KNOWN).to_numpy()[:, None]
    training = forest(2).fit(KNOWN[["a"]], y, KNOWN.years)._model.training
    loss, usual = Deviance.of_means(training, None), np.average(y[:, 0], weights=KNOWN.years)
    found = loss.of_both(*[loss.errors(predicted)] * 2).sum() / training.relative_weights.sum()
    shrunk = predicted + LEAST_RATE * (usual - predicted)
    assert_allclose(found * usual, mean_poisson_deviance(y, shrunk, sample_weight=KNOWN.years))


@pytest.mark.parametrize(
    ("link", "events"), [("log", 5), ("log", 12), ("logit", 12), ("logit", 190)]
)
def test_limits_are_near_the_exact_ones_of_jeffreys(link, events):
    mean = np.array([events / 200])
    found = Estimate(mean, LINKS[link].slope(mean) / 200, 0, link=LINKS[link]).limits(0.9)
    exact = stats.beta(events + 0.5, 200.5 - events)
    exact = stats.gamma(events + 0.5, scale=1 / 200) if link == "log" else exact
    assert_allclose(np.ravel(found[2:]), exact.interval(0.9), atol=0.004)
