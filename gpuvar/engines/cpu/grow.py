"""Growing a run of trees, depth first, straight into the flat format."""

import numpy as np

from gpuvar.engines.cpu.compile import Pointer, advance, inlined, kernel, pointer, pointers
from gpuvar.engines.cpu.lanes import WIDTH, keep_first, load, splat, sum_of_lanes
from gpuvar.engines.cpu.partition import partition
from gpuvar.engines.cpu.paths import Load, Riders, divide_load, is_reached, store_load
from gpuvar.engines.cpu.score import one_tree
from gpuvar.engines.cpu.split import best_split
from gpuvar.engines.cpu.subsample import BinnedRows, copy_codes, fix_response, rank_levels
from gpuvar.engines.cpu.workspace import LOAD_FIELDS, STACK_FIELDS, Pending, Scratch, Shape
from gpuvar.sampling.design import Subsamples
from gpuvar.sampling.generator import derive
from gpuvar.trees.arithmetic import (
    DRAW_SHIFT,
    LEFT_PATH,
    MISSING_LEFT,
    NO_SPLIT,
    RIGHT_PATH,
    TOP_PRIORITY,
)
from gpuvar.trees.binning import MOST_BINS, Bins
from gpuvar.trees.format import (
    ALL_VALUES_GO_LEFT,
    COLUMN_SHIFT,
    IS_CATEGORICAL,
    IS_SPLIT,
    MISSING_GOES_RIGHT,
    Trees,
)
from gpuvar.trees.training import TreeRules


@kernel
def grow_trees(
    table: BinnedRows,
    bins: Bins,
    rules: TreeRules,
    subsamples: Subsamples,
    shape: Shape,
    n_channels: int | None,
    scratch: Scratch,
    riders: Riders | None,
    out: Trees,
    cancelled: np.ndarray,
) -> None:
    """Fill `out`, which must have room for the largest possible trees.

    `n_channels` is None for one unweighted output, which compiles a kernel with no channel loops.
    Likewise `riders` is None where every node is to be grown.
    """
    if n_channels is None:
        shape = Shape(shape.n_columns, shape.stride, shape.capacity, 1, 1)
    work = pointers(scratch)
    source, limits = pointers(table), pointers(bins)
    stop = pointer(cancelled)
    n_levels = table.level_offsets[shape.n_columns]
    for tree in range(len(subsamples.keys)):
        rows = advance(pointer(subsamples.rows), subsamples.offsets[tree])
        size = subsamples.offsets[tree + 1] - subsamples.offsets[tree]
        copy_codes(work, shape, source, rows, size)
        unit = fix_response(work, shape, source, rows, size)
        nodes = one_tree(pointers(out), tree, shape.n_outputs, n_levels)
        for column in range(shape.n_columns):
            first_level = source.level_offsets[column]
            if source.level_offsets[column + 1] > first_level:
                ranks = advance(nodes.ranks, first_level)
                rank_levels(work, shape, limits, size, column, ranks)
        root = Pending(0, 0, size, 0, np.int64(subsamples.keys[tree]))  # type: ignore[arg-type]
        if riders is not None:
            fillers = advance(pointer(riders.filler_offsets), tree)
            store_load(work.loads, Load(0, len(riders.order), fillers[0], fillers[1]))
        n_nodes = _grow_tree(
            work, shape, source, limits, rules, rows, riders, root, unit, nodes, stop
        )
        out.offsets[tree + 1] = out.offsets[tree] + n_nodes


@inlined
def _grow_tree(
    work: Scratch,
    shape: Shape,
    table: BinnedRows,
    bins: Bins,
    rules: TreeRules,
    source_rows: Pointer,
    riders: Riders | None,
    now: Pending,
    unit: float,
    nodes: Trees,
    cancelled: Pointer,
) -> int:
    """Returns the number of nodes."""
    n_nodes, n_leaves, n_waiting = 1, 0, 0
    smallest = max(rules.min_samples_split, 2 * rules.min_samples_leaf)
    half = (1 + shape.n_channels) * shape.capacity
    while True:
        node, start, size, depth, key = now
        rows = advance(work.ledger, depth % 2 * half + start)
        _sum_channels(work, shape, rows, size)
        rank = NO_SPLIT
        if (
            size >= smallest
            and depth < rules.max_depth
            and (riders is None or is_reached(advance(work.loads, n_waiting * LOAD_FIELDS)))
            and not cancelled[0]
            and not _is_pure(table, shape, source_rows, rows, size)
        ):
            rank = best_split(work, shape, bins, rules, rows, size, key)

        if rank == NO_SPLIT:
            _write_leaf(work, shape, unit, nodes, node, n_leaves)
            n_leaves += 1
            if n_waiting == 0:
                return n_nodes
            n_waiting -= 1
            slots = advance(work.stack, n_waiting * STACK_FIELDS)
            now = Pending(slots[0], slots[1], slots[2], slots[3], slots[4])
            continue

        children = advance(work.ledger, (depth + 1) % 2 * half + start)
        n_left = _apply_split(work, shape, table, bins, rows, children, size, rank, nodes, node)
        nodes.child[node] = n_nodes
        right_first = 2 * n_left > size
        first, second = n_nodes + right_first, n_nodes + 1 - right_first
        larger = max(n_left, size - n_left)
        now = Pending(
            first,
            start + n_left * right_first,
            size - larger,
            depth + 1,
            _child_key(key, right_first),
        )
        slots = advance(work.stack, n_waiting * STACK_FIELDS)
        slots[0], slots[1], slots[2], slots[3], slots[4] = Pending(
            second,
            start + n_left * (1 - right_first),
            larger,
            depth + 1,
            _child_key(key, not right_first),
        )
        if riders is not None:
            loads = advance(work.loads, n_waiting * LOAD_FIELDS)
            divide_load(
                pointers(riders),
                len(riders.order),
                table,
                shape.stride,
                nodes,
                node,
                loads,
                right_first,
            )
        n_waiting += 1
        n_nodes += 2


@inlined
def _child_key(key: int, right: bool) -> int:
    return np.int64(derive(np.uint64(key), np.uint64(RIGHT_PATH if right else LEFT_PATH)))  # type: ignore[return-value]


@inlined
def _sum_channels(work: Scratch, shape: Shape, rows: Pointer, size: int) -> None:
    work.totals[0] = size
    for channel in range(1, 1 + shape.n_channels):
        values = advance(rows, channel * shape.capacity)
        total = splat(0)
        for at in range(0, size, WIDTH):
            total = total + keep_first(load(values, at), size - at)
        work.totals[channel] = sum_of_lanes(total)


@inlined
def _is_pure(
    table: BinnedRows, shape: Shape, source_rows: Pointer, rows: Pointer, size: int
) -> bool:
    # Without weights, two different fixed-point values settle it with no trip to the table.
    if shape.n_channels == shape.n_outputs and rows[shape.capacity] != rows[shape.capacity + 1]:
        return False
    first = advance(table.response, source_rows[rows[0] // shape.stride] * shape.n_outputs)
    for i in range(1, size):
        other = advance(table.response, source_rows[rows[i] // shape.stride] * shape.n_outputs)
        for output in range(shape.n_outputs):
            if other[output] != first[output]:
                return False
    return True


@inlined
def _write_leaf(
    work: Scratch, shape: Shape, unit: float, nodes: Trees, node: int, leaf: int
) -> None:
    nodes.split[node], nodes.child[node], nodes.value[node] = 0, node, leaf
    weight = work.totals[shape.n_channels if shape.n_channels > shape.n_outputs else 0]
    several = shape.n_outputs > 1
    values = (
        advance(nodes.leaf_values, leaf * shape.n_outputs)
        if several
        else advance(nodes.value, node)
    )
    for output in range(shape.n_outputs):
        share = min(work.totals[1 + output] / (weight * unit), 1.0)
        values[output] = work.low[output] + work.span[output] * share


@inlined
def _apply_split(
    work: Scratch,
    shape: Shape,
    table: BinnedRows,
    bins: Bins,
    rows: Pointer,
    children: Pointer,
    size: int,
    rank: int,
    nodes: Trees,
    node: int,
) -> int:
    """Partition the rows, write the node's test, and return how many went left."""
    choice = TOP_PRIORITY - (rank & TOP_PRIORITY)
    column = work.drawn[choice >> DRAW_SHIFT]
    last_left, missing_left = choice % MISSING_LEFT, choice & MISSING_LEFT != 0
    missing_code = bins.missing_code[column]
    codes = advance(work.codes, column)
    n_left, first_right, highest = partition(
        shape, codes, rows, children, size, last_left, missing_code if missing_left else MOST_BINS
    )

    if first_right == missing_code:
        nodes.value[node] = ALL_VALUES_GO_LEFT
    else:
        lower = bins.upper[column * MOST_BINS + last_left]
        upper = bins.lower[column * MOST_BINS + first_right]
        midway = lower / 2 + upper / 2
        nodes.value[node] = midway if lower <= midway < upper else lower
    # Where no row was missing, missing values will follow the larger child.
    missing_right = not missing_left if highest == missing_code else 2 * n_left <= size
    categorical = table.level_offsets[column + 1] > table.level_offsets[column]
    flags = IS_SPLIT | MISSING_GOES_RIGHT * missing_right | IS_CATEGORICAL * categorical
    nodes.split[node] = column << COLUMN_SHIFT | flags
    return n_left
