"""Tell a table's format from its content, and make a pipe readable more than once."""

import re
import shutil
import sys
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

from gpuvar.files.csv_source import CsvSource
from gpuvar.files.options import ReadOptions
from gpuvar.files.parquet_source import ParquetFolderSource, ParquetSource
from gpuvar.files.source import InputFile, Source
from gpuvar.files.stata_source import StataSource
from gpuvar.files.temporary import removed_afterwards
from gpuvar.files.workbook_source import WorkbookSource

STANDARD_INPUT = Path("-")

# "PAR1" could also begin a column name, but then the fifth byte would be printable.
_PARQUET = re.compile(rb"PAR1[\x00-\x08\x0b\x0c\x0e-\x1f]")
_STATA = re.compile(rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01")
_OLD_WORKBOOK, _ZIP = b"\xd0\xcf\x11\xe0", b"PK\x03\x04"
_WORKBOOK_MEMBERS = frozenset({"xl/workbook.xml", "xl/workbook.bin", "content.xml"})


def open_source(file: InputFile, options: ReadOptions) -> Source:
    if not file.path.exists():
        raise FileNotFoundError(f"{file} does not exist.")
    if file.path.is_dir():
        return ParquetFolderSource(file, options)
    if not file.path.is_file():
        raise ValueError(f"{file} is a device. Save the table to a file first.")
    with file.open() as stream:
        start = stream.read(16)
    if _PARQUET.match(start):
        return ParquetSource(file, options)
    if _STATA.match(start):
        return StataSource(file, options)
    if start.startswith(_OLD_WORKBOOK) or (start.startswith(_ZIP) and _is_workbook(file)):
        return WorkbookSource(file, options)
    return CsvSource(file, options)


@contextmanager
def on_disk(path: Path) -> Iterator[InputFile]:
    """`path` itself; or, for "-" or a pipe, a temporary copy of all that comes through it."""
    is_standard = path == STANDARD_INPUT
    if not is_standard and not path.is_fifo():
        yield InputFile(path, str(path))
        return
    if is_standard and (sys.stdin is None or sys.stdin.isatty()):
        raise ValueError("'-' stands for standard input, but no table is piped in.")
    with removed_afterwards(Path(tempfile.mkdtemp(prefix="gpuvar-"))) as folder:
        opened = nullcontext(sys.stdin.buffer) if is_standard else path.open("rb")
        with opened as pipe, (folder / "table").open("wb") as copy:
            shutil.copyfileobj(pipe, copy)
        yield InputFile(folder / "table", "standard input" if is_standard else str(path))


def _is_workbook(file: InputFile) -> bool:
    try:
        with zipfile.ZipFile(file.path) as archive:
            return not _WORKBOOK_MEMBERS.isdisjoint(archive.namelist())
    except (zipfile.BadZipFile, NotImplementedError, ValueError) as error:
        raise ValueError(f"{file} is a damaged Excel workbook or zip archive.") from error
