"""Per-tree predictions on the device, from trees that are there or on the host."""

import numpy as np

from gpuvar.arrays import Array, is_device_array, move, to_host
from gpuvar.engines import residence
from gpuvar.engines.cpu.engine import CpuEngine
from gpuvar.engines.cuda.kernels import launch_over
from gpuvar.engines.cuda.tables import on_device
from gpuvar.engines.device import constant, cupy
from gpuvar.engines.protocol import Layout
from gpuvar.trees.format import Trees, level_offsets

TREE_TYPES = Trees(np.int64, np.int32, np.int32, np.float64, np.float64, np.uint8)
HANDFUL = 16
NODES_WORTH_A_WALK = 256
"""Uploading this many nodes is expected to take as long as the CPU takes to walk one tree once."""


def trees_on_device(trees: Trees) -> Trees:
    return Trees(*map(on_device, trees, TREE_TYPES))


class BlockScorer:
    """Trees on the host are walked there, to the same bits, until an upload would be quicker."""

    def __init__(self, block: Trees, layout: Layout) -> None:
        self._block, self._layout = block, layout
        self._levels = constant(level_offsets(layout.n_levels))
        there = is_device_array(block.value)
        self._trees = trees_on_device(block) if there else residence.resident_copy(block)
        self._walks_left = max(HANDFUL, len(block.value) // (block.n_trees * NODES_WORTH_A_WALK))

    def __call__(self, points: Array) -> Array:
        if self._trees is None:
            self._walks_left -= len(points)
            if self._walks_left >= 0:
                return move(CpuEngine().scorer(self._block, self._layout)(to_host(points)), cupy())
            self._trees = trees_on_device(self._block)
            residence.admit(self._block, self._trees)
        trees, points = self._trees, on_device(points, np.float64)
        n_points, n_columns = points.shape
        out = cupy().empty((trees.n_trees, n_points, trees.n_outputs), np.float64)
        forest = trees, np.int64(trees.n_trees), self._levels, np.int32(trees.n_outputs)
        table = points, np.int64(n_points), np.int32(n_columns)
        launch_over("score", trees.n_trees * n_points, *forest, *table, out)
        return out
