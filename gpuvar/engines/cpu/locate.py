"""Finding the leaves of binned training rows."""

import numpy as np

from gpuvar.engines.cpu.compile import advance, kernel, pointer, pointers
from gpuvar.engines.cpu.score import goes_right, one_tree
from gpuvar.engines.cpu.subsample import BinnedRows
from gpuvar.sampling.design import Subsamples
from gpuvar.trees.descent import CODES
from gpuvar.trees.format import COLUMN_SHIFT, Trees

POSITION_BITS = 32


def locate(trees: Trees, table: BinnedRows, subsamples: Subsamples) -> np.ndarray:
    """The result of `trees.descent.descend`."""
    out = np.empty(len(subsamples.rows), np.int64)
    items = np.empty((2, np.diff(subsamples.offsets).max()), np.int64)
    stretches = np.empty((np.diff(trees.offsets).max(), 3), np.int64)
    _locate(trees, table, subsamples, items, stretches, out)
    return out


@kernel
def _locate(
    trees: Trees,
    table: BinnedRows,
    subsamples: Subsamples,
    items: np.ndarray,
    stretches: np.ndarray,
    out: np.ndarray,
) -> None:
    """Each node in turn divides its rows between its children, which come after it.

    An item is a row and its position. A node's are a stretch of one line of `items`, and move to
    the same stretch of the other line.
    """
    forest, source = pointers(trees), pointers(table)
    stride, width = table.codes.shape[1], items.shape[1]
    for tree in range(len(subsamples.keys)):
        one = one_tree(forest, tree, 0, table.level_offsets[-1])
        first, root = subsamples.offsets[tree], forest.offsets[tree]
        rows, leaves = advance(pointer(subsamples.rows), first), advance(pointer(out), first)
        size = subsamples.offsets[tree + 1] - first
        for at in range(size):
            pointer(items)[at] = np.int64(rows[at]) << POSITION_BITS | at
        known = pointer(stretches)
        known[0], known[1], known[2] = 0, 0, size
        for node in range(forest.offsets[tree + 1] - root):
            line, start, end = known[3 * node], known[3 * node + 1], known[3 * node + 2]
            here, split = advance(pointer(items), line * width), one.split[node]
            if not split:
                for at in range(start, end):
                    leaves[here[at] & (1 << POSITION_BITS) - 1] = root + node
                continue
            column, threshold = split >> COLUMN_SHIFT, one.value[node]
            codes, centres = advance(source.codes, column), advance(source.centres, column * CODES)
            ranks = advance(one.ranks, source.level_offsets[column])
            there, middle = advance(pointer(items), (1 - line) * width), start
            for at in range(start, end):
                item = there[middle] = there[end - 1 - at + middle] = here[at]
                x = centres[codes[(item >> POSITION_BITS) * stride]]
                middle += 1 - goes_right(split, threshold, ranks, x)
            left = advance(known, 3 * one.child[node])
            left[0], left[1], left[2] = 1 - line, start, middle
            left[3], left[4], left[5] = 1 - line, middle, end
