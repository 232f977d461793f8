"""The rows that a GAM's terms are searched for on, and how sums over them are taken."""

from collections.abc import Callable, Iterable
from functools import reduce
from itertools import pairwise
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from gpuvar.arrays import Array, move, move_all, namespace
from gpuvar.execution.rows import added
from gpuvar.variance.links import Link

ROWS_IN_A_TILE = 4096
"""On the host, so that a term's functions stay in the cache."""


class Observations(NamedTuple):
    """Host arrays, with the rows of a cluster together."""

    features: np.ndarray
    response: np.ndarray
    weights: np.ndarray
    """With a mean of one."""
    starts: np.ndarray
    """Where each cluster begins. Without clusters, each row is one."""
    xp: ModuleType = np
    """Where functions of the rows are held and multiplied."""
    mapper: Callable[..., Iterable[Any]] = map
    """For independent pieces of work. It never changes a result."""
    link: Link | None = None
    offset: float = 0.0
    """With a link, the linear predictor that the GAM starts from."""
    least_dispersion: float = 0.0

    @classmethod
    def of(
        cls, features: np.ndarray, response: np.ndarray, weights: np.ndarray, units: np.ndarray
    ) -> "Observations":
        starts = np.flatnonzero(np.diff(units, prepend=-1))
        return cls(features, response, weights / weights.mean(), starts)

    @property
    def has_clusters(self) -> bool:
        return len(self.starts) < len(self.weights)

    def tiles(self) -> list[slice]:
        """Of whole clusters."""
        count = len(self.weights)
        wanted = np.arange(0, count, ROWS_IN_A_TILE if self.xp is np else count)
        firsts = np.unique(self.starts[np.searchsorted(self.starts, wanted, side="right") - 1])
        return [slice(*each) for each in pairwise([*firsts.tolist(), count])]

    def total(self, of_tile: Callable[[slice], list[Array]], mapper: Any = map) -> list[Any]:
        """On the host, in the order of the tiles."""
        return move_all(reduce(added, mapper(of_tile, self.tiles())), np)

    def by_cluster(self, values: Array, tile: slice = slice(0, None)) -> Array:
        """Sums along the last axis."""
        if not self.has_clusters:
            return values
        first, stop = np.searchsorted(self.starts, [tile.start, tile.start + values.shape[-1]])
        return sums_of_runs(values, self.starts[first:stop] - tile.start)


def sums_of_runs(values: Array, starts: np.ndarray) -> Array:
    """Along the last axis. The first run starts at 0, and none is empty."""
    if (xp := namespace(values)) is np:
        return np.add.reduceat(values, starts, axis=-1)
    ends = move(np.append(starts[1:], values.shape[-1]) - 1, xp)
    so_far = xp.cumsum(values, axis=values.ndim - 1)[..., ends]
    return xp.concatenate([so_far[..., :1], so_far[..., 1:] - so_far[..., :-1]], values.ndim - 1)
