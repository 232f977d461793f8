"""Mistakes, interruptions and start-up."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import gpuvar
from gpuvar.cli import main

ROWS = "".join(f"{i},{i % 3 - 1},{i % 4 or ''},2024-01-01,{i * 1.5}\n" for i in range(40))
RUN = "run train.csv train.csv --n-estimators 100"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("train.csv").write_text("x,std,gappy,day,y\n" + ROWS)
    Path("stray.csv").write_text("x,y\n1,1.5\n2,oops\n3,2.5\n")
    Path("blank.csv").write_text("x,y\n1,\n2,\n")
    Path("link.csv").symlink_to("train.csv")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit train.csv --target y", "required: -o"),
        ("fly", "invalid choice: 'fly'"),
        (f"{RUN} --target y --level 95", "a fraction such as 0.95"),
        (f"{RUN} --target y --max-depth deep", "whole number"),
        (f"{RUN} --target y --encoding zip", "unknown encoding"),
        (f"{RUN} --target y --separator ;;", "one character"),
        (f"{RUN} --target y --scheduler=", "--scheduler is empty"),
        (f"{RUN} --target y --max-samples 1.0", "max_samples=1.0"),
        (f"{RUN} --target y --max-features most", "max_features='most'"),
        (f"{RUN} --target z", "no column 'z'"),
        (f"{RUN} --target y --drop y", "both --target and --drop"),
        (f"{RUN} --target y --drop x,std,gappy,day", "no column left"),
        (f"{RUN} --target y --weights std", "row 2, column 'std': a weight"),
        (f"{RUN} --target y --clusters gappy", "row 2, column 'gappy': every row needs"),
        (f"{RUN} --target y --keep std", "--keep std"),
        (f"{RUN} --target y --classify", "too many to be classes"),
        (f"{RUN} --target day", "holds dates"),
        (f"{RUN} --target y,std --categorical std", "one target at a time"),
        (f"{RUN} --target y -o link.csv", "would overwrite the input"),
        ("fit train.csv --target y -o train.csv", "would overwrite the input"),
        ("fit stray.csv --target y -o m", "row 3, column 'y': 'oops' is not a number"),
        ("fit blank.csv --target y -o m", "every row has an empty 'y'"),
        ("fit absent.csv --target y -o m", "absent.csv does not exist"),
        ("fit absent.csv --target y -o nowhere/m", "nowhere does not exist"),
        ("fit . --target y -o m", "inside the input folder"),
        ("fit . --target y -o ../m", "blank.csv in it is not Parquet"),
        (f"{RUN} --target y -o x.dta", "end the name in .csv"),
        (f"{RUN} --target y -o x.parquet.gz", "end the name in .csv"),
        (f"{RUN} --target y --first-year 30", "a year such as 1930"),
        ("run - - --target y", "Only one of the two"),
        ("run train.csv stray.csv --target y", "stray.csv has no column 'std'"),
        ("predict absent.gpuvar train.csv", "absent.gpuvar"),
        ("predict train.csv train.csv -o out.csv", "train.csv"),
    ],
)
def test_a_mistake_is_one_line_and_changes_no_file(capsys, arguments, message):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert main(arguments.split()) in (1, 2)
    out, err = capsys.readouterr()
    (line,) = err.splitlines()
    assert line.startswith("gpuvar: error: ")
    assert message in line
    assert not out
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_the_traceback_is_there_on_request():
    with pytest.raises(ValueError, match="no column 'z'"):
        main(f"{RUN} --target z --traceback".split())


def test_ctrl_c_is_quiet(capsys, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("gpuvar.files.table.TableFile.read", interrupt)
    assert main(f"{RUN} --target y -o out.csv".split()) == 130
    assert capsys.readouterr() == ("", "")
    assert not Path("out.csv").exists()


def test_a_closed_pipe_is_quiet():
    reading, writing = os.pipe()
    os.close(reading)
    command = [sys.executable, "-W", "ignore", "-m", "gpuvar", *f"{RUN} --target y".split()]
    done = subprocess.run(command, stdout=writing, stderr=subprocess.PIPE, check=False)
    os.close(writing)
    assert (done.returncode, done.stderr) == (141, b"")


def test_help_loads_no_numerical_library():
    script = (
        "import sys; from gpuvar.cli import main; main(['run', '--help']); "
        "sys.exit(sorted({'numba', 'numpy', 'pandas', 'sklearn'} & set(sys.modules)) or 0)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert "--n-estimators" in done.stdout


def test_version(capsys):
    assert main(["--version"]) == 0
    assert capsys.readouterr().out == f"gpuvar {gpuvar.__version__}\n"


def test_doctor_returns_its_verdict(monkeypatch):
    monkeypatch.setattr("gpuvar.doctor.run_doctor", lambda bench, is_small: 3)
    assert main(["doctor"]) == 3
