"""Functions of one column, and the terms that are their products.

A term's coefficients are independent and alike beforehand, so the scale of each function says how
large it is expected to be.
"""

from collections.abc import Sequence
from functools import reduce
from math import prod
from typing import NamedTuple, TypeAlias

import numpy as np

from gpuvar.arrays import Array, move_all, namespace, ratio

KNOTS = 33
SMOOTH_RANGE, SMOOTH_RANK = 0.8, 7
ROUGH_RANK = 20
MOST_LEVELS = 64


class ColumnBasis(NamedTuple):
    """Piecewise-linear functions, flat beyond their knots. A category's knots are its codes."""

    column: int
    knots: np.ndarray
    values: np.ndarray
    """(functions, knots + 1). The last column is for a missing value."""

    def at(self, x: Array) -> Array:
        """(functions, values of its column). For fitting: fitted splines have kernels."""
        xp, last = namespace(x), len(self.knots) - 1
        rises = self.values[:, np.minimum(np.arange(last + 2) + 1, last)] - self.values
        tables = self.knots, np.arange(last + 1.0), np.ascontiguousarray(self.values), rises
        (knots, places, values, rises), missing = move_all(tables, xp), xp.isnan(x)
        place = xp.where(missing, last + 1.0, xp.interp(xp.where(missing, 0.0, x), knots, places))
        below = place.astype(np.int64)
        found = rises.take(below, axis=1)
        found *= place - below
        found += values.take(below, axis=1)
        return found

    def first(self, count: int) -> "ColumnBasis":
        return self._replace(values=self.values[:count])

    @property
    def rank(self) -> int:
        return len(self.values)


Term: TypeAlias = tuple[ColumnBasis, ...]
"""Every product of one function from each."""


def products(factors: Sequence[Array]) -> Array:
    return reduce(lambda left, right: (left[:, None] * right).reshape(-1, right.shape[1]), factors)


def n_functions(term: Term) -> int:
    return prod(curves.rank for curves in term)


def column_bases(column: int, values: np.ndarray, is_category: bool) -> dict[str, ColumnBasis]:
    """The shapes that a column's effect may take, by name. A constant column has none."""
    present = values[~np.isnan(values)]
    found = {}
    if 0 < len(present) < len(values):
        found["missing"] = _centred(column, np.zeros(1), np.array([[0.0, 1.0]]), values)
    distinct = np.unique(present)
    if len(distinct) < 2:
        return found
    if is_category:
        return {**found, "smooth": _levels(column, present)}
    knots = distinct
    if len(distinct) > KNOTS:
        knots = np.unique(np.quantile(present, np.linspace(0, 1, KNOTS), method="nearest"))
    size = (knots / 2 - knots[0] / 2) / (knots[-1] / 2 - knots[0] / 2)
    # Distance is half by size and half by rank, so that a long tail does not squash the rest.
    place = (size + np.linspace(0, 1, len(knots))) / 2
    apart = np.abs(place[:, None] - place)
    matern = np.sqrt(5) * apart / SMOOTH_RANGE
    nearest = np.rint(np.interp(present, knots, np.arange(len(knots)))).astype(np.int64)
    mass = np.bincount(nearest, minlength=len(knots)) / len(present)
    found["line"] = _principal(column, knots, np.outer(size, size), mass, 1)
    if len(knots) == 2:
        return {**found, "smooth": found.pop("line")}
    smooth = (1 + matern + matern**2 / 3) * np.exp(-matern)
    found["smooth"] = _principal(column, knots, smooth, mass, SMOOTH_RANK)
    found["rough"] = _principal(column, knots, -apart, mass, ROUGH_RANK)
    return found


def step(column: int, below: float, above: float, values: np.ndarray) -> ColumnBasis:
    share = np.mean(values[~np.isnan(values)] >= above)
    return _centred(column, np.array([below, above]), np.array([[0.0, 1.0, share]]), values)


def indicator(column: int, code: float, values: np.ndarray) -> ColumnBasis:
    return _centred(column, code + np.arange(-1.0, 2.0), np.array([[0.0, 1.0, 0.0, 0.0]]), values)


def _centred(
    column: int, knots: np.ndarray, heights: np.ndarray, values: np.ndarray
) -> ColumnBasis:
    seen = ColumnBasis(0, knots, heights).at(values)
    return ColumnBasis(column, knots, (heights - seen.mean()) / seen.std())


def _levels(column: int, codes: np.ndarray) -> ColumnBasis:
    counts = np.bincount(codes.astype(np.int64))
    common = np.argsort(-counts, kind="stable")[: min(MOST_LEVELS, np.count_nonzero(counts))]
    # One knot more, for the codes above those of this sample.
    own = np.arange(len(counts) + 1)[:, None] == common
    values = np.vstack([own - counts[common] / len(codes), np.zeros(len(common))])
    return ColumnBasis(column, np.arange(len(counts) + 1.0), values.T)


def _principal(
    column: int, knots: np.ndarray, covariance: np.ndarray, mass: np.ndarray, rank: int
) -> ColumnBasis:
    """The main components of a process with this covariance, about its mean over the rows.

    `mass` is the share of the rows at each knot.
    """
    centring, root = np.eye(len(knots)) - mass, np.sqrt(mass)[:, None]
    sizes, vectors = np.linalg.eigh(root * (centring @ covariance @ centring.T) * root.T)
    kept = np.flatnonzero(sizes > 1e-10 * sizes[-1])[::-1][:rank]
    values = ratio(vectors[:, kept], root) * np.sqrt(sizes[kept] / sizes[kept].sum())
    return ColumnBasis(column, knots, np.vstack([values, np.zeros(len(kept))]).T)
