"""Dividing a node's records between its children, in place."""

import numpy as np

from gpuvar.engines.cpu.compile import Pointer, advance, inlined
from gpuvar.engines.cpu.lanes import swap_pairs
from gpuvar.engines.cpu.records import codes_of
from gpuvar.engines.cpu.workspace import SWAP_BLOCK, Scratch, Shape


@inlined
def partition(
    work: Scratch,
    shape: Shape,
    rows: Pointer,
    size: int,
    column: int,
    last_left: int,
    also_left: int,
) -> int:
    """Put first the codes up to `last_left` and those from `also_left` on. Returns their count.

    Blocks from either end are searched, without a branch, for strays, which then change places.
    So a lopsided split moves few records.
    """
    codes, width = advance(codes_of(shape, rows), column), shape.width
    front, back = 0, size
    early = late = work.strays
    n_early = n_late = 0
    while front < back:
        if n_early == 0:
            early, count = work.strays, min(SWAP_BLOCK, back - front)
            for i in range(front, front + count):
                early[n_early] = i
                n_early += _goes_right(codes[8 * width * i], last_left, also_left)
            front += count
        if n_late == 0:
            late, count = advance(work.strays, SWAP_BLOCK), min(SWAP_BLOCK, back - front)
            for i in range(back - 1, back - 1 - count, -1):
                late[n_late] = i
                n_late += 1 - _goes_right(codes[8 * width * i], last_left, also_left)
            back -= count
        count = min(n_early, n_late)
        for i in range(count):
            _swap(rows, width, early[i], late[i])
        early, n_early = advance(early, count), n_early - count
        late, n_late = advance(late, count), n_late - count
    # One end may have strays left. They go to the border, the nearest first.
    for i in range(n_early):
        _swap(rows, width, early[n_early - 1 - i], front - 1 - i)
    for i in range(n_late):
        _swap(rows, width, late[n_late - 1 - i], front + i)
    return front - n_early + n_late


@inlined
def _goes_right(code: int, last_left: int, also_left: int) -> bool:
    return np.uint64(code - last_left - 1) < np.uint64(also_left - last_left - 1)


@inlined
def _swap(rows: Pointer, width: int, one: int, other: int) -> None:
    for word in range(0, width, 2):
        swap_pairs(advance(rows, one * width + word), advance(rows, other * width + word))
