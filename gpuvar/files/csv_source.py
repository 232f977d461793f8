"""The rows of a CSV file, with plain numbers already parsed and everything else as text."""

from __future__ import annotations

import re
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import IO, Any

import pandas as pd

from gpuvar.data.kinds import infer_kind
from gpuvar.data.spelling import FILE_GAPS, proved_style
from gpuvar.data.values import Kind
from gpuvar.files.blank_rows import BlankRows
from gpuvar.files.cells import filled_cells, quoted
from gpuvar.files.layout import detect_layout
from gpuvar.files.options import ReadOptions
from gpuvar.files.text import is_gzipped, open_text, survey_text
from gpuvar.warn import warn

# With this as its decimal mark pandas parses whole numbers only, and hands the rest on as text.
_NO_MARK = "\x01"
_USUAL_MISSING = sorted(
    {
        "NaN",
        *(
            case(word)
            for word in FILE_GAPS["quantity"]
            for case in (str.lower, str.upper, str.title)
        ),
    }
)
_FOOTER = re.compile(r"\s*((grand )?(totals?|sum):?|```)\s*", re.IGNORECASE)


class CsvSource:
    def __init__(self, path: Path, options: ReadOptions) -> None:
        self._path = path
        self._options = options
        self._encoding, line_count = survey_text(path, options.encoding)
        with open_text(path, self._encoding) as text:
            self._layout = detect_layout(str(path), text, options)
            self._plain = (
                self._encoding in ("utf-8", "utf-8-sig")
                and self._layout.header_lines == 1
                and text.newlines in ("\n", "\r\n")
                and not is_gzipped(path)
            )
        self.names = self._layout.names
        self.max_rows = max(line_count - self._layout.header_lines, 0)
        self._samples = [self._sample(position) for position in range(len(self.names))]
        self._kinds = [
            infer_kind(cells, options.spelling) if cells else None for cells in self._samples
        ]
        self._own_marks = [
            proved_style("number", cells) if kind == "number" else None
            for cells, kind in zip(self._samples, self._kinds, strict=True)
        ]
        proved = set(self._own_marks) - {None}
        self._file_mark = options.decimal or (proved.pop() if len(proved) == 1 else None)
        self._pandas_mark = self._file_mark or ("." if self._layout.separator == "," else _NO_MARK)

    def kind(self, position: int) -> Kind | None:
        """The column's kind, if the first rows settle it."""
        words = any(cell.isalpha() for cell in self._samples[position])
        return "number" if self._kinds[position] == "number" and not words else None

    def decimal_mark(self, position: int) -> str | None:
        """The column's decimal mark, if the flag or the first rows settle it."""
        mark = self._options.decimal or self._own_marks[position] or self._file_mark
        if mark is None and self._layout.separator == ",":
            return None if any("," in cell for cell in self._samples[position]) else "."
        return mark

    def chunks(
        self, kinds: Mapping[int, Kind | None], rows: int, at_once: bool = False
    ) -> Iterator[pd.DataFrame]:
        """Yield frames with positions for column names and row numbers for an index.

        `kinds` has the columns that will be used; categories always come back as text.
        `at_once` allows a single frame of any length, where that is quicker.
        """
        numbers = self._left_to_pandas(kinds)
        whole = self._parse_at_once(kinds, numbers) if at_once else None
        held = None  # one chunk behind, to know which is the last
        with self._body() as text:
            blank_rows = BlankRows(text, self._layout)
            for chunk in self._parse_in_chunks(numbers, rows) if whole is None else [whole]:
                chunk.index += self._layout.header_row + 1
                chunk = blank_rows.drop(chunk)
                if chunk.empty:
                    continue
                self._refuse_extra_cells(chunk)
                if held is not None:
                    yield held
                held = chunk
        if held is not None:
            yield self._without_footer(held)
        if blank_rows.first_above_data is not None:
            warn(
                f"{self._path}: blank rows are skipped; "
                f"the first is row {blank_rows.first_above_data}."
            )

    def _sample(self, position: int) -> Counter[str]:
        cells = (row[position] for row in self._layout.sample if position < len(row))
        return filled_cells(cells, self._options.spelling)

    def _left_to_pandas(self, kinds: Mapping[int, Kind | None]) -> set[int]:
        """The columns that pandas may parse as numbers."""
        return {
            position
            for position, sampled in enumerate(self._kinds)
            if kinds.get(position, sampled) == "number"
            and (self.decimal_mark(position) or _NO_MARK) == self._pandas_mark
        }

    def _parse_at_once(
        self, kinds: Mapping[int, Kind | None], numbers: set[int]
    ) -> pd.DataFrame | None:
        """The whole file with pandas' own choice of types; None if a choice was wrong.

        Recent pandas is several times quicker this way: it reads a path on many threads, and
        builds text faster when it was not told to.
        """
        expected = {p: {"floating", "integer"} for p in numbers}
        for position, sampled in enumerate(self._kinds):
            if sampled in ("category", "date", "duration") and position not in numbers:
                expected[position] = {"string"}
            elif sampled == "boolean" and kinds.get(position) in (None, "boolean"):
                expected[position] = {"boolean", "string"}
        settings = self._settings(numbers, text=set(range(len(self.names))) - set(expected))
        with self._body() as text, warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            source, skipped = (self._path.resolve(), 1) if self._plain else (text, 0)
            try:
                frame = pd.read_csv(source, skiprows=skipped, compression=None, **settings)
            except pd.errors.ParserError as error:
                _restore_interrupt(error)
                return None  # reading in chunks will say what is wrong, and where
        found = {p: pd.api.types.infer_dtype(frame[p]) for p in expected if p in kinds}
        return frame if all(found[p] in expected[p] for p in found) else None

    def _parse_in_chunks(self, numbers: set[int], rows: int) -> Iterator[pd.DataFrame]:
        settings = self._settings(numbers, text=set(range(len(self.names))) - numbers)
        with self._body() as text:
            # Without low_memory, a column of a chunk is either all numbers or all as written.
            yield from pd.read_csv(text, chunksize=rows, low_memory=False, **settings)

    def _settings(self, numbers: set[int], text: set[int]) -> dict[str, Any]:
        # pandas drops surplus cells silently at the start of a chunk; a spare column shows them.
        columns = range(max(map(len, [self.names, *self._layout.sample])) + 1)
        missing = [*_USUAL_MISSING, *self._options.na_values]
        return {
            "sep": self._layout.separator,
            "decimal": self._pandas_mark,
            "header": None,
            "names": columns,
            "index_col": False,
            "dtype": dict.fromkeys(text, object) or None,
            "na_values": {p: missing if p in numbers else [""] for p in columns},
            "keep_default_na": False,
            "skipinitialspace": self._layout.padded,
            "skip_blank_lines": False,  # keeps the row numbers true
        }

    @contextmanager
    def _body(self) -> Iterator[IO[str]]:
        """The text below the header, with pandas' complaints about it put in a user's terms."""
        with open_text(self._path, self._encoding) as text:
            list(islice(text, self._layout.header_lines))
            try:
                yield text
            except pd.errors.ParserError as error:
                _restore_interrupt(error)
                raise ValueError(self._explain(str(error))) from error

    def _explain(self, complaint: str) -> str:
        if found := re.search(r"fields in line (\d+)", complaint):
            return self._too_many_cells(self._layout.header_row + int(found[1]))
        if found := re.search(r"inside string starting at row (\d+)", complaint):
            row = self._layout.header_row + int(found[1]) + 1
            return f"{self._path}, row {row}: a quotation mark is opened and never closed."
        return f"{self._path} cannot be read as CSV: {complaint}"

    def _too_many_cells(self, row: int) -> str:
        return (
            f"{self._path}, row {row}: more cells than the {len(self.names)} of the header. Put "
            f"quotes around cells that contain {self._layout.separator!r}, or pass --separator "
            "or --header-row."
        )

    def _refuse_extra_cells(self, chunk: pd.DataFrame) -> None:
        extra = chunk.iloc[:, len(self.names) :].notna().to_numpy().any(axis=1)
        if extra.any():
            raise ValueError(self._too_many_cells(chunk.index[extra.argmax()]))

    def _without_footer(self, chunk: pd.DataFrame) -> pd.DataFrame:
        label = chunk.iloc[-1, 0]
        if not isinstance(label, str) or not _FOOTER.fullmatch(label):
            return chunk
        # Seen before, "Total" is a category like any other.
        earlier_in_sample = (row[0] for row in self._layout.sample[:-1])
        if label in earlier_in_sample or (chunk[0] == label).sum() > 1:
            return chunk
        warn(f"{self._path}: the last row, {quoted(label)}, is skipped as a footer.")
        return chunk.iloc[:-1]


def _restore_interrupt(error: pd.errors.ParserError) -> None:
    """On Python 3.11, pandas reports a Ctrl-C that lands in a read as a fault of the file."""
    if "Calling read(nbytes) on source failed" in str(error):
        raise KeyboardInterrupt from None
