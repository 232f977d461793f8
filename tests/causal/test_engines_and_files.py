"""A causal forest in files, on other engines, under Dask and from the shell."""

import importlib
import io
import pickle
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import gpuvar
from gpuvar.arrays import is_device_array, to_host
from gpuvar.cli import main
from tests.support import host_cuda
from tests.support.cluster import local_client
from tests.support.fake_cupy_engines import CUML_SETTINGS, setting
from tests.support.tables import fields
from tests.support.treatments import ARM, CHANCE, Y_OF_ARMS, X, forest, w, y

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*too few"),
    pytest.mark.usefixtures("few_centring_trees"),
]


@pytest.mark.parametrize(
    ("treatment", "options"),
    [(w, {"tune": True}), (ARM, {"store_trees": False, "debias": True}), (y % 1, {})],
)
def test_files_and_pickles(tmp_path, treatment, options):
    model = forest(**options).fit(X[:200], y[:200] > 3, treatment[:200], None, 1 + CHANCE[:200])
    model.save(tmp_path / "model")
    with np.load(tmp_path / "model") as members:
        assert b'"version":3' in members["model.json"]
    for copy in (gpuvar.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert copy.get_params() == clone(model).get_params()
        assert_array_equal(copy.propensity_, model.propensity_)
        for ask in (lambda m: m.average_effect("home"), lambda m: m.predict_interval(X[:9])):
            assert_allclose(fields(ask(copy)), fields(ask(model)))
            assert repr(ask(copy)) == repr(ask(model))


@pytest.mark.parametrize("name", ["causal", "regrown_causal"])
def test_a_released_model_answers_new_questions_and_saves_as_it_was(name, tmp_path):
    model = gpuvar.load(Path(__file__).parents[1] / "storage" / "version_2" / f"{name}.gpuvar")
    assert 0 < model.test_heterogeneity().pvalue < 1
    assert np.isfinite(fields(model.targeting_curve())).all()
    with pytest.raises(AttributeError, match="Fit it again"):
        _ = model.propensity_
    model.save(tmp_path / "again")
    again = gpuvar.load(tmp_path / "again")
    assert_array_equal(fields(again.average_effect()), fields(model.average_effect()))


@pytest.mark.filterwarnings("ignore:Poor overlap")
@pytest.mark.parametrize("n_arms", [2, 3])
@pytest.mark.parametrize("name", ["cpu-engine-on-the-test-double", *CUML_SETTINGS])
def test_device_arrays(name, n_arms):
    def run(engine, xp):
        # With one column of few values every engine finds the same leaves.
        arrays = [xp.asarray(a[:300]) for a in (np.floor(3 * X[["age"]].to_numpy()), y, 1.0 * w)]
        if n_arms > 2:
            arrays[2] = xp.asarray(np.arange(300) % n_arms)
        model = forest(8, engine=engine).fit(*arrays, control=0)
        found = [model.predict_interval(arrays[0][:5]), model.average_effect(arrays[0][:, 0])]
        found += [model.targeting_curve(arrays[0][:, 0]), model.permutation_importance()]
        assert model.test_heterogeneity().pvalue < 1
        assert len(model.targeting_curve()) == 20
        return [array for each in found for array in (each.estimate, each.upper)]

    with setting(name):
        on_device = run("cuml", importlib.import_module("cupy"))
        for found, expected in zip(on_device, run("cpu", np), strict=True):
            assert is_device_array(found)
            assert_allclose(to_host(found), expected, atol=1e-7)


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
        assert_allclose(remote.test_heterogeneity(), local.test_heterogeneity())
        for ask in ("targeting_curve", "permutation_importance"):
            assert_allclose(*(fields(getattr(each, ask)()) for each in (remote, local)))
        lazily = client.compute(remote.map_intervals(table)).result()
    assert_allclose(lazily, local.predict_interval(X[:400]).to_frame())


def test_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table = X.assign(y=y, pill=np.where(w, "Yes", "No"), chance=CHANCE)[:300].round(4)
    table.to_csv("train.csv", index=False)
    model = forest(40).fit(table[list(X)], table["y"], w[:300], table["chance"])
    flags = "--target y --treatment pill --propensity chance --n-estimators 40 --random-state 0"
    assert main(f"fit train.csv {flags} -o model".split()) == 0
    report = capsys.readouterr().err
    assert "pill (treatment)" in report
    assert f"Average effect  {model.average_effect().estimate[0]:.4g}" in report
    for command in ("predict model train.csv", f"run train.csv train.csv {flags}"):
        assert main(command.split()) == 0
        found = pd.read_csv(io.StringIO(capsys.readouterr().out))
        assert_allclose(found, model.predict_interval(table).to_frame())
    for command, message in {
        "fit train.csv --target y --treatment home -o m": "as in --control 'farm'",
        "fit train.csv --target home --treatment pill -o m": "target must be a number",
        "fit train.csv --target y --control No -o m": "--control is for a causal forest",
        "fit train.csv --target y --propensity chance -o m": "--propensity is for a causal forest",
        "fit train.csv --target y --treatment y -o m": "both --target and --treatment",
    }.items():
        assert main(command.split()) == 1
        assert message in capsys.readouterr().err


@pytest.mark.parametrize(("text", "chance"), [("0.5", 0.5), ("2/5", 0.4)])
def test_a_propensity_from_the_shell_may_be_a_number(tmp_path, text, chance):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((60, 2)), columns=["x", "y"]).assign(pill=np.arange(60) % 2)
    table.to_csv(tmp_path / "t.csv", index=False)
    flags = f"--target y --treatment pill --propensity {text} --n-estimators 20".split()
    assert main(["fit", str(tmp_path / "t.csv"), "-o", str(tmp_path / "m"), *flags]) == 0
    assert (gpuvar.load(tmp_path / "m").propensity_ == chance).all()


def test_several_arms_and_a_yes_or_no_outcome_from_the_shell(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    cured, codes = np.where(Y_OF_ARMS > 3, "yes", "no"), pd.factorize(ARM)[0]
    table = X.assign(cured=cured, arm=codes)[:300].round(4)
    table.to_csv("train.csv", index=False)
    model = forest().fit(table[list(X)], table["cured"], table["arm"], control=1)
    flags = "--target cured --treatment arm --control 1 --n-estimators 40 --random-state 0"
    assert main(f"fit train.csv {flags} -o model".split()) == 0
    assert f"effect, 2  {model.average_effect().estimate[0, 1]:.4g}" in capsys.readouterr().err
    assert main(["predict", "model", "train.csv"]) == 0
    printed = capsys.readouterr()
    assert "Effect of each arm against 1" in printed.err
    found = pd.read_csv(io.StringIO(printed.out))
    assert_allclose(found[["0_estimate", "2_estimate"]], model.predict(table))
