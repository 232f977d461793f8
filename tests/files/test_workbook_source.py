import sys
from datetime import date, datetime, time, timedelta

import openpyxl
import pytest

from gpuvar.data.spelling import Spelling
from gpuvar.files.options import ReadOptions
from gpuvar.files.table import TableFile, Wanted


@pytest.fixture
def workbook(tmp_path):
    def save(**sheets):
        book = openpyxl.Workbook()  # its own first sheet stays empty
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            sheet.sheet_state = "hidden" if name == "hidden" else "visible"
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return save


def test_cells_keep_their_types(workbook):
    rows = [
        ["n", "flag", "day", "wait", "code"],
        [1.234, True, date(2024, 2, 1), time(1, 30), "007"],
        ["2,5", False, datetime(1950, 1, 2, 3), timedelta(days=2), 7],
        ["n/a", None, "#N/A", None, "x"],
    ]
    table = TableFile(workbook(data=rows))
    found = table.read([*map(Wanted, rows[0][:4]), Wanted("code", "category")], keep=["n"])
    assert found.values.iloc[:2].to_numpy().tolist() == [
        [1.234, True, datetime(2024, 2, 1), timedelta(minutes=90), "007"],
        [2.5, False, datetime(1950, 1, 2, 3), timedelta(days=2), "7"],
    ]
    assert found.values.iloc[2, :4].isna().all()
    assert found.kept["n"].tolist() == ["1.234", "2,5", "n/a"]


def test_a_models_decimal_comma_applies_to_text_only(workbook):
    table = TableFile(workbook(data=[["n"], [3.125], ["3.125"]]))
    (rows,) = table.chunks([Wanted("n", "number", spelling=Spelling(decimal=","))], keep=["n"])
    assert rows.values["n"].tolist() == [3.125, 3125]


def test_a_report_is_read_as_its_table(workbook):
    rows = [[], ["Sales"], ["town", "area"], [None, "m2"], ["a", 1], [], ["b", 2], ["Total", 3]]
    with pytest.warns(UserWarning, match="header|units|blank rows|total") as caught:
        frame = TableFile(workbook(data=[[None, *row] for row in rows])).read().values
    assert len(caught) == 4
    assert frame.to_dict() == {"town": {5: "a", 7: "b"}, "area": {5: 1, 7: 2}}


def test_one_of_several_sheets_must_be_named(workbook):
    path = workbook(old=[["a"], [1]], new=[["a"], [2]], hidden=[["a"], [3]])
    with pytest.raises(ValueError, match=r"sheets 'old', 'new'\. Name one with --sheet"):
        TableFile(path)
    assert TableFile(path, ReadOptions(sheet="NEW")).read().values["a"].tolist() == [2]


def test_unusable_workbooks_are_explained(workbook, monkeypatch):
    with pytest.raises(ValueError, match="is empty"):
        TableFile(workbook())
    path = workbook(data=[["a"]])
    with pytest.raises(ValueError, match="no rows"):
        TableFile(path).read()
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(ImportError, match=r"gpuvar\[excel\]"):
        TableFile(path)


def test_a_merged_cell_fills_the_rows_that_it_spans(workbook):
    rows = [["Sales"], ["town", "area"], ["a", 1], [None, 2], [], [None, 3], [None, 4], ["b", 5]]
    book = openpyxl.load_workbook(path := workbook(data=[[None, *row] for row in rows]))
    for number, cell in {2: "rooms", 3: 2, 4: 2, 6: 1, 7: 3, 8: 1}.items():
        book["data"][f"D{number}"] = cell
    for cells in ("B1:C1", "B3:B6", "B8:B12"):
        book["data"].merge_cells(cells)
    book.save(path)
    with pytest.warns(UserWarning, match="header|blank rows"):
        towns = TableFile(path).read().values["town"]
    assert towns.dropna().to_dict() == {3: "a", 4: "a", 6: "a", 8: "b"}
    assert len(towns) == 5


@pytest.mark.parametrize("text", ["25/03/2024", "3/25/24"])
@pytest.mark.filterwarnings("ignore:.*two-digit")
def test_dates_that_a_spreadsheet_half_converted_draw_a_warning(workbook, text):
    rows = [["sold", "sure"], [date(2024, 5, 2), date(2024, 5, 2)], [text, text]]
    path = workbook(data=[*rows, [date(2024, 1, 1), date(2024, 1, 30)]])
    with pytest.warns(UserWarning, match="'sold'.*2 May 2024.*swapped") as caught:
        TableFile(path).read()
    assert not any("'sure': it mixes" in str(each.message) for each in caught)
