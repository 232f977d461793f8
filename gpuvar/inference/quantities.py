"""Linear functions of the predictions, and the rule for the variance of each."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from gpuvar.arrays import Array, move, namespace, to_host
from gpuvar.ensemble import score
from gpuvar.ensemble.model import Ensemble
from gpuvar.ensemble.quantity import Quantity
from gpuvar.execution.protocol import RunSettings
from gpuvar.inference import paper
from gpuvar.variance.covariance import with_diagonal
from gpuvar.variance.estimate import Estimate
from gpuvar.variance.forest import ForestMoments
from gpuvar.variance.simultaneous import ROUNDING, Simulation, symmetric_roots

BAND_DRAWS = 20_000


class AtPoints(Quantity):
    set_weights = ((1,),)

    def estimate(self, ensemble: Ensemble, settings: RunSettings, method: str) -> Estimate:
        if method == "ms-smooth":
            return paper.smoothed(ensemble, self.rows, settings)
        return self._of(
            score.point_moments(ensemble, self.rows, settings), ensemble, settings, method
        )

    def covariance(
        self, ensemble: Ensemble, settings: RunSettings, method: str
    ) -> tuple[Estimate, Array]:
        moments, matrices = score.covariances(ensemble, self, len(self.rows), settings)
        estimate = self._of(moments, ensemble, settings, method)
        if method == "ms":
            return estimate, ensemble.matched_variance(settings).ms_matrix(matrices)
        return estimate, with_diagonal(matrices.own.spread, estimate.variance)

    @staticmethod
    def _of(
        moments: ForestMoments, ensemble: Ensemble, settings: RunSettings, method: str
    ) -> Estimate:
        if method == "ms":
            return ensemble.matched_variance(settings).ms(moments)
        return ensemble.pooled_variance(settings).at_points(moments)


@dataclass
class Differences(Quantity):
    """Three blocks of outputs: rows - others, rows, and others."""

    others: Array
    is_level = False
    set_weights = ((1, -1), (1, 0), (0, 1))

    @property
    def n_sets(self) -> int:
        return 2

    def points(self, at: int, part: slice) -> Array:
        return (self.others if at else self.rows)[part]

    @staticmethod
    def split(moments: ForestMoments) -> list[ForestMoments]:
        width = moments.own.mean.shape[1] // 3
        return [moments.select(np.s_[:, at * width : (at + 1) * width]) for at in range(3)]

    def estimate(self, ensemble: Ensemble, settings: RunSettings, method: str) -> Estimate:
        runs = [
            Differences(self.rows[at], self.others[at], slopes=slopes)
            for at in ensemble.parts(len(self.rows))
            for slopes in [None if self.slopes is None else self.slopes[:, at]]
        ]
        difference, *terms = self.split(score.functional_moments(ensemble, runs, settings))
        if method == "ms":
            return ensemble.matched_variance(settings).ms(difference)
        variance = ensemble.pooled_variance(settings)
        estimate = variance.of_difference(difference, *terms)
        if variance.support is None:
            return estimate
        first, second = map(variance.at_points, terms)
        differ = move(self.differ(), namespace(estimate.value))
        return estimate._replace(
            least_half_widths=variance.support.half_widths_of_difference(first, second, differ)
        )

    def differ(self) -> Array:
        """(rows, 1): false where both are the same point."""
        xp = namespace(self.rows)
        rows, others = self.rows, move(self.others, xp)
        same = (rows == others) | (xp.isnan(rows) & xp.isnan(others))
        return ~same.all(axis=1, keepdims=True)


@dataclass
class GroupMeans(Quantity):
    """Weighted mean predictions over successive runs of rows."""

    shares: Array
    ends_group: Array

    @property
    def groups(self) -> tuple[Array, Array]:
        return self.shares, self.ends_group

    @property
    def n_points(self) -> Array:
        """Kish's effective number."""
        starts = np.append(0, np.flatnonzero(to_host(self.ends_group))[:-1] + 1)
        return 1 / np.add.reduceat(to_host(self.shares) ** 2, starts)[:, None]

    def estimate(self, ensemble: Ensemble, settings: RunSettings, method: str) -> Estimate:
        moments = score.functional_moments(ensemble, [self], settings)
        return ensemble.pooled_variance(settings).for_means(self.n_points).of_average(moments)

    def covariance(
        self, ensemble: Ensemble, settings: RunSettings, method: str
    ) -> tuple[Estimate, Array]:
        moments, matrices = score.covariances(ensemble, self, len(n := self.n_points), settings)
        estimate = ensemble.pooled_variance(settings).for_means(n).of_average(moments)
        return estimate, with_diagonal(matrices.own.spread, estimate.variance)


@dataclass
class PartialDependence(Quantity):
    """The mean prediction over `rows`, with one column set to each value of `grid`."""

    column: int
    grid: Array

    @property
    def n_sets(self) -> int:
        return len(self.grid)

    def points(self, at: int, part: slice) -> Array:
        altered = self.rows[part].copy()
        altered[:, self.column] = self.grid[at]
        return altered

    def estimate(self, ensemble: Ensemble, settings: RunSettings, method: str) -> Estimate:
        return self.covariance(ensemble, settings, method)[0]

    def covariance(
        self, ensemble: Ensemble, settings: RunSettings, method: str
    ) -> tuple[Estimate, Array]:
        variance = ensemble.pooled_variance(settings).for_means(self.n_points)
        moments, matrices = score.covariances(ensemble, self, len(self.grid), settings)
        return variance.as_proportions(variance.own.unpooled(moments)), variance.own.ms_matrix(
            matrices
        )


def pointwise_level(covariances: Array, level: float) -> float:
    """The level at each item that covers all at once: the highest that any output needs."""
    # An unbiased estimate may be indefinite.
    roots = symmetric_roots(np.moveaxis(to_host(covariances), 2, 0))
    matrices = roots @ roots
    sizes = np.diagonal(matrices, axis1=1, axis2=2)
    varies = sizes > ROUNDING * sizes.max(axis=1, keepdims=True)
    simulation = Simulation.of(level, matrices.shape[1], np, BAND_DRAWS)
    critical = simulation.critical_values(matrices * varies[:, None] * varies[:, :, None]).max()
    return float(1 - 2 * ndtr(-critical))
