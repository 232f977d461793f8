"""Find the separator and the header among the first lines of a CSV file."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, NamedTuple

from gpuvar.data.numbers import is_number
from gpuvar.files.cells import quoted
from gpuvar.files.options import ReadOptions
from gpuvar.warn import warn

MAX_COLUMNS = 20_000

# The comma loses ties, because it also turns up inside numbers and text.
_SEPARATORS = ("\t", ";", "|", ",")
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)  # Excel's convention
_SAMPLE_LINES = 200
_SAMPLE_CHARACTERS = 2**19
_MIN_SAMPLE_LINES = 5


class Layout(NamedTuple):
    separator: str
    padded: bool  # spaces follow the separators; skipping them slows pandas by a third
    names: list[str]
    header_row: int  # counted from 1; a cell with line breaks stays in one row
    header_lines: int  # lines of the file up to the end of the header
    sample: list[list[str]]  # the first rows of data


class _Row(NamedTuple):
    number: int
    last_line: int
    cells: list[str]
    filled: int


def detect_layout(name: str, text: IO[str], options: ReadOptions) -> Layout:
    lines, whole_file = _first_lines(text, options.header_row or 0)
    declared = _SEPARATOR_LINE.fullmatch(lines[0]) if lines else None
    if declared:
        lines[0] = "\n"
    separator = options.separator or (declared and declared[1]) or _detect_separator(lines)
    rows = _split(lines, separator)
    padded = rows != _split(lines, separator, padded=False)
    if not whole_file and len(rows) > 1:
        rows.pop()  # it may stop inside a quoted cell
    if not rows:
        raise ValueError(f"{name} is empty.")
    check_width(name, max(len(row.cells) for row in rows))

    if options.header_row is None:
        header = _detect_header(name, rows)
    else:
        chosen = [row for row in rows if row.number == options.header_row]
        if not chosen:
            raise ValueError(f"--header-row {options.header_row}: that row of {name} is empty.")
        header = chosen[0]
    body = [row for row in rows if row.number > header.number]
    _warn_of_short_rows(name, header, body)
    sample = [row.cells for row in body]
    return Layout(separator, padded, header.cells, header.number, header.last_line, sample)


def check_width(name: str, column_count: int) -> None:
    if column_count > MAX_COLUMNS:
        raise ValueError(f"{name} has {column_count:,} columns; the limit is {MAX_COLUMNS:,}.")


@contextmanager
def cells_of_any_length() -> Iterator[None]:
    """Lift the csv module's limit, which pandas does not share."""
    usual_limit = csv.field_size_limit(2**31 - 1)
    try:
        yield
    finally:
        csv.field_size_limit(usual_limit)


def _first_lines(text: IO[str], skipped: int) -> tuple[list[str], bool]:
    lines: list[str] = []
    filled = size = 0
    for line in text:
        lines.append(line)
        if len(lines) >= skipped:
            filled += not line.isspace()
            size += len(line)
        enough = size >= _SAMPLE_CHARACTERS and (filled >= _MIN_SAMPLE_LINES or line.isspace())
        if enough or filled >= _SAMPLE_LINES:
            return lines, False
    return lines, True


def _split(lines: list[str], separator: str, padded: bool = True) -> list[_Row]:
    """The rows that hold anything."""
    rows = []
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=padded)
    with cells_of_any_length():
        for number, cells in enumerate(reader, start=1):
            if filled := sum(bool(cell.strip()) for cell in cells):
                rows.append(_Row(number, reader.line_num, cells, filled))
    return rows


def _detect_separator(lines: list[str]) -> str:
    """The separator that splits the most rows into the same number of cells."""

    def regularity(separator: str) -> float:
        widths = Counter(len(row.cells) for row in _split(lines, separator))
        regular = max((count for width, count in widths.items() if width > 1), default=0)
        # In a file of one column, a few cells may still hold a separator.
        return regular / widths.total() if regular >= max(widths[1], 1) else 0.0

    scores = {separator: regularity(separator) for separator in _SEPARATORS}
    best = max(scores, key=scores.__getitem__)
    return best if scores[best] else ","


def _detect_header(name: str, rows: list[_Row]) -> _Row:
    """The first row of words that names every column; failing that, the first that names most."""
    width = Counter(row.filled for row in rows).most_common(1)[0][0]
    plausible = [row for row in rows if row.filled >= min(width, max(2, width / 2))]
    # A saved row index has no name, so the first cell may be empty.
    complete = next(row for row in rows if row.filled + (not row.cells[0].strip()) >= width)
    header = plausible[0] if _numbers_in(complete) else complete
    if len(_numbers_in(header)) == header.filled:
        header = rows[0]
    # Whole numbers can be names: years, or the 0, 1, 2 of an unnamed matrix.
    measurements = [cell for cell in _numbers_in(header) if not cell.isdigit()]
    if measurements:
        raise ValueError(
            f"{name} seems to have no column names: row {header.number} holds "
            f"{quoted(measurements[0])}. Add a header, or point to it with --header-row."
        )
    if header is not rows[0]:
        warn(
            f"{name}: row {header.number} is taken as the header, and the rows above it are "
            "skipped. Pass --header-row if that is wrong."
        )
    return header


def _numbers_in(row: _Row) -> list[str]:
    cells = map(str.strip, row.cells)
    return [cell for cell in cells if is_number(cell) and not cell.isalpha()]  # "inf" is a name


def _warn_of_short_rows(name: str, header: _Row, body: list[_Row]) -> None:
    named = max(position for position, cell in enumerate(header.cells, start=1) if cell.strip())
    short = next((row for row in body if len(row.cells) < named), None)
    if short is not None:
        warn(
            f"{name}, row {short.number}: only {len(short.cells)} of {named} cells. "
            "The last columns count as missing."
        )
