"""What every format of table has to provide."""

import importlib.util
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import IO, NamedTuple

import pandas as pd

from gpuvar.data.values import Kind
from gpuvar.files.options import ReadOptions

MAX_COLUMNS = 20_000


@dataclass(frozen=True)
class InputFile:
    """Where the bytes are, and what messages call them: a pipe is read from a copy."""

    path: Path
    name: str

    def __str__(self) -> str:
        return self.name

    def open(self) -> IO[bytes]:
        return self.path.open("rb")


class Need(NamedTuple):
    """How a column will be used."""

    kind: Kind | None = None  # None if it has yet to be inferred, or is only kept
    decimal: str | None = None
    kept: bool = False


class Source(ABC):
    """The rows of one table, as its format stores them."""

    names: list[str]
    max_rows: int
    is_sheet = False
    """Whether people lay such a file out by hand, so that it may have a row of totals."""

    def __init__(self, file: InputFile, options: ReadOptions) -> None:
        self.file = file
        self.options = options
        self.proved_marks: dict[int, str] = {}
        """The decimal mark of each column whose first rows fit only one."""
        self.sampled_numbers: dict[int, Counter[str]] = {}
        """The first cells of each column that starts with numbers written as text."""

    @abstractmethod
    def chunks(
        self, needs: Mapping[int, Need], rows: int, at_once: bool = False
    ) -> Iterator[pd.DataFrame]:
        """Yield frames with positions for column names and row numbers for an index.

        `at_once` allows a single frame of any length, where that is quicker.
        """

    def kind(self, position: int) -> Kind | None:
        """The column's kind; None if its cells have to be judged."""
        return None

    def decimal_mark(self, position: int) -> str | None:
        """The decimal mark of the column's text, if the flag or the first rows settle it."""
        return self.options.decimal if self.kind(position) in (None, "category") else None

    def as_kept(self, columns: pd.DataFrame) -> pd.DataFrame:
        """Columns of a chunk as they are copied into the results."""
        return columns


def check_width(file: InputFile, column_count: int) -> None:
    if column_count > MAX_COLUMNS:
        raise ValueError(f"{file} has {column_count:,} columns; the limit is {MAX_COLUMNS:,}.")


def require_extra(module: str, extra: str, subject: str) -> None:
    if importlib.util.find_spec(module) is None:
        raise ImportError(f"{subject} needs {module}. Run: pip install 'gpuvar[{extra}]'")
