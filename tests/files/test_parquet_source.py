import sys
from datetime import date, datetime, timedelta
from decimal import Decimal

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from gpuvar.data import learn_schema
from gpuvar.files.options import ReadOptions
from gpuvar.files.table import TableFile, Wanted


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table.parquet"


def test_declared_types_reach_the_encoder(path):
    columns = {
        "count": [1, None],
        "money": [Decimal("1.234"), None],
        "flag": [True, None],
        "day": [date(1970, 1, 2), None],
        "moment": pa.array([datetime(1970, 1, 1, 1), None], pa.timestamp("ms", "Asia/Tokyo")),
        "wait": [timedelta(minutes=1), None],
        "code": pa.array(["007", None]).dictionary_encode(),
        "digits": ["2.5", None],
    }
    pq.write_table(pa.table(columns), path)
    schema, matrix = learn_schema(TableFile(path).read().values)
    kinds = ["number", "number", "boolean", "date", "date", "duration", "category", "number"]
    assert [column.kind for column in schema.columns] == kinds
    assert matrix[0].tolist() == [1, 1.234, 1, 86_400, 3600, 60, 0, 2.5]
    assert pd.isna(matrix[1]).all()


def test_chunks_agree_whether_or_not_they_have_gaps(path):
    big = 2**60 + 1
    pq.write_table(pa.table({"id": [big, 7, None, 7]}), path)
    first, second = TableFile(path).chunks([Wanted("id", "category")], ["id"], rows=2)
    assert first.values["id"].tolist() == [str(big), "7"]
    assert second.values["id"].tolist()[1] == "7"
    assert first.kept["id"].tolist() == [big, 7]
    assert first.kept.dtypes.equals(second.kept.dtypes)
    assert second.values.index.tolist() == [3, 4]


def test_a_saved_row_index_is_not_a_column(path):
    pd.DataFrame({"a": [1, 2, 3]}, index=[5, 3, 9]).to_parquet(path)
    assert list(TableFile(path).read().values) == ["a"]


def test_a_nested_column_matters_only_if_it_is_used(path):
    pq.write_table(pa.table({"a": [1], "tags": [[1, 2]]}), path)
    assert TableFile(path).read([Wanted("a")]).values["a"].tolist() == [1]
    with pytest.raises(ValueError, match=r"'tags' holds list.*--drop"):
        TableFile(path).read()


def test_a_number_marks_gaps_in_every_type(path):
    columns = {"i": [-999, 1], "f": pa.array([-99.9, 1], pa.float32()), "t": ["-999.0", "a"]}
    pq.write_table(pa.table(columns), path)
    frame = TableFile(path, ReadOptions(na_values=("-999", "-99.9"))).read().values
    assert frame.isna().to_numpy().tolist() == [[True] * 3, [False] * 3]


def test_a_folder_is_its_files_in_order(tmp_path):
    for part in range(12):
        folder = tmp_path / f"year={2020 + part // 11}"
        folder.mkdir(exist_ok=True)
        values = {"n": [part if part else 0.0], "note": ["a" if part else None]}
        pq.write_table(pa.table(values), folder / f"part.{part}.parquet")
    (tmp_path / "_SUCCESS").touch()
    frame = TableFile(tmp_path).read().values
    assert frame["n"].tolist() == list(range(12))
    assert frame["year"].tolist() == [2020] * 11 + [2021]
    assert frame["note"].count() == 11


def test_a_folder_of_different_tables_is_refused(tmp_path):
    with pytest.raises(ValueError, match="no Parquet files"):
        TableFile(tmp_path)
    pq.write_table(pa.table({"a": [1]}), tmp_path / "new.parquet")
    pq.write_table(pa.table({"a": [1], "y": [2]}), tmp_path / "train.parquet")
    with pytest.raises(ValueError, match=r"only one of new\.parquet and train\.parquet has.*'y'"):
        TableFile(tmp_path)


def test_a_cut_off_file_is_explained(path):
    pq.write_table(pa.table({"a": [1]}), path)
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(ValueError, match="damaged Parquet"):
        TableFile(path)


def test_without_pyarrow_the_extra_is_named(path, monkeypatch):
    pq.write_table(pa.table({"a": [1]}), path)
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(ImportError, match=r"gpuvar\[parquet\]"):
        TableFile(path)
