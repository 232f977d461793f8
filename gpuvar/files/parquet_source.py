"""The rows of a Parquet file, in the types that the file declares."""

from __future__ import annotations

import importlib.util
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from gpuvar.data.values import Kind
from gpuvar.files.cells import quoted
from gpuvar.files.layout import check_width
from gpuvar.files.options import ReadOptions


def require_pyarrow(path: Path) -> None:
    if importlib.util.find_spec("pyarrow") is None:
        raise ImportError(f"{path}: Parquet needs pyarrow. Run: pip install 'gpuvar[parquet]'")


class ParquetSource:
    def __init__(self, path: Path, options: ReadOptions) -> None:
        require_pyarrow(path)
        self._path = path
        self._options = options
        with self._open() as file:
            self._schema = file.schema_arrow
            self.max_rows: int = file.metadata.num_rows
        check_width(str(path), len(self._schema))
        # pandas and Dask store a row index without a name under these.
        self.names = [
            "" if name.startswith(("__index_level_", "__null_dask_index__")) else name
            for name in self._schema.names
        ]

    def kind(self, position: int) -> Kind | None:
        """The declared kind; None for text, which is judged by its cells as in a CSV file."""
        from pyarrow import types

        field = self._schema.field(position)
        if types.is_nested(field.type):
            raise ValueError(
                f"{self._path}: column {quoted(field.name)} holds {field.type}, and not one value "
                "a row. Leave it out with --drop."
            )
        tests: dict[Kind, tuple[Any, ...]] = {
            "number": (types.is_integer, types.is_floating, types.is_decimal, types.is_null),
            "boolean": (types.is_boolean,),
            "date": (types.is_timestamp, types.is_date),
            "duration": (types.is_duration,),
            "category": (types.is_dictionary,),
        }
        return next((kind for kind in tests if any(is_(field.type) for is_ in tests[kind])), None)

    def decimal_mark(self, position: int) -> str | None:
        stored_as_text = self.kind(position) in (None, "category")
        return self._options.decimal if stored_as_text else None

    def chunks(
        self, kinds: Mapping[int, Kind | None], rows: int, at_once: bool = False
    ) -> Iterator[pd.DataFrame]:
        """Yield frames with positions for column names and row numbers for an index."""
        names = {position: self._schema.names[position] for position in kinds}
        first_row = 1
        with self._open() as file:
            for batch in file.iter_batches(rows, columns=list(names.values())):
                columns = {position: _to_pandas(batch[name]) for position, name in names.items()}
                yield pd.DataFrame(columns, index=range(first_row, first_row + len(batch)))
                first_row += len(batch)

    @contextmanager
    def _open(self) -> Iterator[Any]:
        import pyarrow as pa
        import pyarrow.parquet as pq

        try:
            with self._path.open("rb") as stream:
                yield pq.ParquetFile(stream)
        except (pa.ArrowException, OSError) as error:
            raise ValueError(f"{self._path} is a damaged Parquet file ({error})") from error


def _to_pandas(column: Any) -> Any:
    """Arrow-backed, so that a column has one type in every chunk, with or without gaps."""
    import pyarrow as pa

    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if pa.types.is_string_view(column.type):
        column = column.cast(pa.large_string())
    return pd.arrays.ArrowExtensionArray(column)
