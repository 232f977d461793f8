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
from gpuvar.engines.cpu.engine import CpuEngine
from gpuvar.ensemble.grow import Beside, Compute
from gpuvar.ensemble.model import Ensemble
from gpuvar.ensemble.plan import SPLINES, Plan
from gpuvar.execution.once import Once
from gpuvar.execution.progress import STAGES, progress_bar
from gpuvar.execution.protocol import RunSettings
from gpuvar.execution.threads import one_blas_thread
from gpuvar.first_stage.cross_fit import CrossFit
from gpuvar.first_stage.gam.evaluation import Splines
from gpuvar.first_stage.gam.spline import Spline
from gpuvar.first_stage.model import TwoStage
from gpuvar.first_stage.refit import Batches, refitted
from gpuvar.first_stage.sample import FOLDS, Sample, by_row, random_ranks, rows_for_search
from gpuvar.first_stage.stacking import ForestWeight, unseen_by_copies
from gpuvar.first_stage.trend import Trend
from gpuvar.first_stage.trials import OnSample, Search, Trees
from gpuvar.sampling import budgets
from gpuvar.sampling.generator import substream
from gpuvar.trees.training import TrainingSet, TreeRules
from gpuvar.variance import constants

FEWEST_UNITS, FEWEST_UNITS_IN_A_LARGE_TABLE = 2 * FOLDS, 500
LARGER_LEAF = 25
FEWEST_TREES = 30
FEWEST_TO_STACK, SHARE_TO_STACK = 50_000, 10
"""A weight that is learnt from a tenth of the rows adds as much error as ten coefficients."""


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
    grow_on: Callable[[TrainingSet, TreeRules, Beside], Ensemble],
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
        STAGES.debug("refit")
        batches = Batches.of(training, substream(seed, FOLDS))
        folds = batches.folds
        with one_blas_thread():
            for at, trend in enumerate(trends):
                (spline,) = trend.splines
                gam = refitted(spline, training, at, batches, compute)
                trends[at] = trend._replace(splines=gam)
    target, on_residuals = training.response, np.array([each.on_residuals for each in trends])
    if on_residuals.any():
        fitted = cross.values([each.splines for each in trends], out_of_fold=False)
        fitted *= move(-1.0 * on_residuals, namespace(target))
        fitted += target
        target = fitted
    weighed: Once[list[Trend]] = Once(trends if effort is SMALL else None)

    def stacked(ensemble: Ensemble) -> list[Trend]:
        return weighed.get(lambda: _stacked(training, ensemble, trends, folds, compute.settings))

    def beside(ensemble: Ensemble) -> float:
        model = TwoStage.of(stacked(ensemble), folds, training.response, ensemble)
        return model.variance_beside_trees(compute.settings)

    # Residuals are mostly noise, so there it is the small leaves that must prove themselves.
    start = leaves[-1 if on_residuals.all() else 0]
    ensemble = grow_on(replace(training, response=target), start, Beside(beside, FEWEST_TREES))
    return TwoStage.of(stacked(ensemble), folds, training.response, ensemble)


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
    kept, n_outputs = [cross.without(fold, sample) for fold in searches], y.shape[1]
    compute = cross.compute if effort is LARGE else cross.compute._replace(engine=CpuEngine())
    work = compute.shared(
        OnSample(sample.as_table(y, training), sample, kept, cross.k, compute.engine)
    )
    unseen = np.empty((2, len(leaves), effort.n_forests, *y.shape))

    def try_trees(on_residuals: bool, splines: list[Spline]) -> None:
        places = list(np.ndindex(len(searches), len(leaves), effort.n_forests))
        tasks = (
            Trees(fold, leaves[leaf], effort.n_pairs, substream(seed, fold + forest), own)
            for fold, leaf, forest in places
            for own in [splines[fold * n_outputs : (fold + 1) * n_outputs]]
        )
        for (fold, *at), found in zip(
            places, cross.each("trial forests", work, tasks), strict=True
        ):
            unseen[int(on_residuals), *at][~kept[fold]] = found

    try_trees(False, [])
    rivals = [None] * n_outputs
    if effort is LARGE:
        errors = (unseen[0][:, :, ~kept[0]] - y[~kept[0]]).prod(axis=1)
        rivals = np.average(errors, 1, sample.weights[~kept[0]]).min(axis=0).tolist()
    tasks = (Search(fold, at, rivals[at]) for fold, at in product(searches, range(n_outputs)))
    try_trees(True, splines := cross.each("GAM search", work, tasks))
    fitted = np.stack([Splines([each]).values(sample.features)[0] for each in splines])
    fitted = fitted.reshape(len(searches), n_outputs, -1).transpose(0, 2, 1)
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
) -> list[Trend]:
    wanted = max(FEWEST_TO_STACK, training.n_rows // SHARE_TO_STACK)
    n_rows = min(wanted, budgets.STACKING.rows(len(training.n_levels)))
    sample, unseen = unseen_by_copies(ensemble, n_rows, settings)
    y, points, found = to_host(training.response_at(sample.rows)), sample.features, []
    for at, trend in enumerate(trends):
        own = trend.predict(
            move(points, ensemble.forest.xp), settings.n_threads, folds[sample.rows]
        )
        weight = ForestWeight.of(
            sample, y[:, at], to_host(own), trend.on_residuals, *unseen[:, :, at]
        )
        # The forest's own error is counted apart, so only the GAM's part is missing.
        missed = 0.0 if trend.on_residuals else (1 - weight.fitted) * weight.missed
        found.append(trend._replace(forest_weight=weight.shrunk).with_error(1.0, missed, points))
    return found
