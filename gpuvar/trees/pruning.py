"""Removing the leaves that no row reaches."""

import numpy as np

from gpuvar.arrays import Array, namespace
from gpuvar.trees.format import Trees


def prune_empty(trees: Trees, nodes: Array) -> tuple[Trees, Array]:
    """A split with one empty side gives way to its other side. Leaf values are not kept.

    `nodes` holds the leaf of each row, as a position in the node arrays, and reaches every tree.
    Returns the smaller trees, and the rows' positions in those.
    """
    xp = namespace(nodes)
    splits = xp.flatnonzero(trees.split != 0)
    tree = trees.tree_of_nodes().take(splits)
    left = trees.offsets[tree] + trees.child[splits]
    empty = _empty_nodes(trees, splits, left, nodes)
    left_empty, right_empty = empty[left], empty[left + 1]
    one_sided = left_empty | right_empty
    kept, dropped = xp.flatnonzero(~one_sided), xp.flatnonzero(one_sided)
    heir = xp.arange(len(empty))
    heir[splits[dropped]] = (left + left_empty)[dropped]

    # Each tree is its root, then a pair of children for each kept split, in their old order.
    tree, left, splits = tree[kept], left[kept], splits[kept]
    offsets = 2 * xp.searchsorted(splits, trees.offsets) + xp.arange(trees.n_trees + 1)
    new_left = 2 * xp.arange(len(splits)) + tree + 1
    source = xp.zeros(2 * len(splits) + trees.n_trees, dtype=np.int64)
    source[offsets[:-1]] = trees.offsets[:-1]
    source[new_left], source[new_left + 1] = left, left + 1
    moving = xp.flatnonzero(heir[source] != source)
    while len(moving):
        source[moving] = heir[source[moving]]
        moving = moving[heir[source[moving]] != source[moving]]

    place = xp.zeros(len(empty), dtype=np.int64)
    place[source] = child = xp.arange(len(source))
    pruned = trees._replace(offsets=offsets, split=trees.split[source], value=trees.value[source])
    roots = offsets.take(pruned.tree_of_nodes())
    child[place[splits]] = new_left
    return pruned._replace(child=(child - roots).astype(np.int32)), place.take(nodes)


def _empty_nodes(trees: Trees, splits: Array, left: Array, nodes: Array) -> Array:
    xp, empty = namespace(nodes), trees.split == 0
    empty[nodes] = False
    right = left + 1
    while len(bare := xp.flatnonzero(empty.take(left) & empty.take(right) & ~empty.take(splits))):
        empty[splits[bare]] = True
    return empty
