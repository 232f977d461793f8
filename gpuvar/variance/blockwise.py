"""Summarising many blocks of groups at once, to the same bits as one block at a time."""

from collections.abc import Callable, Sequence
from typing import Any

from gpuvar.arrays import Array, namespace


def summarise_in_blocks(
    summarise: Callable[..., Any], arrays: Sequence[Array], groups_per_block: int
) -> Any:
    """`summarise` on each block of (groups, group_size, points, ...) arrays, merged in the order
    of `execution.protocol.PairwiseMerge`.

    A point's summary does not depend on other points, so blocks can stand side by side as points.
    """
    n_groups, _, n_points = arrays[0].shape[:3]
    if n_groups <= groups_per_block:
        return summarise(*arrays)
    count, spare = divmod(n_groups, groups_per_block)
    whole = n_groups - spare
    level = summarise(*(_side_by_side(each[:whole], count) for each in arrays))
    tail = summarise(*(each[whole:] for each in arrays)) if spare else None
    while count:
        if count % 2:
            last = _blocks(level, count, n_points, slice(count - 1, count))
            tail = last if tail is None else last.merge(tail)
        if count > 1:
            earlier = _blocks(level, count, n_points, slice(0, count - 1, 2))
            level = earlier.merge(_blocks(level, count, n_points, slice(1, count, 2)))
        count //= 2
    return tail


def _side_by_side(array: Array, count: int) -> Array:
    blocks = array.reshape(count, -1, *array.shape[1:])
    moved = namespace(array).moveaxis(blocks, 0, 2)
    return moved.reshape(*moved.shape[:2], -1, *array.shape[3:]).copy()


def _blocks(summary: Any, count: int, n_points: int, which: slice) -> Any:
    if isinstance(summary, int):
        return summary
    if isinstance(summary, tuple):
        return type(summary)(*(_blocks(each, count, n_points, which) for each in summary))
    trailing = summary.shape[1:]
    return summary.reshape(count, n_points, *trailing)[which].reshape(-1, *trailing)
