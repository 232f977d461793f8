"""How the distribution of a score changes from point to point, as a small forest learns it.

The calibration rows' scores are cut into bins, finest in the tails. A leaf stores the share of its
rows under each edge. Within a bin, every point has the shape of all the rows together.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from gpuvar.arrays import Array, move_all, namespace, ratio, to_host
from gpuvar.ensemble.model import Ensemble, Points
from gpuvar.ensemble.statistics import Predictions
from gpuvar.estimands import Estimand, Sample
from gpuvar.execution.protocol import RunSettings, Scorer, Statistic
from gpuvar.trees.leaves import Leaves
from gpuvar.trees.training import SplitTarget
from gpuvar.variance.estimate import FEWEST_SHARING
from gpuvar.variance.matched import join

EDGES = ndtr(np.linspace(-3.6, 3.6, 29))
STEPS = 2.0**24
"""Leaves store whole numbers of these, whose sums are exact in any order."""
MARGINAL_SHARE = 1e-3
"""The least shrinkage. It lets a high level reach past a point's own leaves."""
ROUNDING = 1e-9
LEAST_PROBABILITY = 1e-12
BISECTIONS = 38


class Marginal(NamedTuple):
    """The scores of all the calibration rows together."""

    values: Array
    """Distinct, and sorted."""
    is_point_mass: Array
    """Whether several rows share each."""
    before: Array
    """The share of the weight that is under each value, and then 1."""
    edges: Array
    """Those of `before` at which bins begin, and then 1. A bin never divides tied rows."""

    @classmethod
    def of(cls, scores: np.ndarray, weights: np.ndarray) -> tuple["Marginal", np.ndarray]:
        """With each row's place among the values."""
        values, places, counts = np.unique(scores, return_inverse=True, return_counts=True)
        before = np.concatenate([[0.0], np.cumsum(np.bincount(places, weights))])
        before /= before[-1]
        nearest = np.searchsorted((before[:-1] + before[1:]) / 2, EDGES + ROUNDING)
        edges = np.unique([0.0, *before[nearest], 1.0])
        return cls(values, counts >= FEWEST_SHARING, before, edges), places


class Quantile(NamedTuple):
    """At each point."""

    value: Array
    point_mass: Array
    """The share of the point's own distribution that is tied at it."""
    outside: Array
    """The share of all the rows that lie at it, or further out."""


class Shape(NamedTuple):
    """All but the forest is on the host."""

    marginal: Marginal
    forest: Ensemble
    lowest: np.ndarray
    highest: np.ndarray
    """Out of bag, the share of each calibration row's distribution under, and up to, its score."""
    places: np.ndarray
    """Each row's, among the marginal's values."""
    shrinkage: float = MARGINAL_SHARE
    """The share of every point's distribution that is the marginal one."""

    @classmethod
    def learn(
        cls,
        scores: np.ndarray,
        weights: np.ndarray,
        rows: Points,
        grow: Callable[[np.ndarray, Estimand], Ensemble],
        settings: RunSettings,
    ) -> tuple["Shape", np.ndarray]:
        """With the rows' own `shares`. `grow` makes a forest on those rows, given a response."""
        marginal, places = Marginal.of(scores, weights)
        edges, ends = marginal.edges, (marginal.before[places], marginal.before[places + 1])
        bins = np.searchsorted(edges[1:-1], ends[0], side="right")
        # Splits follow the mean and the spread of normal scores, which have about equal variances.
        normal = ndtri(np.clip((ends[0] + ends[1]) / 2, ROUNDING, 1 - ROUNDING))
        response = np.column_stack([bins, normal, normal * normal / np.sqrt(2)])
        forest = grow(response, _SharesUnderEdges(len(edges) - 1))
        shares = to_host(_shares(forest, rows, settings))
        start, stop = (shares[np.arange(len(bins)), bins + at] for at in (0, 1))
        slope = (stop - start) / np.diff(edges)[bins]
        lowest, highest = (start + slope * (end - edges[bins]) for end in ends)
        return cls(marginal, forest, lowest, highest, places), shares

    def shares(self, points: Points, settings: RunSettings) -> Array:
        """(points, edges): how much of each point's distribution lies under each edge."""
        return _shares(self.forest, points, settings)

    def calibrated(self, tail: float, weights: np.ndarray, is_upper: bool) -> float:
        """The probability whose quantiles leave this share of the rows further out.

        A row is spread over its ties. Otherwise a point mass that limits always cover, such as
        the zeros of an amount, would be paid for by the points that have none.
        """
        lowest = self._shrunk(self.lowest, self.marginal.before[self.places])
        highest = self._shrunk(self.highest, self.marginal.before[self.places + 1])
        outer, ties = 1 - highest if is_upper else lowest, highest - lowest
        low, high = LEAST_PROBABILITY, 0.5
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            outside = np.clip(ratio(middle - outer, ties, middle > outer), 0, 1) * weights
            is_within = outside.sum() <= tail * (1 + ROUNDING) * weights.sum()
            low, high = (middle, high) if is_within else (low, middle)
        return 1 - low if is_upper else low

    def quantile(self, shares: Array, probability: float, is_upper: bool) -> Quantile:
        xp = namespace(shares)
        values, is_point_mass, before, edges = move_all(self.marginal, xp)
        shares = self._shrunk(shares, edges)
        bins, points = (shares[:, 1:-1] < probability).sum(axis=1), xp.arange(len(shares))
        start, stop = shares[points, bins], shares[points, bins + 1]
        slope = (stop - start) / (edges[bins + 1] - edges[bins])
        overall = edges[bins] + ratio(probability - start, slope)
        places = xp.searchsorted(before[1:], overall + (ROUNDING if is_upper else -ROUNDING))
        places = xp.minimum(places, len(values) - 1)
        under, up_to = before[places], before[places + 1]
        mass = slope * (up_to - under) * is_point_mass[places]
        return Quantile(values[places], mass, 1 - under if is_upper else up_to)

    def _shrunk(self, own: Array, marginal: Array) -> Array:
        return own + self.shrinkage * (marginal - own)


@dataclass(frozen=True)
class _SharesUnderEdges(Estimand):
    """The response is a row's bin, and then what to split on."""

    name: ClassVar[str] = "shares under edges"
    splits_on_table: ClassVar[bool] = False
    n_bins: int

    def n_outputs(self, n_responses: int) -> int:
        return self.n_bins + 1

    def split_target(self, sample: Sample) -> SplitTarget:
        xp = namespace(sample.response)
        return SplitTarget(xp.ascontiguousarray(sample.response[:, 1:]), sample.weights)

    def leaf_values(self, sample: Sample, leaves: Leaves) -> Array:
        xp, width = namespace(sample.response), self.n_bins + 1
        cells = leaves.of_row * width + sample.response[:, 0].astype(np.int64) + 1
        masses = xp.zeros(len(leaves.sizes) * width, dtype=np.uint64)
        xp.add.at(masses, cells, leaves.masses(sample.weights)[0])
        under = xp.cumsum(masses.reshape(-1, width), axis=1).astype(np.float64)
        return xp.rint(under / under[:, -1:] * STEPS)


def _shares(forest: Ensemble, points: Points, settings: RunSettings) -> Array:
    features, rows, units = points
    statistics = [
        _LeafSums(Predictions(features[at]), None if rows is None else units[at])
        for at in forest.parts(len(features))
    ]
    sums = join(forest.forest.reduce(statistics, settings))
    return sums / sums[:, -1:]


@dataclass
class _LeafSums(Statistic):
    """Over all the trees, or over those that never saw each point's unit."""

    units: Array | None

    def of_block(self, scorer: Scorer) -> Array:
        def tile(part: slice) -> Array:
            stored = scorer.score(self.functional.rows[part])
            if self.units is not None:
                unseen = scorer.design.out_of_bag(scorer.groups, self.units[part])
                stored = stored * unseen[:, :, None]
            return stored.sum(axis=0)

        return join([tile(part) for part in scorer.tiles(len(self.functional.rows))])
