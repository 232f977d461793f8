"""Survival curves at their knots, with limits.

One pass over the trees gives the life tables, and a second each tree's influence on the curves.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np
from scipy.special import ndtr, stdtrit

from gpuvar.arrays import Array, move, move_all, namespace, ratio, running_minimum, to_host
from gpuvar.ensemble.model import POINTS_PER_TASK, Ensemble
from gpuvar.ensemble.pilot import matched_design, relative_error
from gpuvar.ensemble.score import predict, predict_out_of_bag
from gpuvar.ensemble.statistics import MatchedMoments, PointSummaries, Predictions
from gpuvar.execution.protocol import Functional, RunSettings, Scorer
from gpuvar.forests.survival import bands
from gpuvar.forests.survival.at_risk import AtRisk
from gpuvar.forests.survival.dropout import Dropout
from gpuvar.forests.survival.follow_up import Areas, FollowUp
from gpuvar.forests.survival.life_table import LifeTable, Survival
from gpuvar.inference.quantities import Differences, GroupMeans
from gpuvar.variance.estimate import FEWEST_DEGREES, Limits
from gpuvar.variance.forest import ForestMoments
from gpuvar.variance.matched import Moments, join
from gpuvar.variance.simultaneous import Simulation
from gpuvar.warn import is_news, warn

PRODUCTS_AT_ONCE = 1 << 22


def survival(ensemble: Ensemble, points: Array, settings: RunSettings) -> Array:
    """(points, knots)."""
    curves = [predict(ensemble, points[part], settings) for part in _parts(ensemble, points)]
    return _from_start(join(curves), 1.0)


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


def follow_up_of(ensemble: Ensemble) -> tuple[FollowUp, np.ndarray]:
    """With the ends of the periods."""
    follow_up = ensemble.remembered("follow-up", lambda: FollowUp.of(ensemble.training))
    return follow_up, np.array(cast(Survival, ensemble.job.estimand).lasts)


def dropout_of(ensemble: Ensemble, settings: RunSettings) -> Dropout:
    follow_up, ends = follow_up_of(ensemble)
    return ensemble.remembered(
        "dropout", lambda: Dropout.of(ensemble, ends, follow_up.followed_to(ends), settings)
    )


class Bands:
    """One call's limits. What does not depend on the points is made, and uploaded, once."""

    def __init__(
        self, ensemble: Ensemble, level: float, periods: slice | None, settings: RunSettings
    ) -> None:
        """`periods` are those to cover all at once. None covers each on its own."""
        self._ensemble, self._periods, self._settings = ensemble, periods, settings
        xp, design = ensemble.forest.xp, matched_design(ensemble.plan)
        self._variance = move_all(ensemble.pooled_variance(settings), xp)
        self._rows, self._n_units = ensemble.supporting_rows(settings), design.n_units
        follow_up, self._ends = follow_up_of(ensemble)
        self.table_falls = move(follow_up.falls(self._ends), xp)
        self._n_points, self._left_early = 0, xp.zeros(len(self._ends), dtype=np.int64)
        # The degrees of freedom count only the forest's own noise. That of the data moves a
        # variance together with its estimate, which Wilson's limits allow for.
        pilot_error = relative_error(design, ensemble.calibration(settings))
        inverse_df = 1 / (design.n_trees - design.n_groups) + pilot_error**2 / 2
        degrees = max(1 / inverse_df, FEWEST_DEGREES)
        self._pointwise = float(-stdtrit(degrees, (1 - level) / 2))
        if periods is not None:
            self._simulation = Simulation.of(level, periods.stop - periods.start, xp)
            reaches = np.linspace(self._simulation.pointwise, self._simulation.bonferroni, 257)
            self._t_table = move_all((reaches, -stdtrit(degrees, ndtr(-reaches))), xp)

    def curves(self, points: Array) -> Limits:
        def of(part: slice) -> Limits:
            found = self._score(Predictions(points[part]), self._periods)
            return self._at_points(found.sets[0], found.moments, self._quantile(found))

        return bands.never_rising(join(list(map(of, _parts(self._ensemble, points)))))

    def averages(self, groups: GroupMeans) -> Limits:
        found = self._score(groups, self._periods)
        estimate, xp = self._variance.of_average(found.moments), self._ensemble.forest.xp
        curves, remaining = (_items(move_all(groups, xp), [each]) for each in found.sets[0])
        means = AtRisk(running_minimum(curves.clip(0.0, 1.0)), remaining)  # Against rounding.
        rows = np.minimum(self._rows * np.sqrt(groups.n_points), self._n_units)
        # The pilot tells less of an average's variance. This is the first term of Student's t.
        quantile = self._quantile(found)
        inverse_df = ratio(estimate.variance_error, estimate.variance) ** 2 / 2
        if self._periods is not None:  # A whole curve also feels some of the data's noise in it.
            inverse_df = (inverse_df + estimate.inverse_df) / 2
        inverse_df = inverse_df.mean(axis=1, keepdims=True).clip(0.0, 1 / FEWEST_DEGREES)
        quantile = quantile * (1 + (quantile * quantile + 1) / 4 * inverse_df)
        return bands.never_rising(self._limits(means, estimate.variance, quantile, move(rows, xp)))

    def restricted_means(self, points: Array, areas: Areas) -> Limits:
        areas = move_all(areas, self._ensemble.forest.xp)

        def of(part: slice) -> Limits:
            found = self._score(Predictions(points[part]), slice(None))
            limits = self._at_points(found.sets[0], found.moments, self._pointwise)
            return bands.area_limits(limits, found.products, areas, self.table_falls)

        return join(list(map(of, _parts(self._ensemble, points))))

    def differences(self, first: Array, second: Array) -> Limits:
        def of(part: slice) -> Limits:
            found = self._score(Differences(first[part], second[part]), self._periods)
            (gap, *terms), quantile = Differences.split(found.moments), self._quantile(found)
            a, b = (self._at_points(found.sets[at], terms[at], quantile) for at in (0, 1))
            variance = self._variance.of_difference(gap, *terms).variance
            return bands.difference_limits(a, b, _from_start(variance.clip(0.0, None), 0.0))

        return join(list(map(of, _parts(self._ensemble, first))))

    def warn_if_not_followed(self, time: float) -> None:
        """Of all the points that have been scored."""
        counts = to_host(self._left_early)[: np.searchsorted(self._ends, time, side="right")]
        if counts.any() and is_news("follow-up"):
            first = int(np.argmax(counts > 0))
            until = float(f"{self._ends[first - 1]:.3g}")
            since = f", and for some only until about {until:g}" if first else ""
            warn(
                f"For {counts[-1]:,} of {self._n_points:,} rows, similar training rows were not "
                f"followed as long as {time:g}{since}. Past that, a curve stays flat or follows "
                "unlike rows. Ask for earlier times."
            )

    def _score(self, functional: Functional, periods: slice | None) -> "_Scored":
        wanted, found = range(self._ensemble.job.n_outputs)[periods or slice(1)], []
        for forest in self._ensemble.forests:
            functional = move_all(functional, forest.xp)
            (tables,) = forest.reduce([PointSummaries(functional)], self._settings)
            averages = tables.averages.reshape(functional.n_sets, len(functional.rows), -1)
            sets = [AtRisk.of(LifeTable.of(averages[at])) for at in range(functional.n_sets)]
            curves = _items(functional, [each.survival for each in sets])
            centres = curves[:, wanted.start : wanted.stop]
            sums = _CurveSums(functional, averages, centres, wanted.start)
            found.append((sets, forest.reduce([sums], self._settings)[0]))
        (sets, own), (_, companion) = found[0], found[-1]
        dropout = dropout_of(self._ensemble, self._settings)
        points = (functional.points(at, slice(None)) for at in range(functional.n_sets))
        left_early = [dropout.left_early(each, self._settings) for each in points]
        self._left_early += (left_early[0] | left_early[-1]).sum(axis=0)
        self._n_points += len(functional.rows)
        return _Scored(sets, ForestMoments(own.moments, companion.moments), own.products)

    def _quantile(self, found: "_Scored") -> Array:
        if self._periods is None:
            return self._pointwise
        reach = self._simulation.reach(found.products)
        return namespace(reach).interp(reach, *self._t_table)[:, None]

    def _at_points(self, at_risk: AtRisk, moments: ForestMoments, quantile: Array) -> Limits:
        variance = self._variance.at_points(moments).variance
        return self._limits(at_risk, variance, quantile, self._rows)

    def _limits(self, at_risk: AtRisk, variance: Array, quantile: Array, rows: Array) -> Limits:
        xp, variance = namespace(variance), variance.clip(0.0, None)
        knots = _from_start(at_risk.survival, 1.0), _from_start(variance, 0.0)
        limits = bands.survival_limits(*knots, quantile, self._variance.n_trees)
        inverse_size = at_risk.inverse_size(variance, rows, self._n_units)
        inverse_size = xp.concatenate([inverse_size[:, :1], inverse_size], axis=1)
        return bands.supported(limits, inverse_size, quantile)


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


class _Scored(NamedTuple):
    sets: list[AtRisk]
    """For each of the functional's sets of points."""
    moments: ForestMoments
    products: Array


def _from_start(periods: Array, start: float) -> Array:
    xp = namespace(periods)
    return xp.concatenate([xp.full((len(periods), 1), start), periods], axis=1)


def _parts(ensemble: Ensemble, points: Array) -> Iterator[slice]:
    step = min(PRODUCTS_AT_ONCE // ensemble.job.n_outputs**2, POINTS_PER_TASK)
    if ensemble.forest.xp is not np:
        step = max(step, ensemble.job.engine.tile_cells() // (4 * ensemble.job.n_outputs**2))
    return (slice(start, start + step) for start in range(0, len(points), step))
