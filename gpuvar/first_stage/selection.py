"""Choosing the terms of each GAM of `debias`, and what its trees are to be grown on."""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from gpuvar.arrays import to_host
from gpuvar.engines.cpu.engine import CpuEngine
from gpuvar.execution.threads import one_blas_thread
from gpuvar.first_stage.cross_fit import CrossFit
from gpuvar.first_stage.gam.evaluation import Splines
from gpuvar.first_stage.gam.spline import Spline
from gpuvar.first_stage.sample import (
    FOLDS,
    Sample,
    by_row,
    random_ranks,
)
from gpuvar.first_stage.scale import Scale
from gpuvar.first_stage.stacking import ForestWeight
from gpuvar.first_stage.trend import Trend
from gpuvar.first_stage.trials import OnSample, Search, Trees
from gpuvar.sampling.generator import substream
from gpuvar.trees.training import TrainingSet, TreeRules

FEWEST_UNITS = 2 * FOLDS


class Effort(NamedTuple):
    n_searches: int
    sample_size: int
    """Times the usual rows for a search."""
    n_forests: int
    """In each trial of trees, with `n_pairs` pairs of them each."""
    n_pairs: int


SMALL, LARGE = Effort(FOLDS, 1, 1, 25), Effort(1, 4, 2, 6)


def folds_for_search(
    training: TrainingSet, sample: Sample, n_searches: int, seed: int
) -> np.ndarray:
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


def searched(
    cross: CrossFit,
    sample: Sample,
    scale: Scale,
    effort: Effort,
    leaves: list[TreeRules],
    seed: int,
) -> Iterator[tuple[Trend, ForestWeight]]:
    """Each output's GAMs, and how a forest does best beside them on the rows that they left out.
    With what a trial forest found in their residuals."""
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
    rows, observed = scale.observed(sample.where(judged), y[judged], out_of_fold)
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
                trend = trend.with_error(1 - 1 / FOLDS, of_residuals, rows)
        yield trend, of_residuals[-1]
