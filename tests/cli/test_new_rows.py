"""`predict` and `run` read new rows as they show, and otherwise as the training table was read."""

import io
import sys
from pathlib import Path

import pandas as pd
import pytest

from gpuvar.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:.*too few")

FOREST = "--target y --n-estimators 20 --random-state 0 --n-jobs 1"


@pytest.fixture(params=["predict", "run"])
def estimates(request, tmp_path, monkeypatch, capsys):
    """Learn y = 0 for the cell `low` and 100 for `high`; return the estimates or the error."""
    monkeypatch.chdir(tmp_path)

    def call(low, high, new, flags="", separator=";"):
        rows = f"{low}{separator}0\n{high}{separator}100\n" * 20
        Path("train.csv").write_text(f"x{separator}y\n{rows}", encoding="utf-8")
        Path("new.csv").write_text(new, encoding="utf-8")
        if request.param == "predict":
            assert main(f"fit train.csv -o model {FOREST} {flags}".split()) == 0
            status = main(["predict", "model", "new.csv"])
        else:
            status = main(f"run train.csv new.csv {FOREST} {flags}".split())
        out, err = capsys.readouterr()
        return err if status else pd.read_csv(io.StringIO(out))["estimate"].round().tolist()

    return call


@pytest.mark.parametrize(
    ("low", "high", "new", "flags"),
    [
        ("3,5", "3.500,5", "x\n3.500\n", ""),
        ("3.5", "3,500.5", 'x\n"3,500"\n', ""),
        ("13/01/2024", "13/06/2024", "x\n01/06/2024\n", ""),
        ("01/13/2024", "06/13/2024", "x\n06/01/2024\n", ""),
        ("6/15/80", "6/15/40", "x\n6/15/45\n", "--first-year 1930"),
        ("5", "-999", "x\n-999.0\n", "--na-values=-999"),
        ("5", "refused", "x\nrefused\n", "--na-values refused"),
        ("EU", "NA", "x\nNA\n", "--literal NA"),
        ("Shell", "Total", "x\nTotal\n", ""),
        ("5%", "150%", "x\n140%\n", ""),
        ("5%", "-999", "x\n-999\n", "--na-values=-999"),
        ("0.05", "0.6", "x\n55%\n", ""),
        ("2023Q4", "2024Q1", "x\n2025Q1\n", ""),
    ],
)
def test_training_settles_what_new_rows_leave_open(estimates, low, high, new, flags):
    assert estimates(low, high, new, flags) == [100]


@pytest.mark.parametrize(
    ("low", "high", "new", "expected"),
    [
        ("5,0", "47,6", "x,z\n5.0,a\n47.6062,b\n", [0, 100]),
        ("5.0", "47.6", "x;z\n5,0;a\n47,6062;b\n", [0, 100]),
        ("5.0", "47.6", 'x,z\n"5,0",a\n"47,6062",b\n', [0, 100]),
        ("3,5", "47,6", "x\n3.500\n47.6062\n", [0, 100]),
        ("3,5", "3.500,5", "x;z\n3.500;0.5\n", [0]),
        ("3.5", "3,500.5", "x;z\n3,500;0,5\n", [0]),
        ("13/01/2024", "13/06/2024", "x\n01/31/2024\n06/01/2024\n", [0, 100]),
        ("01/13/2024", "06/13/2024", "x\n31/01/2024\n01/06/2024\n", [0, 100]),
    ],
)
def test_new_rows_that_prove_their_style_are_read_by_it(estimates, low, high, new, expected):
    assert estimates(low, high, new) == expected


@pytest.mark.parametrize(
    ("low", "high", "new", "message"),
    [
        ("3,5", "3.500,5", "x;z\n3.5;a\n4,5;a\n", "Correct it, or pass --decimal comma"),
        ("3,5", "3.500,5", "x;z;w\n3.500;0.5;0,5\n", "3.5 or 3500. Say which with --decimal"),
        ("3,5", "3.500,5", "x\n" + "3.500\n" * 30 + "3.5\n", "Say which with --decimal"),
        ("3,5", "3.500,5", "x;z\n" + "3.500;1\n" * 30 + "1;0.5\n", "Say which with --decimal"),
        ("13/01/2024", "13/06/2024", "x\n06/13/2024\n13/06/2024\n", "pass --date-order"),
        ("13/01/2024", "13/06/2024", "x\n" + "01/06/2024\n" * 30 + "01/31/2024\n", "--date-order"),
        ("CHF 1", "CHF 2", "x\nEUR 2\n", "is in EUR, the training table in CHF"),
        ("5%", "60%", "x\n0\n5\n", "row 3, column 'x': '5' has no percent sign, unlike the train"),
        ("5%", "60%", "x\n5%\n5\n", "row 3, column 'x': '5' has no percent sign, unlike the trai"),
        ("5", "60", "x\n55%\n", "'55%' has a percent sign, unlike the training table"),
    ],
)
def test_a_contradiction_is_an_error(estimates, low, high, new, message):
    assert message in estimates(low, high, new)


def test_shares_may_follow_percentages_but_not_silently(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("train.csv").write_text("x,y\n" + "5%,0\n60%,100\n" * 20)
    Path("new.csv").write_text("x\n0.05\n0.6\n")
    assert main(f"run train.csv new.csv {FOREST}".split()) == 0
    out, err = capsys.readouterr()
    assert pd.read_csv(io.StringIO(out))["estimate"].round().tolist() == [0, 100]
    assert "are read as shares, so that 0.5 is 50%" in err


def test_a_training_column_cannot_mix_percentages_and_bare_numbers(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("train.csv").write_text("x,y\n" + "5,0\n" * 300 + "60%,100\n")
    assert main(f"fit train.csv -o model {FOREST}".split()) == 1
    assert "row 2, column 'x': '5' has no percent sign, unlike other" in capsys.readouterr().err


def test_nor_can_it_change_to_percentages_in_a_later_chunk(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("train.csv").write_text("x,y\n" + "5,0\n" * 70_000 + "60%,100\n")
    assert main(f"fit train.csv -o model {FOREST}".split()) == 1
    assert "row 70002, column 'x': '60%' has a percent sign" in capsys.readouterr().err


def test_whole_numbers_leave_the_decimal_mark_open(estimates):
    assert estimates("1", "9", "x;z\n8,5;a\n", separator=",") == [100]


def test_a_flag_overrules_the_model_for_rows_from_standard_input(tmp_path, monkeypatch, capsys):
    def pipe(text):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    pipe("x;y\n" + "3,5;0\n3.500,5;100\n" * 20)
    assert main(f"fit - -o model {FOREST}".split()) == 0
    assert "40 with 1 feature" in capsys.readouterr().err
    pipe("x\n3.500\n")
    assert main(["predict", "model", "-", "--decimal", "point"]) == 0
    assert pd.read_csv(io.StringIO(capsys.readouterr().out))["estimate"].round().tolist() == [0]
    assert [path.name for path in tmp_path.iterdir()] == ["model"]
