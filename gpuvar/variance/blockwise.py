"""Summarising many blocks of groups at once, to the same bits as one block at a time."""

from collections.abc import Callable, Sequence
from operator import itemgetter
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
    flat = summarise(*(_side_by_side(each[:whole], count) for each in arrays))
    level = _map(lambda array: array.reshape(count, n_points, *array.shape[1:]), flat)
    tail = summarise(*(each[whole:] for each in arrays)) if spare else None
    while count:
        if count % 2:
            last = _map(itemgetter(count - 1), level)
            tail = last if tail is None else last.merge(tail)
        if count > 1:
            earlier = _map(itemgetter(slice(0, count - 1, 2)), level)
            level = earlier.merge(_map(itemgetter(slice(1, count, 2)), level))
        count //= 2
    return tail


def _side_by_side(array: Array, count: int) -> Array:
    blocks = array.reshape(count, -1, *array.shape[1:])
    moved = namespace(array).moveaxis(blocks, 0, 2)
    return moved.reshape(*moved.shape[:2], -1, *array.shape[3:]).copy()


def _map(function: Callable[[Array], Array], summary: Any) -> Any:
    if not isinstance(summary, tuple):
        return function(summary)
    kind: Any = type(summary)
    return kind(*[x if type(x) is int else _map(function, x) for x in summary])
