"""The first stage of a tuned forest on a large table, where the splines learn from every row.

One search, on a sample, picks the terms and decides what the forest is grown on. Two small forests
stand in for the forest when it is weighed, so that one pass does not have to grow it twice.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import product

import numpy as np
from threadpoolctl import threadpool_limits

from gpuvar.arrays import to_host
from gpuvar.debias.evaluation import Splines
from gpuvar.debias.first_stage import left_for_trees, rows_for_splines, units_in
from gpuvar.debias.model import Debiased
from gpuvar.debias.refit import Folds, refitted
from gpuvar.debias.sample import Sample, small_forest
from gpuvar.debias.spline import Spline
from gpuvar.debias.trend import FOLDS, Trend
from gpuvar.debias.weight import Weight
from gpuvar.ensemble.model import Ensemble, Points
from gpuvar.ensemble.plan import SPLINES, Plan
from gpuvar.execution.protocol import RegrownForest, RunSettings
from gpuvar.execution.threads import Threads
from gpuvar.sampling.design import shuffle
from gpuvar.sampling.generator import U, substream
from gpuvar.trees.training import TrainingSet, TreeRules

SEARCH_SIZE = 4
"""Times the rows of each of the five searches that a smaller table gets."""
PAIRS_TO_DECIDE, LARGER_LEAF = 6, 25
PAIRS_TO_WEIGH, MOST_ROWS_TO_WEIGH, MOST_CELLS_TO_WEIGH = 8, 300_000, 1 << 24
FEWEST_UNITS = 500


def is_large(training: TrainingSet) -> bool:
    """Where a few clusters or weights decide the fit, more rows would only hide how much the
    choice of terms matters, which five searches show."""
    units = training.units.of_rows(training.n_rows)
    sizes = np.bincount(units + 1, training.relative_weights)[1:].astype(float)
    effective = sizes.sum() ** 2 / (sizes @ sizes)
    return training.units.n_rows > rows_for_splines(training) and effective >= FEWEST_UNITS


def debiased_on_every_row(
    training: TrainingSet,
    rules: TreeRules,
    plan: Plan,
    settings: RunSettings,
    grow_on: Callable[[TrainingSet, TreeRules], Ensemble],
) -> Debiased:
    seed, n_units = plan.seed(SPLINES), training.units.count
    folds = Folds(training, shuffle(np.array([substream(seed, FOLDS)], U), n_units, n_units)[0])
    # BLAS adds in another order on more threads, and n_jobs must not change a result.
    with threadpool_limits(1, "blas"):
        searched = enumerate(_searched(training, rules, plan, settings.n_threads))
        trends = [
            Trend(refitted(spline, training, output, folds), on_residuals, 0.0)
            for output, (spline, on_residuals) in searched
        ]
    target = left_for_trees(training, trends, settings.n_threads)
    # Residuals are mostly noise, so there it is the small leaves that must prove themselves.
    start = _with_larger_leaves(rules) if all(each.on_residuals for each in trends) else rules
    ensemble = grow_on(replace(training, response=target), start)
    weighed = _weighed(training, ensemble, trends, folds.of_row, settings)
    return Debiased.of(list(weighed), training.response, folds.of_row, ensemble)


def _with_larger_leaves(rules: TreeRules) -> TreeRules:
    return rules._replace(min_samples_leaf=max(rules.min_samples_leaf, LARGER_LEAF))


def _searched(
    training: TrainingSet, rules: TreeRules, plan: Plan, n_threads: int
) -> list[tuple[Spline, bool]]:
    """Each output's spline, and whether a forest does more on its residuals than on y."""
    seed, most = plan.seed(SPLINES), SEARCH_SIZE * rows_for_splines(training)
    sample = Sample.of(training, training.units.sample_of_rows(most, seed))
    seen = units_in(sample, training)
    held_out = seen[shuffle(np.array([seed], U), len(seen) // FOLDS, len(seen))[0]]
    is_held_out = np.isin(sample.units, held_out)
    part, unseen = sample.where(~is_held_out), sample.where(is_held_out)
    outputs = range(sample.response.shape[1])

    def spline_of(output: int) -> Spline:
        return Spline.fit(part.rows(output), training.n_levels)

    def gains(trial: tuple[bool, TreeRules]) -> list[float]:
        on_residuals, own_rules = trial
        table = part._replace(response=part.response - on_residuals * fitted[~is_held_out])
        given = table, training, own_rules, plan.forest.k
        halves = [
            small_forest(*given, substream(seed, half), unseen.features, PAIRS_TO_DECIDE).T
            for half in (0, 1)
        ]
        weights = (
            Weight.of(unseen.rows(at), fitted[is_held_out, at], on_residuals, *forests)
            for at, forests in enumerate(zip(*halves, strict=True))
        )
        # Trees on y are the slower, and must not win by luck where neither kind helps.
        return [each.gain if each.is_certain else 0.0 for each in weights]

    larger = _with_larger_leaves(rules)
    with Threads(n_threads, np) as threads:
        splines = list(threads.map(spline_of, outputs))
        fitted = Splines(splines).values(sample.features).T
        found = list(threads.map(gains, product((True, False), (rules, larger))))
    on_residuals, on_y = np.reshape(found, (2, 2, -1)).max(axis=1)
    return list(zip(splines, (on_residuals >= on_y).tolist(), strict=True))


def _weighed(
    training: TrainingSet,
    ensemble: Ensemble,
    trends: list[Trend],
    folds: np.ndarray,
    settings: RunSettings,
) -> Iterator[Trend]:
    seed, design = ensemble.plan.seed(SPLINES), ensemble.plan.forest
    most = min(MOST_ROWS_TO_WEIGH, MOST_CELLS_TO_WEIGH // len(training.n_levels))
    sample = Sample.of(training, rows := training.units.sample_of_rows(most, seed // 2))
    halves = []
    for half in (1, 2):
        assert ensemble.runner is not None
        small = Plan.of_pairs(design.n_units, design.k, PAIRS_TO_WEIGH, substream(seed, half))
        stand_in = replace(ensemble, forests=(RegrownForest(ensemble.runner, small.forest),))
        (unseen,) = stand_in.means([Points(sample.features, rows, sample.units)], settings)
        halves.append(to_host(unseen.mean))
    for at, trend in enumerate(trends):
        own = trend.predict(sample.features, settings.n_threads, folds[rows])
        weight = Weight.of(sample.rows(at), own, trend.on_residuals, *(h[:, at] for h in halves))
        # The forest's own error is counted apart, so only the splines' share is missing.
        missed = 0.0 if trend.on_residuals else (1 - weight.fitted) * weight.missed
        yield trend._replace(forest_weight=weight.earned).with_error(1.0, missed, sample.features)
