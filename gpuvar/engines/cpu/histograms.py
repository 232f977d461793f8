"""A node's row count and channel sums in each bin of a column.

A histogram is a run of planes, each with two sums per bin: the count and the first channel, then
the other channels in twos. Sums are integers, so a parent's less one child's is exactly the other's.
"""

from gpuvar.engines.cpu.compile import Pointer, advance, inlined
from gpuvar.engines.cpu.lanes import WIDTH, add_to_pair, load, splat, store
from gpuvar.engines.cpu.records import codes_of
from gpuvar.engines.cpu.workspace import BUNDLE, PLANE, Scratch, Shape

CHUNK = 4096
"""Rows that stay in the second-level cache while one bundle after another reads them."""


@inlined
def histogram_words(shape: Shape) -> int:
    return (1 + shape.n_channels // 2) * PLANE


@inlined
def kept_at(work: Scratch, shape: Shape, place: int) -> Pointer:
    return advance(work.kept, place * shape.n_columns * histogram_words(shape))


@inlined
def add_rows(
    shape: Shape, rows: Pointer, size: int, columns: Pointer, count: int, sign: int, out: Pointer
) -> None:
    """Add rows to the histograms of `count` columns, or with a sign of -1 take them away."""
    words = histogram_words(shape)
    for start in range(0, size, CHUNK):
        chunk, length = advance(rows, start * shape.width), min(CHUNK, size - start)
        for at in range(0, count, BUNDLE):
            for plane in range(1 + shape.n_channels // 2):
                pairs = advance(out, at * words + plane * PLANE)
                _add_bundle(
                    shape, chunk, length, advance(columns, at), count - at, sign, plane, pairs
                )


@inlined
def _add_bundle(
    shape: Shape,
    record: Pointer,
    size: int,
    columns: Pointer,
    count: int,
    sign: int,
    plane: int,
    pairs: Pointer,
) -> None:
    words = histogram_words(shape)
    bundle = columns[0], columns[1], columns[2], columns[3], columns[4]
    for _ in range(size):
        first, second = sign * (record[2 * plane - 1] if plane else 1), sign * record[2 * plane]
        codes = codes_of(shape, record)
        for slot in range(BUNDLE):
            if slot < count:
                add_to_pair(advance(pairs, slot * words), codes[bundle[slot]], first, second)
        record = advance(record, shape.width)


@inlined
def keep(work: Scratch, shape: Shape, rows: Pointer, size: int, place: int) -> None:
    kept = kept_at(work, shape, place)
    for at in range(0, shape.n_columns * histogram_words(shape), WIDTH):
        store(kept, at, splat(0))
    add_rows(shape, rows, size, work.columns, shape.n_columns, 1, kept)


@inlined
def bequeath(
    work: Scratch,
    shape: Shape,
    max_features: int,
    rows: Pointer,
    smaller: int,
    larger: int,
    place: int,
) -> tuple[bool, bool]:
    """Turn a parent's histograms into its larger child's, by reading the smaller child's `rows`.

    Returns whether the smaller child now has histograms, and whether the larger has.
    """
    parent = kept_at(work, shape, place)
    if smaller >= shape.keeps_from:
        keep(work, shape, rows, smaller, place + 1)
        child = kept_at(work, shape, place + 1)
        for at in range(0, shape.n_columns * histogram_words(shape), WIDTH):
            store(parent, at, load(parent, at) - load(child, at))
        return True, True
    if larger >= shape.keeps_from or smaller * shape.n_columns < larger * max_features:
        add_rows(shape, rows, smaller, work.columns, shape.n_columns, -1, parent)
        return False, True
    return False, False
