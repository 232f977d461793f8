"""The engine that grows a whole batch of groups per launch."""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np

from gpuvar.arrays import Array
from gpuvar.engines import device
from gpuvar.engines.cuda import tables
from gpuvar.engines.cuda.batches import batches
from gpuvar.engines.cuda.grow import grow_batch
from gpuvar.engines.cuda.kernels import launch_over
from gpuvar.engines.cuda.tables import Prepared, on_device
from gpuvar.engines.protocol import Layout
from gpuvar.sampling.design import Design, Units
from gpuvar.trees.format import Trees, concatenate, level_offsets
from gpuvar.trees.training import TrainingSet, TreeRules

ROWS_PER_BLOCK = 1 << 26
MOST_TREES_PER_BLOCK = 1 << 13
TREE_TYPES = Trees(np.int64, np.int32, np.int32, np.float64, np.float64, np.uint8)


class CudaEngine:
    name = "cuda"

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

    def grow(
        self, prepared: Prepared, units: Units, design: Design, groups: range, cancelled: np.ndarray
    ) -> Trees:
        runs = []
        for subsamples in batches(prepared.table, units, design, groups):
            if cancelled[0]:
                raise InterruptedError
            runs.append(grow_batch(prepared, subsamples))
        return runs[0] if len(runs) == 1 else concatenate(runs)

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
