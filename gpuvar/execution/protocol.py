"""The contract between ensembles and whatever runs their work."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import reduce
from types import ModuleType
from typing import Any, ClassVar, NamedTuple, Protocol, TypeAlias

import numpy as np

from gpuvar.arrays import Array, Carried, namespace
from gpuvar.engines.protocol import Engine, Layout
from gpuvar.estimands import Estimand, Mean
from gpuvar.sampling.design import Design
from gpuvar.trees.training import TrainingSet, TreeRules
from gpuvar.variance.blockwise import summarise_in_blocks

ROWS_PER_QUERY = 4
"""With fewer rows a point, carrying the points down costs what it saves. So it does with more
points than leaves, as nearly every leaf is then reached."""


class RunSettings(NamedTuple):
    """How work is done. It never changes a result."""

    n_threads: int
    verbose: bool | str
    may_shrink: bool = False
    """A slow fit's progress bar may suggest n_estimators="auto"."""


@dataclass(frozen=True, eq=False)
class Job:
    """Everything needed to grow and score any block of any design, anywhere."""

    engine: Engine
    training: TrainingSet
    rules: TreeRules
    estimand: Estimand = field(default_factory=Mean)

    @property
    def layout(self) -> Layout:
        width = self.estimand.leaf_width(self.training.response.shape[1])
        return Layout(self.training.n_levels, width)

    @property
    def n_outputs(self) -> int:
        return self.estimand.n_outputs(self.training.response.shape[1])

    @property
    def averages_outcome(self) -> bool:
        """Every estimate is then a weighted average of `outcomes`."""
        return self.engine.can.grows_trees and self.estimand.averages_response

    def outcomes(self) -> Array:
        return self.estimand.outcome(self.training.sampled(self.training.response))

    def rows_per_tree(self, design: Design) -> int:
        return self.training.units.rows_in(design.k)

    def groups_per_block(self, design: Design) -> int:
        trees = self.engine.trees_per_block(design, self.rows_per_tree(design))
        return max(1, trees // design.group_size)

    def query_points(self, design: Design, statistics: Sequence["Statistic"]) -> Array | None:
        """All that these statistics will score, if so few that much of a tree need not grow."""
        functionals = [statistic.functional for statistic in statistics]
        if any(each is None for each in functionals):
            return None
        count = sum(each.n_sets * len(each.rows) for each in functionals)
        rows = self.rows_per_tree(design) // (1 + self.rules.honest)
        rows_per_query = max(ROWS_PER_QUERY, self.rules.rows_per_leaf(rows))
        if not self.engine.can.follows_paths or count * rows_per_query > rows:
            return None
        sets = [each.points(at, slice(None)) for each in functionals for at in range(each.n_sets)]
        return namespace(sets[0]).concatenate(sets)

    def scorer(self, block: Any, design: Design, groups: range, cancelled: np.ndarray) -> "Scorer":
        tile = max(32, self.points_per_tile(len(groups) * design.group_size))
        score = self.engine.scorer(block, self.layout)
        return Scorer(self, design, groups, len(groups), score, tile, cancelled, block)

    def points_per_tile(self, n_trees: int) -> int:
        return self.engine.tile_cells() // (n_trees * self.layout.leaf_width)


def block_ranges(design: Design, groups_per_block: int) -> list[range]:
    groups = range(design.n_groups)
    return [groups[at : at + groups_per_block] for at in groups[::groups_per_block]]


class Scorer(NamedTuple):
    """One block, or an aligned run of them, ready to be asked for predictions."""

    job: Job
    design: Design
    groups: range
    groups_per_block: int
    score: Callable[[Array], Array]
    """Points -> what their leaves store, as (trees, points, leaf width)."""
    tile: int
    """The most points to score at once."""
    cancelled: np.ndarray
    block: Any = None
    """Always there for a statistic that `reads_trees`."""

    @property
    def estimand(self) -> Estimand:
        return self.job.estimand

    def grouped(self, values: Array) -> Array:
        """From (trees, ...) to (groups, group_size, ...)."""
        return values.reshape(-1, self.design.group_size, *values.shape[1:])

    def summarise(self, summarise: Callable[..., Any], *arrays: Array) -> Any:
        """Of (trees, points, ...) arrays, which it gets `grouped`. Sums go block by block."""
        return summarise_in_blocks(
            summarise, list(map(self.grouped, arrays)), self.groups_per_block
        )

    def tiles(self, count: int) -> Iterable[slice]:
        for start in range(0, count, self.tile):
            if self.cancelled[0]:
                raise InterruptedError
            yield slice(start, start + self.tile)


Values: TypeAlias = Callable[[int, slice], Array]
"""From a set's number and a run of its points to the trees' (trees, points, outputs) values."""
Tiling: TypeAlias = Callable[[int], Iterable[slice]]
"""The runs in which to take this many points."""


@dataclass
class Functional(Carried):
    """A quantity that each tree has a value of, made from its values at `n_sets` sets of points.

    Each set has a point for each of `rows`. Unless a subclass says otherwise, it is just those.
    """

    rows: Array

    @property
    def n_sets(self) -> int:
        return 1

    def points(self, at: int, part: slice) -> Array:
        """A run of the points of set number `at`."""
        return self.rows[part]

    def tiles(self, values: Values, tiling: Tiling) -> Iterator[Array]:
        """(trees, items, outputs) tiles, in the order of its items."""
        return (values(0, part) for part in tiling(len(self.rows)))


@dataclass
class Statistic(Carried, ABC):
    """A mergeable summary of trees. Its values are nests of tuples and arrays, which
    `arrays.move_all` carries to the engine's array library and back."""

    functional: Any
    """The `Functional` whose points it scores; or None, where it needs whole trees."""
    reads_trees: ClassVar[bool] = False
    """It looks into `Scorer.block`, and so is given one block at a time."""

    @abstractmethod
    def of_block(self, scorer: Scorer) -> Any: ...

    def merge(self, earlier: Any, later: Any) -> Any:
        return earlier.merge(later) if hasattr(earlier, "merge") else earlier + later

    def finish(self, total: Any) -> Any:
        """Runs once, where the total is, so that only its result has to travel."""
        return total


class PairwiseMerge:
    """Merges values in a fixed binary tree over their positions, holding only log(count) of them.

    An aligned run of 2**j positions is a subtree. So shards of that shape can be merged apart,
    their results merged the same way, and not one bit of the total changes.
    """

    def __init__(self, merge: Callable[[Any, Any], Any]) -> None:
        self._merge = merge
        self._waiting: list[Any] = []
        self._count = 0

    def add(self, value: Any) -> None:
        self._count += 1
        carries = self._count
        while carries % 2 == 0:
            value = self._merge(self._waiting.pop(), value)
            carries //= 2
        self._waiting.append(value)

    def pop_total(self) -> Any:
        waiting, self._waiting = self._waiting, []
        return reduce(lambda later, earlier: self._merge(earlier, later), reversed(waiting))


class Request(NamedTuple):
    design: Design
    statistics: Sequence[Statistic]


class Blocks(NamedTuple):
    blocks: list[Any]
    groups_per_block: int


class Forest(Protocol):
    """The trees of one design, wherever they are."""

    @property
    def design(self) -> Design: ...

    @property
    def xp(self) -> ModuleType:
        """The array library of the values that `reduce` returns."""

    def reduce(self, statistics: Sequence[Statistic], settings: RunSettings) -> list[Any]:
        """Each statistic's finished value over all the trees."""

    def gather(self) -> Blocks | None:
        """The trees, on this process's host. None if they are regrown for each call."""

    def lend(self, settings: RunSettings) -> tuple[list[Any], int]:
        """For tasks of the caller's own: runs of blocks, each the `value` of an object or of a
        future's result, and the groups in a block."""

    @property
    def client(self) -> Any:
        """The Dask client whose workers have the trees or grow them, or None."""


class Runner(Protocol):
    """Grows the trees of one job."""

    @property
    def job(self) -> Job: ...

    @property
    def xp(self) -> ModuleType:
        """The array library of the values that `stream` returns."""

    @property
    def client(self) -> Any:
        """The Dask client whose workers do the growing, or None."""

    def keep(self, design: Design, settings: RunSettings) -> Forest:
        """Grow the trees now, and hold on to them."""

    def stream(self, requests: Sequence[Request], settings: RunSettings) -> list[list[Any]]:
        """Grow each design block by block, reduce its statistics, and drop the trees."""


@dataclass(frozen=True)
class RegrownForest:
    """Trees that exist only while they are being scored."""

    runner: Runner
    design: Design

    @property
    def xp(self) -> ModuleType:
        return self.runner.xp

    def reduce(self, statistics: Sequence[Statistic], settings: RunSettings) -> list[Any]:
        return self.runner.stream([Request(self.design, statistics)], settings)[0]

    def gather(self) -> None:
        return None

    def lend(self, settings: RunSettings) -> tuple[list[Any], int]:
        return self.runner.keep(self.design, settings).lend(settings)

    @property
    def client(self) -> Any:
        return self.runner.client
