"""Find the separator and the header among the first lines of a CSV file."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, NamedTuple

from gpuvar.files.header import SAMPLE_ROWS, Row, find_header, numbers_in
from gpuvar.files.options import ReadOptions
from gpuvar.files.source import InputFile, check_width

# The comma loses ties, because it also turns up inside numbers and text.
_SEPARATORS = ("\t", ";", "|", ",")
_SEPARATOR_LINE = re.compile(r'"?sep=([\t !#-~])"?\s*', re.IGNORECASE)  # Excel's convention
_QUOTED_NAMES = re.compile(r'"[^"]*"( "[^"]*")+\s*')  # R separates cells by spaces
_SAMPLE_CHARACTERS = 2**19
_MIN_SAMPLE_LINES = 5


class CsvLayout(NamedTuple):
    separator: str
    padded: bool  # spaces follow the separators; skipping them slows pandas by a third
    names: list[str]
    named: int  # cells up to the last that has a name
    header_row: int  # the last row above the data, counted from 1
    header_lines: int  # lines of the file up to the end of that row
    sample: list[list[str]]  # the first rows of data


def detect_layout(file: InputFile, text: IO[str], options: ReadOptions) -> CsvLayout:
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
        raise ValueError(f"{file} is empty.")
    check_width(file, max(len(row.cells) for row in rows))

    rows = [row for row in rows if row.number >= (options.header_row or 0)]
    if rows and _starts_with_row_names(rows, lines, separator):
        rows[0] = rows[0]._replace(cells=["", *rows[0].cells])
    header, above_data = find_header(file, rows, options)
    named = max(position for position, cell in enumerate(header.cells, start=1) if cell.strip())
    sample = [row.cells for row in rows if row.number > above_data.number]
    return CsvLayout(
        separator, padded, header.cells, named, above_data.number, above_data.last_line, sample
    )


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
        if enough or filled >= SAMPLE_ROWS:
            return lines, False
    return lines, True


def _split(lines: list[str], separator: str, padded: bool = True) -> list[Row]:
    """The rows that hold anything."""
    rows = []
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=padded)
    with cells_of_any_length():
        for number, cells in enumerate(reader, start=1):
            if (row := Row.of(number, reader.line_num, cells)).filled:
                rows.append(row)
    return rows


def _detect_separator(lines: list[str]) -> str:
    """The separator that splits the most rows into the same number of cells."""

    def regularity(separator: str) -> float:
        widths = Counter(len(row.cells) for row in _split(lines, separator))
        regular = max((count for width, count in widths.items() if width > 1), default=0)
        # In a file of one column, a few cells may still hold a separator.
        return regular / widths.total() if regular >= max(widths[1], 1) else 0.0

    if lines and _QUOTED_NAMES.fullmatch(lines[0]) and regularity(" "):
        return " "
    present = [each for each in _SEPARATORS if any(each in line for line in lines)]
    if present == [","]:
        return ","
    scores = {separator: regularity(separator) for separator in present}
    best = max(scores, key=scores.__getitem__, default=",")
    return best if scores.get(best) else ","


def _starts_with_row_names(rows: list[Row], lines: list[str], separator: str) -> bool:
    """R's write.table puts a name before each row, and no cell above those in the header."""
    header, *body = rows
    if not body or any(len(row.cells) != len(header.cells) + 1 for row in body):
        return False
    is_quoted = all(lines[row.last_line].startswith('"') for row in rows[:-1])
    # Without quotes, one comma too many may be a decimal comma, and a lone cell a title.
    return (
        (is_quoted or (separator != "," and len(header.cells) > 1))
        and len({row.cells[0] for row in body}) == len(body)
        and any(row.cells[-1].strip() for row in body)
        and bool(numbers_in(body[0]))
    )
