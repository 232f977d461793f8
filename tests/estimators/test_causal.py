"""The causal forest, against effects that are known and estimators with closed forms."""

import importlib
import io
import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn.base import clone

import gpuvar
from gpuvar import MatchedCausalForest
from gpuvar.arrays import is_device_array, to_host
from gpuvar.cli import main
from gpuvar.forests.causal import centring
from tests.support import host_cuda
from tests.support.cluster import local_client
from tests.support.fake_cupy_engines import CUML_SETTINGS, setting
from tests.support.tables import fields, subsamples

pytestmark = pytest.mark.filterwarnings("ignore:.*too few")


def study(n, seed=0):
    """Older people are treated more often and do better anyway. The effect is 2 in town."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"age": rng.random(n), "home": rng.choice(["farm", "town"], n)})
    chance = expit(3 * X["age"].to_numpy() - 1.5)
    w, effect = rng.random(n) < chance, 2.0 * (X["home"] == "town").to_numpy()
    return X, 5 * X["age"].to_numpy() + w * effect + rng.normal(size=n), w, chance, effect


def forest(n_estimators=200, **parameters):
    return MatchedCausalForest(n_estimators, **{"random_state": 0, "engine": "cpu", **parameters})


def holds(intervals, truth):
    return (intervals.lower <= truth) & (truth <= intervals.upper)


X, y, w, CHANCE, EFFECT = study(1500)


@pytest.fixture(scope="module")
def model():
    return forest().fit(X, y, treatment=w)


@pytest.fixture
def few_centring_trees(monkeypatch):
    monkeypatch.setattr("gpuvar.forests.causal.centring.CENTRING_TREES", 8)
    monkeypatch.setattr("gpuvar.ensemble.pilot.CHEAP_ROWS", 0)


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
    moved = model.contrast(X[:20].assign(home="town"), X[:20].assign(home="farm"))
    assert np.mean(holds(moved, 2)) > 0.8


def test_debias_aims_at_the_true_effect(model):
    found = forest(debias=True).fit(X, y, w).predict_interval(X)
    assert found.kind == "function"
    assert np.mean(holds(found, EFFECT)) > 0.85
    assert np.std(found.estimate - EFFECT) < np.std(model.predict(X) - EFFECT)


def test_with_no_splits_it_is_least_squares_and_the_weighted_difference(monkeypatch):
    monkeypatch.setattr(centring, "_out_of_bag", lambda column, *rest: 0 * column)
    weights, homes = 1 + np.arange(1500) % 3, np.arange(1500) // 3
    model = forest(20, honest=False).fit(np.zeros((1500, 1)), y, w, CHANCE, weights, homes)
    rows, residual = np.concatenate(subsamples(model)), w - CHANCE
    centred = y - np.average(y, weights=weights)
    slope = np.sum((weights * residual * centred)[rows]) / np.sum((weights * residual**2)[rows])
    assert model.predict([[0]]) == pytest.approx(slope)

    effect = model.oob_interval().estimate
    treated, control = (effect * (arm - CHANCE) for arm in (1, 0))
    scores = effect + w * (centred - treated) / CHANCE - ~w * (centred - control) / (1 - CHANCE)
    found = model.average_effect()
    assert found.estimate == pytest.approx(np.average(scores, weights=weights))
    by_home = pd.Series(weights * (scores - found.estimate)).groupby(homes).sum()
    assert found.std == pytest.approx(by_home.sem() * len(by_home) / weights.sum())


def test_a_dose_has_a_slope_and_two_values_a_difference():
    rng = np.random.default_rng(1)
    dose = 10 * X["age"] + 5 * rng.normal(size=1500)
    outcome = 5 * X["age"] + dose * EFFECT / 10 + rng.normal(size=1500)
    assert holds(forest().fit(X, outcome, dose).average_effect("home"), [0, 0.2]).all()
    coded = [forest(20).fit(X[:300], y[:300], each[:300]) for each in (w, 5 + 10 * w)]
    assert_array_equal(coded[0].predict(X), coded[1].predict(X))


def test_rows_of_no_weight_change_nothing():
    kept = np.arange(330) < 300
    wild = forest(40).fit(
        X[:330], np.where(kept, y[:330], 1e9), np.where(kept, w[:330], 7), None, kept
    )
    alone = forest(40).fit(X[:300], y[:300], w[:300])
    assert_allclose(fields(wild.average_effect()), fields(alone.average_effect()))
    assert_allclose(fields(wild.predict_interval(X)), fields(alone.predict_interval(X)))


def test_poor_overlap_gives_the_range_of_propensities():
    with pytest.warns(UserWarning, match=r"Poor overlap: propensities range from 0.00. to 1.000"):
        forest(4).fit(X, y, X["age"] > 0.5)
    with pytest.warns(UserWarning, match="features predict .* of the treatment's variance"):
        forest(4).fit(X, y, X["age"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((y,), "Give the treatment"),
        ((y, np.ones(1500)), "treatment is 1 in every row"),
        ((y, w[:9]), "treatment.* 9"),
        ((y, X["home"]), "Give 1 for treated"),
        ((y, np.where(X.index == 4, np.nan, w)), "treatment must be a finite number.* 4"),
        ((y, w, 1.0), "strictly between 0 and 1"),
        ((np.c_[y, y], w), "one outcome; got 2"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        forest().fit(X, *arguments)


def test_what_has_no_meaning_says_so(model):
    with pytest.raises(ValueError, match="own effect is ever observed"):
        model.predict_interval(X, kind="prediction")
    with pytest.raises(ValueError, match="1 of the groups have a single row"):
        model.average_effect(by=np.arange(1500) > 0)
    assert not {"permutation_importance", "fit_predict_interval", "oob_score_"} & set(
        dir(type(model))
    )


@pytest.mark.parametrize("options", [{}, {"store_trees": False, "debias": True}])
def test_files_and_pickles(tmp_path, options):
    model = forest(40, **options).fit(X[:200], y[:200], w[:200], sample_weight=1 + CHANCE[:200])
    model.save(tmp_path / "model")
    for copy in (gpuvar.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert copy.get_params() == clone(model).get_params()
        assert_allclose(fields(copy.average_effect("home")), fields(model.average_effect("home")))
        assert_allclose(fields(copy.predict_interval(X)), fields(model.predict_interval(X)))


@pytest.mark.usefixtures("few_centring_trees")
@pytest.mark.filterwarnings("ignore:Poor overlap")
@pytest.mark.parametrize("name", ["cpu-engine-on-the-stand-in", *CUML_SETTINGS])
def test_device_arrays(name):
    def run(engine, xp):
        # With one column of few values every engine finds the same leaves.
        arrays = [xp.asarray(a[:300]) for a in (np.floor(3 * X[["age"]].to_numpy()), y, 1.0 * w)]
        model = forest(8, engine=engine).fit(*arrays)
        found = model.predict_interval(arrays[0][:5]), model.average_effect(arrays[0][:, 0])
        return [array for each in found for array in (each.estimate, each.upper)]

    with setting(name):
        on_device = run("cuml", importlib.import_module("cupy"))
        for found, expected in zip(on_device, run("cpu", np), strict=True):
            assert is_device_array(found)
            assert_allclose(to_host(found), expected, atol=1e-7)


@pytest.mark.usefixtures("few_centring_trees")
@pytest.mark.filterwarnings("ignore:Poor overlap")
@pytest.mark.skipif(not host_cuda.AVAILABLE, reason="needs g++ on Linux")
def test_the_cuda_engine_gives_the_cpu_engines_results():
    with host_cuda.installed():
        ours, theirs = (forest(8, engine=e).fit(X[:120], y[:120], w[:120]) for e in ("cuda", "cpu"))
        assert_allclose(*(fields(each.predict_interval(X[:5])) for each in (ours, theirs)))


def test_a_dask_table_gives_the_local_results():
    local = forest(40).fit(X[:400], y[:400], w[:400], CHANCE[:400])
    table = dd.from_pandas(X.assign(y=y, w=w, chance=CHANCE)[:400], 3)
    with local_client() as client:
        columns = (table[name] for name in ("y", "w", "chance"))
        remote = forest(40).fit(table[list(X)], *columns, client=client)
        assert_array_equal(*(fields(each.average_effect("home")) for each in (remote, local)))
        lazily = client.compute(remote.map_intervals(table)).result()
    assert_array_equal(lazily, local.predict_interval(X[:400]).to_frame())


def test_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table = X.assign(y=y, pill=np.where(w, "Yes", "No"), chance=CHANCE)[:300].round(4)
    table.to_csv("train.csv", index=False)
    model = forest(40).fit(table[list(X)], table["y"], w[:300], table["chance"])
    flags = "--target y --treatment pill --propensity chance --n-estimators 40 --random-state 0"
    assert main(f"fit train.csv {flags} -o model".split()) == 0
    report = capsys.readouterr().err
    assert "pill (treatment)" in report
    assert f"Average effect: {model.average_effect().estimate[0]:.4g}" in report
    for command in ("predict model train.csv", f"run train.csv train.csv {flags}"):
        assert main(command.split()) == 0
        found = pd.read_csv(io.StringIO(capsys.readouterr().out))
        assert_allclose(found, model.predict_interval(table).to_frame())
    for command, message in {
        "fit train.csv --target y --treatment home -o m": "a treatment must be a number",
        "fit train.csv --target y --propensity chance -o m": "--propensity is for a causal forest",
        "fit train.csv --target y --treatment y -o m": "both --target and --treatment",
    }.items():
        assert main(command.split()) == 1
        assert message in capsys.readouterr().err
