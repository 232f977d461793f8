"""Fitting the splines before a debiased forest, and deciding what the forest's part will be.

The splines are fitted here, on the host, to a sample of the rows. Each fold of it is predicted by
a spline and two small forests that never saw the fold: one grown on y, one on the residuals.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from gpuvar.arrays import Array, move, namespace, to_host
from gpuvar.debias.evaluation import Splines
from gpuvar.debias.model import Debiased
from gpuvar.debias.ridge import Observations
from gpuvar.debias.spline import Spline
from gpuvar.debias.trend import FOLDS, Items, Trend
from gpuvar.engines.cpu.engine import CpuEngine
from gpuvar.ensemble.grow import Compute, grow
from gpuvar.ensemble.model import Ensemble, Points
from gpuvar.ensemble.plan import SPLINES, Plan
from gpuvar.ensemble.score import predict
from gpuvar.estimands import mean_of
from gpuvar.execution.protocol import Functional, RunSettings
from gpuvar.execution.threads import Threads
from gpuvar.sampling.design import Units, shuffle
from gpuvar.sampling.generator import U, substream
from gpuvar.trees.training import TrainingSet, TreeRules

MOST_ROWS, MOST_CELLS, ENOUGH_ROWS = 25_000, 5_000_000, 1000
FEWEST_UNITS = 2 * FOLDS
PILOT_GROUPS = 25
MOST_WEIGHT_ON_RESIDUALS = 1.5
"""Above one, because a forest understates what it finds."""
SPLINE_ERROR = 0.8
"""A spline has four fifths of the rows, and the mean of the five has them all."""
DISAGREEMENT = 1.5
FEWEST_FRESH_ROWS, MOST_FRESH_ROWS = 5000, 20_000
ROWS_FOR_SCALE = 1000


class _Sample(NamedTuple):
    features: np.ndarray
    response: np.ndarray
    weights: np.ndarray
    units: np.ndarray

    @classmethod
    def of(cls, training: TrainingSet, rows: np.ndarray) -> "_Sample":
        response = training.response_at(rows)
        weights = np.ones(len(rows)) if training.weights is None else training.weights[rows]
        units = training.units.of_rows(training.n_rows)[rows]
        weights = np.maximum(weights / weights.max(), np.finfo(float).eps)
        return cls(to_host(training.features_at(rows)), to_host(response), weights, units)

    def where(self, kept: np.ndarray) -> "_Sample":
        return _Sample(*(each[kept] for each in self))

    def rows(self, output: int) -> Observations:
        return Observations.of(self.features, self.response[:, output], self.weights, self.units)


class _Weight(NamedTuple):
    """Of a correction to the splines, by least squares on rows that neither has seen."""

    fitted: float
    earned: float
    """Shrunk, and zero within one standard error of that."""
    gain: float
    size: float
    """The correction's mean square."""

    @classmethod
    def of(
        cls, rows: Observations, trend: np.ndarray, correction: np.ndarray, most: float
    ) -> "_Weight":
        size = np.average(correction**2, weights=rows.weights)
        if not size:
            return cls(0.0, 0.0, 0.0, 0.0)
        residuals, influence = rows.response - trend, rows.weights * correction / size / len(trend)
        best = influence @ residuals
        variance = np.sum(rows.by_cluster(influence * (residuals - best * correction)) ** 2)
        fitted = float(np.clip(best, 0, most))
        earned = float(max(fitted - variance / fitted, 0)) if fitted else 0.0
        return cls(fitted, earned, fitted * (2 * best - fitted) * size, size)


def debiased(
    training: TrainingSet,
    rules: TreeRules,
    plan: Plan,
    settings: RunSettings,
    grow_on: Callable[[TrainingSet], Ensemble],
) -> Debiased:
    trends, target, folds = _fit_splines(training, rules, plan, settings)
    ensemble = grow_on(replace(training, response=target))
    # On a large table the forest knows far more than the small ones did, so it is weighed again,
    # on rows that the splines never saw.
    rows = training.units.sample_of_rows(MOST_FRESH_ROWS, plan.seed(SPLINES) // 2)
    if len(rows := rows[folds[rows] < 0]) >= FEWEST_FRESH_ROWS:
        trends = list(_weighed_again(ensemble, _Sample.of(training, rows), rows, trends, settings))
    return Debiased.of(trends, training.response, folds, ensemble)


def _fit_splines(
    training: TrainingSet, rules: TreeRules, plan: Plan, settings: RunSettings
) -> tuple[list[Trend], Array, np.ndarray]:
    """With what is left for the forest, and each row's fold."""
    seed, n_columns = plan.seed(SPLINES), len(training.n_levels)
    most = min(MOST_ROWS, max(ENOUGH_ROWS, MOST_CELLS // n_columns))
    sample = _Sample.of(training, training.units.sample_of_rows(most, seed))
    seen = np.unique(sample.units)
    if len(seen) < FEWEST_UNITS:
        what = "rows" if training.units.starts is None else "clusters"
        raise ValueError(f"debias=True needs at least {FEWEST_UNITS} {what}; got {len(seen)}.")
    # The last place is for the rows of weight zero, whose unit is -1.
    fold_of_unit = np.full(training.units.count + 1, -1, np.int8)
    fold_of_unit[seen] = shuffle(np.array([seed], U), len(seen), len(seen))[0] % FOLDS
    folds, n_outputs = fold_of_unit[sample.units], sample.response.shape[1]
    unseen = np.empty((3, *sample.response.shape))

    def without(fold: int) -> list[Spline]:
        part, points = sample.where(folds != fold), sample.features[folds == fold]
        splines = [Spline.fit(part.rows(at), training.n_levels) for at in range(n_outputs)]
        fitted = np.stack([Splines([each]).values(sample.features)[0] for each in splines], axis=1)
        unseen[0, folds == fold] = fitted[folds == fold]
        for at, target in enumerate([part.response - fitted[folds != fold], part.response], 1):
            pilot = part._replace(response=target), training, rules, plan.forest.k
            unseen[at, folds == fold] = _small_forest(*pilot, substream(seed, fold), points)
        return splines

    # BLAS adds in another order on more threads, and n_jobs must not change a result.
    with threadpool_limits(1, "blas"), Threads(settings.n_threads, np) as threads:
        by_output = enumerate(zip(*threads.map(without, range(FOLDS)), strict=True))
        trends = [
            _trend(Splines(each), sample.rows(at), *unseen[:, :, at]) for at, each in by_output
        ]
    target = _target(training, trends, settings.n_threads)
    return trends, target, fold_of_unit[training.units.of_rows(training.n_rows)]


def _small_forest(
    part: _Sample, training: TrainingSet, rules: TreeRules, k: int, seed: int, points: np.ndarray
) -> np.ndarray:
    units = Units.of(len(part.units), None, None if training.units.starts is None else part.units)
    weights = None if training.weights is None else part.weights
    table = TrainingSet(part.features, part.response, training.n_levels, weights, units)
    plan = Plan.of_pairs(units.count, k, PILOT_GROUPS, seed)
    compute = Compute(CpuEngine(), RunSettings(1, verbose=False), keep=False)
    return predict(grow(table, rules, plan, mean_of(table), compute), points, compute.settings)


def _trend(
    splines: Splines,
    rows: Observations,
    trend: np.ndarray,
    residual: np.ndarray,
    plain: np.ndarray,
) -> Trend:
    added = _Weight.of(rows, trend, residual, MOST_WEIGHT_ON_RESIDUALS)
    mixed = _Weight.of(rows, trend, plain - trend, 1.0)
    on_residuals = bool(added.gain >= mixed.gain)
    found = Trend(splines, on_residuals, (added if on_residuals else mixed).earned)
    # Where a forest can compete, the function is rougher than the splines believe.
    missed = DISAGREEMENT * mixed.fitted * (1 - mixed.fitted) * mixed.size
    points = rows.features[:: -(-len(trend) // ROWS_FOR_SCALE)]
    believed = found.own_weight**2 * Items.of(splines, Functional(points)).within.mean()
    scale = np.sqrt(SPLINE_ERROR + (missed / believed if believed else 0.0))
    scaled = (each._replace(error_root=scale * each.error_root) for each in splines)
    return found._replace(splines=Splines(scaled))


def _target(training: TrainingSet, trends: list[Trend], n_threads: int) -> Array:
    """Worked out where the table is."""
    target = training.response.copy()
    on_residuals = [(at, trend) for at, trend in enumerate(trends) if trend.on_residuals]
    for batch, features in training.feature_batches() if on_residuals else ():
        for at, trend in on_residuals:
            own = move(trend.predict(features, n_threads), namespace(target))
            target[batch, at] = training.response[batch, at] - own
    return target


def _weighed_again(
    ensemble: Ensemble, fresh: _Sample, rows: np.ndarray, trends: list[Trend], settings: RunSettings
) -> Iterator[Trend]:
    (unseen,) = ensemble.means([Points(fresh.features, rows, fresh.units)], settings)
    for at, trend in enumerate(trends):
        own = trend.predict(fresh.features, settings.n_threads)
        correction = to_host(unseen.mean[:, at]) - (0 if trend.on_residuals else own)
        most = MOST_WEIGHT_ON_RESIDUALS if trend.on_residuals else 1.0
        yield trend._replace(forest_weight=_Weight.of(fresh.rows(at), own, correction, most).earned)
