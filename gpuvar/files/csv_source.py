"""The rows of a CSV file, with plain numbers already parsed and everything else as text."""

import re
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import islice
from typing import IO, Any, NamedTuple

import pandas as pd

from gpuvar.data.kinds import infer_kind
from gpuvar.data.numbers import are_plain_numbers, is_number, parse_number
from gpuvar.data.spelling import FILE_MISSING, Spelling, proved_style
from gpuvar.data.values import Kind
from gpuvar.files.blank_rows import BlankRows, warn_of_blank_rows
from gpuvar.files.cells import filled_cells
from gpuvar.files.layout import detect_layout
from gpuvar.files.options import ReadOptions
from gpuvar.files.records import check_rows
from gpuvar.files.source import InputFile, Need, Source
from gpuvar.files.text import is_gzipped, open_text, survey_text

# With this as its decimal mark pandas parses whole numbers only, and hands the rest on as text.
_NO_MARK = "\x01"
_USUAL_MISSING = sorted(
    {
        "NaN",
        *(
            case(word)
            for word in FILE_MISSING["quantity"]
            for case in (str.lower, str.upper, str.title)
        ),
    }
)


class _Numbers(NamedTuple):
    """The columns that pandas may parse as numbers, and their decimal mark."""

    positions: set[int]
    mark: str


class CsvSource(Source):
    is_sheet = True

    def __init__(self, file: InputFile, options: ReadOptions) -> None:
        super().__init__(file, options)
        self._encoding, line_count, separators = survey_text(file, options.encoding)
        with open_text(file, self._encoding) as text:
            self._layout = detect_layout(file, text, options)
            self._plain = (
                self._encoding in ("utf-8", "utf-8-sig")
                and self._layout.header_lines == 1
                and text.newlines in ("\n", "\r\n")
                and not is_gzipped(file)
            )
        self.names = self._layout.names
        self.max_rows = max(line_count - self._layout.header_lines, 0)
        # Surplus cells are refused unless they are empty, so they hardly ever hide missing ones.
        self._rows_are_full = self._plain and separators == {
            self._layout.separator: self.max_rows * (self._layout.named - 1)
        }
        spelling = options.spelling
        self._samples = [
            filled_cells((row[at] for row in self._layout.sample if at < len(row)), spelling)
            for at in range(len(self.names))
        ]
        judged = [_kind_and_mark(cells, spelling) for cells in self._samples]
        self._kinds = [kind for kind, _ in judged]
        self.proved_marks = {position: mark for position, (_, mark) in enumerate(judged) if mark}
        self.sampled_numbers = {
            at: cells for at, cells in enumerate(self._samples) if self._kinds[at] == "number"
        }
        proved = set(self.proved_marks.values())
        self._file_mark = proved.pop() if len(proved) == 1 else None

    def kind(self, position: int) -> Kind | None:
        words = any(map(str.isalpha, self._samples[position]))
        return "number" if self._kinds[position] == "number" and not words else None

    def decimal_mark(self, position: int) -> str | None:
        mark = self.options.decimal or self.proved_marks.get(position) or self._file_mark
        if mark is None and self._layout.separator == ",":
            return None if any("," in cell for cell in self._samples[position]) else "."
        return mark

    def chunks(
        self, needs: Mapping[int, Need], rows: int, at_once: bool = False
    ) -> Iterator[pd.DataFrame]:
        """Every column is in the frames. Categories and kept columns always come as text."""
        numbers = self._left_to_pandas(needs)
        whole = self._parse_at_once(needs, numbers) if at_once else None
        n_rows, ends_in_missing = 0, False
        with self._body() as text:
            blank_rows = BlankRows(text, self._layout)
            for chunk in self._parse_in_chunks(numbers, rows) if whole is None else [whole]:
                n_rows += len(chunk)
                chunk.index += self._layout.header_row + 1
                chunk = blank_rows.drop(chunk)
                if len(chunk):
                    self._refuse_extra_cells(chunk)
                    ends_in_missing = ends_in_missing or chunk[self._layout.named - 1].hasnans
                    yield chunk
        # A short row ends in a missing value, and a stray quote leaves fewer rows than lines.
        if (ends_in_missing and not self._rows_are_full) or n_rows != self.max_rows:
            check_rows(self.file, self._encoding, self._layout)
        warn_of_blank_rows(self.file, blank_rows.first_above_data)

    def _left_to_pandas(self, needs: Mapping[int, Need]) -> _Numbers:
        """pandas takes one decimal mark, so it gets the columns that have the commonest."""
        marks = {}
        for position, sampled in enumerate(self._kinds):
            need = needs.get(position) or Need(sampled, self.decimal_mark(position))
            if need.kind == "number" and not need.kept:
                marks[position] = need.decimal or _NO_MARK
        tally = Counter(marks.values())
        mark = max(tally, key=tally.__getitem__, default=_NO_MARK)
        return _Numbers({position for position in marks if marks[position] == mark}, mark)

    def _parse_at_once(self, needs: Mapping[int, Need], numbers: _Numbers) -> pd.DataFrame | None:
        """The whole file with pandas' own choice of types; None if a choice was wrong.

        Recent pandas is several times quicker this way: it reads a path on many threads, and
        builds text faster when it was not told to.
        """
        expected = {p: {"floating", "integer"} for p in numbers.positions}
        for position, sampled in enumerate(self._kinds):
            need = needs.get(position, Need())
            if sampled in ("category", "date", "duration") and position not in expected:
                expected[position] = {"string"}
            elif sampled == "boolean" and need.kind in (None, "boolean") and not need.kept:
                expected[position] = {"boolean", "string"}
        settings = self._settings(numbers, text=set(range(len(self.names))) - set(expected))
        with self._body() as text, warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            source, skipped = (self.file.path.resolve(), 1) if self._plain else (text, 0)
            try:
                frame = pd.read_csv(source, skiprows=skipped, compression=None, **settings)
            except pd.errors.ParserError as error:
                _restore_interrupt(error)
                return None  # reading in chunks will say what is wrong, and where
        found = {p: pd.api.types.infer_dtype(frame[p]) for p in expected if p in needs}
        return frame if all(found[p] in expected[p] for p in found) else None

    def _parse_in_chunks(self, numbers: _Numbers, rows: int) -> Iterator[pd.DataFrame]:
        settings = self._settings(numbers, text=set(range(len(self.names))) - numbers.positions)
        with self._body() as text:
            # Without low_memory, a column of a chunk is either all numbers or all as written.
            yield from pd.read_csv(text, chunksize=rows, low_memory=False, **settings)

    def _settings(self, numbers: _Numbers, text: set[int]) -> dict[str, Any]:
        # pandas drops surplus cells silently at the start of a chunk; a spare column shows them.
        columns = range(max(map(len, [self.names, *self._layout.sample])) + 1)
        # pandas would read the mark 1.000 as 1, whatever the decimal mark.
        missing = _USUAL_MISSING + [each for each in self.options.na_values if not is_number(each)]
        return {
            "sep": self._layout.separator,
            "decimal": numbers.mark,
            "header": None,
            "names": columns,
            "index_col": False,
            "dtype": dict.fromkeys(text, object) or None,
            "na_values": {p: missing if p in numbers.positions else [""] for p in columns},
            "keep_default_na": False,
            "skipinitialspace": self._layout.padded,
            "skip_blank_lines": False,  # keeps the row numbers true
        }

    @contextmanager
    def _body(self) -> Iterator[IO[str]]:
        """The text below the header, with pandas' complaints about it put in a user's terms."""
        with open_text(self.file, self._encoding) as text:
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
            return f"{self.file}, row {row}: a quotation mark is opened and never closed."
        return f"{self.file} cannot be read as CSV: {complaint}"

    def _too_many_cells(self, row: int) -> str:
        return (
            f"{self.file}, row {row}: more cells than the {len(self.names)} of the header. Put "
            f"quotes around cells that contain {self._layout.separator!r}, name every column, or "
            "pass --separator or --header-row."
        )

    def _refuse_extra_cells(self, chunk: pd.DataFrame) -> None:
        extra = chunk.iloc[:, len(self.names) :].notna().to_numpy().any(axis=1)
        if extra.any():
            raise ValueError(self._too_many_cells(chunk.index[extra.argmax()]))


def _kind_and_mark(cells: Counter[str], spelling: Spelling) -> tuple[Kind | None, str | None]:
    """A sampled column's kind and, for numbers, the decimal mark that its cells prove."""
    if not cells:
        return None, None
    if are_plain_numbers(cells):  # these can prove nothing but a point
        points = (cell for cell in cells if "." in cell and parse_number(cell, ",") is None)
        return "number", "." if any(points) else None
    kind = infer_kind(cells, spelling)
    return kind, proved_style(spelling.votes(kind, cells)) if kind == "number" else None


def _restore_interrupt(error: pd.errors.ParserError) -> None:
    """On Python 3.11, pandas reports a Ctrl-C that lands in a read as a fault of the file."""
    if "Calling read(nbytes) on source failed" in str(error):
        raise KeyboardInterrupt from None
