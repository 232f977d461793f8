"""The error that a GAM may have in a small segment: a rare category, flag or missing value.

A penalty that suits the common categories says little about a rare one, and a search may admit no
term for its column at all. So its mean squared error is raised to what its own rows allow: the
variance of their mean residual, plus the square of that mean. That is the posterior risk under a
flat prior.
"""

from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np

from gpuvar.arrays import Array, move, namespace, ratio
from gpuvar.execution.rows import RowStatistic, Where, sum_over_rows
from gpuvar.first_stage.gam.basis import ColumnBasis, n_functions
from gpuvar.first_stage.gam.evaluation import Splines
from gpuvar.first_stage.gam.spline import Spline
from gpuvar.trees.training import TrainingSet
from gpuvar.variance import constants

MOST_COLUMNS, MOST_FUNCTIONS = 60, 8
"""Segments of a column that share a function have errors of alternating sign."""
GLANCE = 200

Knots = dict[int, np.ndarray]
"""By column, the value of each segment. One more segment has the missing values."""


def segments_of(sample: np.ndarray, n_levels: np.ndarray) -> Knots:
    found = {at: np.arange(1.0 * count) for at, count in enumerate(n_levels.tolist()) if count}
    has_missing = np.isnan(sample).any(axis=0)
    for at in np.flatnonzero(n_levels == 0).tolist():
        if len(found) >= MOST_COLUMNS:
            break
        if len(_distinct(sample[:GLANCE, at])) <= 2 and len(flag := _distinct(sample[:, at])) == 2:
            found[at] = flag
        elif has_missing[at]:
            found[at] = np.zeros(1)
    return dict(list(found.items())[:MOST_COLUMNS])


def _distinct(values: np.ndarray) -> np.ndarray:
    return np.unique(values[~np.isnan(values)])


@dataclass
class _Sums(RowStatistic):
    """For each column, the sums of each segment's `terms`."""

    knots: Knots

    def of_rows(self, features: Array, *columns: Any) -> list[Array]:
        xp, found = namespace(features), []
        terms = move(columns[0], xp)
        for column, knots in self.knots.items():
            values, between = features[:, column], move((knots[1:] + knots[:-1]) / 2, xp)
            codes = xp.where(xp.isnan(values), len(knots), xp.searchsorted(between, values))
            found.append(xp.stack([_sums_by(codes, each, len(knots) + 1) for each in terms.T]))
        return found


def _sums_by(codes: Array, values: Array, count: int) -> Array:
    if (xp := namespace(values)) is np:
        return np.bincount(codes, values, count)
    xp.add.at(sums := xp.zeros(count), codes, values)
    return sums


def segment_errors(
    residuals: TrainingSet, knots: Knots, gams: list[Splines], caps: np.ndarray, where: Where
) -> list[Splines | None]:
    """For each output, a spline of value zero that has the error which its GAM lacks.

    The response of `residuals` is what the GAMs leave. `caps` are the largest plausible variances
    of an effect.
    """
    if not knots:
        return [None] * len(gams)
    xp, weights = namespace(residuals.response), residuals.weights_or_zero()
    scores = residuals.response * move(weights, xp)[:, None]
    terms = xp.concatenate([move(np.c_[weights > 0, weights], xp), scores, scores * scores], axis=1)
    sums = sum_over_rows(residuals, _Sums(knots), [terms], where)
    shares = [each[0] / each[0].sum() for each in sums]
    rarities = list(map(_rarity, shares))
    # In a table of many flags, nearly every row is unusual in some way.
    widened = sum(map(np.dot, shares, rarities))
    factor = constants.MOST_RARE_SHARE / max(widened, constants.MOST_RARE_SHARE)
    found: list[Splines | None] = []
    for at, gam in enumerate(gams):
        curves = []
        for (column, values), own, rarity in zip(knots.items(), sums, rarities, strict=True):
            weight, total, squares = own[1], own[2 + at], own[2 + len(gams) + at]
            # A few rows may look quiet by chance, so the table's noise is the least.
            squares = np.maximum(squares, squares.sum() * (weight / weight.sum()))
            risk = ratio(squares + total**2, weight**2)
            wanted = factor * rarity * risk * ratio(caps[at], risk + caps[at])
            lacking = np.maximum(wanted - _error_of_term(gam, column, values), 0.0)
            if lacking.any():
                curves.append((_curves(column, values, np.sqrt(lacking), weight / weight.sum()),))
        size = 1 + sum(map(n_functions, curves))
        root = np.diag(1.0 * (np.arange(size) > 0))
        found.append(Splines([Spline(list(curves), np.zeros(size), root)]) if curves else None)
    return found


def _rarity(shares: np.ndarray) -> np.ndarray:
    """One for a rare segment. Many segments of a like size tell of one another, and get less."""
    alike = (shares[None] <= 2 * shares[:, None]) @ shares
    return np.minimum(ratio(constants.RARE_SHARE, alike), 1.0) ** 2


def _error_of_term(gam: Splines, column: int, knots: np.ndarray) -> np.ndarray:
    """In each segment, the mean squared error of the column's own effect."""
    values, total = np.append(knots, np.nan), 0.0
    for spline in gam:
        errors = np.zeros((spline.error_root.shape[1], len(values)))
        starts = accumulate(map(n_functions, spline.terms), initial=1)
        for (first, *others), start in zip(spline.terms, starts, strict=False):
            if first.column == column and not others:
                errors += spline.error_root[start : start + first.rank].T @ first.at(values)
        total = total + (errors**2).sum(axis=0)
    return np.asarray(total) / len(gam)


def _curves(column: int, knots: np.ndarray, sizes: np.ndarray, shares: np.ndarray) -> ColumnBasis:
    """They are centred, so that a mean over the whole table gains no error."""
    segments = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    turns, functions = np.divmod(np.arange(len(segments)), MOST_FUNCTIONS)
    values = np.zeros((functions.max() + 1, len(sizes)))
    values[functions, segments] = sizes[segments] * (-1) ** turns
    return ColumnBasis(column, knots, values - (values @ shares)[:, None])
