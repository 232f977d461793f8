"""The splines of one output, their mean, and its error."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpuvar.arrays import Array, move, namespace
from gpuvar.debias.basis import basis
from gpuvar.debias.spline import POINTS_AT_ONCE, Spline
from gpuvar.execution.protocol import Functional

FOLDS = 5
BETWEEN_SPLINES = 0.6
"""Of their sample variance, which shows how much the choice of terms matters."""


class Trend(NamedTuple):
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


def _mean(values: Array) -> Array:
    """Exact where they agree."""
    return values[0] + (values - values[0]).mean(axis=0)


def _basis_tiles(spline: Spline, functional: Functional) -> Iterator[Array]:
    """(functions, items). The functional is linear, so each function can stand in for a tree."""

    def values(at: int, part: slice) -> Array:
        return basis(spline.terms, functional.points(at, part))[:, :, None]

    def tiling(count: int) -> Iterator[slice]:
        return (slice(at, at + POINTS_AT_ONCE) for at in range(0, count, POINTS_AT_ONCE))

    return (tile[:, :, 0] for tile in functional.tiles(values, tiling))
