"""The rows of one sheet of an Excel or OpenDocument workbook, read whole by calamine."""

from collections.abc import Iterator, Mapping
from datetime import timedelta
from typing import Any

import pandas as pd

from gpuvar.data.labels import LabelIndex, listed
from gpuvar.files.blank_rows import warn_of_blank_rows
from gpuvar.files.header import SAMPLE_ROWS, Row, find_header
from gpuvar.files.options import ReadOptions
from gpuvar.files.source import InputFile, Need, Source, check_width, require_extra
from gpuvar.messages import quoted
from gpuvar.warn import warn


class WorkbookSource(Source):
    """Cells become text, as in a CSV file, apart from fractions: no decimal mark may touch them."""

    is_sheet = True

    def __init__(self, file: InputFile, options: ReadOptions) -> None:
        super().__init__(file, options)
        (top, left), cells, merged = self._read_sheet()
        check_width(file, left + len(cells[0]))
        rows = {
            number: [None] * left + row
            for number, row in enumerate(([*map(_cell, each)] for each in cells), top + 1)
            if any(cell is not None for cell in row)
        }
        first = [n for n in rows if n >= (options.header_row or 0)][:SAMPLE_ROWS]
        texts = [Row.of(n, n, ["" if c is None else str(c) for c in rows[n]]) for n in first]
        header, above_data = find_header(file, texts, options)
        body = {number: row for number, row in rows.items() if number > above_data.number}
        _fill_merged(body, merged)
        self.names = header.cells
        self.max_rows = len(body)
        self._rows = pd.DataFrame(list(body.values()), list(body), dtype=object)
        expected = enumerate(body, above_data.number + 1)
        warn_of_blank_rows(file, next((due for due, found in expected if due != found), None))

    def chunks(
        self, needs: Mapping[int, Need], rows: int, at_once: bool = False
    ) -> Iterator[pd.DataFrame]:
        for start in range(0, self.max_rows, rows):
            yield self._rows.iloc[start : start + rows]

    def as_kept(self, columns: pd.DataFrame) -> pd.DataFrame:
        return columns.map(str, na_action="ignore").astype(object)

    def _read_sheet(self) -> tuple[tuple[int, int], list[list[Any]], list[Any]]:
        """Where the filled area starts, its rows, and the corners of merged cells. All from 0."""
        require_extra("python_calamine", "excel", f"{self.file}: a workbook")
        from python_calamine import CalamineError, CalamineWorkbook, PasswordError

        try:
            with self.file.open() as stream, CalamineWorkbook.from_filelike(stream) as book:
                sheet = self._choose_sheet(book)
                if sheet.start is None:
                    raise ValueError(f"{self.file}: the sheet {quoted(sheet.name)} is empty.")
                return sheet.start, sheet.to_python(), sheet.merged_cell_ranges or []
        except PasswordError as error:
            raise ValueError(f"{self.file} has a password. Save a copy without it.") from error
        except CalamineError as error:
            raise ValueError(f"{self.file} cannot be read as a workbook ({error})") from error

    def _choose_sheet(self, book: Any) -> Any:
        from python_calamine import SheetTypeEnum, SheetVisibleEnum

        wanted = self.options.sheet
        found = [each for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
        names = [each.name for each in found]
        if wanted is not None and (matches := LabelIndex(names).matches(wanted)):
            return book.get_sheet_by_name(names[matches[0]])
        shown = (each.name for each in found if each.visible == SheetVisibleEnum.Visible)
        filled = [sheet for sheet in map(book.get_sheet_by_name, shown) if sheet.start is not None]
        if not filled:
            raise ValueError(f"{self.file} is empty.")
        if len(filled) > 1:
            sheets = listed([sheet.name for sheet in filled])
            raise ValueError(f"{self.file} has the sheets {sheets}. Name one with --sheet.")
        if wanted is not None:  # In `run`, the flag may be meant for the other file.
            warn(f"{self.file} has no sheet {quoted(wanted)}; {quoted(filled[0].name)} is read.")
        return filled[0]


def _fill_merged(body: dict[int, list[Any]], merged: list[Any]) -> None:
    """Downwards only: a cell that spans columns is a label, and no value of theirs."""
    last = max(body, default=0)
    for (first, column), (final, _) in merged:
        if column < len(body.get(first + 1, ())):
            for number in body.keys() & range(first + 2, min(final + 1, last) + 1):
                body[number][column] = body[first + 1][column]


def _cell(value: Any) -> str | float | None:
    if isinstance(value, str):
        return value if value.strip() else None
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() else value
    return str(pd.Timedelta(value) if isinstance(value, timedelta) else value)
