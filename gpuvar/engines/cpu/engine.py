"""The Python side of the Numba engine: it allocates, and the kernels fill."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from gpuvar.arrays import Array, to_host
from gpuvar.engines.cpu import tables
from gpuvar.engines.cpu.grow import grow_trees
from gpuvar.engines.cpu.locate import locate
from gpuvar.engines.cpu.paths import Riders
from gpuvar.engines.cpu.scattered import TreeDirectory
from gpuvar.engines.cpu.score import (
    CONVOY,
    SMALL_TREE,
    SWEEP,
    score_small_trees,
    score_trees,
)
from gpuvar.engines.cpu.subsample import BinnedRows
from gpuvar.engines.cpu.workspace import Shape, allocate
from gpuvar.engines.protocol import Capabilities, Control, Layout, Paths
from gpuvar.sampling.design import Design, Subsamples, Units
from gpuvar.trees.binning import BinnedFeatures, Bins, learn_bins
from gpuvar.trees.descent import bin_centres
from gpuvar.trees.format import Trees, level_offsets
from gpuvar.trees.training import SplitTarget, TrainingSet, TreeRules

ROWS_PER_BLOCK = 1 << 17
MOST_TREES_PER_BLOCK = 512
ROWS_PER_ENCODING = 1 << 14


class Prepared(NamedTuple):
    table: BinnedRows
    bins: Bins
    rules: TreeRules


class CpuEngine:
    name = "cpu"
    can = Capabilities(follows_paths=True, grows_cpu_trees=True, directory=TreeDirectory)

    @property
    def xp(self) -> ModuleType:
        return np

    def concurrent_blocks(self, n_threads: int) -> int:
        return n_threads

    def trees_per_block(self, design: Design, rows_per_tree: int) -> int:
        return min(MOST_TREES_PER_BLOCK, ROWS_PER_BLOCK // rows_per_tree)

    def tile_cells(self) -> int:
        return 1 << 17

    def prepare(
        self, training: TrainingSet, rules: TreeRules, mapper: Callable[..., Any] = map
    ) -> Prepared:
        codes, bins = _binned(training, rules.max_bins, mapper)
        table = BinnedRows(
            codes,
            *_split_on(SplitTarget(training.response, training.weights)),
            level_offsets(training.n_levels),
            bin_centres(bins),
        )
        return Prepared(BinnedRows(*map(_for_kernel, table)), bins, rules)

    def with_target(self, prepared: Prepared, rows: Array, target: SplitTarget) -> Prepared:
        codes = _for_kernel(prepared.table.codes.take(rows, axis=0))
        response, weights = _split_on(target)
        table = prepared.table._replace(codes=codes, response=response, weights=weights)
        return prepared._replace(table=table)

    def subsamples(
        self, prepared: Prepared, units: Units, design: Design, groups: range
    ) -> Iterable[Subsamples]:
        return [design.subsamples(groups, units, np, tables.shuffle)]

    def grow(
        self,
        prepared: Prepared,
        subsamples: Subsamples,
        control: Control,
        paths: Paths | None = None,
    ) -> Trees:
        riders = None if paths is None else _riders(paths, len(subsamples.keys))
        return _grow(prepared, subsamples, riders, control.cancelled)

    def binned(self, prepared: Prepared) -> BinnedFeatures:
        return BinnedFeatures(prepared.table.codes, prepared.bins)

    def locate(self, prepared: Prepared, trees: Trees, subsamples: Subsamples) -> Array:
        return locate(Trees(*map(_for_kernel, trees)), prepared.table, subsamples)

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


def _binned(training: TrainingSet, max_bins: int, mapper: Callable[..., Any]) -> BinnedFeatures:
    if isinstance(training.features, BinnedFeatures):
        return training.features
    # On the host first: this engine's threads know nothing of the caller's device and stream.
    features = _for_kernel(training.features)
    bins = learn_bins(replace(training, features=features), max_bins, mapper)
    codes = BinnedFeatures.room_for(*features.shape)

    def encode(start: int) -> None:
        rows = slice(start, start + ROWS_PER_ENCODING)
        tables.encode(features[rows], bins, codes[rows])

    list(mapper(encode, range(0, len(features), ROWS_PER_ENCODING)))
    return BinnedFeatures(codes, bins)


def _split_on(target: SplitTarget) -> tuple[np.ndarray, np.ndarray]:
    weights = np.empty(0) if target.weights is None else target.weights
    return _for_kernel(target.response), _for_kernel(weights)


def _riders(paths: Paths, n_trees: int) -> Riders:
    points, fillers = paths
    return Riders(
        _for_kernel(points.T),
        np.arange(len(points), dtype=np.int32),
        np.empty(0, np.int32) if fillers is None else fillers.rows.copy(),
        np.zeros(n_trees + 1, np.int64) if fillers is None else fillers.offsets,
    )


def _grow(
    prepared: Prepared, subsamples: Subsamples, riders: Riders | None, cancelled: np.ndarray
) -> Trees:
    table, bins, rules = prepared
    sizes = np.diff(subsamples.offsets)
    n_outputs = table.response.shape[1]
    shape = Shape.of(
        len(bins.upper), table.codes.shape[1], n_outputs, len(table.weights) > 0, rules
    )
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
    general = shape.n_channels if shape.n_channels > 1 else None
    scratch = allocate(shape, int(sizes.max()))
    grow_trees(table, bins, rules, subsamples, shape, general, scratch, riders, trees, cancelled)
    # Shrunk in place, each block would pin a large hole in the heap.
    n_nodes = int(trees.offsets[-1])
    return trees._replace(
        split=trees.split[:n_nodes].copy(),
        child=trees.child[:n_nodes].copy(),
        value=trees.value[:n_nodes].copy(),
        leaf_values=trees.leaf_values[: (n_nodes + len(sizes)) // 2].copy(),
    )


def _for_kernel(array: Array) -> np.ndarray:
    """Kernels only read these. One spelling of their type means one compilation."""
    view = np.ascontiguousarray(to_host(array)).view()
    view.flags.writeable = False
    return view
