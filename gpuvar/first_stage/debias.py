"""`debias=True`: a cross-fitted GAM of y, stacked with a forest on its residuals or on y itself.

Terms are searched for on a sample, and small forests on the same rows show what trees would add.
A small table gets a search without each fold, which shows how much the choice of terms matters.
A large one gets one search, and then coefficients and a stacking weight from all of its rows.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from gpuvar.arrays import move, namespace, to_host
from gpuvar.ensemble.auxiliary import auxiliary_forest, in_this_process, smaller_copy
from gpuvar.ensemble.grow import Compute
from gpuvar.ensemble.model import Ensemble, Points
from gpuvar.ensemble.plan import SPLINES, Plan
from gpuvar.ensemble.score import predict
from gpuvar.execution.progress import progress_bar
from gpuvar.execution.protocol import RunSettings
from gpuvar.execution.threads import one_blas_thread
from gpuvar.first_stage.cross_fit import CrossFit
from gpuvar.first_stage.gam.evaluation import Splines
from gpuvar.first_stage.gam.spline import Spline
from gpuvar.first_stage.model import TwoStage
from gpuvar.first_stage.refit import Batches, refitted
from gpuvar.first_stage.sample import FOLDS, Sample, by_row, random_ranks, rows_for_search
from gpuvar.first_stage.stacking import ForestWeight
from gpuvar.first_stage.trend import Trend
from gpuvar.sampling import budgets
from gpuvar.sampling.generator import substream
from gpuvar.trees.training import TrainingSet, TreeRules
from gpuvar.variance import constants

FEWEST_UNITS, FEWEST_UNITS_IN_A_LARGE_TABLE = 2 * FOLDS, 500
LARGER_LEAF = 25
PAIRS_TO_WEIGH = 8


class _Effort(NamedTuple):
    n_searches: int
    sample_size: int
    """Times the usual rows for a search."""
    n_forests: int
    """In each trial of trees, with `n_pairs` pairs of them each."""
    n_pairs: int


SMALL, LARGE = _Effort(FOLDS, 1, 1, 25), _Effort(1, 4, 2, 6)


def is_large(training: TrainingSet) -> bool:
    """Where a few clusters or weights decide the fit, more rows would only hide how much the
    choice of terms matters."""
    units = training.units.of_rows(training.n_rows)
    sizes = np.bincount(units + 1, training.relative_weights)[1:].astype(float)
    are_many = sizes.sum() ** 2 / (sizes @ sizes) >= FEWEST_UNITS_IN_A_LARGE_TABLE
    return training.units.n_rows > rows_for_search(training) and are_many


def debiased(
    training: TrainingSet,
    rules: TreeRules,
    plan: Plan,
    compute: Compute,
    grow_on: Callable[[TrainingSet, TreeRules], Ensemble],
    tunes: bool,
) -> TwoStage:
    """If `grow_on` `tunes` the forest, the rules that it is given are where its search starts."""
    effort, seed = LARGE if is_large(training) else SMALL, plan.seed(SPLINES)
    leaves = [rules]
    if tunes and effort is LARGE:
        leaves.append(rules._replace(min_samples_leaf=max(rules.min_samples_leaf, LARGER_LEAF)))
    sample = Sample.of(training, effort.sample_size * rows_for_search(training), seed)
    folds = _folds(training, sample, effort.n_searches, seed)
    with progress_bar("Cross-fitting", None, compute.settings.verbose, unit="models") as bar:
        cross = CrossFit(training, folds, plan.forest.k, rules, compute, bar)
        trends = list(_searched(cross, sample, effort, leaves, seed))
    if effort is LARGE:
        batches = Batches.of(training, substream(seed, FOLDS))
        folds = batches.folds
        with one_blas_thread():
            for at, trend in enumerate(trends):
                (spline,) = trend.splines
                gam = refitted(spline, training, at, batches, compute.settings)
                trends[at] = trend._replace(splines=gam)
    target, on_residuals = training.response, np.array([each.on_residuals for each in trends])
    if on_residuals.any():
        fitted = cross.values([each.splines for each in trends], out_of_fold=False)
        fitted *= move(-1.0 * on_residuals, namespace(target))
        fitted += target
        target = fitted
    # Residuals are mostly noise, so there it is the small leaves that must prove themselves.
    ensemble = grow_on(replace(training, response=target), leaves[-1 if on_residuals.all() else 0])
    if effort is LARGE:
        trends = list(_stacked(training, ensemble, trends, folds, compute.settings))
    return TwoStage.of(trends, folds, training.response, ensemble)


def _folds(training: TrainingSet, sample: Sample, n_searches: int, seed: int) -> np.ndarray:
    """A unit that is not in the sample, or that no search leaves out, is in no fold."""
    if len(seen := np.unique(sample.units)) < FEWEST_UNITS:
        what = "rows" if training.units.starts is None else "clusters"
        raise ValueError(f"debias=True needs at least {FEWEST_UNITS} {what}; got {len(seen)}.")
    folds, ranks = np.full(training.units.count, -1, np.int8), random_ranks(len(seen), seed)
    if n_searches == FOLDS:
        folds[seen] = ranks % FOLDS
    else:
        folds[seen[ranks[: len(seen) // FOLDS]]] = 0
    return by_row(training, folds)


def _searched(
    cross: CrossFit, sample: Sample, effort: _Effort, leaves: list[TreeRules], seed: int
) -> Iterator[Trend]:
    """Each output's GAMs, and how a forest does best beside them on the rows that they left out."""
    training, folds = cross.training, cross.folds[sample.rows]
    y, searches = to_host(training.response_at(sample.rows)), range(effort.n_searches)
    alone = in_this_process(RunSettings(1, verbose=False), keep=False)

    def search(task: tuple[int, ...]) -> Spline:
        kept, at = cross.without(task[0], sample), task[1]
        return Spline.fit(sample.where(kept).observed(y[kept, at]), training.n_levels)

    splines = cross.each("GAMs", search, product(searches, range(y.shape[1])))
    fitted = np.stack([Splines([each]).values(sample.features)[0] for each in splines])
    fitted = fitted.reshape(len(searches), y.shape[1], -1).transpose(0, 2, 1)
    unseen = np.empty((2, len(leaves), effort.n_forests, *y.shape))

    def trial(task: tuple[int, ...]) -> None:
        fold, on_residuals, leaf, forest = task
        kept = cross.without(fold, sample)
        table = sample.where(kept).as_table((y - on_residuals * fitted[fold])[kept], training)
        own_seed = substream(seed, fold + forest)
        trees = auxiliary_forest(table, leaves[leaf], effort.n_pairs, own_seed, alone, k=cross.k)
        unseen[task[1:]][~kept] = predict(trees, sample.features[~kept], alone.settings)

    cross.each("forests", trial, np.ndindex(len(searches), *unseen.shape[:3]))
    judged = np.flatnonzero(folds >= 0)
    rows, out_of_fold = sample.where(judged), fitted[folds[judged], judged]
    for at in range(y.shape[1]):
        given = rows, y[judged, at], out_of_fold[:, at]
        of_y, of_residuals = weights = [
            [ForestWeight.of(*given, bool(form), *each[:, judged, at]) for each in unseen[form]]
            for form in (0, 1)
        ]
        # Trees on y are the slower, so on a large table they must not win by chance.
        gains = [max(w.gain * (effort is SMALL or w.is_certain) for w in each) for each in weights]
        gam, on_residuals = Splines(splines[at :: y.shape[1]]), bool(gains[1] >= gains[0])
        trend = Trend(gam, on_residuals, (of_residuals if on_residuals else of_y)[0].shrunk)
        if effort is SMALL:
            with one_blas_thread():
                trend = trend.with_error(constants.SPLINE_ERROR, of_y[0].missed, sample.features)
        yield trend


def _stacked(
    training: TrainingSet,
    ensemble: Ensemble,
    trends: list[Trend],
    folds: np.ndarray,
    settings: RunSettings,
) -> Iterator[Trend]:
    """Two small copies are weighed in the forest's place, so that one pass grows it only once."""
    seed = ensemble.plan.seed(SPLINES)
    sample = Sample.of(training, budgets.STACKING.rows(len(training.n_levels)), seed // 2)
    y, points = to_host(training.response_at(sample.rows)), sample.features
    copies = (smaller_copy(ensemble, PAIRS_TO_WEIGH, substream(seed, at)) for at in (1, 2))
    asked = [Points(points, sample.rows, sample.units)]
    unseen = np.stack([to_host(each.means(asked, settings)[0].mean) for each in copies])
    for at, trend in enumerate(trends):
        own = trend.predict(points, settings.n_threads, folds[sample.rows])
        weight = ForestWeight.of(sample, y[:, at], own, trend.on_residuals, *unseen[:, :, at])
        # The forest's own error is counted apart, so only the GAM's part is missing.
        missed = 0.0 if trend.on_residuals else (1 - weight.fitted) * weight.missed
        yield trend._replace(forest_weight=weight.shrunk).with_error(1.0, missed, points)
