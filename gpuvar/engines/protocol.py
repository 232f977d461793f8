"""What an engine does: partition these subsamples; say which leaf these points fall in."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple, Protocol

import numpy as np

from gpuvar.arrays import Array
from gpuvar.sampling.design import Design, Subsamples, Units
from gpuvar.trees.binning import BinnedFeatures, Bins
from gpuvar.trees.format import Trees
from gpuvar.trees.training import SplitTarget, TrainingSet, TreeRules


class Capabilities(NamedTuple):
    grows_trees: bool = True
    """It is a `TreeEngine`. Other members can predict anything, and may refuse a small sample."""
    follows_paths: bool = False
    """It can leave unsplit the nodes that no query point reaches."""
    grows_cpu_trees: bool = False
    """The CPU engine grows the very same trees, and so can regrow them."""
    uses_gpu: bool = False
    """A Dask client can ask this without having CuPy."""
    keeps_trees_on_device: bool = False
    """Those that there is room for take no host memory."""
    directory: Callable[..., "Directory"] | None = None
    """From blocks and their `Layout` to a way of scoring trees from several of them in one call."""


class Directory(Protocol):
    def scorer(self, trees: slice) -> Callable[[Array], Array]:
        """As `Engine.scorer`, for a run of trees numbered across the blocks."""


@dataclass(frozen=True, eq=False)
class Layout:
    """What an engine must know of a table to score trees that were grown on it."""

    n_levels: np.ndarray
    leaf_width: int


class Control(NamedTuple):
    cancelled: np.ndarray
    """Once cancelled[0] is set, the result is discarded."""
    n_processes: int = 1
    """How many one block may use, for members that hold the GIL."""


class Paths(NamedTuple):
    """The only points that a block will be asked about."""

    points: Array
    fillers: Subsamples | None = None
    """In honest trees, the rows that will fill the leaves, each at its bins' centres. Where a split
    sends none of them to one side it will be pruned, so all its points take the other."""


class Engine(Protocol):
    """Engines are small, picklable, and safe to call from several threads.

    A block is the members of a run of whole groups.
    """

    @property
    def name(self) -> str: ...

    @property
    def can(self) -> Capabilities: ...

    @property
    def xp(self) -> ModuleType:
        """The array library of index tensors, points and predictions."""

    def concurrent_blocks(self, n_threads: int) -> int:
        """How many blocks to work on at once, given this many host threads."""

    def trees_per_block(self, design: Design, rows_per_tree: int) -> int:
        """A pure function, because blocks fix the order in which moments are summed."""

    def tile_cells(self) -> int:
        """The most (tree, point, output) predictions to hold at once."""

    def prepare(self, training: TrainingSet, rules: TreeRules, mapper: Callable[..., Any]) -> Any:
        """Once per table and process: bin it, move it. `mapper` is a `map` that uses threads."""

    def subsamples(
        self, prepared: Any, units: Units, design: Design, groups: range
    ) -> Iterable[Subsamples]:
        """The rows of these groups' members, in runs that can each be grown at once.

        `units` are those of the prepared table, so an engine may use a copy that it has made.
        """

    def grow(
        self, prepared: Any, subsamples: Subsamples, control: Control, paths: Paths | None = None
    ) -> Any:
        """A member for each subsample. A tree's leaves hold weighted means of its split target."""

    def scorer(self, block: Any, layout: Layout) -> Callable[[Array], Array]:
        """A function from C-ordered float64 points to what their leaves store: float64 of shape
        (members, points, leaf width), in `xp`."""


class BinnedTable(Protocol):
    @property
    def bins(self) -> Bins: ...


class TreeEngine(Engine, Protocol):
    """Its `prepare` gives a `BinnedTable`, and its blocks are `Trees`, which any tree engine can
    score and any estimand can refill."""

    def with_target(self, prepared: Any, rows: Array, target: SplitTarget) -> BinnedTable:
        """A table of just these rows, in this order, that is split on `target`."""

    def binned(self, prepared: Any) -> BinnedFeatures:
        """What this engine's `prepare` can take in place of the same features."""

    def locate(self, prepared: Any, trees: Trees, subsamples: Subsamples) -> Array:
        """The result of `trees.descent.descend`, for trees in `xp`."""
