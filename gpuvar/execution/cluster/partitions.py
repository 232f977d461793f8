"""What runs on a worker to read, encode and bin the partitions of a Dask table."""

import pickle
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpuvar.arrays import Array, is_device_array, move, move_all, namespace, to_host
from gpuvar.data import Schema, lives_on_device, row_labels
from gpuvar.data.series import Cells, Coded, is_from
from gpuvar.data.summary import Summary, summarize
from gpuvar.data.tables import read_table
from gpuvar.engines.cpu import tables
from gpuvar.engines.streams import finish_queued_work
from gpuvar.execution.cluster.heap import reusing_memory
from gpuvar.execution.cluster.parking import Parked, checksum
from gpuvar.execution.cluster.spilling import MayBeOnDevice, library_of
from gpuvar.trees.binning import BinnedFeatures, Bins, column_bins, column_codes

SAMPLED_CELLS = 4096
"""Of a column on a GPU, which stays there. A partition in another order differs in nearly all."""


class Outline(NamedTuple):
    """What the client learns of a partition."""

    n_rows: int
    names: tuple[str, ...] | None
    summaries: list[Summary]
    on_device: bool
    fingerprint: int
    labels: pd.Index | None


class Partition(MayBeOnDevice):
    """Its columns as `Cells`, and its parts of y and the other arguments."""

    def __init__(self, features: Any, others: Sequence[Any]) -> None:
        table = None if features is None or not len(features) else read_table(features)
        columns = [] if table is None else list(table.read_columns())
        on_device = lives_on_device(features)
        self.columns: Any = columns if on_device else Parked(columns)
        self.others = Parked(map(_without_index, others))
        self.outline = Outline(
            0 if table is None else table.shape[0],
            None if table is None else table.names,
            list(map(summarize, columns)),
            on_device,
            checksum(map(_fingerprinted, columns)),
            row_labels(features),
        )
        self._nbytes = 8 * self.outline.n_rows * len(columns) * on_device
        finish_queued_work(library_of(list(map(_array_of, columns))))

    @property
    def on_device(self) -> bool:
        return self._nbytes > 0

    def __sizeof__(self) -> int:
        return self._nbytes

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if self.on_device:  # It is unpickled on another thread than the one that will read it.
            finish_queued_work(library_of(list(map(_array_of, self.columns))))

    def as_first_read(self, fingerprint: int) -> "Partition":
        if fingerprint != self.outline.fingerprint:
            raise RuntimeError(
                "A partition of the training table was lost with its worker, and came back with "
                "other rows or in another order, as happens after a merge or a shuffle. Write the "
                "table to Parquet, and fit on that."
            )
        return self


class Origin(NamedTuple):
    offset: int
    """The rows before a partition."""
    fingerprint: int


def outline_of(partition: Partition) -> Outline:
    return partition.outline


def other_of(partition: Partition, fingerprint: int, at: int) -> Any:
    return partition.as_first_read(fingerprint).others[at]


def encode(
    partition: Partition, origin: Origin, schema: Schema, columns: range, rows: Any = slice(None)
) -> Array:
    """(columns, rows) float64, on the device if the partition is."""
    cells = partition.as_first_read(origin.fingerprint).columns
    with reusing_memory():
        encoded = [schema.encode_column(at, cells[at], origin.offset)[rows] for at in columns]
        result = namespace(encoded[0]).stack(encoded)
    finish_queued_work(namespace(result))
    return result


def encode_for_client(*arguments: Any) -> np.ndarray:
    return to_host(encode(*arguments)).T


def work_on_rows(partition: Partition, origin: Origin, schema: Schema, *parcels: Any) -> Any:
    """The `parcels` have the work, and this partition's part of the columns that it takes."""
    work, columns = (pickle.loads(b"".join(each)) for each in parcels)
    with reusing_memory():
        features = encode(partition, origin, schema, range(len(schema.columns)))
        return move_all(work(namespace(features).ascontiguousarray(features.T), *columns), np)


def bin_columns(
    n_levels: Sequence[int], max_bins: int, sampled: np.ndarray | None, *pieces: Array
) -> Any:
    """Each whole column's `Bins` and codes, from its pieces. `sampled` is a packed row mask."""
    xp, results = namespace(pieces[0]), []
    for at, levels in enumerate(n_levels):
        values = xp.concatenate([piece[at] for piece in pieces])
        used = values
        if sampled is not None:
            used = values[move(np.unpackbits(sampled, count=len(values)).view(bool), xp)]
        bins = column_bins(used, levels, max_bins)
        results.append((bins, (_host_codes if xp is np else column_codes)(values, bins)))
    finish_queued_work(xp)
    return results if xp is not np else Parked(results)


def _host_codes(values: np.ndarray, bins: Bins) -> np.ndarray:
    codes = np.empty((len(values), 1), np.uint8)
    tables.encode(values[:, None], bins, codes)
    return codes[:, 0]


def assemble(bundles: Sequence[Any], widths: Sequence[int]) -> BinnedFeatures:
    """The whole table, from the results of `bin_columns`."""
    codes: Array = None
    each: list[Bins] = []
    for bundle, width in zip(bundles, widths, strict=True):
        for at in range(width):
            bins, column = bundle[at]
            if codes is None:
                codes = BinnedFeatures.room_for(len(column), sum(widths), namespace(column))
            codes[:, len(each)] = column
            each.append(bins)
    finish_queued_work(namespace(codes))
    return BinnedFeatures(codes, Bins.joined(each))


def _without_index(part: Any) -> Any:
    if is_from(part, "cudf", "DataFrame", "Series"):
        part = part.to_pandas()
    if isinstance(part, pd.DataFrame | pd.Series):
        return part.reset_index(drop=True)
    return to_host(part) if is_device_array(part) else part


def _array_of(cells: Cells) -> Array:
    return cells.codes if isinstance(cells, Coded) else cells.values


def _fingerprinted(cells: Cells) -> np.ndarray:
    if is_device_array(array := _array_of(cells)):
        array = array[:: max(1, len(array) // SAMPLED_CELLS)]
    values = np.ascontiguousarray(to_host(array))
    if isinstance(cells, Coded):
        # Codes go by first appearance, so the same codes may stand for other values.
        levels = pd.util.hash_array(np.array(list(map(repr, cells.levels)), dtype=object))
        return replace(cells, codes=values).spread(levels, np.uint64(0))
    return values
