"""Survival curves as quantities of a model. Arrays are (items, periods).

One pass over the trees gives the life tables, and a second each tree's influence on the curves.
"""

from dataclasses import dataclass
from typing import NamedTuple

from gpuvar.arrays import Array, move_all, namespace, running_minimum
from gpuvar.ensemble.model import Ensemble
from gpuvar.ensemble.statistics import MatchedMoments
from gpuvar.execution.protocol import Functional, RunSettings, Scorer
from gpuvar.forests.survival.at_risk import AtRisk
from gpuvar.forests.survival.life_table import LifeTable
from gpuvar.inference.quantities import AtPoints, Differences, GroupMeans
from gpuvar.variance.estimate import Estimate
from gpuvar.variance.forest import ForestMoments, PooledVariance
from gpuvar.variance.matched import Moments, join


class Detail(NamedTuple):
    """What bands need of an `Estimate`, beyond its variance."""

    curves: list[tuple[AtRisk, Array]]
    """The curve and its variance; or both curves of a difference."""
    products: Array
    """(items, periods, periods), in proportion to the covariance between the wanted `periods`."""


@dataclass
class CurvesAt(AtPoints):
    periods: slice | None

    def estimate(self, ensemble: Ensemble, settings: RunSettings, method: str) -> Estimate:
        (at_risk,), moments, products, variance = _scored(ensemble, self, self.periods, settings)
        found = variance.at_points(moments)
        detail = Detail([(at_risk, found.variance)], products)
        return found._replace(value=at_risk.survival, detail=detail)


@dataclass
class MeanCurves(GroupMeans):
    periods: slice | None

    def estimate(self, ensemble: Ensemble, settings: RunSettings, method: str) -> Estimate:
        (at_risk,), moments, products, variance = _scored(ensemble, self, self.periods, settings)
        found, groups = variance.of_average(moments), move_all(self, ensemble.forest.xp)
        curves, remaining = (_items(groups, [each]) for each in at_risk)
        means = AtRisk(running_minimum(curves.clip(0.0, 1.0)), remaining)  # Against rounding.
        return found._replace(
            value=means.survival, detail=Detail([(means, found.variance)], products)
        )


@dataclass
class CurveDifferences(Differences):
    periods: slice | None

    def estimate(self, ensemble: Ensemble, settings: RunSettings, method: str) -> Estimate:
        sets, moments, products, variance = _scored(ensemble, self, self.periods, settings)
        difference, *terms = self.split(moments)
        curves = [
            (own, variance.at_points(term).variance) for own, term in zip(sets, terms, strict=True)
        ]
        return variance.of_difference(difference, *terms)._replace(detail=Detail(curves, products))


def _scored(
    ensemble: Ensemble, functional: Functional, periods: slice | None, settings: RunSettings
) -> tuple[list[AtRisk], ForestMoments, Array, PooledVariance]:
    """The first is for each of the functional's sets of points."""
    wanted, found = range(ensemble.job.n_outputs)[periods or slice(1)], []
    for forest in ensemble.forests:
        functional = move_all(functional, forest.xp)
        (averages,) = ensemble.averages(forest, [functional], settings)
        assert averages is not None
        sets = [AtRisk.of(LifeTable.of(averages[at])) for at in range(functional.n_sets)]
        curves = _items(functional, [each.survival for each in sets])
        sums = _CurveSums(functional, averages, curves[:, wanted.start : wanted.stop], wanted.start)
        found.append((sets, forest.reduce([sums], settings)[0]))
    (sets, own), (_, companion) = found[0], found[-1]
    variance = move_all(ensemble.pooled_variance(settings), ensemble.forest.xp)
    return sets, ForestMoments(own.moments, companion.moments), own.products, variance


def _items(functional: Functional, values: list[Array]) -> Array:
    """The functional of one (points, periods) array for each set of points."""
    tiles = functional.tiles(lambda at, part: values[at][None, part], lambda _: [slice(None)])
    return next(tiles)[0]


class _Sums(NamedTuple):
    moments: Moments
    products: Array
    """(points, periods, periods): the sums over trees of products of their influences."""

    @classmethod
    def of(cls, values: Array, influences: Array) -> "_Sums":
        xp, (groups, size, *shape) = namespace(values), influences.shape
        by_tree = influences.reshape(groups * size, *shape)
        by_point = xp.ascontiguousarray(by_tree.transpose(1, 0, 2))
        return cls(Moments.of(values), by_point.transpose(0, 2, 1) @ by_point)

    def merge(self, other: "_Sums") -> "_Sums":
        return _Sums(self.moments.merge(other.moments), self.products + other.products)


@dataclass
class _CurveSums(MatchedMoments):
    centres: Array = None
    """The forest's values in the periods whose products are wanted: at least one."""
    first_period: int = 0

    def of_block(self, scorer: Scorer) -> _Sums:
        wanted = slice(self.first_period, self.first_period + self.centres.shape[1])
        found, start = [], 0
        for tile in self.tiles(scorer):
            centres, start = self.centres[start : start + tile.shape[1]], start + tile.shape[1]
            found.append(scorer.summarise(_Sums.of, tile, tile[..., wanted] - centres))
        return join(found)
