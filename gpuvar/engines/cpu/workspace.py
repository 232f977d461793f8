"""The memory that one thread grows trees in. Nothing is allocated inside a tree."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpuvar.engines.cpu.compile import inlined
from gpuvar.engines.cpu.lanes import WIDTH
from gpuvar.trees.binning import MOST_BINS
from gpuvar.trees.training import TreeRules

BUNDLE = 5
"""Columns whose histograms are filled in one pass. Together they fit the first-level cache."""
PLANE = 2 * MOST_BINS + 9 * WIDTH
"""Words for two sums per bin. Exactly 4 KiB apart, the processor would confuse their addresses."""
CANDIDATES = MOST_BINS + WIDTH
"""Room for a column's candidate splits, and for a vector's overhang."""
STACK_DEPTH = 64
"""The smaller child is grown first, so at most log2(rows) nodes wait."""
LARGE_NODE = 1024
"""From this many rows on, filling a histogram costs much more than subtracting one."""
MOST_PLANES_KEPT = 1024
"""By one node. It bounds the memory that wide tables with many outputs take."""


class Pending(NamedTuple):
    """A node that is still to be grown."""

    node: int
    start: int
    size: int
    """Its stretch of the records."""
    depth: int
    key: int
    has_histograms: int
    """Whether its place in `Scratch.kept` is filled."""


STACK_FIELDS = len(Pending._fields)
LOAD_FIELDS = 4


class Scratch(NamedTuple):
    """Arrays in Python, and pointers to them inside a kernel.

    A channel is a quantity summed over rows: each output, then the weight if there is one. A
    node's place is its position on the stack, and the node being grown is at the top.
    """

    records: Any
    """(rows, width): the tree's own rows, as `records` describes. A node owns a stretch."""
    totals: Any
    """(places, 1 + channels): a node's row count, then its sum in each channel."""
    packed: Any
    candidates: Any
    """The last bin on the left of each candidate split."""
    left: Any
    """(1 + channels, CANDIDATES): the same as `totals`, for the left side of each candidate."""
    histograms: Any
    """Of a bundle of drawn columns. All zero between uses."""
    kept: Any
    """(places, columns, histogram): those of every column, which a child can inherit."""
    columns: Any
    swaps: Any
    drawn: Any
    stack: Any
    loads: Any
    """The `paths.Load` at each place."""
    low: Any
    high: Any
    span: Any
    importance: Any
    """Per output: its range relative to the widest, which weighs it in the gain."""


class Shape(NamedTuple):
    n_columns: int
    stride: int
    """Bytes in a row of the table's codes: a multiple of eight, so that it is copied by words."""
    width: int
    """Words in a record: an even number, so that it is moved by pairs."""
    keeps_from: int
    """Nodes of this many rows or more get the histograms of every column."""
    n_outputs: int
    n_channels: int

    @classmethod
    def of(
        cls, n_columns: int, stride: int, n_outputs: int, weighted: bool, rules: TreeRules
    ) -> "Shape":
        n_channels = n_outputs + weighted
        width = -(-(8 * n_channels + n_columns + 4) // 16) * 2
        # A smaller child has about a third of the rows, and needs every column if it is to be
        # subtracted.
        pays = 3 * rules.max_features > n_columns
        fits = n_columns * count_planes(n_channels) <= MOST_PLANES_KEPT
        keeps_from = max(LARGE_NODE, rules.min_samples_split) if pays and fits else 2**62
        return cls(n_columns, stride, width, keeps_from, n_outputs, n_channels)


def allocate(shape: Shape, n_rows: int) -> Scratch:
    n_columns, _, width, keeps_from, n_outputs, n_channels = shape
    histogram = count_planes(n_channels) * PLANE
    return Scratch(
        # Vector loads run past a node's last row.
        records=_aligned((n_rows + WIDTH) * width, np.empty),
        totals=np.empty(STACK_DEPTH * (1 + n_channels), np.int64),
        packed=_aligned(n_channels * MOST_BINS),
        candidates=_aligned(CANDIDATES),
        left=_aligned(2 * count_planes(n_channels) * CANDIDATES),
        histograms=_aligned(BUNDLE * histogram),
        kept=_aligned((n_rows // keeps_from).bit_length() * n_columns * histogram, np.empty),
        columns=np.arange(n_columns),
        swaps=np.empty(n_columns, np.int64),
        drawn=np.zeros(n_columns + BUNDLE, np.int64),
        stack=np.empty(STACK_DEPTH * STACK_FIELDS, np.int64),
        loads=np.empty((STACK_DEPTH + 1) * LOAD_FIELDS, np.int64),
        low=np.empty(n_outputs),
        high=np.empty(n_outputs),
        span=np.empty(n_outputs),
        importance=np.empty(n_outputs),
    )


@inlined
def count_planes(n_channels: int) -> int:
    return 1 + n_channels // 2


def _aligned(size: int, make: Callable[..., np.ndarray] = np.zeros) -> np.ndarray:
    """No vector load or store then straddles two cache lines."""
    room = make(size + WIDTH, np.int64)
    return room[-room.ctypes.data // 8 % WIDTH :][:size]
