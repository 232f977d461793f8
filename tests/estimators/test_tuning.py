"""`tune=True`: what it finds, what it leaves, and that only the seed and the data sway it."""

import importlib
import json
import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import gpuvar
from gpuvar.cli import main
from gpuvar.execution.grower import Grower
from gpuvar.execution.protocol import RunSettings
from gpuvar.forests.survival.brier import brier_loss
from gpuvar.forests.survival.life_table import Survival
from gpuvar.sampling.design import Units
from gpuvar.trees.training import TrainingSet
from gpuvar.tuning import trials
from tests.support import host_cuda
from tests.support.cluster import local_client
from tests.support.fake_cupy_engines import setting
from tests.support.patches import limit_rows
from tests.support.tables import fields, forest

pytestmark = pytest.mark.filterwarnings("ignore:.*too few")
RNG = np.random.default_rng(0)
X, NEW = RNG.random((1500, 4)), RNG.random((500, 4))
NOISY = (X[:, 0] > 0.5) + 2 * RNG.normal(size=1500)
GIVEN = {"max_features": 2, "min_samples_split": 6, "min_samples_leaf": 1, "max_categories": None}


@pytest.fixture(autouse=True)
def small_trials(monkeypatch):
    monkeypatch.setattr("gpuvar.tuning.trials.MOST_PAIRS", 12)


def error(estimates, truth):
    return np.sqrt(np.mean((estimates - truth) ** 2))


def test_a_noisy_table_gets_large_leaves_less_error_and_narrower_intervals():
    plain, tuned = (forest("auto", tune=tune).fit(X, NOISY) for tune in (False, True))
    assert not hasattr(plain, "tuned_params_")
    assert tuned.tuned_params_["min_samples_leaf"] >= 24
    before, after = (each.predict_interval(NEW) for each in (plain, tuned))
    assert error(after.estimate, NEW[:, 0] > 0.5) < 0.6 * error(before.estimate, NEW[:, 0] > 0.5)
    assert after.std.mean() < 0.6 * before.std.mean()
    again = clone(plain).set_params(**tuned.tuned_params_).fit(X, NOISY)
    assert_array_equal(again.predict(NEW), after.estimate)
    assert (again.predict_interval(NEW).std < after.std).all(), "the choice has a variance too"
    assert not hasattr(tuned.set_params(tune=False).fit(X, NOISY), "tuned_params_")


def test_a_table_without_noise_gets_small_leaves_and_every_feature():
    tuned = forest(20, tune=True).fit(X, np.sin(9 * X[:, 0])).tuned_params_
    assert tuned["max_features"] == 4
    assert tuned["min_samples_split"] <= 6


@pytest.mark.parametrize("y", [np.ones(1500), 1.0 * (X[:, 0].round(1) > 0.5)])
def test_given_settings_stay_where_none_is_better(y):
    given = GIVEN | {"max_features": 1, "min_samples_split": 7}
    assert forest(20, tune=True, **given).fit(X[:, :1].round(1), y).tuned_params_ == given


def test_copies_in_a_cluster_do_not_vouch_for_small_leaves():
    rows = np.arange(1500) // 5
    with pytest.warns(UserWarning, match="copies"):
        apart = forest(20, tune=True).fit(X[rows], NOISY[rows])
    together = forest(20, tune=True).fit(X[rows], NOISY[rows], clusters=rows)
    assert apart.tuned_params_["min_samples_leaf"] == 1
    assert together.tuned_params_["min_samples_leaf"] >= 12


def test_rows_count_by_their_weights():
    is_noisy = X[:, 3] > 0.5
    y = np.where(is_noisy, NOISY, np.sin(12 * X[:, 0]))
    leaves = [
        forest(20, tune=True).fit(X, y, np.where(rows, 1, 1e-4)).tuned_params_["min_samples_leaf"]
        for rows in (is_noisy, ~is_noisy)
    ]
    assert leaves[0] >= 12
    assert leaves[1] <= 3


@pytest.mark.parametrize("weights", [None, 1 + np.arange(1500) % 2])
@pytest.mark.parametrize("tune", [False, True])
def test_outputs_count_alike_whatever_their_units(tune, weights):
    both, units = np.c_[NOISY, np.sin(6 * X[:, 1])], np.array([1e5, 1e-3])
    plain, scaled = (forest(20, tune=tune).fit(X, y, weights) for y in (both, both * units + 7))
    assert_allclose((scaled.predict(NEW) - 7) / units, plain.predict(NEW), atol=1e-9)
    assert error(scaled.predict(NEW)[:, 1], 7 + 1e-3 * np.sin(6 * NEW[:, 1])) < 0.2e-3


def with_sites(X):
    sites = np.random.default_rng(1).integers(150, size=len(X))
    return pd.DataFrame(X, columns=list("abcd")).assign(site=pd.Categorical(sites))


def test_many_categories_are_kept_only_if_they_say_something(tmp_path):
    table, y = with_sites(X), 3 * X[:, 0] + np.sin(6 * X[:, 1]) + NOISY / 2
    useless = forest(20, tune=True).fit(table, y)
    assert useless.tuned_params_["max_categories"] == 149
    effects = 3 * np.random.default_rng(2).normal(size=150)
    useful = forest(20, tune=True).fit(table, y + effects[table["site"]])
    assert useful.tuned_params_["max_categories"] is None
    as_numbers = clone(useless).set_params(tune=False, **useless.tuned_params_)
    codes = table.astype({"site": int})
    assert_array_equal(useless.predict(table), as_numbers.fit(codes, y).predict(codes))


def test_class_probabilities_improve():
    chance = 0.2 + 0.3 * X[:, 0]
    labels = np.random.default_rng(1).random(1500) < chance
    plain, tuned = (
        gpuvar.MatchedForestClassifier(60, tune=tune, random_state=0)
        .fit(X, labels)
        .predict_proba(X)
        for tune in (False, True)
    )
    assert error(tuned[:, 1], chance) < 0.4 * error(plain[:, 1], chance)
    balanced = gpuvar.MatchedForestClassifier(20, tune=True, class_weight="balanced_subsample")
    assert balanced.set_params(random_state=0).fit(X, labels).tuned_params_["min_samples_leaf"] > 10


def test_a_rare_class_is_not_drowned_by_the_noise_of_common_ones():
    rng = np.random.default_rng(0)
    table = rng.random((5000, 2))
    is_rare = rng.random(5000) < np.where(table[:, 0] > 0.97, 0.3, 0.001)
    labels = np.where(is_rare, 2, rng.integers(2, size=5000))
    model = gpuvar.MatchedForestClassifier(40, tune=True, random_state=0).fit(table, labels)
    assert model.predict_proba(table[table[:, 0] > 0.98])[:, 2].mean() > 0.15


def test_survival_curves_improve(monkeypatch):
    monkeypatch.undo()
    rng = np.random.default_rng(1)
    death, lost = rng.exponential(1 + (X[:, 0] > 0.5)), rng.exponential(3, 1500)
    y, truth = (death < lost, np.minimum(death, lost)), np.exp(-1 / (1 + (NEW[:, 0] > 0.5)))
    plain, tuned = (
        gpuvar.MatchedSurvivalForest(60, tune=tune, random_state=0)
        .fit(X, y)
        .predict_survival(NEW, 1)
        for tune in (False, True)
    )
    assert error(tuned.estimate[:, 0], truth) < 0.7 * error(plain.estimate[:, 0], truth)


def test_the_survival_loss_has_its_least_at_kaplan_meier():
    """Its weights redistribute the censored rows as that estimate does, ties included."""
    time, event = np.ceil(10 * X[:200, 0]), X[:200, 1] < 0.7
    times, weights = tuple(np.arange(1.0, 8)), 1 + np.arange(200) % 3
    table = TrainingSet(X[:200], np.c_[event, time], np.zeros(4), 1.0 * weights, Units(200))
    loss = brier_loss(table, Survival(times, times))
    hazard = [weights @ (event & (time == t)) / (weights @ (time >= t)) for t in times]
    assert_allclose(np.average(loss.targets, 0, loss.weights), np.cumprod(1 - np.array(hazard)))


def test_a_constant_effect_is_found_to_be_constant():
    treated = np.arange(1500) % 2
    plain, tuned = (
        gpuvar.MatchedCausalForest(60, tune=tune, random_state=0)
        .fit(X, NOISY + treated, treated, propensity=0.5)
        ._model.ensemble.tree_values(NEW, RunSettings(1, False))
        for tune in (False, True)
    )
    assert tuned.std() < 0.6 * plain.std()


@pytest.mark.parametrize("options", [{}, {"honest": True, "max_samples": 0.7}, {"debias": True}])
def test_stored_regrown_and_one_pass_models_agree_and_tune_once(options, tmp_path, monkeypatch):
    table, y = with_sites(X[:600]), NOISY[:600] + 4 * X[:600, 1]
    model = forest(20, tune=True, max_categories=100, n_jobs=1, **options).fit(table, y)
    expected, chosen = fields(model.predict_interval(table[:5])), model.tuned_params_
    other = clone(model).set_params(n_jobs=3, store_trees=False)
    assert_allclose(fields(other.fit_predict_interval(table, y, table[:5])), expected)
    assert other.tuned_params_ == chosen
    other.fit(table, y)
    monkeypatch.setattr("gpuvar.forests.base.learner.Trials", None)
    for each in (model, other):
        each.save(tmp_path / "model")
        assert json.loads(np.load(tmp_path / "model")["model.json"])["version"] == 4
        for copy in (gpuvar.load(tmp_path / "model"), pickle.loads(pickle.dumps(each))):
            assert copy.tuned_params_ == chosen
            assert_allclose(fields(copy.predict_interval(table[:5])), expected)


def test_trials_are_bounded_and_leaves_grow_with_the_table(monkeypatch):
    limit_rows(monkeypatch, TUNING=500)
    sizes, grow = set(), Grower.grow
    monkeypatch.setattr(
        Grower, "grow", lambda self, design, *rest: sizes.add(design.k) or grow(self, design, *rest)
    )
    model = forest(20, tune=True).fit(X, NOISY + 2 * (X[:, 0] > 0.5))
    assert sizes == {250, 750}
    assert model.tuned_params_["min_samples_leaf"] in [
        round(3 * 2**j * 3 ** (1 / 3)) for j in range(6)
    ]


@pytest.mark.parametrize("n_rows", [2, 3, 12])
def test_tiny_tables(n_rows):
    assert np.isfinite(forest(20, tune=True).fit(X[:n_rows], NOISY[:n_rows]).predict(NEW)).all()


def test_a_cluster_chooses_as_this_process_does():
    table = with_sites(X[:600]).assign(y=NOISY[:600] + 4 * X[:600, 1])
    local = forest(20, tune=True, max_categories=20, max_bins=32).fit(
        table.drop(columns="y"), table.y
    )
    with local_client() as client:
        parts = dd.from_pandas(table, 3)
        remote = clone(local).fit(parts.drop(columns="y"), parts.y, client=client)
        assert remote.tuned_params_ == local.tuned_params_
        assert_array_equal(remote.predict(table[:9]), local.predict(table[:9]))


@pytest.mark.skipif(not host_cuda.AVAILABLE, reason="needs g++ on Linux")
@pytest.mark.parametrize("engine", ["cuda", "cuml"])
def test_every_engine_chooses_as_the_cpu_does(engine, monkeypatch):
    monkeypatch.setattr("gpuvar.tuning.trials.MOST_PAIRS", 1)
    monkeypatch.setattr("gpuvar.ensemble.pilot.CHEAP_ROWS", 0)
    arrays = X[:100, :1], np.c_[NOISY[:100], X[:100, 1]]
    expected = forest(4, tune=True).fit(*arrays).tuned_params_
    with host_cuda.installed() if engine == "cuda" else setting("cpu-engine-on-the-test-double"):
        on_device = map(importlib.import_module("cupy").asarray, arrays)
        assert forest(4, tune=True, engine=engine).fit(*on_device).tuned_params_ == expected


def test_the_command_line(tmp_path, capsys):
    pd.DataFrame(X, columns=list("abcd")).assign(y=NOISY).to_csv(tmp_path / "t.csv", index=False)
    flags = ["--target", "y", "--tune", "--n-estimators", "20", "--random-state", "0", "-o"]
    assert main(["fit", str(tmp_path / "t.csv"), *flags, str(tmp_path / "model")]) == 0
    chosen = gpuvar.load(tmp_path / "model").tuned_params_
    assert chosen == forest(20, tune=True).fit(X, NOISY).tuned_params_
    assert f"min_samples_leaf={chosen['min_samples_leaf']}\n" in capsys.readouterr().err


@pytest.mark.parametrize("noise", [0.01, 6])
def test_a_scout_saves_trials_on_a_large_table(monkeypatch, noise):
    rng, rows, call = np.random.default_rng(0), [], trials._Forests.__call__
    features = rng.random((16_000, 4))
    truth = 10 * np.sin(5 * features[:, 0] * features[:, 1])
    target = truth + noise * rng.normal(size=16_000)
    monkeypatch.setattr(trials, "MOST_PAIRS", 3)
    monkeypatch.setattr(
        trials._Forests, "__call__", lambda s, *a: rows.append(s.table.n_rows) or call(s, *a)
    )

    def tuned():
        rows.clear()
        found = forest(60, tune=True).fit(features, target).oob_interval().estimate
        return np.std(found - truth), sum(rows)

    least_error, whole = tuned()
    monkeypatch.setattr(trials, "FEWEST_UNITS_TO_SCOUT", 16_000)
    error, scouted = tuned()
    assert error < 1.1 * least_error
    assert scouted < 0.8 * whole
