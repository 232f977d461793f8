"""Random tables in random spellings, and random damage: the right table, or a clear error."""

import csv
import gzip
import io
import sys
import warnings
from datetime import date, datetime

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpuvar.files import csv_source
from gpuvar.files.options import ReadOptions
from gpuvar.files.table import TableFile, Wanted

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

EXAMPLES = 40
MARKS = [(".", ""), (".", ","), (".", "'"), (",", ""), (",", "."), (",", "\N{NO-BREAK SPACE}")]
MONEY = ["{}", "${}", "{} €", "CHF {}", "{}USD", "R$ {}"]
DATES = {
    "%Y-%m-%d": None,
    "%d.%m.%Y": None,
    "%d%b%Y": None,
    "%B %d, %Y": None,
    "%d-%b-%y": None,
    "%d/%m/%Y": "day-first",
    "%m/%d/%y": "month-first",
}
WORDS = ["Bern", "Genève", "a,b", "a;b", 'the "Ritz"', "x|y", "Nome", "two\nlines"]
KINDS = {"amount": "number", "count": "number", "day": "date", "word": "category"}

rows_of_values = st.lists(
    st.tuples(
        st.none() | st.integers(-(10**9), 10**9),
        st.integers(0, 99_999),
        st.none() | st.dates(date(1970, 1, 1), date(2060, 1, 1)),
        st.none() | st.sampled_from(WORDS),
    ),
    min_size=1,
    max_size=6,
)
styles = st.fixed_dictionaries(
    {
        "marks": st.sampled_from(MARKS),
        "digits": st.integers(0, 3),
        "money": st.sampled_from(MONEY),
        "date": st.sampled_from(list(DATES)),
        "gap": st.sampled_from(["", "NA", "n/a", "NULL"]),
        "separator": st.sampled_from(",;\t|"),
        "quoting": st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        "line end": st.sampled_from(["\n", "\r\n"]),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
        "gzip": st.booleans(),
    }
)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("spellings") / "table.csv"


def write(path, rows, style):
    """Save the rows, and return the values that the file stands for."""
    decimal, thousands = style["marks"]
    marks = str.maketrans({".": decimal, ",": thousands})
    text, truth = io.StringIO(), []
    writer = csv.writer(
        text,
        delimiter=style["separator"],
        quoting=style["quoting"],
        lineterminator=style["line end"],
    )
    writer.writerow(KINDS)
    for units, count, day, word in rows:
        amount = None if units is None else units / 10 ** style["digits"]
        number = f"{amount or 0:,.{style['digits']}f}".translate(marks)
        cells = [None if amount is None else style["money"].format(number), count]
        cells += [day and day.strftime(style["date"]), word]
        writer.writerow([style["gap"] if cell is None else cell for cell in cells])
        moment = day and datetime(day.year, day.month, day.day)
        truth.append([amount, count, moment, word and word.replace("\n", " ")])
    content = text.getvalue().encode(style["encoding"])
    path.write_bytes(gzip.compress(content) if style["gzip"] else content)
    return truth


def values(*frames):
    rows = (row for frame in frames for row in frame.to_numpy(object))
    return [[None if pd.isna(cell) else cell for cell in row] for row in rows]


def outcome(read):
    try:
        return read()
    except ValueError as error:
        return str(error)


@settings(max_examples=EXAMPLES)
@given(rows_of_values, rows_of_values, styles)
def test_a_table_is_read_back_and_so_are_new_rows_like_it(path, rows, new_rows, style):
    truth = write(path, rows, style)
    flags = ReadOptions(decimal=style["marks"][0], date_order=DATES[style["date"]])
    training = TableFile(path, flags).read()
    assert values(training.values) == truth

    # The one convention: in a comma-separated file, a point is taken for a decimal point.
    if (style["separator"], style["marks"][1]) != (",", "."):
        found = outcome(lambda: values(TableFile(path).read().values))
        assert found == truth or "Say which with --d" in found

    if training.values["day"].notna().any():
        truth = write(path, new_rows, style)
        wanted = [Wanted(name, kind, (), training.spellings[name]) for name, kind in KINDS.items()]
        assert values(*(each.values for each in TableFile(path).chunks(wanted, rows=2))) == truth


PIECES = [
    *',;\t"\n\r .-é',
    '""',
    "\r\n",
    "NA",
    "Total",
    "1e999",
    "9" * 30,
    "kg",
    "\ufeff",
    "sep=",
]
edits = st.lists(
    st.tuples(st.integers(0, 80), st.integers(0, 3), st.sampled_from(["", *PIECES])), max_size=4
)
WHOLE = 'a,b,c\n1,x,2.5\n20,"y, z",\n3,x,-4\n40,w,0.25\n5,"x",6\n60,y,7.75\n'


@settings(max_examples=2 * EXAMPLES)
@given(edits)
def test_a_damaged_file_is_read_as_the_csv_module_reads_it_or_draws_a_message(path, edits):
    text = WHOLE
    for start, length, piece in edits:
        text = text[:start] + piece + text[start + length :]
    path.write_bytes(text.encode())

    def read():
        table = TableFile(path)
        names = [name for name in table.names if name not in table.unnamed]
        return table.read(keep=names), [table.names.index(name) for name in names]

    with warnings.catch_warnings(record=True, action="always") as caught:
        found = outcome(read)
    messages = [found] if isinstance(found, str) else [str(each.message) for each in caught]
    assert all(message.startswith(str(path)) for message in messages)
    if messages:
        return
    rows, positions = found
    lines = io.StringIO(text.removeprefix("\ufeff"), newline=None)
    _, *expected = (row for row in csv.reader(lines, skipinitialspace=True) if "".join(row).strip())
    kept = [row for row in values(rows.kept) if "".join(filter(None, row)).strip()]
    assert kept == [[row[at] or None for at in positions] for row in expected]
    numbers = rows.values.select_dtypes(float)
    for name in numbers:
        plain = pd.to_numeric(rows.kept[name], errors="coerce").dropna()
        assert numbers[name][plain.index].tolist() == pytest.approx(plain.tolist())


@settings(max_examples=EXAMPLES)
@given(st.lists(st.sampled_from([*PIECES, "a", "b", "1", "\0", "\udcff"]), max_size=20))
def test_any_bytes_give_a_table_or_an_error_that_names_the_file(path, pieces):
    path.write_bytes("".join(pieces).encode(errors="surrogateescape"))
    found = outcome(lambda: TableFile(path).read())
    assert found.startswith(str(path)) if isinstance(found, str) else len(found.values)


def calls_to_read(path, text):
    path.write_text(text)
    events = []
    sys.setprofile(lambda *_: events.append(None))
    try:
        outcome(lambda: TableFile(path).read())
    finally:
        sys.setprofile(None)
    return len(events)


@pytest.mark.parametrize(
    "build",
    [
        lambda n: "a,b\n" + "1,2\n\n,\n" * 20 * n,
        lambda n: "a,b\n" + '1,"x,\ny"\n2\n' * 20 * n,
        lambda n: "a,b\n" + "Total,1\n" * 20 * n,
        lambda n: "a;b\n" + "".join(f"{i},5;x\n" for i in range(20 * n)),
        lambda n: ",".join(f"c{i}" for i in range(n)) + "\n" + "m," * n + "\n" + "1," * n,
        lambda n: "," * n + "a\n" + ("," * n + "1\n") * 2,
    ],
)
def test_work_grows_no_faster_than_the_file(path, build):
    small, medium, large = (calls_to_read(path, build(n)) for n in (12, 24, 48))
    assert large - medium <= 2.1 * abs(medium - small) + 500


def test_columns_that_are_settled_late_share_one_extra_pass(path, monkeypatch):
    passes, chunks = [], csv_source.CsvSource.chunks
    monkeypatch.setattr(
        csv_source.CsvSource, "chunks", lambda *args: passes.append(args) or chunks(*args)
    )
    names = list("abcdefgh")
    lines = [names, *[["01/02/2024"] * 8] * 30, ["13/02/2024"] * 8]
    path.write_text("\n".join(map(",".join, lines)))
    first, *_ = TableFile(path).chunks([Wanted(name, "date") for name in names], rows=10)
    assert values(first.values)[0] == [datetime(2024, 2, 1)] * 8
    assert len(passes) == 2
