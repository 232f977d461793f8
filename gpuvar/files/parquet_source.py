"""The rows of a Parquet file, or of a folder of them, in the types that they declare."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from gpuvar.data.values import Kind
from gpuvar.files.options import ReadOptions
from gpuvar.files.source import InputFile, Need, Source, check_width, require_extra
from gpuvar.messages import quoted


def require_pyarrow(path: object) -> None:
    require_extra("pyarrow", "parquet", f"{path}: Parquet")


class ParquetSource(Source):
    def __init__(self, file: InputFile, options: ReadOptions) -> None:
        super().__init__(file, options)
        require_pyarrow(file)
        with self._explaining_damage():
            self._schema, self.max_rows = self._describe()
        check_width(file, len(self._schema))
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
                f"{self.file}: column {quoted(field.name)} holds {field.type}, and not one value "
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

    def chunks(
        self, needs: Mapping[int, Need], rows: int, at_once: bool = False
    ) -> Iterator[pd.DataFrame]:
        names = {position: self._schema.field(position).name for position in needs}
        first_row = 1
        with self._explaining_damage():
            for batch in self._batches(list(names.values()), rows):
                columns = {position: _to_pandas(batch[name]) for position, name in names.items()}
                yield pd.DataFrame(columns, index=range(first_row, first_row + len(batch)))
                first_row += len(batch)

    def _describe(self) -> tuple[Any, int]:
        """The schema, and the number of rows."""
        import pyarrow.parquet as pq

        with self.file.open() as stream:
            file = pq.ParquetFile(stream)
            return file.schema_arrow, file.metadata.num_rows

    def _batches(self, names: list[str], rows: int) -> Iterator[Any]:
        import pyarrow.parquet as pq

        with self.file.open() as stream:
            yield from pq.ParquetFile(stream).iter_batches(rows, columns=names)

    @contextmanager
    def _explaining_damage(self) -> Iterator[None]:
        import pyarrow as pa

        try:
            yield
        except (pa.ArrowException, OSError) as error:
            what = "not one Parquet table" if self.file.path.is_dir() else "a damaged Parquet file"
            raise ValueError(f"{self.file} is {what} ({error})") from error


class ParquetFolderSource(ParquetSource):
    """Files follow one another by name, and subfolders such as year=2024 add a column."""

    def _describe(self) -> tuple[Any, int]:
        import pyarrow as pa
        import pyarrow.dataset as ds

        folder = self.file.path.resolve()
        files = list(map(str, _parts(folder, str(self.file))))
        found = ds.dataset(files, partitioning="hive", partition_base_dir=str(folder))
        self._parts = list(found.get_fragments())
        schemas = [part.physical_schema for part in self._parts]
        for part, schema in zip(self._parts, schemas, strict=True):
            if odd := set(schema.names) ^ set(schemas[0].names):
                raise ValueError(
                    f"{self.file}: only one of {Path(files[0]).name} and {Path(part.path).name} "
                    f"has the column {quoted(min(odd))}. A folder must hold one table."
                )
        schema = pa.unify_schemas([found.schema, *schemas], promote_options="permissive")
        return schema, sum(part.metadata.num_rows for part in self._parts)

    def _batches(self, names: list[str], rows: int) -> Iterator[Any]:
        for part in self._parts:
            yield from part.to_batches(self._schema, columns=names, batch_size=rows)


def _parts(folder: Path, name: str) -> list[Path]:
    """The data files, with part.10 after part.9. Names such as _SUCCESS are bookkeeping."""
    if (folder / "_delta_log").exists():
        raise ValueError(f"{name} is a Delta table, whose files include deleted rows. Export it.")
    files = []
    for parent, folders, names in os.walk(folder):
        folders[:] = [each for each in folders if not each.startswith(("_", "."))]
        for path in (
            Path(parent, each) for each in sorted(names) if not each.startswith(("_", "."))
        ):
            if not _is_parquet(path):
                raise ValueError(
                    f"{name} is a folder, and {path.name} in it is not Parquet. Give one file, or "
                    "a folder of Parquet files only."
                )
            files.append(path)
    if not files:
        raise ValueError(f"{name} is a folder with no Parquet files.")
    return sorted(files, key=lambda path: re.sub(r"\d+", lambda n: n[0].zfill(30), str(path)))


def _is_parquet(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as stream:
        return stream.read(4) == b"PAR1"


def _to_pandas(column: Any) -> Any:
    """Arrow-backed, so that a column has one type in every chunk, missing values or not."""
    import pyarrow as pa

    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if pa.types.is_string_view(column.type):
        column = column.cast(pa.large_string())
    return pd.arrays.ArrowExtensionArray(column)
