"""Survival curves at their knots, with limits."""

from collections.abc import Iterator
from typing import cast

import numpy as np
from scipy.special import ndtr, stdtrit

from gpuvar.arrays import Array, move, move_all, namespace, ratio, to_host
from gpuvar.ensemble.model import POINTS_PER_TASK, Ensemble, Model, Points
from gpuvar.ensemble.pilot import matched_design, relative_error
from gpuvar.ensemble.quantity import Quantity
from gpuvar.ensemble.score import predict
from gpuvar.execution.protocol import RunSettings
from gpuvar.forests.survival import bands
from gpuvar.forests.survival.at_risk import AtRisk
from gpuvar.forests.survival.censoring import Censoring
from gpuvar.forests.survival.follow_up import Areas, FollowUp
from gpuvar.forests.survival.life_table import LifeTable, Survival
from gpuvar.forests.survival.quantities import CurveDifferences, CurvesAt, MeanCurves
from gpuvar.inference.quantities import GroupMeans
from gpuvar.variance.estimate import FEWEST_DEGREES, Estimate, Limits
from gpuvar.variance.matched import join
from gpuvar.variance.simultaneous import Simulation
from gpuvar.warn import is_news, warn

PRODUCTS_AT_ONCE = 1 << 22


def survival(ensemble: Ensemble, points: Array, settings: RunSettings) -> Array:
    """(points, knots)."""
    curves = [predict(ensemble, points[part], settings) for part in _parts(ensemble, points)]
    return _from_start(join(curves), 1.0)


def risks_out_of_bag(
    ensemble: Ensemble, rows: np.ndarray | None, settings: RunSettings
) -> tuple[Array, Array, Array]:
    """For these training rows or all: the number of trees that never saw each, their risk, and the
    whole forest's."""
    rows = np.arange(ensemble.training.n_rows) if rows is None else rows
    found = []
    # Each row has two numbers a period until its risk is known.
    for run in np.array_split(rows, -(-len(rows) * ensemble.job.n_outputs // PRODUCTS_AT_ONCE)):
        (points,) = Points.of_training(ensemble.training, run)
        unseen, whole = ensemble.means([points, Points(points.features)], settings)
        curves = LifeTable.of(unseen.mean).survival, whole.mean
        found.append((unseen.n_trees, *(1 - each.mean(axis=1) for each in curves)))
    n_trees, risks, apparent = map(join, zip(*found, strict=True))
    return n_trees, risks, apparent


def follow_up_of(ensemble: Ensemble) -> tuple[FollowUp, np.ndarray]:
    """With the ends of the periods."""
    follow_up = ensemble.remembered("follow-up", lambda: FollowUp.of(ensemble.training))
    return follow_up, np.array(cast(Survival, ensemble.job.estimand).lasts)


def censoring_of(ensemble: Ensemble, settings: RunSettings) -> Censoring:
    follow_up, ends = follow_up_of(ensemble)
    return ensemble.remembered(
        "censoring", lambda: Censoring.of(ensemble, ends, follow_up.followed_to(ends), settings)
    )


class Bands:
    """One call's limits. What does not depend on the points is made, and uploaded, once."""

    def __init__(
        self, model: Model, level: float, periods: slice | None, settings: RunSettings
    ) -> None:
        """`periods` are those to cover all at once. None covers each on its own."""
        self._model, self._periods, self._settings = model, periods, settings
        self._ensemble = ensemble = model.ensemble
        xp, design = ensemble.forest.xp, matched_design(ensemble.plan)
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
            normal = np.linspace(self._simulation.pointwise, self._simulation.bonferroni, 257)
            self._t_table = move_all((normal, -stdtrit(degrees, ndtr(-normal))), xp)

    def curves(self, points: Array) -> Limits:
        def of(part: slice) -> Limits:
            ((curve,), products) = self._estimate(CurvesAt(points[part], self._periods)).detail
            return self._limits(curve, self._quantile(products), self._rows)

        return bands.never_rising(join(list(map(of, _parts(self._ensemble, points)))))

    def averages(self, groups: GroupMeans) -> Limits:
        estimate = self._estimate(MeanCurves(groups.rows, *groups.groups, self._periods))
        (curve,), products = estimate.detail
        rows = np.minimum(self._rows * np.sqrt(groups.n_points), self._n_units)
        # The pilot tells less of an average's variance. This is the first term of Student's t.
        quantile = self._quantile(products)
        inverse_df = ratio(estimate.variance_error, estimate.variance) ** 2 / 2
        if self._periods is not None:  # A whole curve also feels some of the data's noise in it.
            inverse_df = (inverse_df + estimate.inverse_df) / 2
        inverse_df = inverse_df.mean(axis=1, keepdims=True).clip(0.0, 1 / FEWEST_DEGREES)
        quantile = quantile * (1 + (quantile * quantile + 1) / 4 * inverse_df)
        return bands.never_rising(
            self._limits(curve, quantile, move(rows, self._ensemble.forest.xp))
        )

    def rmst(self, points: Array, areas: Areas) -> Limits:
        """The restricted mean survival time."""
        areas = move_all(areas, self._ensemble.forest.xp)

        def of(part: slice) -> Limits:
            (curve,), products = self._estimate(CurvesAt(points[part], slice(None))).detail
            limits = self._limits(curve, self._pointwise, self._rows)
            return bands.area_limits(limits, products, areas, self.table_falls)

        return join(list(map(of, _parts(self._ensemble, points))))

    def differences(self, first: Array, second: Array) -> Limits:
        def of(part: slice) -> Limits:
            estimate = self._estimate(CurveDifferences(first[part], second[part], self._periods))
            quantile = self._quantile(estimate.detail.products)
            a, b = (self._limits(curve, quantile, self._rows) for curve in estimate.detail.curves)
            return bands.difference_limits(
                a, b, _from_start(estimate.variance.clip(0.0, None), 0.0)
            )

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

    def _estimate(self, quantity: Quantity) -> Estimate:
        quantity = move_all(quantity, self._ensemble.forest.xp)
        estimate = self._model.estimate(quantity, self._settings)
        censoring = censoring_of(self._ensemble, self._settings)
        points = (quantity.points(at, slice(None)) for at in range(quantity.n_sets))
        left_early = [censoring.left_early(each, self._settings) for each in points]
        self._left_early += (left_early[0] | left_early[-1]).sum(axis=0)
        self._n_points += len(quantity.rows)
        return estimate

    def _quantile(self, products: Array) -> Array:
        if self._periods is None:
            return self._pointwise
        normal = self._simulation.critical_values(products)
        return namespace(normal).interp(normal, *self._t_table)[:, None]

    def _limits(self, curve: tuple[AtRisk, Array], quantile: Array, rows: Array) -> Limits:
        at_risk, variance = curve[0], curve[1].clip(0.0, None)
        xp = namespace(variance)
        knots = _from_start(at_risk.survival, 1.0), _from_start(variance, 0.0)
        limits = bands.survival_limits(*knots, quantile, self._ensemble.plan.forest.n_trees)
        inverse_size = at_risk.inverse_size(variance, rows, self._n_units)
        inverse_size = xp.concatenate([inverse_size[:, :1], inverse_size], axis=1)
        return bands.supported(limits, inverse_size, quantile)


def _from_start(periods: Array, start: float) -> Array:
    xp = namespace(periods)
    return xp.concatenate([xp.full((len(periods), 1), start), periods], axis=1)


def _parts(ensemble: Ensemble, points: Array) -> Iterator[slice]:
    step = min(PRODUCTS_AT_ONCE // ensemble.job.n_outputs**2, POINTS_PER_TASK)
    if ensemble.forest.xp is not np:
        step = max(step, ensemble.job.engine.tile_cells() // (4 * ensemble.job.n_outputs**2))
    return (slice(start, start + step) for start in range(0, len(points), step))
