"""One cuML fit for each subsample, because a single fit cannot give each tree its own rows."""

from collections.abc import Callable, Iterable
from itertools import pairwise
from types import ModuleType
from typing import Any

from gpuvar.arrays import Array, require_current
from gpuvar.engines import device
from gpuvar.engines.cuml.finish import finish_tree
from gpuvar.engines.cuml.score import nvforest_scorer
from gpuvar.engines.cuml.splits import choose_splits
from gpuvar.engines.cuml.subsample import Response, recode
from gpuvar.engines.cuml.table import CodedTable, bin_table
from gpuvar.engines.protocol import Capabilities, Control, Layout, Paths
from gpuvar.sampling.design import Design, Subsamples, Units
from gpuvar.trees.binning import BinnedFeatures
from gpuvar.trees.descent import descend
from gpuvar.trees.format import Trees, concatenate
from gpuvar.trees.training import SplitTarget, TrainingSet, TreeRules

ROWS_PER_BLOCK = 1 << 21
MOST_TREES_PER_BLOCK = 128
MOST_FITS_AT_ONCE = 4
"""Fits release the GIL and own their streams, so blocks on different threads overlap."""


class CumlEngine:
    name = "cuml"
    can = Capabilities(uses_gpu=True)

    @property
    def xp(self) -> ModuleType:
        return device.cupy()

    def concurrent_blocks(self, n_threads: int) -> int:
        # They wait on the device, so even a one-thread dask-cuda worker overlaps them.
        return MOST_FITS_AT_ONCE

    def trees_per_block(self, design: Design, rows_per_tree: int) -> int:
        return min(MOST_TREES_PER_BLOCK, ROWS_PER_BLOCK // rows_per_tree)

    def tile_cells(self) -> int:
        return device.tile_cells() // MOST_FITS_AT_ONCE

    def prepare(
        self, training: TrainingSet, rules: TreeRules, mapper: Callable[..., Any] = map
    ) -> CodedTable:
        return bin_table(training, rules, self.xp, mapper)

    def with_target(self, prepared: CodedTable, rows: Array, target: SplitTarget) -> CodedTable:
        response, weights = target
        return prepared._replace(codes=prepared.codes[rows], response=response, weights=weights)

    def subsamples(
        self, prepared: CodedTable, units: Units, design: Design, groups: range
    ) -> Iterable[Subsamples]:
        require_current(prepared.codes)
        return [design.subsamples(groups, prepared.units, self.xp)]

    def grow(
        self,
        prepared: CodedTable,
        subsamples: Subsamples,
        control: Control,
        paths: Paths | None = None,
    ) -> Trees:
        rows, offsets, keys = subsamples
        trees = []
        for (start, stop), key in zip(pairwise(offsets.tolist()), keys.tolist(), strict=True):
            trees.append(_grow_tree(prepared, rows[start:stop], key))
            if control.cancelled[0]:
                break
        return concatenate(trees)

    def binned(self, prepared: CodedTable) -> BinnedFeatures:
        return BinnedFeatures(prepared.codes, prepared.bins)

    def locate(self, prepared: CodedTable, trees: Trees, subsamples: Subsamples) -> Array:
        return descend(trees, prepared.codes, prepared.bins, prepared.n_levels, subsamples)

    def scorer(self, block: Trees, layout: Layout) -> Callable[[Array], Array]:
        return nvforest_scorer(block, layout.n_levels)


def _grow_tree(table: CodedTable, rows: Array, key: int) -> Trees:
    response = Response.of(table, rows)
    codes, ranks = recode(table, rows, response)
    shape = choose_splits(codes, response, table.rules, len(table.n_levels), key)
    return finish_tree(shape, table, codes, response, ranks)
