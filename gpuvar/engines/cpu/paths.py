"""Carrying query points down a growing tree, so that nodes which none reaches stay unsplit."""

from typing import Any, NamedTuple

import numpy as np

from gpuvar.engines.cpu.compile import Pointer, advance, inlined
from gpuvar.engines.cpu.score import goes_right
from gpuvar.engines.cpu.subsample import BinnedRows
from gpuvar.engines.cpu.workspace import LOAD_FIELDS
from gpuvar.trees.descent import CODES
from gpuvar.trees.format import COLUMN_SHIFT, Trees


class Riders(NamedTuple):
    """Arrays in Python, and pointers to them inside a kernel."""

    columns: Any
    """(columns, points): the query points, transposed."""
    order: Any
    """The points' numbers. Those that reach a node are adjacent."""
    fillers: Any
    """In honest trees, the rows that will fill the leaves, arranged in the same way."""
    filler_offsets: Any


class Load(NamedTuple):
    """The stretches of `Riders.order` and `Riders.fillers` that reach a node."""

    first_point: int
    end_point: int
    first_filler: int
    end_filler: int


@inlined
def store_load(slots: Pointer, load: Load) -> None:
    slots[0], slots[1], slots[2], slots[3] = load


@inlined
def is_reached(slots: Pointer) -> bool:
    return slots[1] > slots[0]


@inlined
def divide_load(
    riders: Riders,
    n_points: int,
    table: BinnedRows,
    stride: int,
    tree: Trees,
    node: int,
    slots: Pointer,
    right_first: bool,
) -> None:
    """Replace a node's load by those of its children: the one that waits, then the other."""
    load = Load(slots[0], slots[1], slots[2], slots[3])
    split, threshold = tree.split[node], tree.value[node]
    column = split >> COLUMN_SHIFT
    ranks = advance(tree.ranks, table.level_offsets[column])

    centres, codes = advance(table.centres, column * CODES), advance(table.codes, column)
    last_filler = load.first_filler
    for at in range(load.first_filler, load.end_filler):
        x = centres[codes[np.int64(riders.fillers[at]) * stride]]
        last_filler = _sort_one(
            riders.fillers, at, last_filler, goes_right(split, threshold, ranks, x)
        )

    honest = load.end_filler > load.first_filler
    last_point = load.end_point if honest and last_filler == load.end_filler else load.first_point
    if not honest or load.first_filler < last_filler < load.end_filler:
        values = advance(riders.columns, column * n_points)
        for at in range(load.first_point, load.end_point):
            turn = goes_right(split, threshold, ranks, values[riders.order[at]])
            last_point = _sort_one(riders.order, at, last_point, turn)
    left, right = (
        advance(slots, LOAD_FIELDS * (not right_first)),
        advance(slots, LOAD_FIELDS * right_first),
    )
    store_load(left, Load(load.first_point, last_point, load.first_filler, last_filler))
    store_load(right, Load(last_point, load.end_point, last_filler, load.end_filler))


@inlined
def _sort_one(items: Pointer, at: int, end_of_left: int, right: bool) -> int:
    """A step of Lomuto's partition, which needs no branch."""
    items[at], items[end_of_left] = items[end_of_left], items[at]
    return end_of_left + 1 - right
