"""A file saved in any of the usual ways gives the clean table, whole or in chunks."""

import gzip
import io
import re
import signal
import unicodedata
import warnings
from datetime import datetime

import numpy as np
import pandas as pd
import pytest

from gpuvar.files.options import ReadOptions
from gpuvar.files.table import TableFile, Wanted

TRUTH = {
    "area": [1234.5, 80.25, -3.0, 2500000.0],
    "rooms": [3.0, None, 2.0, 1.0],
    "town": ["Zürich", "New York", None, "Zürich"],
    "sold": [datetime(2024, 2, 1), datetime(2024, 3, 4), None, datetime(2023, 12, 31)],
    "garden": [True, False, True, False],
}
KINDS = ["number", "number", "category", "date", "boolean"]
CELLS = {
    "area": ["1234.5", "80.25", "-3", "2500000"],
    "rooms": ["3", "", "2", "1"],
    "town": ["Zürich", "New York", "", "Zürich"],
    "sold": ["2024-02-01", "2024-03-04", "", "2023-12-31"],
    "garden": ["True", "False", "True", "False"],
}


def csv_text(separator=",", **respelled):
    columns = CELLS | respelled
    rows = [list(columns), *zip(*columns.values(), strict=True)]
    return "".join(separator.join(row) + "\n" for row in rows)


CLEAN = csv_text()
SAVED_AS = {
    "clean": CLEAN,
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": csv_text("\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "windows-1252": CLEAN.encode("cp1252"),
    "split accents": unicodedata.normalize("NFD", CLEAN),
    "no-break space": CLEAN.replace("New York", "New\xa0York"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no final line end": CLEAN.rstrip(),
    "pipes": csv_text("|"),
    "separator line": "sep=;\n" + csv_text(";"),
    "padded cells": csv_text(" , "),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators below the header": CLEAN.replace("e\n", "e,\n"),
    "quoted": '"' + csv_text('","').replace("\n", '"\n"')[:-1],
    "title": "Sales, first quarter\n\n" + CLEAN,
    "padded title": "Sales,,,,\nExported,2024-04-01,,,\n,,,,\n" + CLEAN,
    "grouped header": "Size,,Place,Sale,\n" + CLEAN,
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n\n\n,,,,\n  \n"),
    "totals": CLEAN + "Total,6,,,\n",
    "totals in another column": CLEAN + "99,6,Grand total:,,\n",
    "totals and notes": CLEAN + "Summe,6,,,\nAverage,2,,,\n\nSource: land register\n",
    "totals on top": CLEAN.replace("garden\n", "garden\n99,6,TOTAL,,\n"),
    "units": CLEAN.replace("garden\n", "garden\nm²,-,,yyyy-mm-dd,\n"),
    "units in brackets": CLEAN.replace("garden\n", "garden\n[acres],[n],[name],,\n"),
    "R": re.sub(r"\n(?=.)", lambda at: f'\n"{at.start()}"\t', csv_text("\t")),
    "R without quotes": re.sub(r"\n(?=.)", lambda at: f"\nr{at.start()};", csv_text(";")),
    "R with spaces": re.sub(
        r"\n(?=.)",
        lambda at: f'\n"{at.start()}" ',
        '"' + csv_text('" "').replace("\n", '"\n"')[:-1],
    ),
    "currency code": csv_text(area=["CHF 1'234.50", "CHF 80.25", "CHF -3.00", "CHF 2'500'000.-"]),
    "stata dates": csv_text(sold=["01feb2024", "04mar2024", ".", "31dec2023"]),
    "header case": CLEAN.replace("area,rooms", " AREA ,Rooms "),
    "decimal comma": csv_text(";", area=["1234,5", "80,25", "-3", "2,5e6"]),
    "quoted decimal comma": csv_text(area=['"1234,5"', '"80,25"', "-3", "2500000"]),
    "thousands commas": csv_text(area=['"1,234.5"', "80.25", "-3", '"2,500,000"']),
    "thousands points": csv_text(";", area=["1.234,5", "80,25", "-3", "2.500.000"]),
    "thousands spaces": csv_text(";", area=["1\u202f234,5", "80,25", "\u22123", "2 500 000"]),
    "accounts": csv_text("\t", area=["$1,234.50", "$80.25", "($3.00)", "$25,00,000"]),
    "missing words": csv_text(
        rooms=["3", "n/a", "2", "1"], town=[*CELLS["town"][:2], "NA", "Zürich"]
    ),
    "missing dash": csv_text(rooms=["3.0", " - ", "2", "1"]),
    "capital booleans": csv_text(garden=["TRUE", "false", "tRue", "FALSE"]),
    "day first": csv_text(sold=["01/02/2024", "04/03/2024", "NA", "31/12/2023"]),
    "month first": csv_text(sold=["2/1/24", "3/4/24", "", "12/31/23"]),
    "mixed dates": csv_text(sold=["01.02.2024", '"March 4, 2024"', "", "31-Dec-23"]),
}


@pytest.fixture
def table_of(tmp_path):
    def save_and_open(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return TableFile(path, ReadOptions(**options))

    return save_and_open


def as_lists(frame):
    return {name: [None if pd.isna(v) else v for v in column] for name, column in frame.items()}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("way", SAVED_AS)
def test_every_way_of_saving_gives_the_same_table(table_of, way):
    table = table_of(SAVED_AS[way])
    assert as_lists(table.read([Wanted(name) for name in TRUTH]).values) == TRUTH
    chunks = table.chunks(list(map(Wanted, TRUTH, KINDS)), rows=2)
    assert as_lists(pd.concat(rows.values.astype(object) for rows in chunks)) == TRUTH


@pytest.mark.parametrize(
    ("way", "message"),
    [
        ("windows-1252", "read as Windows-1252"),
        ("title", "row 3 is taken as the header"),
        ("totals", "'Total', is skipped"),
        ("totals and notes", "row 6, 'Summe', is skipped as a total, and so are the rows below"),
        ("units", "row 2 holds units, such as 'm²'"),
        ("month first", "two-digit years are read as 2023 to 2024.*--first-year"),
        ("blank rows", "the first is row 3"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*(blank rows|only 1 of)")
def test_a_guess_is_announced(table_of, way, message):
    with pytest.warns(UserWarning, match=message):
        table_of(SAVED_AS[way]).read()


def test_a_clean_file_draws_no_warning(table_of):
    with warnings.catch_warnings(action="error"):
        assert list(table_of(CLEAN + "\n\n").read().values.index) == [2, 3, 4, 5]


@pytest.mark.parametrize(
    ("content", "message", "options", "first"),
    [
        ("a;b\n1.234;1\n5.678;2\n", "could be 1.234 or 1234.*--decimal", {"decimal": ","}, 1234),
        ('a,b\n"1,234",1\n950,2\n', "row 2, column 'a'.*--decimal", {"decimal": "."}, 1234),
        (
            "a,b\n01/02/2024,1\n",
            "1 February 2024 or 2 January 2024.*--date-order",
            {"date_order": "month-first"},
            datetime(2024, 1, 2),
        ),
        (
            "a,b\nлыжи,1\n".encode("cp1251"),
            "line 2.*--encoding",
            {"encoding": "cp1251"},
            "лыжи",
        ),
        ("a\n1,5\n2,5\n", "row 2: more cells.*--separator", {"separator": ";"}, 1.5),
        ("a,b\n1,1\nnil,2\n3,3\n", "row 3.*--na-values", {"na_values": ("nil",)}, 1),
        ("scale,0.5\na,b\n7,1\n", "no column names.*--header-row", {"header_row": 2}, 7),
    ],
)
def test_an_ambiguous_file_names_the_flag_that_settles_it(
    table_of, content, message, options, first
):
    with pytest.raises(ValueError, match=message):
        table_of(content).read()
    assert table_of(content, **options).read().values["a"].iloc[0] == first


def test_another_column_can_prove_the_decimal_mark(table_of):
    assert table_of("a;b\n1.234;0,5\n").read().values["a"].tolist() == [1234]
    assert table_of("a;b\n1.234;0.5\n").read().values["a"].tolist() == [1.234]


def test_proof_late_in_the_file_governs_the_first_chunk(table_of):
    table = table_of("a;d\n" + "7;01/02/2024\n" * 300 + "1.234;\n" * 300 + "0,5;13/02/2024\n")
    chunks = table.chunks([Wanted("a", "number"), Wanted("d", "date")], rows=100)
    for frame in (pd.concat(rows.values for rows in chunks), table.read().values):
        assert frame["a"].tolist() == [7] * 300 + [1234] * 300 + [0.5]
        assert frame["d"].iloc[0] == datetime(2024, 2, 1)


def test_half_converted_dates_that_were_exported_draw_a_warning(table_of):
    with pytest.warns(UserWarning, match="'a'.* 1 April 2024, .*'13/01/2024'.*swapped"):
        table_of("a,b\n2024-04-01,1\n13/01/2024,2\n").read()


@pytest.mark.parametrize("error", ["#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#WERT!"])
def test_a_failed_formula_is_a_gap_as_in_a_workbook(table_of, error):
    found = table_of(f"a,b\n1.5,x\n{error},y\n2.5,{error}\n").read().values
    assert found.isna().to_numpy().tolist() == [[False, False], [True, False], [False, True]]
    assert found["a"].sum() == 4


@pytest.mark.parametrize("before", [0, 3, 5000])
@pytest.mark.parametrize("word", ["oops", "#5!", "True", "1.2.3"])
def test_a_stray_word_is_reported_with_its_row(table_of, before, word):
    table = table_of("a,b\n" + "1.5,1\n" * before + f"{word},1\n2.5,1\n3.5,1\n")
    with pytest.raises(ValueError, match=f"row {before + 2}, column 'a': '{word}' is not a number"):
        table.read()
    with pytest.raises(ValueError, match=f"row {before + 2}, column 'a'"):
        list(table.chunks([Wanted("a", "number")], rows=1000))


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["unknown"] * 900 + [str(i) for i in range(99)], "'unknown' is not a number"),
        (["12 kg", "13.5 kg", "9 kg"], "Remove the unit 'kg'"),
        (["$5", "€6"], "row 3.*is in €"),
        (["1", "-inf"], "row 3.*infinite"),
        (["1.5", "2.5", '"3,5"'], "row 4.*does not fit --decimal point"),
        (["13/01/2024", "14/01/2024", "01/15/2024"], "row 4.*does not fit --date-order day-first"),
        (["2024-01-01", "2024-01-02", "2024-02-30"], "row 4.*is not a date"),
    ],
)
def test_a_quantity_never_turns_into_categories(table_of, cells, message):
    with pytest.raises(ValueError, match=message):
        table_of("a,b\n" + "".join(f"{cell},1\n" for cell in cells)).read()


def test_a_column_that_starts_empty_is_judged_by_its_later_cells(table_of):
    frame = table_of("a,b,c\n" + "1,,\n" * 5000 + "1,2.5,word\n").read().values
    assert frame.iloc[-1].tolist() == [1, 2.5, "word"]


def test_rows_are_numbered_as_in_a_spreadsheet(table_of):
    with pytest.warns(UserWarning, match="header|blank rows"):
        rows = table_of('Title\n\na,b\n1,"two\nlines"\n\n2,x\n').read()
    assert rows.values.index.tolist() == [4, 6]


def test_kept_text_is_untouched_even_when_it_is_also_a_feature(table_of):
    table = table_of("id,note,flag\n007,NA,TRUE\n1e3,=1+1,false\n,word ,TRUE\n")
    columns, keep = [Wanted("id", "number")], ["ID", "note", "flag"]
    for rows in (table.read(columns, keep), next(table.chunks(columns, keep))):
        assert as_lists(rows.values) == {"id": [7, 1000, None]}
        assert as_lists(rows.kept) == {
            "id": ["007", "1e3", None],
            "note": ["NA", "=1+1", "word "],
            "flag": ["TRUE", "false", "TRUE"],
        }


def test_codes_stay_text_in_a_chunk_that_has_only_digits(table_of):
    table = table_of("code,b\nA1,1\nB2,1\n007,1\n010,1\n")
    chunks = table.chunks([Wanted("code", "category")], rows=2)
    assert [rows.values["code"].tolist() for rows in chunks] == [["A1", "B2"], ["007", "010"]]


def test_cells_are_matched_to_a_models_own_spelling(table_of):
    wanted = Wanted("a", "category", ["NA", " padded "])
    frame = table_of("a,b\nNA,1\npadded,1\nn/a,1\nNone,1\n").read([wanted]).values
    assert as_lists(frame) == {"a": ["NA", " padded ", None, "None"]}


@pytest.mark.filterwarnings("ignore:.*blank rows")
def test_a_row_of_missing_values_is_not_a_blank_row(table_of):
    assert as_lists(table_of('a\n1\nNA\n\n""\n3\n').read().values) == {"a": [1, None, None, 3]}
    rows = table_of('a,b\n1,"x\n\ny"\n,\nNA,\n\nn/a,\n').read()
    assert rows.values.index.tolist() == [2, 4, 6]


def test_total_can_be_a_category(table_of):
    assert len(table_of("sex,n\nMale,1\nTotal,2\nMale,3\nTotal,4\n").read().values) == 4


def test_a_last_total_is_data_if_the_model_or_the_user_says_so(table_of):
    text = "brand,n\nShell,1\nTotal,2\n"
    assert len(table_of(text, literal=("Total",)).read().values) == 2
    assert len(table_of(text).read([Wanted("brand", "category", ["Total"])]).values) == 2


@pytest.mark.parametrize("before", [0, 250, 30_000])
@pytest.mark.parametrize("short", ["7,x", '7,"x,y"'])
def test_a_short_row_is_reported_wherever_it_is(table_of, before, short):
    rows = '1,"a,\nb",\n' * before
    table = table_of(f"a,b,c\n{rows}{short}\n1,z,3\n")
    with pytest.warns(UserWarning, match=f"row {before + 2}: only 2 of 3 cells"):
        table.read()


@pytest.mark.parametrize("header", ["a,b,c", '"a,1",b,c'])
def test_a_short_row_is_told_from_gaps_in_a_large_file_without_quotes(table_of, header):
    rows = f"{header}\n" + "10,20,\n30,40,50\n" * 20_000
    with warnings.catch_warnings(action="error"):
        assert len(table_of(rows).read().values) == 40_000
    with pytest.warns(UserWarning, match="row 40002: only 2 of 3 cells"):
        table_of(f"{rows}7,8\n1,2,3\n").read()


@pytest.mark.parametrize("before", [1, 40_000])
@pytest.mark.parametrize("later", ['pipe 5",b,3', '"pipe",b,3'])
def test_a_quotation_mark_that_swallows_rows_is_reported(table_of, before, later):
    text = "item,town,n\n" + "nut,a,1\n" * before + f'"Big bolt,a,2\nscrew,a,2\n{later}\nsaw,a,4\n'
    with pytest.raises(ValueError, match=f"row {before + 2}: a quotation mark joins 3 lines"):
        table_of(text).read()
    with pytest.raises(ValueError, match=f"row {before + 2}: a quotation mark joins 3 lines"):
        list(table_of(text).chunks([Wanted("n", "number")]))


def test_an_address_that_only_might_be_two_rows_is_read(table_of):
    with pytest.warns(UserWarning, match="row 2: a quotation mark joins 2 lines"):
        frame = table_of('id,home,n\n1,"Main St, 5\nBern, CH",7\n').read().values
    assert frame.iloc[0].tolist() == [1, "Main St, 5 Bern, CH", 7]


@pytest.mark.parametrize("keep", [[], ["n"]])
@pytest.mark.parametrize("mark", ["-999", "-999.0", "-999,00"])
def test_a_number_marks_a_gap_however_it_is_spelt(table_of, mark, keep):
    text = "n;c;d\n-999;-999;-999\n-999,0;-999.0;-999.0\n-9,99e2;-999,0;\n0,5;x;2024-01-01\n"
    frame = table_of(text, na_values=(mark,)).read(keep=keep).values
    assert frame.isna().sum().tolist() == [3, 3, 3]


def test_a_gap_mark_is_read_with_the_files_decimal_mark(table_of):
    frame = table_of("a;b\n1;0,5\n1000;1\n", na_values=("1.000",)).read().values
    assert as_lists(frame)["a"] == [1, None]


@pytest.mark.parametrize("surplus", [",9", ",9,9,9"])
@pytest.mark.parametrize("before", [1, 299, 300, 301])
def test_surplus_cells_are_refused_wherever_a_chunk_starts(table_of, before, surplus):
    table = table_of("a,b\n" + "1,2\n" * before + f"1,2{surplus}\n1,2\n")
    with pytest.raises(ValueError, match=f"row {before + 2}: more cells"):
        list(table.chunks([Wanted("a", "number")], rows=100))
    with pytest.raises(ValueError, match=f"row {before + 2}: more cells"):
        table.read()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("\n \n", "is empty"),
        ("a,b\n", "no rows"),
        ("1.5,2\n2.5,3\n", "no column names"),
        ("a,a\n1,2\n", "columns 1 and 2 are both named 'a'"),
        ('a,b\n1,x\n2,"y\n3,z\n', "row 3: a quotation mark"),
        ("a,b\né,1\n".encode() + b"\xe9,2\n", "line 3: the text is not valid UTF-8"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "incomplete gzip"),
        ("a,b\n1,2\n12\x0034,5\n", "line 3: a zero byte"),
        ("a,b\n1,2\n" + "9" * 100_000 + ",3\n4,5\n", "row 3, column 'a'"),
        ("a,b\n1,2\n" + "9" * 100_000 + "x,3\n4,5\n", "row 3, column 'a'"),
        ("id,price\n1,2,5\n2,3,75\n", "row 2: more cells"),
        (b"$FL2@(#) IBM", "an SPSS file"),
        (b"PK\x03\x04 and so on", "Excel workbook"),
        (np.random.default_rng(0).bytes(4000), "binary file"),
        (gzip.compress(b"x" * 5 * 2**20, 1, mtime=0), "limit of 4 MiB"),
        ("c," * 20_000 + "c\n", "20,001 columns; the limit is 20,000"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_an_unusable_file_is_explained(table_of, content, message):
    with pytest.raises(ValueError, match=message):
        table_of(content).read()


def test_a_table_too_big_for_memory_is_refused_before_parsing(table_of, monkeypatch):
    monkeypatch.setattr("gpuvar.memory.available_bytes", lambda: 10**7)
    table = table_of("a,b\n" + "1,2\n" * 2_000_000)
    with pytest.raises(MemoryError, match="2,000,000 rows"):
        table.read()


def test_a_wrong_name_gets_a_suggestion(table_of):
    table = table_of(CLEAN)
    with pytest.raises(ValueError, match=r"no column 'room'\. Did you mean 'rooms'"):
        table.find("room")
    with pytest.raises(ValueError, match="It has 'area', 'rooms'"):
        table.find("price")


def test_names_that_differ_only_in_case_need_the_exact_one(table_of):
    table = table_of("ab,AB\n1,2\n")
    assert table.find("AB") == "AB"
    with pytest.raises(ValueError, match="both named"):
        table.find("Ab")


def test_ctrl_c_inside_pandas_is_not_blamed_on_the_file(table_of, monkeypatch):
    class Interrupted(io.StringIO):
        def read(self, *_):
            signal.default_int_handler(signal.SIGINT, None)

    table = table_of(SAVED_AS["gzip"])
    monkeypatch.setattr("gpuvar.files.csv_source.open_text", lambda *_: Interrupted(CLEAN))
    with pytest.raises(KeyboardInterrupt):
        table.read()
    with pytest.raises(KeyboardInterrupt):
        list(table.chunks([Wanted("area", "number")]))


def test_a_number_that_marks_gaps_does_not_hide_false(table_of):
    table = table_of("n,flag\n0,false\n2,true\n", na_values=("0",))
    rows = next(table.chunks([Wanted("n", "number"), Wanted("flag", "boolean")]))
    assert as_lists(rows.values) == {"n": [None, 2], "flag": [False, True]}
