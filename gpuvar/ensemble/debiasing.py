"""Joining a forest's results with those of the splines that were fitted before it.

With g the mean of the splines and F the forest, the estimate is g + c F if F was grown on y - g,
and (1 - c) g + c F if it was grown on y. docs/method.md explains the variance.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpuvar.arrays import Array, move, move_all, namespace
from gpuvar.execution.protocol import Functional
from gpuvar.trend.curves import basis
from gpuvar.trend.spline import POINTS_AT_ONCE, Spline

FOLDS = 5
BETWEEN_SPLINES = 0.6
"""Of their sample variance, which shows how much the choice of terms matters."""
FOREST_ERROR = 2.5
"""A forest's mean squared error, over its variance."""


class Trend(NamedTuple):
    """For one output."""

    splines: list[Spline]
    """Each fitted without one fold."""
    on_residuals: bool
    forest_weight: float

    @property
    def own_weight(self) -> float:
        return 1.0 if self.on_residuals else 1 - self.forest_weight

    def predict(self, points: Array, folds: np.ndarray | None = None) -> Array:
        """The splines' mean; or, for a training row, the one that left its fold out."""
        xp = namespace(points)
        values = xp.stack([spline.predict(points) for spline in self.splines])
        if folds is None:
            return _mean(values)
        own = move(folds.astype(np.int64), xp)
        return xp.where(own < 0, _mean(values), values[own, xp.arange(len(points))])

    def with_error(self, functional: Functional, between: float) -> tuple[Array, Array]:
        """The splines' mean value of each item, and its mean squared error."""
        xp, found = namespace(functional.rows), []
        for spline in self.splines:
            tiles = [
                xp.stack([spline.value_of(tile), (spline.errors_of(tile) ** 2).sum(axis=0)])
                for tile in _basis_tiles(spline, functional)
            ]
            found.append(xp.concatenate(tiles, axis=1))
        values, errors = xp.stack(found, axis=1)
        return _mean(values), errors.mean(axis=0) + between * values.var(axis=0, ddof=1)

    def covariance(self, functional: Functional) -> Array:
        """The matrix that has those errors on its diagonal."""
        xp, values = namespace(functional.rows), []
        total: Array = 0.0
        for spline in self.splines:
            functions = xp.concatenate(list(_basis_tiles(spline, functional)), axis=1)
            errors = spline.errors_of(functions)
            total = total + errors.T @ errors / len(self.splines)
            values.append(spline.value_of(functions))
        apart = xp.stack(values) - _mean(xp.stack(values))
        return total + BETWEEN_SPLINES / (len(values) - 1) * (apart.T @ apart)


class Debiasing(NamedTuple):
    """Its methods take the forest's result, with a last axis of outputs, and give the model's."""

    trends: list[Trend]
    target: np.ndarray
    """What the forest was grown on, for each training row."""
    fold_of_row: np.ndarray
    """int8. It is -1 for a row that no spline saw."""

    def mean(self, forest: Array, points: Array, rows: np.ndarray | slice | None = None) -> Array:
        """Out of bag, `rows` says which training rows the points are."""
        xp, folds = namespace(forest), None if rows is None else self.fold_of_row[rows]
        own = [trend.predict(move(points, xp), folds) for trend in self.trends]
        return self._joined(forest, xp.stack(own, axis=1), 1)

    def with_error(
        self, value: Array, variance: Array, functional: Functional, one_spline: bool = False
    ) -> tuple[Array, Array]:
        xp = namespace(value)
        between = BETWEEN_SPLINES + one_spline * (1 - 1 / FOLDS)
        found = [trend.with_error(move_all(functional, xp), between) for trend in self.trends]
        own, error = (xp.stack(each, axis=1) for each in zip(*found, strict=True))
        return self._joined(value, own, 1), self._joined(FOREST_ERROR * variance, error, 2)

    def covariance(self, forest: Array, functional: Functional) -> Array:
        xp = namespace(forest)
        own = [trend.covariance(move_all(functional, xp)) for trend in self.trends]
        return self._joined(FOREST_ERROR * forest, xp.stack(own, axis=2), 2)

    def forest_part(self, variance: Array) -> Array:
        return self._joined(FOREST_ERROR * variance, 0.0, 2)

    def without_rows(self) -> "Debiasing":
        return self._replace(target=self.target[:0].copy(), fold_of_row=self.fold_of_row[:0].copy())

    def _joined(self, forest: Array, own: Array, power: int) -> Array:
        weights = np.array([(each.forest_weight, each.own_weight) for each in self.trends]) ** power
        of_forest, of_own = move(weights.T, namespace(forest))
        return of_forest * forest + of_own * own


def _mean(values: Array) -> Array:
    """Exact where they agree."""
    return values[0] + (values - values[0]).mean(axis=0)


class _Runs:
    def tiles(self, count: int) -> Iterator[slice]:
        return (slice(at, at + POINTS_AT_ONCE) for at in range(0, count, POINTS_AT_ONCE))


def _basis_tiles(spline: Spline, functional: Functional) -> Iterator[Array]:
    """(functions, items). The functional is linear, so each function can stand in for a tree."""

    def values(at: int, part: slice) -> Array:
        return basis(spline.terms, functional.points(at, part))[:, :, None]

    return (tile[:, :, 0] for tile in functional.tiles(values, _Runs()))
