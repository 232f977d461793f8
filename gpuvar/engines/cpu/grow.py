"""Growing a run of trees, depth first, straight into the flat format."""

import numpy as np

from gpuvar.engines.cpu.compile import Pointer, advance, inlined, kernel, pointer, pointers
from gpuvar.engines.cpu.inheritance import divide_sums, sum_node, totals_at
from gpuvar.engines.cpu.partition import partition
from gpuvar.engines.cpu.paths import Load, Riders, divide_load, is_reached, store_load
from gpuvar.engines.cpu.records import origin_of
from gpuvar.engines.cpu.score import one_tree
from gpuvar.engines.cpu.split import best_split
from gpuvar.engines.cpu.subsample import BinnedRows, copy_rows, fix_response, rank_levels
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
        shape = Shape(shape.n_columns, shape.stride, shape.width, shape.keeps_from, 1, 1)
    work = pointers(scratch)
    source, limits = pointers(table), pointers(bins)
    stop = pointer(cancelled)
    n_levels = table.level_offsets[shape.n_columns]
    for tree in range(len(subsamples.keys)):
        rows = advance(pointer(subsamples.rows), subsamples.offsets[tree])
        size = subsamples.offsets[tree + 1] - subsamples.offsets[tree]
        heaviest = copy_rows(work, shape, source, rows, size)
        unit = fix_response(work, shape, size, heaviest)
        nodes = one_tree(pointers(out), tree, shape.n_outputs, n_levels)
        for column in range(shape.n_columns):
            first_level = source.level_offsets[column]
            if source.level_offsets[column + 1] > first_level:
                ranks = advance(nodes.ranks, first_level)
                rank_levels(work, shape, limits, size, column, ranks)
        key = np.int64(subsamples.keys[tree])
        root = Pending(0, 0, size, 0, key, int(size >= shape.keeps_from))  # type: ignore[arg-type]
        if riders is not None:
            fillers = advance(pointer(riders.filler_offsets), tree)
            store_load(work.loads, Load(0, len(riders.order), fillers[0], fillers[1]))
        n_nodes = _grow_tree(work, shape, source, limits, rules, riders, root, unit, nodes, stop)
        out.offsets[tree + 1] = out.offsets[tree] + n_nodes


@inlined
def _grow_tree(
    work: Scratch,
    shape: Shape,
    table: BinnedRows,
    bins: Bins,
    rules: TreeRules,
    riders: Riders | None,
    now: Pending,
    unit: float,
    nodes: Trees,
    cancelled: Pointer,
) -> int:
    """Returns the number of nodes."""
    n_nodes, n_leaves, place = 1, 0, 0
    sum_node(work, shape, work.records, now.size, place, now.has_histograms != 0)
    while True:
        node, start, size, depth, key, has_histograms = now
        rows = advance(work.records, start * shape.width)
        loads = advance(work.loads, place * LOAD_FIELDS)
        rank = NO_SPLIT
        if (
            _may_split(rules, size, depth)
            and (riders is None or is_reached(loads))
            and not cancelled[0]
            and not _is_pure(table, shape, rows, size)
        ):
            rank = best_split(work, shape, bins, rules, rows, now, place)

        if rank == NO_SPLIT:
            _write_leaf(work, shape, totals_at(work, shape, place), unit, nodes, node, n_leaves)
            n_leaves += 1
            if place == 0:
                return n_nodes
            place -= 1
            slots = advance(work.stack, place * STACK_FIELDS)
            now = Pending(slots[0], slots[1], slots[2], slots[3], slots[4], slots[5])
            continue

        n_left = _apply_split(work, shape, table, bins, rows, size, rank, nodes, node)
        nodes.child[node] = n_nodes
        right_first = 2 * n_left > size
        smaller, larger = min(n_left, size - n_left), max(n_left, size - n_left)
        if riders is not None:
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
        hands_down = has_histograms != 0 and _may_split(rules, larger, depth + 1)
        taken = advance(rows, n_left * right_first * shape.width)
        heirs = divide_sums(work, shape, rules.max_features, taken, smaller, place, hands_down)
        now = Pending(
            n_nodes + right_first,
            start + n_left * right_first,
            smaller,
            depth + 1,
            _child_key(key, right_first),
            int(heirs[0]),
        )
        slots = advance(work.stack, place * STACK_FIELDS)
        slots[0], slots[1], slots[2], slots[3], slots[4], slots[5] = Pending(
            n_nodes + 1 - right_first,
            start + n_left * (1 - right_first),
            larger,
            depth + 1,
            _child_key(key, not right_first),
            int(heirs[1]),
        )
        place += 1
        n_nodes += 2


@inlined
def _may_split(rules: TreeRules, size: int, depth: int) -> bool:
    smallest = max(rules.min_samples_split, 2 * rules.min_samples_leaf)
    return size >= smallest and depth < rules.max_depth


@inlined
def _child_key(key: int, right: bool) -> int:
    return np.int64(derive(np.uint64(key), np.uint64(RIGHT_PATH if right else LEFT_PATH)))  # type: ignore[return-value]


@inlined
def _is_pure(table: BinnedRows, shape: Shape, rows: Pointer, size: int) -> bool:
    # Without weights, two different fixed-point values settle it with no trip to the table.
    if shape.n_channels == shape.n_outputs and rows[0] != rows[shape.width]:
        return False
    first = advance(table.response, origin_of(shape, rows)[0] * shape.n_outputs)
    for i in range(1, size):
        row = origin_of(shape, advance(rows, i * shape.width))[0]
        for output in range(shape.n_outputs):
            if table.response[row * shape.n_outputs + output] != first[output]:
                return False
    return True


@inlined
def _write_leaf(
    work: Scratch, shape: Shape, totals: Pointer, unit: float, nodes: Trees, node: int, leaf: int
) -> None:
    nodes.split[node], nodes.child[node], nodes.value[node] = 0, node, leaf
    weight = totals[shape.n_channels if shape.n_channels > shape.n_outputs else 0]
    several = shape.n_outputs > 1
    values = (
        advance(nodes.leaf_values, leaf * shape.n_outputs)
        if several
        else advance(nodes.value, node)
    )
    for output in range(shape.n_outputs):
        share = min(totals[1 + output] / (weight * unit), 1.0)
        values[output] = work.low[output] + work.span[output] * share


@inlined
def _apply_split(
    work: Scratch,
    shape: Shape,
    table: BinnedRows,
    bins: Bins,
    rows: Pointer,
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
    also_left = missing_code if missing_left else MOST_BINS
    missing = missing_code if bins.has_missing[column] and not missing_left else MOST_BINS
    n_left, first_right, any_missing = partition(
        shape, rows, size, column, last_left, also_left, missing
    )
    # Where no row was missing, missing values will follow the larger child.
    missing_right = any_missing or (not missing_left and 2 * n_left <= size)

    if first_right == missing_code:
        nodes.value[node] = ALL_VALUES_GO_LEFT
    else:
        lower = bins.upper[column * MOST_BINS + last_left]
        upper = bins.lower[column * MOST_BINS + first_right]
        midway = lower / 2 + upper / 2
        nodes.value[node] = midway if lower <= midway < upper else lower
    categorical = table.level_offsets[column + 1] > table.level_offsets[column]
    flags = IS_SPLIT | MISSING_GOES_RIGHT * missing_right | IS_CATEGORICAL * categorical
    nodes.split[node] = column << COLUMN_SHIFT | flags
    return n_left
