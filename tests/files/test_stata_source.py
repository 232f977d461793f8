from datetime import datetime

import pandas as pd
import pytest

from gpuvar.files.options import ReadOptions
from gpuvar.files.table import TableFile, Wanted


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table.dta"


@pytest.mark.parametrize("version", [114, 118])
def test_variables_keep_their_types(path, version):
    columns = {
        "area": [1.234, None],
        "town": pd.Categorical(["Bern", None]),
        "note": ["a", ""],
        "sold": [datetime(2024, 2, 1), None],
    }
    pd.DataFrame(columns).to_stata(
        path, write_index=False, version=version, convert_dates={"sold": "td"}
    )
    rows = TableFile(path).read(keep=["town"])
    assert rows.values.iloc[0].tolist() == [1.234, "Bern", "a", datetime(2024, 2, 1)]
    assert rows.values.iloc[1].isna().all()
    assert rows.kept["town"].iloc[0] == "Bern"


def test_a_variable_with_a_few_labels_stays_a_number(path):
    labels = {"age": {99: "refused"}}
    pd.DataFrame({"age": [30, 99]}).to_stata(path, write_index=False, value_labels=labels)
    with pytest.warns(UserWarning, match="labels 'refused' of '99'.*--na-values"):
        assert TableFile(path).read().values["age"].tolist() == [30, 99]
    assert TableFile(path, ReadOptions(na_values=("99",))).read().values["age"].count() == 1
    assert TableFile(path).read([Wanted("age", "category")]).values["age"].tolist() == [
        "30",
        "refused",
    ]


def test_a_cut_off_file_is_explained(path):
    pd.DataFrame({"a": range(99)}).to_stata(path, version=118)
    whole = path.read_bytes()
    for length in range(12, len(whole) - 200, 150):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="damaged Stata"):
            TableFile(path)
