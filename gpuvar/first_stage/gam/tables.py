"""Splines as the flat arrays that their kernels read.

All the curves of a column are redrawn on one grid, which has the knots of every one of them. That
changes no curve, and a point's place among the knots is then looked up once for all the splines.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuvar.arrays import Array
from gpuvar.first_stage.gam.basis import ColumnBasis, n_functions
from gpuvar.first_stage.gam.spline import Spline


class Tables(NamedTuple):
    """Fields are in the order of splines.cu. A grid has a slot for each knot, then one for a
    missing value, and a spare one, so that every slot in use has a next."""

    grids: Array
    """int64 (grids, 3): column, first slot, count of knots."""
    knots: Array
    """(slots,). Infinite where a slot has no knot."""
    constants: Array
    """(splines,)."""
    main_effects: Array
    """(slots, splines): the sum of a spline's terms of one factor, times their coefficients."""
    factors: Array
    """int64 (factors, 3): grid, first height, count of functions."""
    heights: Array
    """A (slots of its grid, functions) block for each factor."""
    interactions: Array
    """int64 (terms of two or three factors, 3): first factor, count of factors, spline. The last
    factor has the coefficients folded in, and so a function for each product of the others'."""
    terms: Array
    """int64 (terms, 3): first factor, count of factors, first row of the output."""


def basis_rows(splines: Sequence[Spline]) -> list[slice]:
    """Where a kernel writes each spline's functions. A row for each one's value comes first."""
    ends = np.cumsum([len(splines), *(len(each.coefficients) for each in splines)]).tolist()
    return list(map(slice, ends, ends[1:]))


def tabulate(splines: Sequence[Spline]) -> Tables:
    draft = _Draft(splines)
    main_effects = np.zeros((len(draft.knots), len(splines)))
    interactions, terms = [], []
    for at, (spline, rows) in enumerate(zip(splines, basis_rows(splines), strict=True)):
        terms.append((0, 0, rows.start))  # The constant is the product of no factors.
        done = 1
        for term in spline.terms:
            coefficients = spline.coefficients[done : done + n_functions(term)]
            columns, blocks = [curves.column for curves in term], list(map(draft.redrawn, term))
            terms.append((draft.add(columns, blocks), len(term), rows.start + done))
            folded = blocks[-1] @ coefficients.reshape(-1, term[-1].rank).T
            if len(term) == 1:
                main_effects[draft.slots[columns[0]], at] += folded[:, 0]
            else:
                interactions.append((draft.add(columns, [*blocks[:-1], folded]), len(term), at))
            done += len(coefficients)
    return Tables(
        _records(draft.grids),
        draft.knots,
        np.array([each.coefficients[0] for each in splines]),
        main_effects,
        _records(draft.factors),
        np.concatenate([np.empty(0), *draft.blocks]),
        _records(interactions),
        _records(terms),
    )


class _Draft:
    """The grids, and the factors so far."""

    def __init__(self, splines: Sequence[Spline]) -> None:
        by_column = defaultdict(list)
        for curves in (each for spline in splines for term in spline.terms for each in term):
            by_column[curves.column].append(curves.knots)
        self.grids: list[tuple[int, int, int]] = []
        self.slots: dict[int, slice] = {}
        self._grid_of = {column: at for at, column in enumerate(sorted(by_column))}
        runs, first = [np.empty(0)], 0
        for column in self._grid_of:
            knots = np.unique(np.concatenate(by_column[column]))
            runs.append(np.append(knots, [np.inf, np.inf]))
            self.grids.append((column, first, len(knots)))
            self.slots[column] = slice(first, first + len(runs[-1]))
            first += len(runs[-1])
        self.knots = np.concatenate(runs)
        self.factors: list[tuple[int, int, int]] = []
        self.blocks: list[np.ndarray] = []
        self._n_heights = 0

    def redrawn(self, curves: ColumnBasis) -> np.ndarray:
        """(slots of its grid, functions)."""
        knots = self.knots[self.slots[curves.column]]
        return curves.at(np.where(np.isinf(knots), np.nan, knots)).T

    def add(self, columns: list[int], blocks: list[np.ndarray]) -> int:
        """The number of the first of these new factors."""
        for column, block in zip(columns, blocks, strict=True):
            self.factors.append((self._grid_of[column], self._n_heights, block.shape[1]))
            self.blocks.append(block.ravel())
            self._n_heights += block.size
        return len(self.factors) - len(blocks)


def _records(rows: list[tuple[int, int, int]]) -> np.ndarray:
    return np.array(rows, np.int64).reshape(-1, 3)
