"""Find the column names among the first rows of a CSV file or a sheet."""

import re
from collections import Counter
from typing import NamedTuple

from gpuvar.data.currencies import currency_of
from gpuvar.data.kinds import infer_kind
from gpuvar.data.numbers import is_number
from gpuvar.files.cells import filled_cells
from gpuvar.files.options import ReadOptions
from gpuvar.files.source import InputFile
from gpuvar.messages import quoted
from gpuvar.warn import warn

SAMPLE_ROWS = 200

_MEASURE = (
    r"(?:[kcmµμnd]?(?:m|g|l|s|mol)|[kMG]?(?:Wh?|J|Pa|Hz)|mL|t|h|hPa|m?bar|psi|ha|ft|mi|lbs?|oz|dB"
    r"|mph|rpm|ppm|ppb|kcal|mmHg|sq\.? ?(?:ft|m)|deg ?[CF]?|°[CF]?|%|sec|min|yrs?|pcs|percent"
    r"|(?i:second|minute|hour|day|week|month|year|met(?:er|re)|dollar|euro|unit|count)s?)"
    r"(?:\^?[23]|[²³])?"
)
_UNIT = re.compile(
    rf"(?:in )?{_MEASURE}|\S{{1,8}}/{_MEASURE}|(?i:[dmy]{{2,4}}(?:[-/.][dmy]{{2,4}}){{2}})"
)
_BRACKETED = re.compile(r"\[.+\]|\(.+\)")


class Row(NamedTuple):
    number: int  # counted from 1; a cell with line breaks stays in one row
    last_line: int
    cells: list[str]
    filled: int

    @classmethod
    def of(cls, number: int, last_line: int, cells: list[str]) -> "Row":
        return cls(number, last_line, cells, sum(map(bool, map(str.strip, cells))))


def find_header(file: InputFile, rows: list[Row], options: ReadOptions) -> tuple[Row, Row]:
    """The row of names, and the last row above the data: the same one, or a row of units."""
    if options.header_row is None:
        header = _detect_header(file, rows)
    else:
        chosen = [row for row in rows if row.number == options.header_row]
        if not chosen:
            raise ValueError(f"--header-row {options.header_row}: that row of {file} is empty.")
        header = chosen[0]
    body = [row for row in rows if row.number > header.number]
    if len(body) > 1 and (unit := _unit_in(body[0], body[1:], options)):
        warn(f"{file}: row {body[0].number} holds units, such as {quoted(unit)}, and is skipped.")
        return header, body[0]
    return header, header


def numbers_in(row: Row) -> list[str]:
    cells = map(str.strip, row.cells)
    return [cell for cell in cells if is_number(cell) and not cell.isalpha()]  # "inf" is a name


def _detect_header(file: InputFile, rows: list[Row]) -> Row:
    """The first row of words that names every column; failing that, the first that names most."""
    width = Counter(row.filled for row in rows).most_common(1)[0][0]
    plausible = [row for row in rows if row.filled >= min(width, max(2, width / 2))]
    # A saved row index has no name, so the first cell may be empty.
    has_index = 2 * sum(bool(row.cells[0].strip()) for row in rows) >= len(rows)
    complete = next(r for r in rows if r.filled + (has_index and not r.cells[0].strip()) >= width)
    header = plausible[0] if numbers_in(complete) else complete
    if len(numbers_in(header)) == header.filled:
        header = rows[0]
    # Whole numbers can be names: years, or the 0, 1, 2 of an unnamed matrix. So can "USD1".
    measurements = [c for c in numbers_in(header) if not c.isdigit() and not c[0].isalpha()]
    if measurements:
        raise ValueError(
            f"{file} seems to have no column names: row {header.number} holds "
            f"{quoted(measurements[0])}. Add a header, or point to it with --header-row."
        )
    if header is not rows[0]:
        warn(
            f"{file}: row {header.number} is taken as the header, and the rows above it are "
            "skipped. Pass --header-row if that is wrong."
        )
    return header


def _unit_in(row: Row, below: list[Row], options: ReadOptions) -> str | None:
    """A unit that stands above numbers or dates, in a row that has neither."""

    def is_quantity(position: int, rows: list[Row]) -> bool:
        column = (each.cells[position] for each in rows if position < len(each.cells))
        cells = filled_cells(column, options.spelling)
        return bool(cells) and infer_kind(cells, options.spelling) in ("number", "date")

    cells = [cell.strip() for cell in row.cells]
    if any(is_quantity(position, [row]) for position in range(len(cells))):
        return None
    bracketed = set(filter(_BRACKETED.fullmatch, cells))
    for position, cell in enumerate(cells):
        bare = cell[1:-1] if cell in bracketed else cell
        is_unit = _UNIT.fullmatch(bare) or currency_of(bare) == bare
        # One text in brackets may be "(missing)", but several are a habit.
        if (is_unit or (cell in bracketed and len(bracketed) > 1)) and is_quantity(position, below):
            return cell
    return None
