"""A design and its trees. Scorers check no bounds, so every index is checked here."""

from typing import Any

import numpy as np

from gpuvar.arrays import to_host
from gpuvar.ensemble.plan import MOST_TREES, Plan
from gpuvar.execution.protocol import Blocks
from gpuvar.sampling.design import Design
from gpuvar.storage.archive import Reader, Writer
from gpuvar.storage.records import field, integer, require
from gpuvar.trees.format import ABSENT_LEVEL, COLUMN_SHIFT, IS_CATEGORICAL, IS_SPLIT, Trees

MOST_NODES_PER_TREE = 2**31 - 1
NODES_PER_CHECK = 1 << 18


def describe_design(design: Design) -> dict[str, Any]:
    return {
        "subsample_size": int(design.k),
        "group_size": int(design.group_size),
        "n_groups": int(design.n_groups),
        "seed": int(design.seed),
        "with_replacement": bool(design.with_replacement),
    }


def write_blocks(writer: Writer, name: str, design: Design, forest: Blocks) -> dict[str, Any]:
    blocks = forest.blocks
    sizes = np.concatenate([[0], *(np.diff(to_host(block.offsets)) for block in blocks)])
    writer.array(f"{name}/offsets", np.cumsum(sizes), np.int64)
    writer.joined(f"{name}/split", [block.split for block in blocks], np.int32)
    writer.joined(f"{name}/child", [block.child for block in blocks], np.int32)
    writer.joined(f"{name}/value", [block.value for block in blocks], np.float64)
    writer.joined(f"{name}/leaf_values", [block.leaf_values for block in blocks], np.float64)
    writer.joined(f"{name}/ranks", [block.ranks for block in blocks], np.uint8)
    return {"groups_per_block": int(min(forest.groups_per_block, design.n_groups))}


def read_plan(forest: Any, companion: Any, n_units: int) -> Plan:
    own = _read_design(forest, n_units)
    other = None if companion is None else _read_design(companion, n_units)
    require(not own.with_replacement, "the forest is sampled with replacement")
    require(
        (own.group_size == 1) == (other is not None),
        "a companion forest belongs with groups of one tree, and only with them",
    )
    require(own.n_trees > 1, "the forest has a single tree")
    if other is not None:
        require(
            other.group_size == (1 if other.with_replacement else 2) and other.n_groups > 1,
            "the companion forest has the wrong groups",
        )
    return Plan(own, other)


def read_blocks(
    reader: Reader, name: str, record: Any, design: Design, n_levels: np.ndarray, n_outputs: int
) -> Blocks:
    """The blocks as they were grown: sums are formed block by block, so they fix the last bits."""
    groups_per_block = integer(record, "groups_per_block", 1, design.n_groups)
    n_trees = design.n_trees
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
    return Blocks(_runs(trees, groups_per_block * design.group_size), groups_per_block)


def _read_design(record: Any, n_units: int) -> Design:
    k = integer(record, "subsample_size", 1, n_units - 1)
    return Design(
        n_units=n_units,
        k=k,
        group_size=integer(record, "group_size", 1, n_units // k),
        n_groups=integer(record, "n_groups", 1, MOST_TREES),
        seed=integer(record, "seed", 0, 2**64 - 1),
        with_replacement=field(record, "with_replacement", bool),
    )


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
