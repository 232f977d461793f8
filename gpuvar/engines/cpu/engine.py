"""The Python side of the Numba engine: it allocates, and the kernels fill."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from gpuvar.arrays import Array, to_host
from gpuvar.engines.cpu import tables
from gpuvar.engines.cpu.grow import grow_trees
from gpuvar.engines.cpu.score import CONVOY, SMALL_TREE, SWEEP, score_small_trees, score_trees
from gpuvar.engines.cpu.subsample import Table
from gpuvar.engines.cpu.workspace import Shape, allocate, capacity_for
from gpuvar.engines.protocol import Layout
from gpuvar.sampling.design import Design, Subsamples, Units
from gpuvar.trees.binning import Bins, learn_bins
from gpuvar.trees.format import Trees, level_offsets
from gpuvar.trees.training import TrainingSet, TreeRules

ROWS_PER_BLOCK = 1 << 17
MOST_TREES_PER_BLOCK = 512
ROWS_PER_ENCODING = 1 << 14


class Prepared(NamedTuple):
    table: Table
    bins: Bins
    rules: TreeRules


class CpuEngine:
    name = "cpu"

    @property
    def xp(self) -> ModuleType:
        return np

    def concurrent_blocks(self, n_threads: int) -> int:
        return n_threads

    def trees_per_block(self, rows_per_tree: int) -> int:
        return min(MOST_TREES_PER_BLOCK, ROWS_PER_BLOCK // rows_per_tree)

    def tile_cells(self) -> int:
        return 1 << 17

    def prepare(
        self, training: TrainingSet, rules: TreeRules, mapper: Callable[..., Any] = map
    ) -> Prepared:
        bins = learn_bins(training, rules.max_bins, mapper)
        features = _for_kernel(training.features)
        codes = np.zeros((len(features), -(-features.shape[1] // 8) * 8), np.uint8)

        def encode(start: int) -> None:
            rows = slice(start, start + ROWS_PER_ENCODING)
            tables.encode(features[rows], bins, codes[rows])

        list(mapper(encode, range(0, len(features), ROWS_PER_ENCODING)))
        weights = np.empty(0) if training.weights is None else training.weights
        table = Table(codes, training.response, weights, level_offsets(training.n_levels))
        return Prepared(Table(*map(_for_kernel, table)), bins, rules)

    def grow(
        self, prepared: Prepared, units: Units, design: Design, groups: range, cancelled: np.ndarray
    ) -> Trees:
        subsamples = design.subsamples(groups, units, np, tables.shuffle)
        return grow_subsamples(prepared, subsamples, cancelled)

    def scorer(self, block: Trees, layout: Layout) -> Callable[[Array], Array]:
        trees = Trees(*map(_for_kernel, block))
        offsets = level_offsets(layout.n_levels)
        small = not offsets[-1] and len(trees.value) <= SMALL_TREE * trees.n_trees

        def score(points: np.ndarray) -> np.ndarray:
            out = np.empty((trees.n_trees, len(points), trees.n_outputs))
            if small:
                score_small_trees(trees, _for_kernel(points.T), np.empty(SWEEP, np.int64), out)
            else:
                score_trees(trees, _for_kernel(points), offsets, np.empty(CONVOY, np.uint32), out)
            return out

        return score


def grow_subsamples(prepared: Prepared, subsamples: Subsamples, cancelled: np.ndarray) -> Trees:
    table, bins, rules = prepared
    sizes = np.diff(subsamples.offsets)
    n_outputs = table.response.shape[1]
    n_channels = n_outputs + bool(len(table.weights))
    capacity = capacity_for(int(sizes.max()))
    shape = Shape(len(bins.upper), table.codes.shape[1], capacity, n_outputs, n_channels)
    most_leaves = np.clip(sizes // rules.min_samples_leaf, 1, 2 ** min(rules.max_depth, 31))
    leaves = int(most_leaves.sum())
    trees = Trees(
        np.zeros(len(sizes) + 1, np.int64),
        np.empty(2 * leaves, np.int32),
        np.empty(2 * leaves, np.int32),
        np.empty(2 * leaves),
        np.empty((leaves if n_outputs > 1 else 0, n_outputs)),
        np.empty((len(sizes), table.level_offsets[-1]), np.uint8),
    )
    general = n_channels if n_channels > 1 else None
    grow_trees(table, bins, rules, subsamples, shape, general, allocate(shape), trees, cancelled)
    # Shrinking in place hands back the unused room without a copy.
    n_nodes = int(trees.offsets[-1])
    for array in (trees.split, trees.child, trees.value):
        array.resize(n_nodes, refcheck=False)
    if n_outputs > 1:
        trees.leaf_values.resize(((n_nodes + len(sizes)) // 2, n_outputs), refcheck=False)
    return trees


def _for_kernel(array: Array) -> np.ndarray:
    """Kernels only read these. One spelling of their type means one compilation."""
    view = np.ascontiguousarray(to_host(array)).view()
    view.flags.writeable = False
    return view
