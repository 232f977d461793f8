"""Fitting the splines before a debiased forest, and deciding what the forest's part will be.

The splines are fitted here, on the host, to a sample of the rows. Each fold of it is predicted by
a spline and two small forests that never saw the fold: one grown on y, one on the residuals.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from gpuvar.arrays import Array, move, namespace, to_host
from gpuvar.debias.evaluation import Splines
from gpuvar.debias.model import Debiased
from gpuvar.debias.ridge import Observations
from gpuvar.debias.sample import Sample, small_forest
from gpuvar.debias.spline import Spline
from gpuvar.debias.trend import FOLDS, Trend
from gpuvar.debias.weight import Weight
from gpuvar.ensemble.model import Ensemble, Points
from gpuvar.ensemble.plan import SPLINES, Plan
from gpuvar.execution.protocol import RunSettings
from gpuvar.execution.threads import Threads
from gpuvar.sampling.design import shuffle
from gpuvar.sampling.generator import U, substream
from gpuvar.trees.training import TrainingSet, TreeRules

MOST_ROWS, MOST_CELLS, ENOUGH_ROWS = 25_000, 5_000_000, 1000
FEWEST_UNITS = 2 * FOLDS
SPLINE_ERROR = 0.8
"""A spline has four fifths of the rows, and the mean of the five has them all."""
FEWEST_FRESH_ROWS, MOST_FRESH_ROWS = 5000, 20_000


def rows_for_splines(training: TrainingSet) -> int:
    return min(MOST_ROWS, max(ENOUGH_ROWS, MOST_CELLS // len(training.n_levels)))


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
        trends = list(_weighed_again(ensemble, Sample.of(training, rows), rows, trends, settings))
    return Debiased.of(trends, training.response, folds, ensemble)


def _fit_splines(
    training: TrainingSet, rules: TreeRules, plan: Plan, settings: RunSettings
) -> tuple[list[Trend], Array, np.ndarray]:
    """With what is left for the forest, and each row's fold."""
    seed = plan.seed(SPLINES)
    sample = Sample.of(training, training.units.sample_of_rows(rows_for_splines(training), seed))
    seen = units_in(sample, training)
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
            unseen[at, folds == fold] = small_forest(*pilot, substream(seed, fold), points)
        return splines

    # BLAS adds in another order on more threads, and n_jobs must not change a result.
    with threadpool_limits(1, "blas"), Threads(settings.n_threads, np) as threads:
        by_output = enumerate(zip(*threads.map(without, range(FOLDS)), strict=True))
        trends = [
            _trend(Splines(each), sample.rows(at), *unseen[:, :, at]) for at, each in by_output
        ]
    target = left_for_trees(training, trends, settings.n_threads)
    return trends, target, fold_of_unit[training.units.of_rows(training.n_rows)]


def units_in(sample: Sample, training: TrainingSet) -> np.ndarray:
    if len(seen := np.unique(sample.units)) < FEWEST_UNITS:
        what = "rows" if training.units.starts is None else "clusters"
        raise ValueError(f"debias=True needs at least {FEWEST_UNITS} {what}; got {len(seen)}.")
    return seen


def _trend(
    splines: Splines,
    rows: Observations,
    trend: np.ndarray,
    residual: np.ndarray,
    plain: np.ndarray,
) -> Trend:
    added, mixed = Weight.of(rows, trend, True, residual), Weight.of(rows, trend, False, plain)
    on_residuals = bool(added.gain >= mixed.gain)
    found = Trend(splines, on_residuals, (added if on_residuals else mixed).earned)
    return found.with_error(SPLINE_ERROR, mixed.missed, rows.features)


def left_for_trees(training: TrainingSet, trends: list[Trend], n_threads: int) -> Array:
    """Worked out where the table is."""
    target = training.response.copy()
    on_residuals = [(at, trend) for at, trend in enumerate(trends) if trend.on_residuals]
    for batch, features in training.feature_batches() if on_residuals else ():
        for at, trend in on_residuals:
            own = move(trend.predict(features, n_threads), namespace(target))
            target[batch, at] = training.response[batch, at] - own
    return target


def _weighed_again(
    ensemble: Ensemble, fresh: Sample, rows: np.ndarray, trends: list[Trend], settings: RunSettings
) -> Iterator[Trend]:
    (unseen,) = ensemble.means([Points(fresh.features, rows, fresh.units)], settings)
    for at, trend in enumerate(trends):
        own = trend.predict(fresh.features, settings.n_threads)
        weight = Weight.of(fresh.rows(at), own, trend.on_residuals, to_host(unseen.mean[:, at]))
        yield trend._replace(forest_weight=weight.earned)
