"""The memory that one thread grows trees in. Nothing is allocated inside a tree."""

from typing import Any, NamedTuple

import numpy as np

from gpuvar.engines.cpu.lanes import WIDTH
from gpuvar.trees.binning import MOST_BINS

BUNDLE = 4
"""Columns whose histograms are filled in one pass over a node's rows."""
HISTOGRAM = 2 * MOST_BINS + 9 * WIDTH
"""Words a histogram takes. Exactly 4 KiB apart, the processor would confuse their addresses."""
LOOKAHEAD = 24
"""How many rows ahead to ask for memory."""
STACK_DEPTH = 64
"""The smaller child is grown first, so at most log2(rows) nodes wait."""


class Pending(NamedTuple):
    """A node that is still to be grown."""

    node: int
    start: int
    size: int
    """Its stretch of the ledger."""
    depth: int
    key: int


STACK_FIELDS = len(Pending._fields)
LOAD_FIELDS = 4


class Scratch(NamedTuple):
    """Arrays in Python, and pointers to them inside a kernel.

    A channel is a quantity summed over rows: each output, then the weight if there is one.
    """

    codes: Any
    """(rows, stride): the tree's own rows, with categories replaced by their ranks."""
    ledger: Any
    """(2, 1 + channels, capacity): each row's offset in `codes`, then its fixed-point channels.
    A node owns a stretch of one half and is partitioned into the same stretch of the other."""
    reals: Any
    totals: Any
    """The node's row count, then its sum in each channel."""
    packed: Any
    candidates: Any
    """The last bin on the left of each candidate split."""
    left: Any
    """(1 + channels, 256): the same as `totals`, for the left side of each candidate."""
    histograms: Any
    """(BUNDLE, 256, 2): a count and a sum per bin. All zero between uses."""
    columns: Any
    swaps: Any
    drawn: Any
    stack: Any
    loads: Any
    """The `paths.Load` of each node on the stack, and then of the node being grown."""
    low: Any
    span: Any
    importance: Any
    """Per output: its range relative to the widest, which weighs it in the gain."""


class Shape(NamedTuple):
    n_columns: int
    stride: int
    """Bytes in a row of codes: a multiple of eight, so that rows are copied by the word."""
    capacity: int
    n_outputs: int
    n_channels: int


def allocate(shape: Shape) -> Scratch:
    n_columns, stride, capacity, n_outputs, n_channels = shape
    return Scratch(
        codes=np.empty(capacity * stride, np.uint8),
        # Vector loads run past a node's last row, so even unused offsets must be valid.
        ledger=np.zeros(2 * (1 + n_channels) * capacity, np.int64),
        reals=np.empty(capacity),
        totals=np.empty(1 + n_channels, np.int64),
        packed=_aligned_zeros(n_channels * MOST_BINS),
        candidates=_aligned_zeros(MOST_BINS),
        left=_aligned_zeros((1 + n_channels) * MOST_BINS),
        histograms=_aligned_zeros(BUNDLE * HISTOGRAM),
        columns=np.arange(n_columns),
        swaps=np.empty(n_columns, np.int64),
        drawn=np.zeros(n_columns + BUNDLE, np.int64),
        stack=np.empty(STACK_DEPTH * STACK_FIELDS, np.int64),
        loads=np.empty((STACK_DEPTH + 1) * LOAD_FIELDS, np.int64),
        low=np.empty(n_outputs),
        span=np.empty(n_outputs),
        importance=np.empty(n_outputs),
    )


def capacity_for(n_rows: int) -> int:
    return n_rows + max(WIDTH, LOOKAHEAD)


def _aligned_zeros(size: int) -> np.ndarray:
    """No vector load or store then straddles two cache lines."""
    room = np.zeros(size + WIDTH, np.int64)
    return room[-room.ctypes.data // 8 % WIDTH :][:size]
