"""A larger child's sums, as its parent's less its sibling's. They are integers, so this is exact.

The larger child waits at its parent's place on the stack, and the smaller is grown at the next.
"""

from gpuvar.engines.cpu.compile import Pointer, advance, inlined
from gpuvar.engines.cpu.histograms import add_to_all, histogram_words
from gpuvar.engines.cpu.lanes import WIDTH, load, splat, store
from gpuvar.engines.cpu.workspace import PLANE, Scratch, Shape
from gpuvar.trees.binning import MOST_BINS


@inlined
def totals_at(work: Scratch, shape: Shape, place: int) -> Pointer:
    return advance(work.totals, place * (1 + shape.n_channels))


@inlined
def kept_at(work: Scratch, shape: Shape, place: int) -> Pointer:
    return advance(work.kept, place * shape.n_columns * histogram_words(shape))


@inlined
def sum_node(
    work: Scratch, shape: Shape, rows: Pointer, size: int, place: int, keeps: bool
) -> None:
    """Find a node's totals, and if it `keeps` them, its histograms of every column."""
    totals, kept = totals_at(work, shape, place), kept_at(work, shape, place)
    if keeps:
        for at in range(0, shape.n_columns * histogram_words(shape), WIDTH):
            store(kept, at, splat(0))
        add_to_all(shape, rows, size, 1, kept)
    totals[0] = size
    for channel in range(1, 1 + shape.n_channels):
        if keeps:
            totals[channel] = _sum(advance(kept, channel // 2 * PLANE + channel % 2), 2, MOST_BINS)
        else:
            totals[channel] = _sum(advance(rows, channel - 1), shape.width, size)


@inlined
def _sum(values: Pointer, step: int, count: int) -> int:
    total = 0
    for i in range(count):
        total += values[i * step]
    return total


@inlined
def divide_sums(
    work: Scratch,
    shape: Shape,
    max_features: int,
    rows: Pointer,
    size: int,
    place: int,
    hands_down: bool,
) -> tuple[bool, bool]:
    """Replace a node's sums by its children's, from the smaller child's `rows` alone.

    Only a node with histograms `hands_down`. Returns whether the smaller child now has
    histograms, and whether the larger has.
    """
    keeps = hands_down and size >= shape.keeps_from
    sum_node(work, shape, rows, size, place + 1, keeps)
    totals, taken = totals_at(work, shape, place), totals_at(work, shape, place + 1)
    for channel in range(1 + shape.n_channels):
        totals[channel] -= taken[channel]

    parent, child = kept_at(work, shape, place), kept_at(work, shape, place + 1)
    if keeps:
        for at in range(0, shape.n_columns * histogram_words(shape), WIDTH):
            store(parent, at, load(parent, at) - load(child, at))
        return True, True
    cheaper = size * shape.n_columns < totals[0] * max_features
    if hands_down and (cheaper or totals[0] >= shape.keeps_from):
        add_to_all(shape, rows, size, -1, parent)
        return False, True
    return False, False
