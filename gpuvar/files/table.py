"""A CSV or Parquet file as pandas frames, whole or in chunks."""

from __future__ import annotations

import difflib
import os
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from gpuvar.data.kinds import infer_kind
from gpuvar.data.labels import LabelIndex, loose
from gpuvar.data.spelling import Spelling
from gpuvar.data.values import Kind, tidy
from gpuvar.files.cells import filled_cells, quoted
from gpuvar.files.columns import ColumnReader, distinct_cells
from gpuvar.files.csv_source import CsvSource
from gpuvar.files.options import ReadOptions
from gpuvar.files.parquet_source import ParquetSource
from gpuvar.memory import require_memory

_CHUNK_CELLS = 2**20
_MIN_CHUNK_ROWS = 1000
_CELLS_TO_JUDGE = 1000
_THREADS = min(4, os.cpu_count() or 1)
_BYTES_PER_CELL = 16  # a float64 in its chunk, and again when the chunks are joined


class Wanted(NamedTuple):
    """A column to read, under this name. A kind of None is inferred from the cells."""

    name: str
    kind: Kind | None = None
    levels: Sequence[Any] = ()  # a model's categories, which may be padded or be called "NA"


class Rows(NamedTuple):
    """Both frames are indexed by row number in the file."""

    values: pd.DataFrame
    kept: pd.DataFrame  # untouched: text from a CSV file, the stored type from a Parquet file
    spellings: dict[str, Spelling]  # how each column of `values` was written, so far


class TableFile:
    """Opening checks the encoding and finds the header; the rows are read on request."""

    def __init__(self, path: str | os.PathLike[str], options: ReadOptions | None = None) -> None:
        self.path = Path(path)
        self._options = options or ReadOptions()
        self._source = _open_source(self.path, self._options)
        names = [tidy(name) for name in self._source.names]
        self.names = [name or f"Unnamed: {position}" for position, name in enumerate(names)]
        self.unnamed = [self.names[position] for position, name in enumerate(names) if not name]
        self.max_rows = self._source.max_rows
        self._index = LabelIndex(self.names)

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
            f"Reading the {self.max_rows:,} rows of {self.path}",
            "Use fewer rows, or leave columns out with --drop.",
        )
        positions = {column.name: self._position(column.name) for column in columns}
        kinds = {c.name: c.kind or self._source.kind(positions[c.name]) for c in columns}
        # Numbers are converted as they come. Text waits, so that all of it decides its kind.
        numbers = {c.name: self._reader(c, "number") for c in columns if kinds[c.name] == "number"}
        pieces, kept = defaultdict(list), []
        for chunk, kept_chunk in self._raw_chunks(kinds, keep, at_once=True):
            kept.append(kept_chunk)
            for name, position in positions.items():
                raw = chunk[position]
                pieces[name].append(numbers[name](raw) if name in numbers else raw)
        all_kept = pd.concat(kept)
        readers = dict(numbers)

        def finish(column: Wanted) -> pd.Series:
            whole = _joined(pieces.pop(column.name), all_kept.index)
            if column.name in numbers:
                return whole
            readers[column.name] = self._reader(column, kinds[column.name] or self._infer(whole))
            return readers[column.name](whole)

        # Finding a column's distinct cells releases the interpreter lock.
        with ThreadPoolExecutor(_THREADS) as pool:
            values = dict(zip(positions, pool.map(finish, columns), strict=True))
        return Rows(
            pd.DataFrame(values, index=all_kept.index, copy=False), all_kept, _spellings(readers)
        )

    def chunks(
        self, columns: Sequence[Wanted], keep: Sequence[str] = (), rows: int | None = None
    ) -> Iterator[Rows]:
        """Stream the rows. Every column needs a kind, so that all chunks are read alike."""
        positions = {column.name: self._position(column.name) for column in columns}
        readers = {}
        for column in columns:
            if column.kind is None:
                raise TypeError(f"Column {column.name!r} needs a kind to be read in chunks.")
            readers[column.name] = self._reader(column, column.kind)
        kinds = {column.name: column.kind for column in columns}
        for chunk, kept in self._raw_chunks(kinds, keep, rows):
            values = {name: reader(chunk[positions[name]]) for name, reader in readers.items()}
            yield Rows(
                pd.DataFrame(values, index=chunk.index, copy=False), kept, _spellings(readers)
            )

    def _position(self, name: str) -> int:
        matches = self._index.matches(name)
        if len(matches) > 1:
            raise ValueError(
                f"{self.path}: columns {matches[0] + 1} and {matches[1] + 1} are both named "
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
            raise ValueError(f"{self.path} has no column {quoted(name)}. {hint}")
        return matches[0]

    def _raw_chunks(
        self,
        kinds: Mapping[str, Kind | None],
        keep: Sequence[str],
        rows: int | None = None,
        at_once: bool = False,
    ) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
        kept = {self.find(name): self._position(name) for name in keep}
        needed = {self._position(name): kind for name, kind in kinds.items()}
        needed |= dict.fromkeys(kept.values(), "category")
        empty = True
        for chunk in self._source.chunks(needed, rows or self._chunk_rows(), at_once):
            if len(chunk):
                empty = False
                yield chunk, chunk[list(kept.values())].set_axis(list(kept), axis=1)
        if empty:
            raise ValueError(f"{self.path} has column names but no rows.")

    def _chunk_rows(self) -> int:
        return max(_MIN_CHUNK_ROWS, _CHUNK_CELLS // max(len(self.names), 16))

    def _reader(self, column: Wanted, kind: Kind) -> ColumnReader:
        position = self._position(column.name)

        def whole_column() -> Iterator[list[str]]:
            for chunk in self._source.chunks({position: "category"}, self._chunk_rows()):
                yield distinct_cells(chunk[position])[1]

        spelling = replace(
            self._options.spelling,
            decimal=self._source.decimal_mark(position) if kind == "number" else None,
            date_order=self._options.date_order if kind == "date" else None,
        )
        return ColumnReader(
            str(self.path),
            self.names[position],
            kind,
            spelling,
            whole_column=whole_column,
            levels=column.levels,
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


def _spellings(readers: Mapping[str, ColumnReader]) -> dict[str, Spelling]:
    return {name: reader.spelling for name, reader in readers.items()}


def _joined(pieces: list[pd.Series], index: pd.Index) -> pd.Series:
    return pieces[0] if len(pieces) == 1 else pd.concat(pieces, ignore_index=True).set_axis(index)


def _open_source(path: Path, options: ReadOptions) -> CsvSource | ParquetSource:
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist.")
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give one CSV or Parquet file.")
    if not path.is_file():
        raise ValueError(f"{path} is a pipe or a device. Save the table to a file first.")
    with path.open("rb") as file:
        start = file.read(5)
    # "PAR1" could also begin a column name, but then the fifth byte would be printable.
    parquet = start.startswith(b"PAR1") and start[4:] < b" " and start[4:] not in b"\t\r\n"
    return ParquetSource(path, options) if parquet else CsvSource(path, options)
