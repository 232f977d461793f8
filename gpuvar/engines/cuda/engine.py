"""The engine that grows a whole batch of groups per launch."""

from collections.abc import Callable, Iterable
from types import ModuleType
from typing import Any

import numpy as np

from gpuvar.arrays import Array
from gpuvar.engines import device
from gpuvar.engines.cuda import tables
from gpuvar.engines.cuda.batches import batches
from gpuvar.engines.cuda.grow import grow_batch
from gpuvar.engines.cuda.kernels import launch_over
from gpuvar.engines.cuda.score import BlockScorer, trees_on_device
from gpuvar.engines.cuda.tables import Prepared, on_device
from gpuvar.engines.protocol import Capabilities, Control, Layout, Paths
from gpuvar.sampling.design import Design, Subsamples, Units
from gpuvar.trees.binning import BinnedFeatures
from gpuvar.trees.format import Trees
from gpuvar.trees.training import SplitTarget, TrainingSet, TreeRules

USUAL_TREES_PER_BLOCK = 256
FEWEST_BLOCKS = 8
"""A block goes to one GPU, so this many can share any forest that has the rows for them."""
FEWEST_ROWS_PER_BLOCK = 1 << 20
"""With fewer, a GPU would spend its time waiting for launches."""
MOST_ROWS_PER_BLOCK = 1 << 26
MOST_TREES_PER_BLOCK = 1 << 13


class CudaEngine:
    name = "cuda"
    can = Capabilities(
        follows_paths=True, grows_cpu_trees=True, uses_gpu=True, keeps_trees_on_device=True
    )

    @property
    def xp(self) -> ModuleType:
        return device.cupy()

    def concurrent_blocks(self, n_threads: int) -> int:
        """One block fills the device, and may take most of its free memory."""
        return 1

    def trees_per_block(self, design: Design, rows_per_tree: int) -> int:
        fewest = -(-FEWEST_ROWS_PER_BLOCK // rows_per_tree)
        wanted = max(USUAL_TREES_PER_BLOCK, fewest)
        # Halving keeps the blocks of a forest a multiple of eight.
        while wanted > 1 and wanted * rows_per_tree > MOST_ROWS_PER_BLOCK:
            wanted //= 2
        # A pilot, which holds units out, is already many designs for GPUs to share.
        if design.n_trees <= (FEWEST_BLOCKS - 1) * wanted and not design.held_out:
            groups = max(-(-design.n_groups // FEWEST_BLOCKS), -(-fewest // design.group_size))
            wanted = min(wanted, groups * design.group_size)
        return min(wanted, MOST_TREES_PER_BLOCK)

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
        return batches(prepared.table, prepared.units, design, groups)

    def grow(
        self,
        prepared: Prepared,
        subsamples: Subsamples,
        control: Control,
        paths: Paths | None = None,
    ) -> Trees:
        if control.cancelled[0]:
            raise InterruptedError
        return grow_batch(prepared, subsamples, paths)

    def binned(self, prepared: Prepared) -> BinnedFeatures:
        return BinnedFeatures(prepared.table.codes, prepared.bins)

    def locate(self, prepared: Prepared, trees: Trees, subsamples: Subsamples) -> Array:
        nodes = self.xp.empty(len(subsamples.rows), np.int64)
        forest = trees_on_device(trees), np.int32(trees.n_trees)
        rows = on_device(subsamples.offsets, np.int32), on_device(subsamples.rows, np.int32)
        launch_over("locate", len(nodes), prepared.table, *forest, *rows, nodes)
        return nodes

    def scorer(self, block: Trees, layout: Layout) -> Callable[[Array], Array]:
        return BlockScorer(block, layout)
