"""The contract between ensembles and whatever runs their work."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from types import ModuleType
from typing import Any, NamedTuple, Protocol

import numpy as np

from gpuvar.arrays import Array
from gpuvar.engines.protocol import Engine, Layout
from gpuvar.sampling.design import Design
from gpuvar.trees.training import TrainingSet, TreeRules


class Pace(NamedTuple):
    """How work is done. It never changes a result."""

    n_threads: int
    verbose: bool | str


@dataclass(frozen=True, eq=False)
class Job:
    """Everything needed to grow any block of any design, anywhere."""

    engine: Engine
    training: TrainingSet
    rules: TreeRules

    @property
    def layout(self) -> Layout:
        return Layout(self.training.n_levels, self.training.response.shape[1])

    def groups_per_block(self, design: Design) -> int:
        units = self.training.units
        rows_per_tree = max(1, design.k * units.n_rows // units.count)
        return max(1, self.engine.trees_per_block(rows_per_tree) // design.group_size)


def block_ranges(design: Design, groups_per_block: int) -> list[range]:
    groups = range(design.n_groups)
    return [groups[at : at + groups_per_block] for at in groups[::groups_per_block]]


class Scorer(NamedTuple):
    """One block, ready to be asked for predictions."""

    design: Design
    groups: range
    score: Callable[[Array], Array]
    """Points -> (trees, points, outputs)."""
    tile: int
    """The most points to score at once."""
    cancelled: np.ndarray

    @classmethod
    def of(
        cls,
        engine: Engine,
        layout: Layout,
        block: Any,
        design: Design,
        groups: range,
        cancelled: np.ndarray,
    ) -> "Scorer":
        cells_per_point = len(groups) * design.group_size * layout.n_outputs
        tile = max(32, engine.tile_cells() // cells_per_point)
        return cls(design, groups, engine.scorer(block, layout), tile, cancelled)

    def tiles(self, count: int) -> Iterable[slice]:
        for start in range(0, count, self.tile):
            if self.cancelled[0]:
                raise InterruptedError
            yield slice(start, start + self.tile)


class Statistic(Protocol):
    """A mergeable summary of trees. Statistics and their values are nests of tuples and arrays,
    which `arrays.move_all` carries to the engine's array library and back."""

    def of_block(self, scorer: Scorer) -> Any: ...

    def merge(self, earlier: Any, later: Any) -> Any: ...

    def finish(self, total: Any) -> Any:
        """Runs once, where the total is, so that only its result has to travel."""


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


class Grove(Protocol):
    """The trees of one design, wherever they are."""

    @property
    def design(self) -> Design: ...

    @property
    def xp(self) -> ModuleType:
        """The array library of the values that `reduce` returns."""

    def reduce(self, statistics: Sequence[Statistic], pace: Pace) -> list[Any]:
        """Each statistic's finished value over all the trees."""

    def gather(self) -> tuple[list[Any], int]:
        """The blocks, in this process, and the number of groups in a block."""


class Runner(Protocol):
    """Grows the trees of one job."""

    @property
    def xp(self) -> ModuleType:
        """The array library of the values that `stream` returns."""

    def keep(self, design: Design, pace: Pace) -> Grove:
        """Grow the trees now, and hold on to them."""

    def stream(self, requests: Sequence[Request], pace: Pace) -> list[list[Any]]:
        """Grow each design block by block, reduce its statistics, and drop the trees."""


@dataclass(frozen=True)
class TransientGrove:
    """Trees that exist only while they are being scored."""

    runner: Runner
    design: Design

    @property
    def xp(self) -> ModuleType:
        return self.runner.xp

    def reduce(self, statistics: Sequence[Statistic], pace: Pace) -> list[Any]:
        return self.runner.stream([Request(self.design, statistics)], pace)[0]

    def gather(self) -> tuple[list[Any], int]:
        raise RuntimeError("A one-pass forest keeps no trees.")
