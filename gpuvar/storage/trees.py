"""Trees in a model file. Scorers check no bounds, so every index is checked here."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpuvar.arrays import to_host
from gpuvar.estimands import Estimand
from gpuvar.storage.records import require
from gpuvar.trees.format import ABSENT_LEVEL, COLUMN_SHIFT, IS_CATEGORICAL, IS_SPLIT, Trees
from gpuvar.trees.training import TrainingSet

MOST_NODES_PER_TREE = 2**31 - 1
NODES_PER_CHECK = 1 << 18


def write_trees(joined: Callable[..., None], name: str, blocks: list[Trees]) -> None:
    sizes = np.concatenate([[0], *(np.diff(to_host(block.offsets)) for block in blocks)])
    joined(f"{name}/offsets", [np.cumsum(sizes)], np.int64)
    joined(f"{name}/split", [block.split for block in blocks], np.int32)
    joined(f"{name}/child", [block.child for block in blocks], np.int32)
    joined(f"{name}/value", [block.value for block in blocks], np.float64)
    joined(f"{name}/leaf_values", [block.leaf_values for block in blocks], np.float64)
    joined(f"{name}/ranks", [block.ranks for block in blocks], np.uint8)


def read_trees(
    reader: Any, name: str, n_trees: int, per_block: int, training: TrainingSet, estimand: Estimand
) -> list[Trees]:
    n_levels, n_outputs = training.n_levels, estimand.leaf_width(training.response.shape[1])
    offsets = reader.array(f"{name}/offsets", np.int64, (n_trees + 1,))
    sizes = np.diff(offsets)
    require(
        offsets[0] == 0
        and (offsets[1:] > offsets[:-1]).all()
        and (sizes % 2 == 1).all()
        and sizes.max() <= MOST_NODES_PER_TREE,
        f"{name}/offsets does not describe binary trees laid end to end",
    )
    n_nodes = int(offsets[-1])
    n_leaf_rows = (n_nodes + n_trees) // 2 if n_outputs > 1 else 0
    trees = Trees(
        offsets=offsets,
        split=reader.array(f"{name}/split", np.int32, (n_nodes,)),
        child=reader.array(f"{name}/child", np.int32, (n_nodes,)),
        value=reader.array(f"{name}/value", np.float64, (n_nodes,)),
        leaf_values=reader.array(f"{name}/leaf_values", np.float64, (n_leaf_rows, n_outputs)),
        ranks=reader.array(f"{name}/ranks", np.uint8, (n_trees, int(n_levels.sum()))),
    )
    for run in _runs(trees, max(1, NODES_PER_CHECK // int(sizes.max()))):
        _check_links(run)
        _check_contents(run, n_levels)
        estimand.check_leaves(run.leaf_values)
    return _runs(trees, per_block)


def _runs(trees: Trees, length: int) -> list[Trees]:
    starts = range(0, trees.n_trees, length)
    return [trees.section(start, min(start + length, trees.n_trees)) for start in starts]


def _check_links(trees: Trees) -> None:
    """Children follow their parent and have no other, so every descent ends at a leaf."""
    sizes = np.diff(trees.offsets)
    root = np.repeat(trees.offsets[:-1], sizes)
    end = np.repeat(trees.offsets[1:], sizes)
    node, left = np.arange(len(root)), root + trees.child
    is_leaf = trees.split == 0
    require((~is_leaf | (left == node)).all(), "a leaf points to another node")
    require((is_leaf | (left > node)).all(), "a child does not come after its parent")
    require((is_leaf | (left + 1 < end)).all(), "a child lies outside its tree")
    as_left = np.bincount(left[~is_leaf], minlength=len(node))
    parents = as_left + np.roll(as_left, 1)
    require((parents == (node != root)).all(), "a node has no parent, or several")


def _check_contents(trees: Trees, n_levels: np.ndarray) -> None:
    is_leaf = trees.split == 0
    splits = trees.split[~is_leaf]
    columns = splits >> COLUMN_SHIFT
    require((splits & IS_SPLIT).all(), "a node is neither a leaf nor a split")
    require(
        ((columns >= 0) & (columns < len(n_levels))).all(),
        "a split is on a column that does not exist",
    )
    require(
        ((splits & IS_CATEGORICAL != 0) == (n_levels > 0)[columns]).all(),
        "a split and the schema disagree on whether a column is a category",
    )
    require(
        np.isfinite(trees.value).all() and np.isfinite(trees.leaf_values).all(),
        "a threshold or a prediction is not finite",
    )
    require(
        ((trees.ranks < np.repeat(n_levels, n_levels)) | (trees.ranks == ABSENT_LEVEL)).all(),
        "a category's rank is out of range",
    )
    if trees.n_outputs > 1:
        counts = (np.diff(trees.offsets) + 1) // 2
        numbers = trees.value[is_leaf]
        require(
            ((numbers >= 0) & (numbers < np.repeat(counts, counts)) & (numbers % 1 == 0)).all(),
            "a leaf's number is out of range",
        )
