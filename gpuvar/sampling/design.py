"""Which rows each tree of a forest sees."""

from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple

import numpy as np

from gpuvar.arrays import Array, move, namespace, run_numbers, to_host
from gpuvar.sampling.generator import U, below, derive, permute, substream

Shuffle = Callable[[Array, int, int], Array]
"""(keys, count, size) -> the first `count` items of each key's permutation of range(size)."""


def shuffle(keys: Array, count: int, size: int) -> Array:
    return permute(keys, namespace(keys).arange(count), size)


@dataclass(frozen=True, eq=False)
class Units:
    """The things that are sampled: rows, or whole clusters of rows. A GPU engine has a copy."""

    count: int
    rows: np.ndarray | None = None
    """The rows of all units, unit by unit. None: unit i is row i."""
    starts: np.ndarray | None = None
    """Where each cluster begins in `rows`, and where the last ends. None: no clusters."""

    @classmethod
    def of(cls, n_rows: int, weights: np.ndarray | None, clusters: np.ndarray | None) -> "Units":
        """Rows of zero weight belong to no unit, exactly as if they had been left out."""
        rows = np.arange(n_rows) if weights is None else np.flatnonzero(weights)
        if clusters is None:
            return cls(n_rows) if len(rows) == n_rows else cls(len(rows), rows.astype(np.int32))
        sizes = np.unique(clusters[rows], return_counts=True)[1]
        by_cluster = rows[np.argsort(clusters[rows], kind="stable")].astype(np.int32)
        return cls(len(sizes), by_cluster, np.concatenate([[0], np.cumsum(sizes)]))

    @property
    def n_rows(self) -> int:
        return self.count if self.rows is None else len(self.rows)

    def rows_in(self, k: int) -> int:
        """How many rows k units hold on average."""
        return max(1, k * self.n_rows // self.count)

    def expand(self, chosen: Array) -> tuple[Array, np.ndarray]:
        """The rows of each line of `chosen`, end to end, and the host offsets of the lines."""
        xp = namespace(chosen)
        lines, width = chosen.shape
        picks = chosen.reshape(-1)
        offsets = np.arange(lines + 1) * width
        if self.starts is not None:
            starts = move(self.starts, xp)
            sizes = starts[picks + 1] - starts[picks]
            ends = xp.cumsum(sizes)
            offsets = np.concatenate([[0], to_host(ends[width - 1 :: width])])
            # Runs of consecutive integers, as the running sum of ones and of jumps between runs.
            steps = xp.ones(int(offsets[-1]), dtype=np.int64)
            steps[0] = 0
            firsts = starts[picks]
            firsts[1:] -= starts[picks[:-1] + 1] - 1
            steps[ends - sizes] = firsts
            picks = xp.cumsum(steps)
        return (picks if self.rows is None else move(self.rows, xp)[picks]), offsets

    def sample_of_rows(self, most: int, seed: int) -> np.ndarray:
        """Up to `most` of the rows, unit by unit."""
        picks = np.sort(shuffle(np.array([seed], U), min(most, self.n_rows), self.n_rows)[0])
        return picks if self.rows is None else self.rows[picks]

    def first_rows(self, n_rows: int) -> np.ndarray | None:
        """Flags the first row of each cluster. None without clusters."""
        if self.rows is None or self.starts is None:
            return None
        flags = np.zeros(n_rows, bool)
        flags[self.rows[self.starts[:-1]]] = True
        return flags

    def effective_count(self, weights: np.ndarray | None, n_rows: int) -> tuple[float, float]:
        """Kish's number of units of equal weight; and the heaviest one's share of the weight."""
        totals = np.bincount(self.of_rows(n_rows) + 1, weights)[1:].astype(float)
        return totals.sum() ** 2 / (totals @ totals), totals.max() / totals.sum()

    def of_rows(self, n_rows: int) -> np.ndarray:
        """The unit of each row, or -1."""
        if self.rows is None:
            return np.arange(n_rows)
        units = np.full(n_rows, -1)
        sizes = 1 if self.starts is None else np.diff(self.starts)
        units[self.rows] = np.repeat(np.arange(self.count), sizes)
        return units


class Subsamples(NamedTuple):
    """What an engine needs to grow a run of trees."""

    rows: Array
    """int32 training rows of all the trees, end to end, in the engine's array library."""
    offsets: np.ndarray
    """Host int64: tree t has rows[offsets[t]:offsets[t + 1]]."""
    keys: np.ndarray
    """Host uint64: the key from which each tree's random choices derive."""

    def section(self, start: int, stop: int) -> "Subsamples":
        offsets = self.offsets[start : stop + 1]
        rows = self.rows[int(offsets[0]) : int(offsets[-1])]
        return Subsamples(rows, offsets - offsets[0], self.keys[start:stop])

    def tree_of_rows(self) -> Array:
        return run_numbers(move(self.offsets, namespace(self.rows)), len(self.rows))

    def halves(self, k: int, begins_unit: Array | None) -> tuple["Subsamples", "Subsamples"]:
        """Each tree's first k // 2 units, and its others. A lone unit has to serve as both.

        Units are drawn in random order. `begins_unit` flags one row of each cluster, its first.
        """
        if k == 1:
            return self, self
        if begins_unit is None:
            lines, trees = self.rows.reshape(-1, k), np.arange(len(self.offsets))
            first, second = lines[:, : k // 2].flatten(), lines[:, k // 2 :].flatten()
            offsets = trees * (k // 2)
        else:
            xp = namespace(self.rows)
            in_first = (xp.cumsum(begins_unit[self.rows]) - 1) % k < k // 2
            first, second = self.rows[in_first], self.rows[~in_first]
            ends = xp.cumsum(in_first)[move(self.offsets[1:] - 1, xp)]
            offsets = np.concatenate([[0], to_host(ends)])
        return (
            Subsamples(first, offsets, self.keys),
            Subsamples(second, self.offsets - offsets, self.keys),
        )


@dataclass(frozen=True)
class Design:
    """`n_groups` independent groups of `group_size` disjoint subsamples of `k` units each.

    Group b depends on (seed, b) alone, so any range of groups can be made anywhere, at any time.
    """

    n_units: int
    k: int
    group_size: int
    n_groups: int
    seed: int
    with_replacement: bool = False
    held_out: tuple[int, ...] = ()
    """Units that no tree may see."""

    @property
    def n_trees(self) -> int:
        return self.n_groups * self.group_size

    def draw(self, groups: range, xp: ModuleType = np, shuffler: Shuffle = shuffle) -> Array:
        """The index tensor of these groups: int32 units of shape (groups, group_size, k)."""
        keys = self._group_keys(groups, xp)
        count, available = self.group_size * self.k, self.n_units - len(self.held_out)
        if self.with_replacement:
            bits = derive(keys[:, None], xp.arange(count, dtype=U)[None, :])
            units = below(bits, U(available)).astype(np.int32)
        else:
            units = shuffler(keys, count, available)
        if self.held_out:
            allowed = xp.ones(self.n_units, dtype=bool)
            allowed[xp.asarray(np.array(self.held_out))] = False
            units = xp.arange(self.n_units, dtype=np.int32)[allowed][units]
        return units.reshape(len(groups), self.group_size, self.k)

    def subsamples(
        self, groups: range, units: Units, xp: ModuleType = np, shuffler: Shuffle = shuffle
    ) -> Subsamples:
        rows, offsets = units.expand(self.draw(groups, xp, shuffler).reshape(-1, self.k))
        trees = np.arange(groups.start * self.group_size, groups.stop * self.group_size, dtype=U)
        return Subsamples(rows, offsets, derive(np.array([substream(self.seed, 1)], U), trees))

    def out_of_bag(self, groups: range, units: Array) -> Array:
        """(trees, units) mask of the trees that never saw each unit. Unit -1 is seen by none.

        Only for designs without replacement that hold nothing out.
        """
        xp = namespace(units)
        keys = self._group_keys(groups, xp)
        member = permute(keys, xp.maximum(units, 0), self.n_units, inverse=True) // self.k
        unseen = (member[:, None, :] != xp.arange(self.group_size)[:, None]) | (units < 0)
        return unseen.reshape(-1, len(units))

    def _group_keys(self, groups: range, xp: ModuleType) -> Array:
        stream = xp.full(1, substream(self.seed, 0), dtype=U)
        return derive(stream, xp.arange(groups.start, groups.stop, dtype=U))
