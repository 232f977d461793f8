"""A table in any format as pandas frames, whole or in chunks."""

import difflib
import os
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from gpuvar.data.kinds import infer_kind
from gpuvar.data.labels import LabelIndex, loose
from gpuvar.data.spelling import PLAIN, Spelling, readings
from gpuvar.data.values import Kind, tidy
from gpuvar.files.cells import filled_cells
from gpuvar.files.columns import ColumnReader
from gpuvar.files.formats import open_source
from gpuvar.files.options import ReadOptions
from gpuvar.files.source import InputFile, Need
from gpuvar.files.styles import Styles
from gpuvar.files.totals import without_totals
from gpuvar.memory import require_memory
from gpuvar.messages import quoted

_CHUNK_CELLS = 2**20
_MIN_CHUNK_ROWS = 1000
_CELLS_TO_JUDGE = 1000
_THREADS = min(4, os.cpu_count() or 1)
_BYTES_PER_CELL = 16  # a float64 in its chunk, and again when the chunks are joined
# What pandas and R's readr call a column without a name, when they write the table again.
_NO_NAME = re.compile(r"Unnamed: \d+(\.\d+)*|\.\.\.\d+")


class Wanted(NamedTuple):
    """A column to read, under this name. A kind of None is inferred from the cells."""

    name: str
    kind: Kind | None = None
    levels: Sequence[Any] = ()  # a model's categories, which may be padded or be called "NA"
    spelling: Spelling = PLAIN  # how the training table wrote it


class Rows(NamedTuple):
    """Both frames are indexed by row number in the file."""

    values: pd.DataFrame
    kept: pd.DataFrame  # untouched: text from a CSV file, the stored type from a Parquet file
    spellings: dict[str, Spelling]  # how each column of `values` was written, so far
    missing_words: dict[str, set[str]]  # text such as "NA" that stood for a missing category


class TableFile:
    """Opening checks the encoding and finds the header; the rows are read on request."""

    def __init__(
        self, path: str | os.PathLike[str] | InputFile, options: ReadOptions | None = None
    ) -> None:
        file = path if isinstance(path, InputFile) else InputFile(Path(path), str(path))
        self._options = options or ReadOptions()
        self._source = open_source(file, self._options)
        self.name = file.name
        names = [tidy(name) for name in self._source.names]
        self.names = [name or f"Unnamed: {position}" for position, name in enumerate(names)]
        self.unnamed = {name for name in self.names if _NO_NAME.fullmatch(name)}
        self.max_rows = self._source.max_rows
        self._index = LabelIndex(self.names)

    @property
    def shows_decimal_mark(self) -> bool:
        """False where a decimal point is no more than the convention of comma-separated files."""
        return bool(self._options.decimal or self._source.proved_marks)

    def find(self, name: str) -> str:
        """The file's spelling of a column name. Padding and letter case need not match."""
        return self.names[self._position(name)]

    def has(self, name: str) -> bool:
        return bool(self._index.matches(name))

    def read(self, columns: Sequence[Wanted] | None = None, keep: Sequence[str] = ()) -> Rows:
        """Read every row; by default, of every column that has a name."""
        if columns is None:
            columns = [Wanted(name) for name in self.names if name not in self.unnamed]
        require_memory(
            self.max_rows * (len(columns) + len(keep)) * _BYTES_PER_CELL,
            f"Reading the {self.max_rows:,} rows of {self.name}",
            "Use fewer rows, or leave columns out with --drop.",
        )
        positions = {column.name: self._position(column.name) for column in columns}
        kinds = {c.name: c.kind or self._source.kind(positions[c.name]) for c in columns}
        styles = self._styles(columns, kinds)
        # Numbers are converted as they come. Text waits, so that all of it decides its kind.
        numeric = (column for column in columns if kinds[column.name] == "number")
        readers = {column.name: self._reader(column, "number", styles) for column in numeric}
        pieces, kept = defaultdict(list), []
        for chunk, kept_chunk in self._raw_chunks(columns, styles, keep, at_once=True):
            kept.append(kept_chunk)
            for name, position in positions.items():
                raw = chunk[position]
                pieces[name].append(readers[name](raw) if name in readers else raw)
        all_kept = pd.concat(kept)

        def finish(column: Wanted) -> pd.Series:
            whole = _joined(pieces.pop(column.name), all_kept.index)
            if kinds[column.name] == "number":
                return whole
            kind = kinds[column.name] or self._infer(whole)
            readers[column.name] = self._reader(column, kind, styles)
            return readers[column.name](whole)

        # Finding a column's distinct cells releases the interpreter lock.
        with ThreadPoolExecutor(_THREADS) as pool:
            values = dict(zip(positions, pool.map(finish, columns), strict=True))
        for name in positions:
            readers[name].warn_of_guesses()
        return _rows(values, all_kept, readers)

    def chunks(
        self, columns: Sequence[Wanted], keep: Sequence[str] = (), rows: int | None = None
    ) -> Iterator[Rows]:
        """Stream the rows. Every column needs a kind, so that all chunks are read alike."""
        positions = {column.name: self._position(column.name) for column in columns}
        styles = self._styles(columns, {column.name: column.kind for column in columns})
        readers = {c.name: self._reader(c, c.kind, styles) for c in columns if c.kind}
        if unknown := positions.keys() - readers.keys():
            raise TypeError(f"Column {min(unknown)!r} needs a kind to be read in chunks.")
        for chunk, kept in self._raw_chunks(columns, styles, keep, rows):
            values = {name: reader(chunk[positions[name]]) for name, reader in readers.items()}
            yield _rows(values, kept, readers)
        for reader in readers.values():
            reader.warn_of_guesses()

    def _position(self, name: str) -> int:
        matches = self._index.matches(name)
        if len(matches) > 1:
            raise ValueError(
                f"{self.name}: columns {matches[0] + 1} and {matches[1] + 1} are both named "
                f"{quoted(name)}. Rename one of them."
            )
        if not matches:
            known = self._index.by_loose_label
            close = difflib.get_close_matches(loose(name), known, n=1, cutoff=0.7)
            if close:
                hint = f"Did you mean {quoted(self.names[known[close[0]][0]])}?"
            else:
                more = f" and {len(self.names) - 12} more" if len(self.names) > 12 else ""
                hint = f"It has {', '.join(map(quoted, self.names[:12]))}{more}."
            raise ValueError(f"{self.name} has no column {quoted(name)}. {hint}")
        return matches[0]

    def _raw_chunks(
        self,
        columns: Sequence[Wanted],
        styles: Styles,
        keep: Sequence[str],
        rows: int | None = None,
        at_once: bool = False,
    ) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
        kept = {self.find(name): self._position(name) for name in keep}
        needs = dict(styles.needs)
        needs |= {at: needs.get(at, Need())._replace(kept=True) for at in kept.values()}
        chunks = self._source.chunks(needs, rows or self._chunk_rows(), at_once)
        if self._source.is_sheet:
            levels = (level for c in columns for level in c.levels if isinstance(level, str))
            categories = {*self._options.literal, *map(tidy, levels)}
            chunks = without_totals(chunks, self._source.file, categories)
        empty = True
        for chunk in chunks:
            if len(chunk):
                empty = False
                copied = self._source.as_kept(chunk[list(kept.values())])
                yield chunk, copied.set_axis(list(kept), axis=1)
        if empty:
            raise ValueError(f"{self.name} has column names but no rows.")

    def _chunk_rows(self) -> int:
        return max(_MIN_CHUNK_ROWS, _CHUNK_CELLS // max(len(self.names), 16))

    def _styles(self, columns: Sequence[Wanted], kinds: Mapping[str, Kind | None]) -> Styles:
        read = {self._position(c.name): (kinds[c.name], c.spelling) for c in columns}
        return Styles(self._source, read, self._chunk_rows())

    def _reader(self, column: Wanted, kind: Kind, styles: Styles) -> ColumnReader:
        options, trained, position = self._options, column.spelling, self._position(column.name)
        # The mark 1.000 stays the number that it was in training, whatever this file's style.
        markers = (
            _unmistakable(each, trained) if kind == "number" else each for each in trained.gaps
        )
        added = (each for each in options.na_values if each not in trained.gaps)
        spelling = Spelling(from_file=True, gaps=tuple(dict.fromkeys([*markers, *added])))
        if kind == "number":
            mark = styles.needs[position].decimal
            spelling = replace(
                spelling, decimal=mark, currency=trained.currency, percent=trained.percent
            )
        elif kind == "date":
            first_year = options.first_year or trained.first_year
            spelling = replace(spelling, date_order=options.date_order, first_year=first_year)
        return ColumnReader(
            self.name,
            self.find(column.name),
            kind,
            spelling,
            look_ahead=lambda: styles.look_ahead(position, kind),
            trained=trained,
            levels=[*options.literal, *column.levels],
            inferred=column.kind is None,
        )

    def _infer(self, text: pd.Series) -> Kind:
        """Judge by rows spread over the whole file."""
        spelling = self._options.spelling
        step = max(1, len(text) // _CELLS_TO_JUDGE)
        cells = filled_cells(map(str, text.iloc[::step].dropna().tolist()), spelling)
        if step > 1 and cells.total() < _CELLS_TO_JUDGE / 10:  # mostly empty: look for the rest
            cells += filled_cells(map(str, text.dropna().unique()[:_CELLS_TO_JUDGE]), spelling)
        return infer_kind(cells, spelling)


def _rows(
    values: Mapping[str, pd.Series], kept: pd.DataFrame, readers: Mapping[str, ColumnReader]
) -> Rows:
    return Rows(
        pd.DataFrame(values, index=kept.index, copy=False),
        kept,
        {name: reader.spelling for name, reader in readers.items()},
        {name: reader.missing_words for name, reader in readers.items()},
    )


def _unmistakable(marker: str, trained: Spelling) -> str:
    fits = readings(marker, "number")
    return f"{fits[trained.decimal]:f}" if trained.decimal and len({*fits.values()}) > 1 else marker


def _joined(pieces: list[pd.Series], index: pd.Index) -> pd.Series:
    return pieces[0] if len(pieces) == 1 else pd.concat(pieces, ignore_index=True).set_axis(index)
