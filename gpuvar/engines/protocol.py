"""What an engine does: grow these subsamples; score these points."""

from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Any, Protocol

import numpy as np

from gpuvar.arrays import Array
from gpuvar.sampling.design import Design, Units
from gpuvar.trees.training import TrainingSet, TreeRules


@dataclass(frozen=True, eq=False)
class Layout:
    """What an engine must know of a table to score trees that were grown on it."""

    n_levels: np.ndarray
    n_outputs: int


class Engine(Protocol):
    """Engines are small, picklable, and safe to call from several threads.

    A block is a run of whole groups. For tree engines it is a `Trees` of host arrays, so it can
    be pickled, saved and scored by any other tree engine.
    """

    name: str

    @property
    def xp(self) -> ModuleType:
        """The array library of index tensors, points and predictions."""

    def concurrent_blocks(self, n_threads: int) -> int:
        """How many blocks to work on at once, given this many host threads."""

    def trees_per_block(self, rows_per_tree: int) -> int:
        """A pure function, because blocks fix the order in which moments are summed."""

    def tile_cells(self) -> int:
        """The most (tree, point, output) predictions to hold at once."""

    def prepare(self, training: TrainingSet, rules: TreeRules, mapper: Callable[..., Any]) -> Any:
        """Once per table and process: bin it, move it. `mapper` is a `map` that uses threads."""

    def grow(
        self, prepared: Any, units: Units, design: Design, groups: range, cancelled: np.ndarray
    ) -> Any:
        """The block of these groups. Once cancelled[0] is set, the result is discarded."""

    def scorer(self, block: Any, layout: Layout) -> Callable[[Array], Array]:
        """A function from C-ordered float64 points to float64 (trees, points, outputs), in `xp`."""
