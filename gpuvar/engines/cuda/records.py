"""The structs that kernels take by value. Fields are in the order of the CUDA sources."""

from typing import Any, NamedTuple

import numpy as np

from gpuvar.arrays import Array, is_device_array

TASK_BYTES = 32
TASK_SIZE = 5
"""Which int32 of a task is its count of rows."""
QUEUED = 2
"""Which int32 of a queue is its count of tasks."""
TRUNK_BYTES = 80
SCALE_BYTES = 32
LEAF = -1
"""The `child` of a leaf, until trees are packed."""


class KernelTable(NamedTuple):
    """The binned training set, on the device, and the rules."""

    codes: Array
    response: Array
    weights: Array
    columns: Array
    """int32 (columns, 4): missing code, whether any is missing, first level, count of levels."""
    lower: Array
    upper: Array
    centres: Array
    n_columns: int
    stride: int
    n_outputs: int
    n_channels: int
    n_levels: int
    max_features: int
    min_split: int
    min_leaf: int
    max_depth: int


class Batch(NamedTuple):
    """The device memory in which a run of trees grows."""

    offsets: Array
    keys: Array
    rows: Array
    channels: Array
    scales: Array
    ranks: Array
    queues: Array
    """int32 (queues, 4): floor, first task, tasks queued, tasks taken. The last is of twigs."""
    tasks: Array
    decks: Array
    split: Array
    child: Array
    value: Array
    leaf_values: Array
    points: Array
    riders: Array
    loads: Array
    n_trees: int
    n_rows: int
    n_points: int
    """0 if every node is grown."""
    n_riders: int
    honest: bool


class Slices(NamedTuple):
    """Which node each thread block works for, and each node's first block."""

    owners: Array
    firsts: Array


class Round(NamedTuple):
    """Large nodes that are being split together."""

    trunks: Array
    decks: Array
    totals: Array
    kept: Array
    """Every column's histogram for each waiting trunk. None if they are not subtracted."""
    n_unsettled: Array
    n_trunks: int
    first_draw: int


def as_struct(record: Any) -> np.ndarray:
    """A named tuple as CuPy passes a C struct: arrays become pointers, and integers int."""
    layout, values = [], []
    for name, value in record._asdict().items():
        is_pointer = value is None or is_device_array(value)
        layout.append((name, np.uint64 if is_pointer else np.int32))
        values.append(value.data.ptr if is_device_array(value) else value or 0)
    return np.array([tuple(values)], np.dtype(layout, align=True))
