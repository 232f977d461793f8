import csv
import io
import os
from pathlib import Path

import pandas as pd
import pytest

from gpuvar.files.writing import write_table


def chunks():
    yield pd.DataFrame({"id": pd.Series([None], dtype=object), "value": [0.1 + 0.2]})
    yield pd.DataFrame({"id": pd.Series(["007", 'é,"x"\n'], dtype=object), "value": [-1e-300, 2]})


@pytest.mark.parametrize("name", ["out.csv", "out.CSV.gz", "out.tsv", "out.parquet"])
def test_chunks_come_back_exactly(tmp_path, name):
    path = tmp_path / name
    write_table(chunks(), path)
    if name.endswith("parquet"):
        back = pd.read_parquet(path)
    else:
        separator = "\t" if name.endswith("tsv") else ","
        back = pd.read_csv(path, sep=separator, dtype={"id": str}, converters={"value": float})
    assert back["value"].tolist() == [0.1 + 0.2, -1e-300, 2]
    assert back["id"].fillna("none").tolist() == ["none", "007", 'é,"x"\n']


def test_no_text_can_run_as_a_formula(capsys):
    formulas = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\t=1", "-1\n+A1", "+447946000000", "-,"]
    formulas += ["\uff1d1+1", "-007", "+1_a"]
    harmless = ["-5", "-4.5e3", "-0,5", "a=b", "007", "-"]
    write_table([pd.DataFrame({"=name": formulas + harmless, "-1_std": -1.5})], None)
    header, *rows = csv.reader(io.StringIO(capsys.readouterr().out))
    assert header == ["'=name", "'-1_std"]
    assert [row[0] for row in rows] == [f"'{text}" for text in formulas] + harmless
    assert {row[1] for row in rows} == {"-1.5"}


def test_text_is_quoted_against_other_separators(capsys):
    write_table([pd.DataFrame({"note": ["a;=1+1"], "value": [1.0]})], None)
    assert capsys.readouterr().out == 'note,value\n"a;=1+1",1.0\n'


@pytest.mark.parametrize("name", ["out.csv", "out.csv.gz", "out.parquet"])
def test_a_failure_midway_leaves_no_file(tmp_path, name):
    def failing():
        yield from chunks()
        raise ValueError("bad row")

    with pytest.raises(ValueError, match="bad row"):
        write_table(failing(), tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    reading = os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)
    write_table([pd.DataFrame({"a": [1]})], tmp_path / "pipe")
    assert os.read(reading, 99) == b"a\n1\n"
    os.close(reading)


def test_a_file_that_the_shell_opened_keeps_what_it_has(tmp_path, capsys):
    with (tmp_path / "log").open("a") as log:
        print("earlier", file=log, flush=True)
        write_table([pd.DataFrame({"a": [1]})], Path(f"/dev/fd/{log.fileno()}"))
    assert (tmp_path / "log").read_text() == "earlier\na\n1\n"
    write_table([pd.DataFrame({"a": [1]})], Path("/dev/stdout"))
    assert capsys.readouterr().out == "a\n1\n"


def test_csv_is_not_written_under_another_formats_name(tmp_path):
    with pytest.raises(ValueError, match=r"end the name in \.csv"):
        write_table(chunks(), tmp_path / "out.xlsx")
