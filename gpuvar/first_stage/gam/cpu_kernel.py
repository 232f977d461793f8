"""Evaluating splines on the CPU. splines.cu does the same arithmetic, in the same order."""

from typing import Any

import numpy as np

from gpuvar.engines.cpu.compile import (
    Pointer,
    advance,
    at_address,
    inlined,
    kernel,
    pointer,
    pointers,
)
from gpuvar.first_stage.gam.tables import Tables

RUN = 64
"""Points that take each step together, so that none waits for its own last load."""


def evaluate(tables: Tables, points: np.ndarray, n_terms: int, out: np.ndarray) -> None:
    """Fills `out` with the splines' values, and the functions of the first `n_terms` terms."""
    points = np.ascontiguousarray(points, np.float64)
    places = len(tables.grids), RUN
    room = np.empty(places, np.int64), np.empty(places), np.empty(RUN)
    # By address, or read-only points would be compiled for separately.
    _evaluate(tables, points.ctypes.data, *points.shape, n_terms, *room, out)


@kernel
def _evaluate(
    tables: Tables,
    address: int,
    n_points: int,
    n_columns: int,
    n_terms: int,
    slot_room: np.ndarray,
    share_room: np.ndarray,
    spare_room: np.ndarray,
    whole: np.ndarray,
) -> None:
    """A point is `share` of the way from its `slot` of a grid to the next."""
    table, n_splines = pointers(tables), len(tables.constants)
    slots, shares, spare = pointer(slot_room), pointer(share_room), pointer(spare_room)
    for start in range(0, n_points, RUN):
        count = min(RUN, n_points - start)
        points = advance(at_address(address, np.float64), start * n_columns)
        out = advance(pointer(whole), start)
        for spline in range(n_splines):
            for point in range(count):
                out[spline * n_points + point] = table.constants[spline]
        for grid in range(len(tables.grids)):
            column, first, n_knots = _record(table.grids, grid)
            slot, share = advance(slots, grid * RUN), advance(shares, grid * RUN)
            for point in range(count):
                share[point] = points[point * n_columns + column]
            _locate(advance(table.knots, first), n_knots, count, slot, share)
            for spline in range(n_splines):
                effects = advance(table.main_effects, first * n_splines + spline)
                value = advance(out, spline * n_points)
                for point in range(count):
                    value[point] += _height(effects, n_splines, slot[point], share[point])
        for term in range(len(tables.interactions)):
            first, n_factors, spline = _record(table.interactions, term)
            value = advance(out, spline * n_points)
            _add_interaction(table, first, n_factors, slots, shares, count, spare, value)
        for term in range(n_terms):
            first, n_factors, row = _record(table.terms, term)
            rows = advance(out, row * n_points)
            _write_term(table, first, n_factors, slots, shares, count, spare, rows, n_points)


@inlined
def _record(records: Pointer, at: int) -> tuple[int, int, int]:
    return records[3 * at], records[3 * at + 1], records[3 * at + 2]


@inlined
def _height(heights: Pointer, stride: int, slot: int, share: float) -> float:
    here = heights[slot * stride]
    return here + share * (heights[slot * stride + stride] - here)


@inlined
def _locate(knots: Pointer, n_knots: int, count: int, slot: Pointer, share: Pointer) -> None:
    """`share` arrives holding the points' values."""
    for point in range(count):
        slot[point] = 0
    left = n_knots
    while left > 1:
        half = left >> 1
        for point in range(count):
            slot[point] += half * (knots[slot[point] + half] <= share[point])
        left -= half
    for point in range(count):
        x, below = share[point], slot[point]
        part = (x - knots[below]) / (knots[below + 1] - knots[below])
        # Outside the knots, and for a missing value, it is negative, zero or NaN.
        share[point] = part if part > 0 else 0.0
        slot[point] = below if x == x else n_knots


@inlined
def _factor(table: Any, at: int, slots: Pointer, shares: Pointer) -> tuple[Any, int, Any, Any]:
    grid, first, rank = _record(table.factors, at)
    run = grid * RUN
    return advance(table.heights, first), rank, advance(slots, run), advance(shares, run)


@inlined
def _add_interaction(
    table: Any,
    first: int,
    n_factors: int,
    slots: Pointer,
    shares: Pointer,
    count: int,
    inner: Pointer,
    value: Pointer,
) -> None:
    last = first + n_factors - 1
    outer, n_outer, outer_slot, outer_share = _factor(table, first, slots, shares)
    middle, rank, slot, share = _factor(table, last - 1, slots, shares)
    folded, width, last_slot, last_share = _factor(table, last, slots, shares)
    for i in range(width // rank):
        for point in range(count):
            inner[point] = 0.0
        for j in range(rank):
            left, right = advance(middle, j), advance(folded, i * rank + j)
            for point in range(count):
                height = _height(left, rank, slot[point], share[point])
                inner[point] += height * _height(right, width, last_slot[point], last_share[point])
        for point in range(count):
            weight = 1.0
            if n_factors == 3:
                weight = _height(advance(outer, i), n_outer, outer_slot[point], outer_share[point])
            value[point] += weight * inner[point]


@inlined
def _write_term(
    table: Any,
    first: int,
    n_factors: int,
    slots: Pointer,
    shares: Pointer,
    count: int,
    height: Pointer,
    rows: Pointer,
    stride: int,
) -> None:
    """Each factor, from the last, multiplies the rows so far. Its first function overwrites them,
    and so goes last."""
    for point in range(count):
        rows[point] = 1.0
    n_rows = 1
    for later in range(n_factors):
        heights, rank, slot, share = _factor(table, first + n_factors - 1 - later, slots, shares)
        for done in range(rank):
            function = rank - 1 - done
            for point in range(count):
                height[point] = _height(advance(heights, function), rank, slot[point], share[point])
            for row in range(n_rows):
                source = advance(rows, row * stride)
                target = advance(source, function * n_rows * stride)
                for point in range(count):
                    target[point] = height[point] * source[point]
        n_rows *= rank
