"""The folds' GAMs of one output, their mean, and its error."""

from typing import NamedTuple

import numpy as np

from gpuvar.arrays import Array, move, namespace
from gpuvar.engines.pools import device_memory
from gpuvar.execution.protocol import Functional
from gpuvar.execution.threads import Threads
from gpuvar.first_stage.gam.evaluation import Splines, runs, tile_size
from gpuvar.variance import constants

ROWS_FOR_SCALE = 1000


class Items(NamedTuple):
    """What the splines make of a functional's items."""

    values: Array
    """(splines, items)."""
    within: Array
    """The mean of the splines' own mean squared errors."""

    @classmethod
    def of(cls, splines: Splines, functional: Functional) -> "Items":
        xp, values, squares = namespace(functional.rows), [], []
        with device_memory(xp):
            for tile, errors in splines.tiles(functional):
                values.append(tile)
                squares.append(sum(xp.multiply(each, each, each).sum(axis=0) for each in errors))
            return cls(xp.concatenate(values, axis=1), xp.concatenate(squares) / len(splines))

    def value(self, folds: np.ndarray | None = None) -> Array:
        return _chosen(self.values, folds)

    def error(self, between: float) -> Array:
        return self.within + between * self.values.var(axis=0, ddof=1)


class Trend(NamedTuple):
    splines: Splines
    """Each fitted without one fold."""
    on_residuals: bool
    forest_weight: float
    """The stacking weight."""

    @property
    def own_weight(self) -> float:
        return 1.0 if self.on_residuals else 1 - self.forest_weight

    def with_error(self, share: float, missed: float, points: Array) -> "Trend":
        """The splines' squared error times `share`, plus what makes its mean rise by `missed`."""
        some = Functional(points[:: -(-len(points) // ROWS_FOR_SCALE)])
        believed = self.own_weight**2 * float(Items.of(self.splines, some).within.mean())
        scale = np.sqrt(share + (missed / believed if believed else 0.0))
        scaled = (each._replace(error_root=scale * each.error_root) for each in self.splines)
        return self._replace(splines=Splines(scaled))

    def predict(self, points: Array, n_threads: int, folds: np.ndarray | None = None) -> Array:
        return spline_values(self.splines, points, n_threads, folds)

    def covariance(self, functional: Functional) -> tuple[Items, Array]:
        """With the matrix that has the items' errors on its diagonal."""
        xp = namespace(functional.rows)
        with device_memory(xp):
            tiles, errors = zip(*self.splines.tiles(functional), strict=True)
            total: Array = 0.0
            for runs_of_spline in zip(*errors, strict=True):
                whole = xp.concatenate(runs_of_spline, axis=1)
                total = total + whole.T @ whole / len(self.splines)
            items = Items(xp.concatenate(tiles, axis=1), total.diagonal().copy())
            apart = items.values - items.value()
            return items, total + constants.BETWEEN_SPLINES / (len(apart) - 1) * (apart.T @ apart)


def spline_values(
    splines: Splines, points: Array, n_threads: int, folds: np.ndarray | None = None
) -> Array:
    """The splines' mean; or, for a training row, the one that left its fold out."""
    xp = namespace(points)

    def at(run: slice) -> Array:
        return _chosen(splines.values(points[run]), None if folds is None else folds[run])

    with device_memory(xp):
        tiles = runs(len(points), tile_size(xp, len(splines)))
        if xp is not np or min(n_threads, len(tiles)) == 1:
            return xp.concatenate(list(map(at, tiles)))
    with Threads(n_threads, np) as threads:
        return np.concatenate(list(threads.map(at, tiles)))


def _chosen(values: Array, folds: np.ndarray | None) -> Array:
    # Exact where the splines agree.
    mean = values[0] + (values - values[0]).mean(axis=0)
    if folds is None:
        return mean
    xp = namespace(values)
    own = move(folds, xp).astype(np.int64)
    return xp.where(own < 0, mean, values[own, xp.arange(len(own))])
