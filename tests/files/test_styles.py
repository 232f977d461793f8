"""A new file is read by the style that it proves; training settles the rest."""

import csv
import warnings
from datetime import datetime

import pandas as pd
import pytest

from gpuvar.data.spelling import Spelling
from gpuvar.files.csv_source import CsvSource
from gpuvar.files.table import TableFile, Wanted

pytestmark = pytest.mark.filterwarnings("ignore:.*as other cells show")

COMMA = "number", (), Spelling(from_file=True, decimal=",")
POINT = "number", (), Spelling(from_file=True, decimal=".")
DAY_FIRST = "date", (), Spelling(from_file=True, date_order="day-first")


@pytest.fixture(params=["csv", "xlsx", "parquet"])
def read(request, tmp_path):
    """The first column, which must be the same whole and in chunks."""

    def call(trained, **cells):
        frame, path = pd.DataFrame(cells), tmp_path / f"new.{request.param}"
        if request.param == "csv":
            frame.to_csv(path, sep=";", index=False, quoting=csv.QUOTE_ALL)
        elif request.param == "xlsx":
            pytest.importorskip("python_calamine")
            pytest.importorskip("openpyxl")
            frame.to_excel(path, index=False)
        else:
            pytest.importorskip("pyarrow")
            frame.to_parquet(path)
        columns = [Wanted(name, *each) for name, each in zip(cells, trained, strict=True)]
        chunks = pd.concat(rows.values for rows in TableFile(path).chunks(columns, rows=100))
        pd.testing.assert_frame_equal(chunks, TableFile(path).read(columns).values)
        return chunks["a"].tolist()

    return call


@pytest.mark.parametrize(
    ("trained", "doubt", "proof", "expected"),
    [
        (COMMA, "3.500", "47.6062", 3.5),
        (COMMA, "3.500", "47,6062", 3500),
        (COMMA, "3.500", "47", 3500),
        (POINT, "3,500", "47,6062", 3.5),
        (DAY_FIRST, "01/02/2024", "01/31/2024", datetime(2024, 1, 2)),
        (DAY_FIRST, "01/02/2024", "2024-01-31", datetime(2024, 2, 1)),
    ],
)
def test_late_proof_governs_the_first_chunk(read, trained, doubt, proof, expected):
    assert read([trained], a=[doubt] * 300 + [proof] * 20)[:300] == [expected] * 300
    other = [doubt] * 300 + [proof] * 20
    assert read([trained] * 2, a=[doubt] * 320, b=other) == [expected] * 320


@pytest.mark.parametrize("row", [0, 300])
@pytest.mark.parametrize(
    ("trained", "doubt", "stray", "flag"),
    [(COMMA, "3.500", "3.5", "--decimal"), (DAY_FIRST, "01/02/2024", "01/31/2024", "--date-order")],
)
def test_one_stray_cell_does_not_turn_a_column(read, row, trained, doubt, stray, flag):
    cells = [None] * 250 + [doubt] * 50
    cells.insert(row, stray)
    with pytest.raises(ValueError, match=f"could be .* Say which with {flag}"):
        read([trained, COMMA], a=cells, b=["1"] * 301)


def test_a_column_that_had_points_in_training_says_nothing_of_the_others(read):
    assert read([COMMA, POINT], a=["3.500"], b=["0.5"]) == [3500]


def test_only_thin_proof_draws_a_warning(read):
    with pytest.warns(UserWarning, match="'a': read by --decimal point.*pass --decimal comma"):
        assert read([COMMA, COMMA], a=["3.500"], b=["0.5"]) == [3.5]
    with warnings.catch_warnings(action="error"):
        assert read([COMMA], a=["3.500", "47.6062"]) == [3.5, 47.6062]


def test_a_mark_for_gaps_proves_nothing_and_keeps_its_meaning(read):
    trained = "number", (), Spelling(from_file=True, decimal=",", gaps=("-999.0", "1.000"))
    assert read([trained], a=["3.500", "-999.0"])[0] == 3500
    assert pd.isna(read([trained], a=["0.5", "1", "1000"])).tolist() == [False, False, True]
    assert pd.isna(read([trained], a=["1", "1.000"])).tolist() == [False, True]


@pytest.mark.parametrize("trained", [COMMA, POINT])
def test_an_ordinary_file_is_read_once_and_parsed_by_pandas(tmp_path, monkeypatch, trained):
    passes, chunks = [], CsvSource.chunks
    monkeypatch.setattr(
        CsvSource,
        "chunks",
        lambda self, needs, *rest: passes.append(needs) or chunks(self, needs, *rest),
    )
    (tmp_path / "new.csv").write_text("a,b,c\n" + "0.5,3.500,31/01/2024\n" * 300)
    columns = [Wanted("a", *trained), Wanted("b", *trained), Wanted("c", *DAY_FIRST)]
    assert TableFile(tmp_path / "new.csv").read(columns).values["b"].eq(3.5).all()
    assert [[needs[0].decimal, needs[1].decimal] for needs in passes] == [[".", "."]]
