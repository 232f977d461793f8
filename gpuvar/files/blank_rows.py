"""Tell blank rows, which are skipped, from rows of missing values, which are data."""

from typing import IO

import numpy as np
import pandas as pd

from gpuvar.files.layout import CsvLayout, cells_of_any_length
from gpuvar.files.records import records
from gpuvar.files.source import InputFile
from gpuvar.warn import warn


class BlankRows:
    """Drops the blank rows of successive chunks.

    pandas reads ",," and "NA,NA,NA" alike, so a row with no values is looked up in `text`, the
    lines below the header. A file without such rows is not read a second time.
    """

    def __init__(self, text: IO[str], layout: CsvLayout) -> None:
        self._records = enumerate(records(text, layout), layout.header_row + 1)
        # In a file of one column, "" is how a missing value is told from a blank line.
        self._filler = " \t\n" + layout.separator + ('"' if len(layout.names) > 1 else "")
        self._first: int | None = None
        self.first_above_data: int | None = None

    def drop(self, chunk: pd.DataFrame) -> pd.DataFrame:
        empty = np.arange(len(chunk))
        # The first column is left to the look-up, as it holds the spaces of a line of spaces.
        for position in chunk.columns[1:]:
            cells = chunk[position] if len(empty) == len(chunk) else chunk[position].iloc[empty]
            empty = empty[cells.isna().to_numpy()]
            if not empty.size:
                break
        with cells_of_any_length():
            blank = [row for row in chunk.index[empty].tolist() if self._is_blank(row)]
        if blank:
            self._first = self._first or blank[0]
            chunk = chunk.drop(blank)
        if self._first is not None and len(chunk) and chunk.index[-1] > self._first:
            self.first_above_data = self._first
        return chunk

    def _is_blank(self, row: int) -> bool:
        line = next((lines[0] for number, (lines, _) in self._records if number == row), "")
        return not line.strip(self._filler)


def warn_of_blank_rows(file: InputFile, first: int | None) -> None:
    if first is not None:
        warn(f"{file}: blank rows are skipped; the first is row {first}.")
