"""What `gpuvar fit` says about its table and its forest."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import r2_score

import gpuvar
from gpuvar.cli import main
from gpuvar.execution.protocol import RegrownForest

ROWS = np.arange(30)


@pytest.fixture
def fit(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def call(columns, flags=""):
        pd.DataFrame(columns).to_csv("t.csv", sep=";", index=False)
        command = f"fit t.csv --target y -o m --n-estimators 20 --random-state 0 {flags}"
        assert main(command.split()) == 0
        out, err = capsys.readouterr()
        assert not out
        return err

    return call


def test_each_column_the_rows_the_trees_and_the_score(fit):
    columns = {
        "rent": [f"1.{row:03},5 €" for row in ROWS],
        "sold": [f"{row + 1:02}/01/2024" for row in ROWS],
        "town": ["Bern", "Bern", "Chur", "Bern", ""] * 6,
        "lift": ROWS < 7,
        "note": None,
        "y": ["", "", *ROWS[2:]],
    }
    report, forest = fit(columns), gpuvar.load("m")
    assert report.splitlines() == [
        "gpuvar: Dropped 2 rows with an empty 'y', of 30.",
        "MatchedForestRegressor",
        "  Rows        28 with 5 features",
        "  Trees       20, each on 14 rows, grown by the cpu engine",
        f"  Out of bag  R² {forest.oob_score_:.3f}",
        "  Intervals   cover the expected prediction over training sets, and leave out the model's "
        "bias",
        "Columns",
        "  y (target)  number, 2 to 29, decimal comma",
        "  rent        number, 1002.5 to 1029.5, decimal comma, in €",
        "  sold        date, 2024-01-03 to 2024-01-30, day-first",
        "  town        category, 2 values ('Bern', 'Chur'), 6 missing",
        "  lift        boolean, 18% true",
        "  note        empty",
        "gpuvar: Saved to m.",
    ]
    assert str(forest.summary()) in report


@pytest.mark.parametrize("flags", ["", "--kind prediction", "--method ms", "--max-samples 0.7"])
def test_run_says_what_fit_says(fit, capsys, flags):
    fit({"x": ROWS % 9, "index": ROWS, "y": ROWS % 7}, flags if "max" in flags else "")
    command = f"run t.csv t.csv --target y --n-estimators 20 --random-state 0 {flags}"
    assert main(command.split()) == 0
    summary = str(gpuvar.load("m").summary())
    assert capsys.readouterr().err.endswith(summary + "\n")
    assert "Warnings from the fit\n  t.csv, column 'index': it counts the rows" in summary


def test_the_score_of_a_run_takes_no_pass_of_its_own(fit, monkeypatch):
    fit({"x": ROWS % 9, "y": ROWS % 7})
    passes, reduce = [], RegrownForest.reduce
    monkeypatch.setattr(RegrownForest, "reduce", lambda *a: passes.append(1) or reduce(*a))
    assert main(["run", "t.csv", "t.csv", "--target", "y", "--n-estimators", "20"]) == 0
    assert len(passes) == 1


def test_a_wide_table_is_summed_up_by_kind(fit):
    report = fit({f"x{i}": ROWS % 11 for i in range(40)} | {"town": "a", "y": ROWS > 9})
    assert "'x9' and 30 more\n  category    'town'\n" in report
    assert "2 classes: False 33%, True 67%" in report
    assert "Out of bag  accuracy " in report


def test_the_model_is_saved_without_a_full_score(fit):
    assert "leaves out" in fit({"x": ROWS, "y": ROWS}, "--n-estimators 4 --max-samples 0.9")
    assert Path("m").exists()


@pytest.mark.parametrize("flags", ["", "--no-store-trees", "--debias"])
def test_a_large_fit_is_scored_on_a_sample(fit, flags, monkeypatch):
    monkeypatch.setattr("gpuvar.forests.base.scored.MOST_PREDICTIONS", 20)
    monkeypatch.setattr("gpuvar.forests.base.scored.FEWEST_ROWS", 12)
    y, weights = ROWS + ROWS % 7, ROWS % 4
    report = fit({"x": ROWS, "w": weights, "y": y}, f"--weights w --n-estimators 60 {flags}")
    forest = gpuvar.load("m")
    rows = forest._fitted().training.units.sample_of_rows(12, 0)
    score = r2_score(y[rows], forest.oob_interval().estimate[rows], sample_weight=weights[rows])
    assert f"R² {score:.3f}, on 12 rows drawn at random\n" in report


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"Unnamed: 0": ROWS}, "column 2 has no name and is left out"),
        ({"...1": ROWS}, "column 2 has no name and is left out"),
        ({"index": ROWS}, "'index': it counts the rows"),
        ({"y": ["Yes", "yes", "no"] * 10}, "'Yes' and 'yes' count as different"),
        ({"y": ["EU", "NA", "APAC"] * 10}, "if it is a class, pass --literal NA"),
        ({"land": ["DE", "NA", "FR"] * 10}, "If it is a code, pass --literal NA"),
        ({"town": ["a"] * 9 + ["Subtotal"] + ["b"] * 20}, "row 11 is labelled 'Subtotal'"),
        ({"y": [*ROWS[:-1], sum(ROWS[:-1])]}, "row 31: its 'y' is the sum of all the others"),
    ],
)
def test_what_may_be_a_mistake_is_pointed_out(fit, columns, message):
    assert message in fit({"x": ROWS} | columns | {"y": columns.get("y", ROWS)})


def test_the_class_na_can_be_kept(fit):
    fit({"x": ROWS, "y": ["EU", "NA", "APAC"] * 10}, "--literal NA")
    assert gpuvar.load("m").classes_.tolist() == ["APAC", "EU", "NA"]
