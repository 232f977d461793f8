"""Write a table chunk by chunk: to standard output, or atomically to CSV or Parquet."""

import csv
import gzip
import io
import re
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import pandas as pd

from gpuvar.files.atomic import atomic_path, check_writable
from gpuvar.files.parquet_source import require_pyarrow

_PARQUET_SUFFIXES = (".parquet", ".pq")
# Names that promise a format which is not written. Any other name gets CSV.
_OTHER_FORMATS = (
    "7z arrow avro bz2 db docx dta duckdb feather gpuvar h5 hdf hdf5 htm html ipc json jsonl lz4 "
    "mat ndjson npy npz numbers ods orc parquet pdf pickle pkl por pq rda rdata rds sas7bdat sav "
    "sqlite tar tgz xls xlsb xlsm xlsx xml xpt xz yaml zip zsav zst"
)
_DESCRIPTOR = re.compile(r"/dev/std(out|err)|(/dev|/proc/self)/fd/\d+")
_STANDARD_OUTPUT = ("/dev/stdout", "/dev/fd/1", "/proc/self/fd/1")
# A spreadsheet shows -5 and a lone dash as they are, but drops the plus of +447946000000.
_FORMULA = re.compile(
    r"(?!-((?!0\d)\d+([.,]\d+)*|[.,]\d+)([eE][+-]?\d+)?\Z|-\Z)\s*[=+\-@\uff1d\uff0b\uff0d\uff20]"
)


def check_table_path(path: Path) -> None:
    """Raise now whatever `write_table` would raise about the path after the work is done."""
    if not is_stream(path):
        check_writable(path)
    name = path.name.lower()
    if name.endswith(_PARQUET_SUFFIXES):
        require_pyarrow(path)
    elif Path(name.removesuffix(".gz") or name).suffix[1:] in _OTHER_FORMATS.split():
        raise ValueError(f"Cannot write {path}: end the name in .csv, .tsv, .csv.gz or .parquet.")


def is_stream(path: Path) -> bool:
    """A pipe, a device or a file that the shell opened: written to, and never replaced."""
    return bool(_DESCRIPTOR.fullmatch(str(path))) or path.is_fifo() or path.is_char_device()


def write_table(chunks: Iterable[pd.DataFrame], path: Path | None) -> None:
    """Write frames that share their columns, without the index. None means standard output."""
    if path is None or str(path) in _STANDARD_OUTPUT:
        _write_to_standard_output(_as_csv(chunks, ","))
        return
    check_table_path(path)
    if is_stream(path):
        with path.open("ab") as file:
            _write(chunks, file, path.name)
    else:
        with atomic_path(path) as temporary, temporary.open("wb") as file:
            _write(chunks, file, path.name)


def _write(chunks: Iterable[pd.DataFrame], file: IO[bytes], name: str) -> None:
    if name.lower().endswith(_PARQUET_SUFFIXES):
        _write_parquet(iter(chunks), file)
        return
    pieces = _as_csv(chunks, "\t" if name.lower().endswith((".tsv", ".tsv.gz")) else ",")
    if name.lower().endswith(".gz"):
        # No time stamp, so the same result gives the same bytes.
        with gzip.GzipFile(name, "wb", 6, file, mtime=0) as compressed:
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
