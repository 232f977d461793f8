"""The folds' GAMs of one output, their mean, and its error."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from gpuvar.arrays import Array, move, namespace
from gpuvar.engines.pools import device_memory
from gpuvar.execution.protocol import Functional
from gpuvar.execution.threads import Threads
from gpuvar.first_stage.gam.evaluation import Splines, runs, tile_size
from gpuvar.first_stage.gam.spline import Spline
from gpuvar.first_stage.sample import Sample
from gpuvar.first_stage.stacking import ForestWeight
from gpuvar.inference.quantities import GroupMeans
from gpuvar.variance import constants

ROWS_FOR_SCALE = 1000
LEAST_SQUARED_WEIGHT = 1e-6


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


class Averaging(NamedTuple):
    """What tells how much of the allowance for bias is left in a mean over many points."""

    plain_share: float
    """Of the splines' squared error: that which is no such allowance."""
    least: float
    """That part, for the mean of the whole table."""
    usual: float
    """All of it, at a usual point."""


class Trend(NamedTuple):
    splines: Splines
    """Each fitted without one fold."""
    on_residuals: bool
    forest_weight: float
    """The stacking weight."""
    averaging: Averaging | None = None
    segments: Splines | None = None
    """A spline whose error is added to the model's: see `segments`."""

    @property
    def own_weight(self) -> float:
        return 1.0 if self.on_residuals else 1 - self.forest_weight

    def raised_by(self, shift: float) -> "Trend":
        return self._replace(splines=Splines(each.raised_by(shift) for each in self.splines))

    def with_error(self, share: float, lacks: Iterable[ForestWeight], sample: Sample) -> "Trend":
        """The splines' squared error times `share`, with allowances for their bias. Of the forests
        that looked for a lack of fit, the one that leaves most in doubt counts."""
        step = -(-len(sample.rows) // ROWS_FOR_SCALE)
        points, shares = sample.features[::step], sample.weights[::step]
        items, shares = Items.of(self.splines, Functional(points)), shares / shares.sum()
        if not (believed := float(shares @ items.within)):
            return self
        whole = GroupMeans(points, shares, np.arange(len(points)) == len(points) - 1)
        missed = max(each.missed(believed) for each in lacks)
        missed /= max(self.own_weight**2, LEAST_SQUARED_WEIGHT)
        total = constants.SPLINE_ERROR * share + missed / believed
        centre = float(shares @ items.value())
        spread = float(shares @ (items.value() - centre) ** 2) + believed
        slope = np.sqrt(constants.SLOPE_ERROR * total * believed / spread)

        def widened(spline: Spline) -> Spline:
            about_mean = spline.raised_by(-centre).coefficients
            root = np.c_[np.sqrt(total) * spline.error_root, slope * about_mean]
            return spline._replace(error_root=np.asarray(np.linalg.qr(root.T, mode="r")).T.copy())

        least = share * Items.of(self.splines, whole).within.item()
        averaging = Averaging(*map(float, (share / total, least, total * believed)))
        return self._replace(splines=Splines(map(widened, self.splines)), averaging=averaging)

    def of_mean(self, pointwise: Array, own: Items, forest: Array, slope: Array) -> Array:
        """The variance of means over many points, from what the rule for one point would give.

        Biases cancel in such a mean. Over the whole table it is the mean of y, whichever stage
        gives it. The fewer rows it rests on, the more of the allowance for them stays.
        """
        if self.averaging is None:
            return pointwise
        xp, (share, least, usual) = namespace(forest), self.averaging
        plain = xp.maximum(share * move(own.within, xp), min(self.forest_weight, 1.0) ** 2 * forest)
        left = ((plain / slope**2 - least) / (usual - least if usual > least else np.inf)).clip(
            0, 1
        )
        return plain + left * xp.maximum(pointwise - plain, 0.0)

    def predict(self, points: Array, n_threads: int, folds: np.ndarray | None = None) -> Array:
        return spline_values(self.splines, points, n_threads, folds)

    def covariance(self, functional: Functional) -> tuple[Items, Array]:
        """With the matrix that has the items' errors on its diagonal."""
        items, within = covariance_of(self.splines, functional)
        apart = items.values - items.value()
        return items, within + constants.BETWEEN_SPLINES / (len(apart) - 1) * (apart.T @ apart)


def covariance_of(splines: Splines, functional: Functional) -> tuple[Items, Array]:
    """With the matrix that has `Items.within` on its diagonal."""
    with device_memory(xp := namespace(functional.rows)):
        tiles, errors = zip(*splines.tiles(functional), strict=True)
        total: Array = 0.0
        for runs_of_spline in zip(*errors, strict=True):
            whole = xp.concatenate(runs_of_spline, axis=1)
            total = total + whole.T @ whole / len(splines)
        return Items(xp.concatenate(tiles, axis=1), total.diagonal().copy()), total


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
