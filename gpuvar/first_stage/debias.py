"""`debias=True`: a cross-fitted GAM of y, stacked with a forest on its residuals or on y itself.

Terms are searched for on a sample, and small forests on the same rows show what trees would add.
A small table gets a search without each fold, which shows how much the choice of terms matters.
A large one gets one search, and then coefficients and a stacking weight from all of its rows.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gpuvar.arrays import move, namespace, to_host
from gpuvar.ensemble.grow import Beside, Compute
from gpuvar.ensemble.model import Ensemble
from gpuvar.ensemble.plan import SPLINES, Plan
from gpuvar.execution.once import Once
from gpuvar.execution.progress import STAGES, progress_bar
from gpuvar.execution.protocol import RunSettings
from gpuvar.execution.threads import one_blas_thread
from gpuvar.first_stage.cross_fit import CrossFit
from gpuvar.first_stage.linked import Linked
from gpuvar.first_stage.model import TwoStage
from gpuvar.first_stage.refit import Batches, refitted
from gpuvar.first_stage.sample import (
    FOLDS,
    Sample,
    rows_for_search,
    weights_at,
)
from gpuvar.first_stage.scale import Scale
from gpuvar.first_stage.segments import segment_errors, segments_of
from gpuvar.first_stage.selection import LARGE, SMALL, folds_for_search, searched
from gpuvar.first_stage.stacking import ForestWeight, unseen_by_copies
from gpuvar.first_stage.trend import Trend
from gpuvar.sampling import budgets
from gpuvar.sampling.generator import substream
from gpuvar.trees.training import TrainingSet, TreeRules
from gpuvar.variance.links import Link

FEWEST_UNITS_IN_A_LARGE_TABLE = 500
LARGER_LEAF = 25
FEWEST_TREES = 30
FEWEST_TO_STACK, SHARE_TO_STACK = 50_000, 10
"""A weight that is learnt from a tenth of the rows adds as much error as ten coefficients."""


def is_large(training: TrainingSet) -> bool:
    """Where a few clusters or weights decide the fit, more rows would only hide how much the
    choice of terms matters."""
    effective, _ = training.units.effective_count(training.relative_weights, training.n_rows)
    are_many = effective >= FEWEST_UNITS_IN_A_LARGE_TABLE
    return training.units.n_rows > rows_for_search(training) and are_many


def debiased(
    training: TrainingSet,
    rules: TreeRules,
    plan: Plan,
    compute: Compute,
    grow_on: Callable[[TrainingSet, TreeRules, Beside], Ensemble],
    tunes: bool,
    link: Link | None = None,
) -> TwoStage:
    """If `grow_on` `tunes` the forest, the rules that it is given are where its search starts."""
    effort, seed = LARGE if is_large(training) else SMALL, plan.seed(SPLINES)
    leaves, scale = [rules], Scale.of(training, link)
    if tunes and effort is LARGE:
        leaves.append(rules._replace(min_samples_leaf=max(rules.min_samples_leaf, LARGER_LEAF)))
    sample = Sample.of(training, effort.sample_size * rows_for_search(training), seed)
    folds = folds_for_search(training, sample, effort.n_searches, seed)
    with progress_bar("Cross-fitting", None, compute.settings.verbose, unit="models") as bar:
        cross = CrossFit(training, folds, plan.forest.k, rules, compute, bar)
        found = list(searched(cross, sample, scale, effort, leaves, seed))
    trends, trials = [trend for trend, _ in found], [trial for _, trial in found]
    if effort is LARGE:
        STAGES.debug("refit")
        batches = Batches.of(training, substream(seed, FOLDS))
        folds = batches.folds
        with one_blas_thread():
            for at, trend in enumerate(trends):
                (spline,) = trend.splines
                of_link = link, sample.features, scale.least_dispersion
                gam = refitted(spline, training, at, batches, compute, *of_link)
                trends[at] = trend._replace(splines=gam)
    trends, table = _second_stage(cross, sample, scale, trends)
    weighed: Once[list[Trend]] = Once(trends if effort is SMALL else None)

    def stacked(ensemble: Ensemble) -> TwoStage:
        given = training, scale, ensemble, trends, trials, folds, compute.settings
        whole = weighed.get(lambda: _stacked(*given))
        if link is not None:
            return Linked.on(whole, folds, training, ensemble, link)
        return TwoStage.of(whole, folds, training.response, ensemble)

    beside = Beside(
        lambda each: stacked(each).variance_beside_trees(compute.settings), FEWEST_TREES
    )
    # Residuals are mostly noise, so there it is the small leaves that must prove themselves.
    start = leaves[-1 if all(each.on_residuals for each in trends) else 0]
    return stacked(grow_on(table, start, beside))


def _second_stage(
    cross: CrossFit, sample: Sample, scale: Scale, trends: list[Trend]
) -> tuple[list[Trend], TrainingSet]:
    """The trends with the errors of their small segments, and the table for the trees."""
    training, gams = cross.training, [each.splines for each in trends]
    knots = segments_of(sample.features, training.n_levels)
    on_y = np.array([not each.on_residuals for each in trends])
    if on_y.all() and not knots and scale.link is None:
        return trends, training
    fitted = cross.values(gams, out_of_fold=False)
    xp = namespace(fitted)
    if scale.link is not None:
        fitted += move(shifts := scale.to_balance(training, fitted), xp)
        trends = list(map(Trend.raised_by, trends, shifts.tolist()))
    table = scale.left_by(training, fitted)
    # No segment's effect is expected to be much larger than the spread of y, or than 1 in a link.
    caps = np.ones(len(gams)) if scale.link else to_host(training.response_at(sample.rows)).var(0)
    with one_blas_thread():
        errors = segment_errors(table, knots, gams, caps, cross.compute)
    if on_y.any():
        whole = table.response + fitted if scale.link else training.response
        table = replace(table, response=xp.where(move(on_y, xp), whole, table.response))
    return [t._replace(segments=each) for t, each in zip(trends, errors, strict=True)], table


def _stacked(
    training: TrainingSet,
    scale: Scale,
    ensemble: Ensemble,
    trends: list[Trend],
    trials: list[ForestWeight],
    folds: np.ndarray,
    settings: RunSettings,
) -> list[Trend]:
    wanted = max(FEWEST_TO_STACK, training.n_rows // SHARE_TO_STACK)
    n_rows = min(wanted, budgets.STACKING.rows(len(training.n_levels)))
    sample, unseen = unseen_by_copies(ensemble, n_rows, settings)
    points, own_folds, found = move(sample.features, ensemble.forest.xp), folds[sample.rows], []
    own = np.stack([to_host(t.predict(points, settings.n_threads, own_folds)) for t in trends], 1)
    sample = sample._replace(weights=weights_at(training, sample.rows))
    sample, y = scale.observed(sample, to_host(training.response_at(sample.rows)), own)
    for at, trend in enumerate(trends):
        weight = ForestWeight.of(
            sample, y[:, at], own[:, at], trend.on_residuals, *unseen[:, :, at]
        )
        # A forest that was tuned to stumps finds nothing, and that shows nothing.
        lacks, weighted = (weight, trials[at]), trend._replace(forest_weight=weight.shrunk)
        with one_blas_thread():
            found.append(weighted.with_error(1.0, lacks, sample))
    return found
