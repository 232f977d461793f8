"""The engine that grows a whole batch of groups per launch."""

from collections.abc import Callable, Iterable
from types import ModuleType
from typing import Any

import numpy as np

from gpuvar.arrays import Array, move_all
from gpuvar.engines import device
from gpuvar.engines.cuda import tables
from gpuvar.engines.cuda.batches import batches
from gpuvar.engines.cuda.grow import grow_batch
from gpuvar.engines.cuda.kernels import launch_over
from gpuvar.engines.cuda.tables import Prepared, on_device
from gpuvar.engines.protocol import Capabilities, Control, Layout, Paths
from gpuvar.sampling.design import Design, Subsamples, Units
from gpuvar.trees.format import Trees, level_offsets
from gpuvar.trees.training import SplitTarget, TrainingSet, TreeRules

ROWS_PER_BLOCK = 1 << 26
MOST_TREES_PER_BLOCK = 1 << 13
TREE_TYPES = Trees(np.int64, np.int32, np.int32, np.float64, np.float64, np.uint8)


class CudaEngine:
    name = "cuda"
    can = Capabilities(follows_paths=True, grows_cpu_trees=True)

    @property
    def xp(self) -> ModuleType:
        return device.cupy()

    def concurrent_blocks(self, n_threads: int) -> int:
        """One block fills the device, and may take most of its free memory."""
        return 1

    def trees_per_block(self, rows_per_tree: int) -> int:
        return min(MOST_TREES_PER_BLOCK, ROWS_PER_BLOCK // rows_per_tree)

    def tile_cells(self) -> int:
        return device.tile_cells()

    def prepare(
        self, training: TrainingSet, rules: TreeRules, mapper: Callable[..., Any] = map
    ) -> Prepared:
        return tables.prepare(training, rules, mapper)

    def with_target(self, prepared: Prepared, rows: Array, target: SplitTarget) -> Prepared:
        response, weights = target
        table = prepared.table._replace(
            codes=prepared.table.codes[rows],
            response=on_device(response, np.float64),
            weights=None if weights is None else on_device(weights, np.float64),
            n_outputs=response.shape[1],
            n_channels=response.shape[1] + (weights is not None),
        )
        return prepared._replace(table=table)

    def subsamples(
        self, prepared: Prepared, units: Units, design: Design, groups: range
    ) -> Iterable[Subsamples]:
        return batches(prepared.table, units, design, groups)

    def grow(
        self,
        prepared: Prepared,
        subsamples: Subsamples,
        control: Control,
        paths: Paths | None = None,
    ) -> Trees:
        if control.cancelled[0]:
            raise InterruptedError
        return move_all(grow_batch(prepared, subsamples, paths), np)

    def locate(self, prepared: Prepared, trees: Trees, subsamples: Subsamples) -> Array:
        nodes = self.xp.empty(len(subsamples.rows), np.int64)
        forest = Trees(*map(on_device, trees, TREE_TYPES)), np.int32(trees.n_trees)
        rows = on_device(subsamples.offsets, np.int32), on_device(subsamples.rows, np.int32)
        launch_over("locate", len(nodes), prepared.table, *forest, *rows, nodes)
        return nodes

    def scorer(self, block: Trees, layout: Layout) -> Callable[[Array], Array]:
        trees = Trees(*map(on_device, block, TREE_TYPES))
        levels = on_device(level_offsets(layout.n_levels), np.int64)

        def score(points: Array) -> Array:
            points = on_device(points, np.float64)
            n_points, n_columns = points.shape
            out = self.xp.empty((trees.n_trees, n_points, trees.n_outputs), np.float64)
            forest = trees, np.int64(trees.n_trees), levels, np.int32(trees.n_outputs)
            table = points, np.int64(n_points), np.int32(n_columns)
            launch_over("score", trees.n_trees * n_points, *forest, *table, out)
            return out

        return score
