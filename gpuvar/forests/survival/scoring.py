"""Survival curves at their knots, with limits. They come back on the host.

One pass over the trees gives the life tables, and a second each tree's influence on the curves.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from gpuvar.arrays import Array, move_all, namespace, to_host
from gpuvar.ensemble.model import POINTS_PER_TASK, Ensemble
from gpuvar.ensemble.pilot import matched_design, relative_error
from gpuvar.ensemble.score import predict, predict_out_of_bag
from gpuvar.ensemble.statistics import MatchedMoments, PointSummaries, Predictions
from gpuvar.execution.protocol import Functional, RunSettings, Scorer
from gpuvar.forests.survival import bands
from gpuvar.forests.survival.life_table import LifeTable
from gpuvar.inference.quantities import Differences
from gpuvar.variance.estimate import FEWEST_DEGREES, Limits
from gpuvar.variance.forest import ForestMoments
from gpuvar.variance.matched import Moments, join
from gpuvar.variance.simultaneous import simultaneous_tails

PRODUCTS_AT_ONCE = 1 << 22


class Coverage(NamedTuple):
    level: float
    periods: slice | None = None
    """Those to cover all at once. None covers each on its own."""


def survival(ensemble: Ensemble, points: Array, settings: RunSettings) -> np.ndarray:
    """(points, knots)."""
    curves = [predict(ensemble, points[part], settings) for part in _parts(ensemble, points)]
    return _from_start(to_host(join(curves)), 1.0)


def risks_out_of_bag(
    ensemble: Ensemble, rows: np.ndarray | None, settings: RunSettings
) -> tuple[Array, Array]:
    """For these training rows or all, the number of trees that never saw each, and their risk."""
    training = ensemble.training
    rows = np.arange(training.n_rows) if rows is None else rows
    # Each row has two numbers a period until its risk is known.
    runs = np.array_split(rows, -(-len(rows) * ensemble.job.n_outputs // PRODUCTS_AT_ONCE))
    found = [
        (tables.n_trees, 1 - LifeTable.of(tables.mean).survival.mean(axis=1))
        for tables in (predict_out_of_bag(ensemble, settings, run) for run in runs)
    ]
    n_trees, risks = map(join, zip(*found, strict=True))
    return n_trees, risks


def curves(ensemble: Ensemble, points: Array, coverage: Coverage, settings: RunSettings) -> Limits:
    def of(part: slice) -> Limits:
        found = _score(ensemble, Predictions(points[part]), coverage.periods, settings)
        quantile = _quantile(ensemble, found, coverage, settings)
        return _limits(ensemble, found.survival[0], found.moments, quantile, settings)

    return bands.never_rising(join(list(map(of, _parts(ensemble, points)))))


def restricted_means(
    ensemble: Ensemble, points: Array, areas: np.ndarray, level: float, settings: RunSettings
) -> Limits:
    def of(part: slice) -> Limits:
        found = _score(ensemble, Predictions(points[part]), slice(None), settings)
        quantile = _quantile(ensemble, found, Coverage(level), settings)
        limits = _limits(ensemble, found.survival[0], found.moments, quantile, settings)
        return bands.area_limits(limits, found.products, areas)

    return join(list(map(of, _parts(ensemble, points))))


def differences(
    ensemble: Ensemble, first: Array, second: Array, coverage: Coverage, settings: RunSettings
) -> Limits:
    def of(part: slice) -> Limits:
        found = _score(ensemble, Differences(first[part], second[part]), coverage.periods, settings)
        quantile = _quantile(ensemble, found, coverage, settings)
        gap, *terms = Differences.split(found.moments)
        a, b = (
            _limits(ensemble, curve, moments, quantile, settings)
            for curve, moments in zip(found.survival, terms, strict=True)
        )
        variance = ensemble.pooled_variance(settings).of_difference(gap, *terms).variance
        return bands.difference_limits(a, b, _from_start(np.maximum(variance, 0.0), 0.0))

    return join(list(map(of, _parts(ensemble, first))))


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
        tiles = zip(scorer.tiles(len(self.centres)), self.tiles(scorer), strict=True)
        return join(
            [scorer.summarise(_Sums.of, t, t[..., wanted] - self.centres[at]) for at, t in tiles]
        )


class _Scored(NamedTuple):
    survival: np.ndarray
    """(sets, points, periods)."""
    moments: ForestMoments
    products: np.ndarray


def _score(
    ensemble: Ensemble, functional: Functional, periods: slice | None, settings: RunSettings
) -> _Scored:
    wanted = range(ensemble.job.n_outputs)[periods or slice(1)]
    found: list[Any] = []
    for forest in ensemble.forests:
        (tables,) = forest.reduce([PointSummaries(functional)], settings)
        averages = tables.averages.reshape(functional.n_sets, len(functional.rows), -1)
        curve = LifeTable.of(averages).survival
        centres = curve[0] - curve[1] if functional.n_sets == 2 else curve[0]
        statistic = _CurveSums(
            functional, averages, centres[:, wanted.start : wanted.stop], wanted.start
        )
        found.append(move_all((curve, *forest.reduce([statistic], settings)), np))
    (curve, own), (_, companion) = found[0], found[-1]
    return _Scored(curve, ForestMoments(own.moments, companion.moments), own.products)


def _quantile(
    ensemble: Ensemble, found: _Scored, coverage: Coverage, settings: RunSettings
) -> np.ndarray:
    """Its degrees of freedom count only the forest's own noise. That of the data moves a variance
    together with its estimate, which Wilson's limits allow for."""
    tails = np.array([(1 - coverage.level) / 2])
    if coverage.periods is not None:
        tails = simultaneous_tails(found.products, coverage.level)
    design = matched_design(ensemble.plan)
    pilot_error = relative_error(design, ensemble.calibration(settings))
    inverse_df = 1 / (design.n_trees - design.n_groups) + pilot_error**2 / 2
    return -stdtrit(max(1 / inverse_df, FEWEST_DEGREES), tails[:, None])


def _limits(
    ensemble: Ensemble,
    curve: np.ndarray,
    moments: ForestMoments,
    quantile: np.ndarray,
    settings: RunSettings,
) -> Limits:
    variance = np.maximum(ensemble.pooled_variance(settings).at_points(moments).variance, 0.0)
    knots = _from_start(curve, 1.0), _from_start(variance, 0.0)
    return bands.survival_limits(*knots, quantile, ensemble.plan.forest.n_trees)


def _from_start(periods: np.ndarray, start: float) -> np.ndarray:
    return np.column_stack([np.full(len(periods), start), periods])


def _parts(ensemble: Ensemble, points: Array) -> Iterator[slice]:
    step = min(PRODUCTS_AT_ONCE // ensemble.job.n_outputs**2, POINTS_PER_TASK)
    return (slice(start, start + step) for start in range(0, len(points), step))
