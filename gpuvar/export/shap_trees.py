"""Trees as the shap library takes them, which is with thresholds only.

A split on categories becomes a threshold on their codes. Where the codes of its two sides are
mixed, they are first halved, with a copy of the node under each half, until one threshold does.

TreeSHAP averages over a feature that it hides, by the sizes of the nodes. So the lower half keeps
the node's size and all its branches, and those averages stay the original tree's. The upper half
is hollow: it has next to no size, and loses the branches that its codes cannot reach.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuvar.trees.format import (
    ABSENT_LEVEL,
    COLUMN_SHIFT,
    IS_CATEGORICAL,
    MISSING_GOES_RIGHT,
    Trees,
    level_offsets,
)

HOLLOW_SHARE = 2.0**-40
NO_NODE = -1


class _Nodes(NamedTuple):
    """An item for each node, root first. A point goes left if x <= threshold."""

    source: np.ndarray
    """The node of the original tree that this one copies."""
    left: np.ndarray
    """The right child follows it."""
    missing_goes_right: np.ndarray
    threshold: np.ndarray
    size: np.ndarray


class _Copy(NamedTuple):
    node: int
    size: float
    codes: dict[int, Sequence[int]]
    """For each categorical column, the sorted codes that reach this copy."""
    hollow: frozenset[int]
    """The columns in which it lies under an upper half."""


def shap_tree(
    tree: Trees, leaf_values: np.ndarray, sizes: np.ndarray, n_levels: np.ndarray, most_nodes: int
) -> dict[str, np.ndarray] | None:
    """One tree, with its (leaves, outputs) values and its node sizes. None if unfolding its
    categorical splits takes over `most_nodes`."""
    if (tree.split & IS_CATEGORICAL).any():
        nodes = _Unfolding(tree, sizes, n_levels).nodes(most_nodes)
        if nodes is None:
            return None
    else:
        missing = tree.split & MISSING_GOES_RIGHT != 0
        nodes = _Nodes(np.arange(len(sizes)), tree.child, missing, tree.value, sizes)
    values = np.zeros((len(sizes), leaf_values.shape[1]))
    values[tree.split == 0] = leaf_values
    split = tree.split[nodes.source]

    def of_splits(numbers: np.ndarray) -> np.ndarray:
        return np.where(split == 0, NO_NODE, numbers).astype(np.int32)

    return {
        "children_left": of_splits(nodes.left),
        "children_right": of_splits(nodes.left + 1),
        "children_default": of_splits(nodes.left + nodes.missing_goes_right),
        "features": of_splits(split >> COLUMN_SHIFT),
        "thresholds": np.where(split == 0, 0.0, nodes.threshold),
        "values": values[nodes.source],
        "node_sample_weight": nodes.size,
    }


class _Unfolding:
    def __init__(self, tree: Trees, sizes: np.ndarray, n_levels: np.ndarray) -> None:
        self._split, self._child, self._value, self._sizes = (
            array.tolist() for array in (tree.split, tree.child, tree.value, sizes)
        )
        by_column = np.split(tree.ranks[0], level_offsets(n_levels)[1:-1])
        self._ranks = {at: ranks.tolist() for at, ranks in enumerate(by_column) if len(ranks)}

    def nodes(self, most: int) -> _Nodes | None:
        codes: dict[int, Sequence[int]] = {at: range(len(r)) for at, r in self._ranks.items()}
        copies, rows = [_Copy(0, self._sizes[0], codes, frozenset())], []
        for copy in copies:  # The list grows as it is read.
            if len(copies) > most:
                return None
            missing_goes_right, threshold, children = self._test(copy)
            rows.append((copy.node, len(copies), missing_goes_right, threshold, copy.size))
            copies += map(self._pruned, children)
        return _Nodes(*map(np.array, zip(*rows, strict=True)))

    def _test(self, copy: _Copy) -> tuple[bool, float, list[_Copy]]:
        """Where missing values go, the threshold, and the children."""
        node, size, codes, hollow = copy
        split = self._split[node]
        if not split:
            return False, 0.0, []
        missing, column = bool(split & MISSING_GOES_RIGHT), split >> COLUMN_SHIFT
        if not split & IS_CATEGORICAL:
            pair = [self._below(copy, side, codes) for side in (False, True)]
            return missing, self._value[node], pair

        live, sides = codes[column], self._sides(copy)
        turns = [at for at in range(1, len(sides)) if sides[at] != sides[at - 1]]
        # An odd turn leaves pairs of runs below it, and a pair takes one threshold.
        cut = turns[len(turns) // 2 | 1] if len(turns) > 1 else (turns or [len(live)])[0]
        lower, upper = codes | {column: live[:cut]}, codes | {column: live[cut:]}
        threshold = live[cut - 1] + 0.5 if live else 0.0
        if len(turns) > 1:
            share = 0.5 if column in hollow else HOLLOW_SHARE
            pair = [
                _Copy(node, size * (1 - share), lower, hollow),
                _Copy(node, size * share, upper, hollow | {column}),
            ]
            return False, threshold, pair
        swapped = bool(sides) and sides[0]
        pair = [self._below(copy, swapped, lower), self._below(copy, not swapped, upper)]
        return missing != swapped, threshold, pair

    def _below(self, copy: _Copy, right: bool, codes: dict[int, Sequence[int]]) -> _Copy:
        child = self._child[copy.node] + right
        size = copy.size * self._sizes[child] / self._sizes[copy.node]
        return _Copy(child, size, codes, copy.hollow)

    def _pruned(self, copy: _Copy) -> _Copy:
        while self._split[copy.node] & IS_CATEGORICAL and (
            self._split[copy.node] >> COLUMN_SHIFT in copy.hollow
        ):
            sides = set(self._sides(copy))
            if len(sides) > 1:
                break
            copy = copy._replace(node=self._child[copy.node] + sides.pop())
        return copy

    def _sides(self, copy: _Copy) -> list[bool]:
        """Whether each of its codes goes right."""
        split, threshold = self._split[copy.node], self._value[copy.node]
        ranks, missing = self._ranks[split >> COLUMN_SHIFT], bool(split & MISSING_GOES_RIGHT)
        return [
            missing if ranks[code] == ABSENT_LEVEL else ranks[code] > threshold
            for code in copy.codes[split >> COLUMN_SHIFT]
        ]
