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
from gpuvar.first_stage.linked import Linked
from gpuvar.first_stage.model import TwoStage
from gpuvar.first_stage.refit import Batches, refitted
from gpuvar.first_stage.sample import (
    FOLDS,
    Sample,
    by_row,
    random_ranks,
    rows_for_search,
    weights_at,
)
from gpuvar.first_stage.scale import Scale
from gpuvar.first_stage.segments import segment_errors, segments_of
from gpuvar.first_stage.stacking import ForestWeight, unseen_by_copies
from gpuvar.first_stage.trend import Trend
from gpuvar.first_stage.trials import OnSample, Search, Trees
from gpuvar.sampling import budgets
from gpuvar.sampling.generator import substream
from gpuvar.trees.training import TrainingSet, TreeRules
from gpuvar.variance.links import Link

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
    link: Link | None = None,
) -> TwoStage:
    """If `grow_on` `tunes` the forest, the rules that it is given are where its search starts."""
    effort, seed = LARGE if is_large(training) else SMALL, plan.seed(SPLINES)
    leaves, scale = [rules], Scale.of(training, link)
    if tunes and effort is LARGE:
        leaves.append(rules._replace(min_samples_leaf=max(rules.min_samples_leaf, LARGER_LEAF)))
    sample = Sample.of(training, effort.sample_size * rows_for_search(training), seed)
    folds = _folds(training, sample, effort.n_searches, seed)
    with progress_bar("Cross-fitting", None, compute.settings.verbose, unit="models") as bar:
        cross = CrossFit(training, folds, plan.forest.k, rules, compute, bar)
        trends = list(_searched(cross, sample, scale, effort, leaves, seed))
    if effort is LARGE:
        STAGES.debug("refit")
        batches = Batches.of(training, substream(seed, FOLDS))
        folds = batches.folds
        with one_blas_thread():
            for at, trend in enumerate(trends):
                (spline,) = trend.splines
                gam = refitted(spline, training, at, batches, compute, link, sample.features)
                trends[at] = trend._replace(splines=gam)
    trends, table = _second_stage(cross, sample, scale, trends)
    weighed: Once[list[Trend]] = Once(trends if effort is SMALL else None)

    def stacked(ensemble: Ensemble) -> TwoStage:
        given = training, scale, ensemble, trends, folds, compute.settings
        found = weighed.get(lambda: _stacked(*given))
        if link is not None:
            return Linked.on(found, folds, training, ensemble, link)
        return TwoStage.of(found, folds, training.response, ensemble)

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
    table, xp = scale.left_by(training, fitted), namespace(fitted)
    # No segment's effect is expected to be much larger than the spread of y, or than 1 in a link.
    caps = np.ones(len(gams)) if scale.link else to_host(training.response_at(sample.rows)).var(0)
    with one_blas_thread():
        errors = segment_errors(table, knots, gams, caps, cross.compute)
    if on_y.any():
        whole = table.response + fitted if scale.link else training.response
        table = replace(table, response=xp.where(move(on_y, xp), whole, table.response))
    return [t._replace(segments=each) for t, each in zip(trends, errors, strict=True)], table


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
    cross: CrossFit,
    sample: Sample,
    scale: Scale,
    effort: _Effort,
    leaves: list[TreeRules],
    seed: int,
) -> Iterator[Trend]:
    """Each output's GAMs, and how a forest does best beside them on the rows that they left out."""
    training, folds = cross.training, cross.folds[sample.rows]
    y, searches = to_host(training.response_at(sample.rows)), range(effort.n_searches)
    kept, n_outputs = [cross.without(fold, sample) for fold in searches], y.shape[1]
    compute = cross.compute if effort is LARGE else cross.compute._replace(engine=CpuEngine())
    work = compute.shared(
        OnSample(sample.as_table(y, training), sample, kept, cross.k, compute.engine, scale)
    )
    unseen = np.empty((2, len(leaves), effort.n_forests, *y.shape))

    def try_trees(on_residuals: bool, splines: list[Spline]) -> None:
        places = list(np.ndindex(len(searches), len(leaves), effort.n_forests))
        tasks = (
            Trees(
                fold,
                leaves[leaf],
                effort.n_pairs,
                substream(seed, fold + forest),
                own,
                on_residuals,
            )
            for fold, leaf, forest in places
            for own in [splines[fold * n_outputs : (fold + 1) * n_outputs]]
        )
        for (fold, *at), found in zip(
            places, cross.each("trial forests", work, tasks), strict=True
        ):
            unseen[int(on_residuals), *at][~kept[fold]] = found

    rivals = [np.inf if effort is LARGE else None] * n_outputs
    # With a link, trees on y need a GAM to put it on that scale, and so cannot be its rivals.
    if scale.link is None:
        try_trees(False, [])
    if scale.link is None and effort is LARGE:
        errors = (unseen[0][:, :, ~kept[0]] - y[~kept[0]]).prod(axis=1)
        rivals = np.average(errors, 1, sample.weights[~kept[0]]).min(axis=0).tolist()
    tasks = (Search(fold, at, rivals[at]) for fold, at in product(searches, range(n_outputs)))
    try_trees(True, splines := cross.each("GAM search", work, tasks))
    if scale.link is not None:
        try_trees(False, splines)
    fitted = np.stack([Splines([each]).values(sample.features)[0] for each in splines])
    fitted = fitted.reshape(len(searches), n_outputs, -1).transpose(0, 2, 1)
    judged = np.flatnonzero(folds >= 0)
    out_of_fold = fitted[folds[judged], judged]
    rows, observed = _on_scale(scale, sample.where(judged), y[judged], out_of_fold)
    for at in range(y.shape[1]):
        given = rows, observed[:, at], out_of_fold[:, at]
        of_y, of_residuals = weights = [
            [ForestWeight.of(*given, bool(form), *each[:, judged, at]) for each in unseen[form]]
            for form in (0, 1)
        ]
        # Trees on y are the slower, so on a large table they must not win by chance.
        gains = [max(w.gain * (effort is SMALL or w.is_certain) for w in each) for each in weights]
        gam, on_residuals = Splines(splines[at :: y.shape[1]]), bool(gains[1] >= gains[0])
        trend = Trend(gam, on_residuals, (of_residuals if on_residuals else of_y)[0].shrunk)
        if effort is SMALL:  # The mean of the folds' GAMs has more rows than each.
            with one_blas_thread():
                trend = trend.with_error(1 - 1 / FOLDS, of_residuals[0], rows)
        yield trend


def _on_scale(
    scale: Scale, rows: Sample, y: np.ndarray, out_of_fold: np.ndarray
) -> tuple[Sample, np.ndarray]:
    """The working weights and response, from GAMs that never saw these rows."""
    residuals, working = scale.working(y, out_of_fold)
    if working is None:
        return rows, y
    return rows._replace(weights=rows.weights * working), out_of_fold + residuals


def _stacked(
    training: TrainingSet,
    scale: Scale,
    ensemble: Ensemble,
    trends: list[Trend],
    folds: np.ndarray,
    settings: RunSettings,
) -> list[Trend]:
    wanted = max(FEWEST_TO_STACK, training.n_rows // SHARE_TO_STACK)
    n_rows = min(wanted, budgets.STACKING.rows(len(training.n_levels)))
    sample, unseen = unseen_by_copies(ensemble, n_rows, settings)
    points, own_folds, found = move(sample.features, ensemble.forest.xp), folds[sample.rows], []
    own = np.stack([to_host(t.predict(points, settings.n_threads, own_folds)) for t in trends], 1)
    sample = sample._replace(weights=weights_at(training, sample.rows))
    sample, y = _on_scale(scale, sample, to_host(training.response_at(sample.rows)), own)
    for at, trend in enumerate(trends):
        weight = ForestWeight.of(
            sample, y[:, at], own[:, at], trend.on_residuals, *unseen[:, :, at]
        )
        with one_blas_thread():
            found.append(
                trend._replace(forest_weight=weight.shrunk).with_error(1.0, weight, sample)
            )
    return found
