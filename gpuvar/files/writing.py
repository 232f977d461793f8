"""Write a table chunk by chunk: to standard output, or atomically to CSV or Parquet."""

from __future__ import annotations

import csv
import gzip
import io
import re
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from gpuvar.files.atomic import atomic_path, check_writable
from gpuvar.files.parquet_source import require_pyarrow

_PARQUET_SUFFIXES = (".parquet", ".pq")
_UNSUPPORTED_SUFFIXES = (".xlsx", ".xls", ".json", ".jsonl", ".feather", ".zip", ".bz2", ".xz")
# A signed number is no formula, and neither is the "-1_estimate" of a class labelled -1.
_FORMULA = re.compile(r"(?![+-][\d.,]*([eE][+-]?\d+)?(_[a-z]+)?\Z)\s*[=+\-@]")


def check_table_path(path: Path) -> None:
    """Raise now whatever `write_table` would raise about the path after the work is done."""
    check_writable(path)
    suffix = path.suffix.lower()
    if suffix in _PARQUET_SUFFIXES:
        require_pyarrow(path)
    elif suffix in _UNSUPPORTED_SUFFIXES:
        raise ValueError(f"Cannot write {path}: end the name in .csv, .tsv, .csv.gz or .parquet.")


def write_table(chunks: Iterable[pd.DataFrame], path: Path | None) -> None:
    """Write frames that share their columns, without the index. None means standard output."""
    if path is None:
        _write_to_standard_output(_as_csv(chunks, ","))
        return
    check_table_path(path)
    name = path.name.lower()
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        if name.endswith(_PARQUET_SUFFIXES):
            _write_parquet(iter(chunks), file)
            return
        pieces = _as_csv(chunks, "\t" if name.endswith((".tsv", ".tsv.gz")) else ",")
        if name.endswith(".gz"):
            # No time stamp, so the same result gives the same bytes.
            with gzip.GzipFile(path.name, "wb", 6, file, mtime=0) as compressed:
                compressed.writelines(piece.encode() for piece in pieces)
        else:
            file.writelines(piece.encode() for piece in pieces)


def _write_to_standard_output(pieces: Iterator[str]) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # the same bytes as a file, in any locale
    for piece in pieces:
        sys.stdout.write(piece)
        sys.stdout.flush()


def _as_csv(chunks: Iterable[pd.DataFrame], separator: str) -> Iterator[str]:
    for position, chunk in enumerate(chunks):
        if position == 0:
            yield separator.join(_header_cell(name) for name in chunk.columns) + "\n"
        text = {
            name: column.astype(object).map(_defused, na_action="ignore")
            for name, column in chunk.items()
            if pd.api.types.is_string_dtype(column.dtype)
        }
        # Quoted text stays one cell even in a spreadsheet that splits at another separator.
        yield pd.DataFrame(dict(chunk.items()) | text).to_csv(
            sep=separator,
            header=False,
            index=False,
            lineterminator="\n",
            quoting=csv.QUOTE_NONNUMERIC,
        )


def _defused(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{text}" if _FORMULA.match(text) else text


def _header_cell(name: str) -> str:
    name = _defused(name)
    return '"' + name.replace('"', '""') + '"' if re.search(r'[",;\t\r\n]', name) else name


def _write_parquet(chunks: Iterator[pd.DataFrame], file: Any) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    def to_arrow(chunk: pd.DataFrame) -> Any:
        # Text is declared, or a first chunk of empty cells would leave the column with no type.
        arrays = [
            pa.array(column, pa.string() if column.dtype == object else None)
            for _, column in chunk.items()
        ]
        return pa.table(arrays, names=list(chunk.columns))

    first = to_arrow(next(chunks))
    with pq.ParquetWriter(file, first.schema) as writer:
        writer.write_table(first)
        for chunk in chunks:
            writer.write_table(to_arrow(chunk))
