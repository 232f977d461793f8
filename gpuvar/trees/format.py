"""The one flat forest format, shared by all engines and by model files."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuvar.arrays import Array, namespace, run_numbers, to_host

IS_SPLIT = 1
MISSING_GOES_RIGHT = 2
IS_CATEGORICAL = 4
COLUMN_SHIFT = 3
ABSENT_LEVEL = 255
ALL_VALUES_GO_LEFT = float(np.finfo(np.float64).max)
"""The threshold of a split that only separates missing values from the rest."""
BYTES_PER_NODE = 16


class Trees(NamedTuple):
    """A run of full binary trees, end to end. Nodes are numbered within their tree, root first.

    At a split, a point goes to node `child` if x <= `value`, else to `child + 1`; children come
    after their parent. For a categorical column, x is the tree's own rank of the point's level.
    """

    offsets: Array
    """int64 (trees + 1): tree t owns nodes offsets[t] to offsets[t + 1]."""
    split: Array
    """int32 per node: column << COLUMN_SHIFT | flags. A leaf has 0."""
    child: Array
    """int32 per node: the left child. A leaf names itself."""
    value: Array
    """float64 per node: the threshold. A leaf has its prediction or, where there are several
    outputs, its number among the leaves of its tree."""
    leaf_values: Array
    """float64 (leaves, outputs), tree by tree. With one output it is (0, 1)."""
    ranks: Array
    """uint8 (trees, levels of all categorical columns): each level's place in the tree's own
    order. A level the tree never saw is ABSENT_LEVEL and counts as missing."""

    @property
    def n_trees(self) -> int:
        return len(self.offsets) - 1

    @property
    def n_outputs(self) -> int:
        return self.leaf_values.shape[1]

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self)

    def __reduce__(self) -> tuple[Any, ...]:
        """Trees travel as host arrays, so that the receiver needs no GPU."""
        return Trees, tuple(map(to_host, self))

    def tree_of_nodes(self) -> Array:
        return run_numbers(self.offsets, len(self.split))

    def section(self, start: int, stop: int) -> "Trees":
        """Trees start to stop, sharing memory with these."""
        first, last = int(self.offsets[start]), int(self.offsets[stop])
        nodes = slice(first, last)
        return Trees(
            self.offsets[start : stop + 1] - first,
            self.split[nodes],
            self.child[nodes],
            self.value[nodes],
            # A full binary tree has (nodes + 1) / 2 leaves.
            self.leaf_values[(first + start) // 2 : (last + stop) // 2],
            self.ranks[start:stop],
        )


def concatenate(runs: Sequence[Trees]) -> Trees:
    xp = namespace(runs[0].value)
    sizes = [xp.zeros(1, dtype=np.int64), *(xp.diff(run.offsets) for run in runs)]
    rest = (xp.concatenate(arrays) for arrays in zip(*(run[1:] for run in runs), strict=True))
    return Trees(xp.cumsum(xp.concatenate(sizes)), *rest)


def level_offsets(n_levels: np.ndarray) -> np.ndarray:
    """Where each column's levels begin in a row of `Trees.ranks`, and where the last ends."""
    return np.concatenate([[0], np.cumsum(n_levels)]).astype(np.int64)
