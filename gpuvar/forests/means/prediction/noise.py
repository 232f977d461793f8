"""Where a new observation of one output falls, given the forest's prediction.

Small forests learn the size of the residual, the shape of residual / size, and the shape of y
itself. The residuals suit a strong signal, and y a weak one or point masses. Each limit mixes the
two.
"""

from bisect import bisect_left
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from gpuvar.arrays import Array, move, namespace, ratio, to_host
from gpuvar.ensemble.auxiliary import auxiliary_forest, beside
from gpuvar.ensemble.model import Ensemble, Points
from gpuvar.ensemble.plan import RESIDUALS
from gpuvar.estimands import Estimand, Mean
from gpuvar.execution.protocol import RunSettings
from gpuvar.forests.means.prediction.calibration_rows import CalibrationRows
from gpuvar.forests.means.prediction.shapes import Shape
from gpuvar.sampling.design import shuffle
from gpuvar.sampling.generator import U
from gpuvar.trees.binning import MOST_BINS
from gpuvar.trees.training import UNLIMITED_DEPTH, TrainingSet, TreeRules
from gpuvar.variance.estimate import Limits

LARGEST_UNSPLIT, SMALLEST_LEAF = 150, 5
"""Most leaves are large, but a small group that stands out can have its own."""
STEPS = 61_357.3
"""On a grid tied to y, values that differ only by rounding stay equal when y is rescaled."""
LEAST_SIZE = 0.05
"""Of the mean residual. It keeps a region of perfect fits from dividing by zero."""
SPREAD_BLUR = 0.1
"""Of the trees' spread. The prediction is blurred by the whole of it."""
SHARES_OF_Y = (0.0, 0.25, 0.5, 0.75, 1.0)
ROWS_FOR_A_SHAPE = 25
"""With fewer in a tail, the residuals' shape is drawn towards one for all points."""
LEVELS = (0.0, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.98, 0.99, 0.995, 0.998, 0.999, 0.9999, 0.999999)
FIRST_LEVEL = LEVELS.index(0.9)
"""Each of these is calibrated on its own, so their limits could cross. They are put in order from
the first, upwards and downwards, and the limits of other levels lie between theirs."""
FAR_OUT = 0.2
"""Of the tail. Beyond it, too few values of y are known to place a limit by them alone."""


class Covariates(NamedTuple):
    """What the small forests see: the features, and the prediction and the trees' spread."""

    low: float
    high: float
    has_features: bool

    def of_residuals(self, features: Array, moments: Any, at: int, blur: Array = None) -> Array:
        xp = namespace(moments.mean)
        mean, spread = moments.mean[:, at] - self.low, xp.sqrt(moments.spread[:, at])
        if blur is not None:
            mean, spread = mean + blur[0] * spread, spread * xp.exp(SPREAD_BLUR * blur[1])
        summary = xp.stack([mean, spread], axis=1)
        summary = xp.floor(summary * (STEPS / ((self.high - self.low) or 1.0)) + 0.5)
        parts = [summary, move(features, xp)] if self.has_features else [summary]
        return xp.concatenate(parts, axis=1)

    def of_y(self, of_residuals: Array) -> Array:
        """A noisy prediction would only mislead the forest that is there to do without it."""
        return of_residuals[:, 2:].copy() if self.has_features else of_residuals


class Outlook(NamedTuple):
    """What the forests say at some points, at any level."""

    estimate: Array
    size: Array
    of_residuals: Array
    of_y: Array


@dataclass(frozen=True, eq=False)
class NoiseModel:
    covariates: Covariates
    sizes: Ensemble
    floor: float
    residuals: Shape
    y: Shape
    std: float
    """Of residual / size."""
    count: float
    """The effective number of calibration rows."""
    seen: Outlook
    observed: np.ndarray
    weights: np.ndarray
    """These three are of the calibration rows, out of bag and on the host."""
    rules: dict[tuple[float, bool], tuple[float, float, float]] = field(default_factory=dict)

    def limits(
        self, points: Points, moments: Any, at: int, level: float, settings: RunSettings
    ) -> Limits:
        """The `units` of training rows are those of the small forests."""
        xp = namespace(moments.mean)
        wide = points._replace(features=self.covariates.of_residuals(points.features, moments, at))
        narrow = points._replace(features=self.covariates.of_y(wide.features))
        outlook = Outlook(
            moments.mean[:, at],
            xp.maximum(move(self.sizes.means([wide], settings)[0].mean[:, 0], xp), self.floor),
            move(self.residuals.shares(wide, settings), xp),
            move(self.y.shares(narrow, settings), xp),
        )
        lower, upper = (self._nested(outlook, level, is_upper) for is_upper in (False, True))
        return Limits(outlook.estimate, outlook.size * self.std, lower, upper)

    def with_pooled_std(self) -> "NoiseModel":
        """A ratio of sums. An event over a tiny exposure would swamp a mean of ratios."""
        errors, sizes = (
            self.weights @ e**2 for e in (self.observed - self.seen.estimate, self.seen.size)
        )
        return replace(self, std=float(np.sqrt(ratio(errors, sizes))))

    def for_workers(self) -> "NoiseModel":
        residuals, y = (
            s._replace(forest=s.forest.without_table()) for s in (self.residuals, self.y)
        )
        return replace(self, sizes=self.sizes.without_table(), residuals=residuals, y=y)

    def _nested(self, at: Outlook, level: float, is_upper: bool) -> Array:
        xp, level = namespace(at.estimate), min(level, LEVELS[-1])
        inner, outer = (xp.minimum, xp.maximum)[:: 1 if is_upper else -1]

        @cache
        def in_order(place: int) -> tuple[Array, Array]:
            tail = (1 - LEVELS[place]) / 2
            limit, on_mass = self._limit(at, tail, is_upper, *self._rule(tail, is_upper))
            if place != FIRST_LEVEL:
                step, pick = (-1, outer) if place > FIRST_LEVEL else (1, inner)
                limit = pick(limit, in_order(place + step)[0])
            return limit, on_mass

        wide, on_mass = in_order(above := bisect_left(LEVELS, level))
        if level == LEVELS[above]:
            return wide
        start, here, stop = ndtri((1 + np.array([LEVELS[above - 1], level, LEVELS[above]])) / 2)
        narrow = in_order(above - 1)[0]
        between = narrow + float((here - start) / (stop - start)) * (wide - narrow)
        return xp.where(on_mass, wide, inner(between, wide))

    def _residuals(self, tail: float) -> Shape:
        shrinkage = max(1 - self.count * tail / ROWS_FOR_A_SHAPE, self.residuals.shrinkage)
        return self.residuals._replace(shrinkage=shrinkage)

    def _rule(self, tail: float, is_upper: bool) -> tuple[float, float, float]:
        """The two shapes' probabilities, and the share of y's with the least pinball loss."""
        if (tail, is_upper) not in self.rules:
            # As in a split-conformal interval, the new row counts as one more.
            allowed = ((self.count + 1) * tail - 1) / self.count
            first, second = (
                each.calibrated(allowed, self.weights, is_upper)
                for each in (self._residuals(tail), self.y)
            )
            values = self.y.marginal.values

            def loss(share: float) -> float:
                limit = self._limit(self.seen, tail, is_upper, first, second, share)[0]
                inside = (self.observed - limit.clip(values[0], values[-1])) * (-1) ** is_upper
                return (np.maximum(tail * inside, (tail - 1) * inside) * self.weights).sum()

            self.rules[tail, is_upper] = first, second, min(SHARES_OF_Y, key=loss)
        return self.rules[tail, is_upper]

    def _limit(
        self, at: Outlook, tail: float, is_upper: bool, first: float, second: float, share: float
    ) -> tuple[Array, Array]:
        """With whether it is held by a point mass of y."""
        xp = namespace(at.estimate)
        outer = xp.maximum if is_upper else xp.minimum
        score = self._residuals(tail).quantile(at.of_residuals, first, is_upper).value
        by_residuals, by_y = (
            at.estimate + at.size * score,
            self.y.quantile(at.of_y, second, is_upper),
        )
        limit = by_y.value + (1 - share) * (by_residuals - by_y.value)
        # Stopping a hair short of a point mass costs little loss, and much coverage.
        limit = xp.where(on_mass := by_y.point_mass >= tail, outer(limit, by_y.value), limit)
        return xp.where(by_y.outside < FAR_OUT * tail, outer(limit, by_residuals), limit), on_mass


def fit_noise(
    ensemble: Ensemble,
    training: TrainingSet,
    rows: CalibrationRows,
    features: Array,
    unseen: Any,
    at: int,
    n_groups: int,
    settings: RunSettings,
) -> NoiseModel:
    """For output `at`, from the moments of the trees that never saw each of the rows."""
    xp = namespace(unseen.mean)
    n, units, seed = len(rows.rows), rows.as_units(), ensemble.plan.seed(RESIDUALS)
    y = training.sampled(training.response[:, at])
    covariates = Covariates(float(y.min()), float(y.max()), ensemble.job.engine.can.grows_trees)
    exact = Points(covariates.of_residuals(features, unseen, at), rows.rows, units.of_rows(n))
    # Among rows with the same features, a lower prediction out of bag gives away a higher y, and
    # a lower spread an extreme one. The small forests learn from blurred ones.
    blur = move(ndtri((shuffle(np.array([seed, seed ^ 1], U), n, n) + 0.5) / n), xp)
    blurred = covariates.of_residuals(features, unseen, at, blur)
    n_levels = np.concatenate([[0, 0], training.n_levels])[: blurred.shape[1]].astype(np.int32)
    weights = rows.weights if rows.weights.min() < 1 else None
    compute = beside(ensemble, settings)._replace(settings=settings)

    def small_forest(cells: Array, response: np.ndarray, estimand: Estimand) -> Ensemble:
        width, split = cells.shape[1], min(int(2 * n**0.5), LARGEST_UNSPLIT)
        table = TrainingSet(cells, move(response, xp), n_levels[-width:], weights, units)
        rules = TreeRules(-(-width // 2), split, SMALLEST_LEAF, UNLIMITED_DEPTH, MOST_BINS)
        return auxiliary_forest(table, rules, n_groups, seed, compute, estimand)

    observed, estimate = (
        to_host(training.response_at(rows.rows)[:, at]),
        to_host(unseen.mean[:, at]),
    )
    errors = np.abs(observed - estimate)
    sizes = small_forest(blurred, errors[:, None], Mean())
    floor = LEAST_SIZE * float(np.average(errors, weights=rows.weights))
    size = np.maximum(to_host(sizes.means([exact], settings)[0].mean[:, 0]), floor)
    scores = np.rint(ratio(observed - estimate, size) * STEPS) / STEPS
    residuals, of_residuals = Shape.learn(
        scores, rows.weights, exact, partial(small_forest, blurred), settings
    )
    plain = exact._replace(features=covariates.of_y(exact.features))
    shape, of_y = Shape.learn(
        observed, rows.weights, plain, partial(small_forest, covariates.of_y(blurred)), settings
    )
    std = float(np.sqrt(np.average(scores * scores, weights=rows.weights)))
    seen, count = Outlook(estimate, size, of_residuals, of_y), rows.effective_count(scores)
    return NoiseModel(
        covariates, sizes, floor, residuals, shape, std, count, seen, observed, rows.weights
    )
