"""The rows of a Stata file, read whole by pandas."""

import struct
from collections.abc import Iterator, Mapping

import pandas as pd

from gpuvar.data.labels import listed
from gpuvar.data.series import kind_of_dtype
from gpuvar.data.values import Kind
from gpuvar.files.options import ReadOptions
from gpuvar.files.source import InputFile, Need, Source, check_width
from gpuvar.memory import require_memory
from gpuvar.messages import quoted
from gpuvar.warn import warn

_MEMORY_PER_BYTE = 10  # a byte variable with missing values becomes float64
_SIGNS_OF_DAMAGE = (
    ValueError,
    TypeError,
    LookupError,
    ArithmeticError,
    OSError,
    MemoryError,
    struct.error,
)


class StataSource(Source):
    """A variable with value labels gives its labels as categories, and its codes as numbers."""

    def __init__(self, file: InputFile, options: ReadOptions) -> None:
        super().__init__(file, options)
        size = file.path.stat().st_size
        require_memory(size * _MEMORY_PER_BYTE, f"Reading {file}", "Save it as CSV or Parquet.")
        try:
            with file.open() as stream, pd.read_stata(stream, iterator=True) as reader:
                self._values = reader.read(convert_categoricals=False)
                has_labels = bool(reader.value_labels())
        except _SIGNS_OF_DAMAGE as error:
            raise ValueError(f"{file} is a damaged Stata file ({error})") from error
        self.names = list(self._values.columns)
        self.max_rows = len(self._values)
        check_width(file, len(self.names))
        self._labelled = self._read_labels() if has_labels else {}

    def kind(self, position: int) -> Kind | None:
        labelled = self._labelled.get(position)
        if labelled is not None and len(_labels(labelled)) == len(labelled.cat.categories):
            return "category"
        return kind_of_dtype(self._values.dtypes.iloc[position])

    def chunks(
        self, needs: Mapping[int, Need], rows: int, at_once: bool = False
    ) -> Iterator[pd.DataFrame]:
        columns = {position: self._column(position, need) for position, need in needs.items()}
        frame = pd.DataFrame(columns, copy=False).set_axis(range(1, self.max_rows + 1))
        for start in range(0, self.max_rows, rows):
            yield frame.iloc[start : start + rows]

    def _column(self, position: int, need: Need) -> pd.Series:
        values, labelled = self._values.iloc[:, position], self._labelled.get(position)
        if (need.kind or self.kind(position)) == "category":
            column = values if labelled is None else labelled
            return column.astype(object).map(_as_text, na_action="ignore").astype(object)
        if labelled is not None and need.kind == "number":
            self._warn_of_lost_labels(values, labelled)
        return values.astype(object) if kind_of_dtype(values.dtype) is None else values

    def _warn_of_lost_labels(self, values: pd.Series, labelled: pd.Series) -> None:
        has_label = labelled.isin(_labels(labelled))
        pairs = set(zip(values[has_label].tolist(), labelled[has_label], strict=True))
        lost = sorted(pair for pair in pairs if not self.options.spelling.is_missing(pair[0]))
        if lost:
            codes, labels = [_as_text(code) for code, _ in lost], [label for _, label in lost]
            warn(
                f"{self.file}: column {quoted(str(values.name))} is read as numbers, without the "
                f"labels {listed(labels)} of {listed(codes)}. If those mark missing values, pass "
                "the numbers to --na-values."
            )

    def _read_labels(self) -> dict[int, pd.Series]:
        try:
            with self.file.open() as stream:
                frame = pd.read_stata(stream)
        except ValueError as error:
            cause = " ".join(str(error).split()).partition(". ")[0]
            warn(f"{self.file}: codes are read in place of value labels ({cause}).")
            return {}
        columns = enumerate(column for _, column in frame.items())
        return {
            at: column for at, column in columns if column.dtype == "category" and _labels(column)
        }


def _labels(column: pd.Series) -> list[str]:
    return [level for level in column.cat.categories if isinstance(level, str)]


def _as_text(value: object) -> str:
    """A missing value makes Stata's integers floats, but the code 7 is one category in any file."""
    return str(value).removesuffix(".0") if not isinstance(value, str) else value
