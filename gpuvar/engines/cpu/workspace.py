"""The memory that one thread grows trees in. Nothing is allocated inside a tree."""

from typing import Any, NamedTuple

import numpy as np

from gpuvar.engines.cpu.lanes import WIDTH
from gpuvar.trees.binning import MOST_BINS

STACK_FIELDS = 5
STACK_DEPTH = 64
"""The smaller child is grown first, so at most log2(rows) nodes wait."""


class Scratch(NamedTuple):
    """Arrays in Python, and pointers to them inside a kernel.

    A channel is a quantity summed over rows: each output, then the weight if there is one.
    """

    codes: Any
    """(rows, columns): the tree's own rows, with categories replaced by their ranks."""
    fixed: Any
    """(rows, channels) in fixed point."""
    order: Any
    """The tree's rows, arranged so that each node owns a stretch."""
    spill: Any
    node_values: Any
    """(channels, capacity): `fixed` for the current node's rows, contiguous."""
    node_codes: Any
    packed: Any
    totals: Any
    """The node's row count, then its sum in each channel."""
    histogram: Any
    """Counts, then sums, per bin. All zero between uses."""
    left: Any
    """(1 + channels, 256): the same as `totals`, for the left side of each candidate."""
    columns: Any
    swaps: Any
    stack: Any
    low: Any
    span: Any
    importance: Any
    """Per output: its range relative to the widest, which weighs it in the gain."""


class Shape(NamedTuple):
    n_columns: int
    n_outputs: int
    n_channels: int
    capacity: int


def allocate(shape: Shape) -> Scratch:
    n_columns, n_outputs, n_channels, capacity = shape
    return Scratch(
        codes=np.empty(capacity * n_columns, np.uint8),
        fixed=np.empty(capacity * n_channels, np.int64),
        order=np.empty(capacity, np.uint32),
        spill=np.empty(capacity, np.uint32),
        node_values=np.empty(capacity * n_channels, np.int64),
        node_codes=np.zeros(MOST_BINS + WIDTH, np.int64),
        packed=np.empty(MOST_BINS, np.int64),
        totals=np.empty(1 + n_channels, np.int64),
        histogram=np.zeros(2 * MOST_BINS, np.int64),
        left=np.zeros((1 + n_channels) * MOST_BINS, np.int64),
        columns=np.arange(n_columns),
        swaps=np.empty(n_columns, np.int64),
        stack=np.empty(STACK_DEPTH * STACK_FIELDS, np.int64),
        low=np.empty(n_outputs),
        span=np.empty(n_outputs),
        importance=np.empty(n_outputs),
    )
