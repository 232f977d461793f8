"""Cross-fitting the nuisance models, from which come Robinson's residuals and pseudo-outcomes."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import count
from typing import NamedTuple

import numpy as np

from gpuvar.arrays import move, namespace, ratio, to_host
from gpuvar.ensemble.plan import KINDS_OWN
from gpuvar.execution.progress import progress_bar
from gpuvar.first_stage.cross_fit import CrossFit
from gpuvar.first_stage.gam.evaluation import Splines
from gpuvar.first_stage.gam.spline import Spline
from gpuvar.first_stage.sample import FOLDS, Sample, folds_of, rows_for_search
from gpuvar.first_stage.stacking import Line
from gpuvar.forests.base.fitting import Fit
from gpuvar.forests.causal import propensity, splines
from gpuvar.forests.causal.features import Within, adjusts_for_clusters, refuse_treatment_among
from gpuvar.forests.causal.outcome import Study
from gpuvar.forests.causal.rows import Residuals
from gpuvar.forests.causal.treatment import Treatment
from gpuvar.sampling.design import Units
from gpuvar.sampling.generator import substream
from gpuvar.trees.training import TrainingSet

OUTCOME_LEAF = 5
ROWS_IN_A_BAND, MOST_BANDS = 60, 30
SMALLEST_EXCESS = 1e-3
"""Of a typical one. A row that got just the expected treatment says nothing, but must not divide
by zero."""


class CrossFitted(NamedTuple):
    table: TrainingSet
    """Its response is the pseudo-outcome: a row's own noisy estimate of the effects."""
    rows: Residuals
    splines: list[tuple[Spline, ...]]
    """For each effect, one for each fold."""
    folds: np.ndarray
    effects: np.ndarray
    """(rows, effects), from the GAM that left each row out."""


def cross_fitted(fit: Fit, treatment: Treatment) -> CrossFitted:
    known = fit.options["propensity"]
    training, is_continuous = fit.training, treatment.arms is None
    units = training.units.of_rows(training.n_rows)
    sampled, is_within = units >= 0, adjusts_for_clusters(fit, treatment)
    # A model that never saw a cluster cannot adjust for it, so single rows are then left out.
    left_out = Units.of(len(units), sampled, None) if is_within else training.units
    seeds: Iterator[int] = (substream(fit.plan.seed(KINDS_OWN), at) for at in count())
    table, arms = replace(training, units=left_out), None if is_continuous else treatment.values
    k = max(1, fit.plan.forest.k * left_out.count // training.units.count)
    n_models = (FOLDS + 1) * (1 + (known is None)) + is_continuous
    with progress_bar(
        "Cross-fitting", n_models, fit.compute.settings.verbose, unit="models"
    ) as bar:
        cross = CrossFit(table, folds_of(table, next(seeds), arms), k, fit.rules, fit.compute, bar)
        sample = Sample.of(table, rows_for_search(table), next(seeds), arms)
        refuse_treatment_among(fit, treatment, sample.features, sample.rows)
        if known is None:
            expected = propensity.estimated(treatment, cross, seeds)
        else:
            expected = propensity.as_given(known, treatment, cross.weights, units)
        excess = (treatment.columns - expected)[:, treatment.effects]
        if not (typical := np.sqrt(np.mean(excess[sampled] ** 2))):
            raise ValueError("treatment equals its expectation in every row, so shows no effect.")
        propensity.check_overlap(treatment, expected, sampled)
        least = SMALLEST_EXCESS * typical
        divisor = np.where(np.abs(excess) < least, least, excess)

        y, within = to_host(training.response)[:, 0] * sampled, Within(units + 1, cross.weights)
        if is_within:
            y = y - within.levels(y, treatment.columns[:, treatment.effects])
        by_fold = _fit_splines(cross, sample, y, treatment, divisor[:, 0])
        gams = list(zip(*by_fold, strict=True))
        baseline, effects = np.split(to_host(cross.values(list(map(Splines, gams)))), [1], axis=1)
        multipliers = excess if is_continuous else treatment.columns[:, 1:]
        left = y - baseline[:, 0] - (multipliers * effects).sum(axis=1)
        # A forest flattens a strong signal and invents a weak one. A line mends both.
        unseen = cross.out_of_bag("forest of y", left[:, None], OUTCOME_LEAF, next(seeds))[:, 0]
        left -= Line.through(unseen, left, cross.weights, left_out.of_rows(len(left))).at(unseen)
        if is_within:
            left -= within.others(left)
        variance = None
        if is_continuous:
            variance = typical**2 * _variance(cross, excess[:, 0] / typical, next(seeds))
    outcome = (left + (excess * effects).sum(axis=1)) * sampled
    study = Study.of(training, treatment, bool(fit.options["debias"]))
    rows = Residuals(cross.weights, outcome, treatment, expected, variance, study)
    if excess.shape[1] == 1:
        response, worth = outcome[:, None] / divisor, (divisor[:, 0] / typical) ** 2
    else:  # One row cannot have a weight for each arm, so it has that of their overlap.
        response, worth = rows.scores(training, effects), 1 / (1 / expected).sum(axis=1)
    table = replace(
        training,
        response=move(response * sampled[:, None], namespace(training.response)),
        weights=np.maximum(cross.weights * worth, np.finfo(float).tiny) * sampled,
    )
    return CrossFitted(table, rows, gams[1:], cross.folds, effects)


def _variance(cross: CrossFit, excess: np.ndarray, seed: int) -> np.ndarray:
    """Of a continuous treatment given X, where that is 1 on the whole. A forest would blur a small
    variance into a large one, so it only ranks the rows, and each band has its own mean square."""
    stage, leaf_rows = "forest of the variance", propensity.steady_leaf(cross)
    spread = cross.out_of_bag(stage, np.abs(excess)[:, None], leaf_rows, seed)[:, 0]
    sampled = spread[cross.weights > 0]
    n_bands = int(np.clip(len(sampled) // ROWS_IN_A_BAND, 1, MOST_BANDS))
    band = np.searchsorted(np.quantile(sampled, np.arange(1, n_bands) / n_bands), spread)
    found = ratio(np.bincount(band, cross.weights * excess**2), np.bincount(band, cross.weights))
    return np.maximum(found[band], propensity.LEAST_VARIANCE)


def _fit_splines(
    cross: CrossFit, sample: Sample, y: np.ndarray, treatment: Treatment, excess: np.ndarray
) -> list[list[Spline]]:
    columns, n_arms = (
        splines.Columns.of(cross.training, cross.compute.engine),
        len(treatment.arms or ()),
    )
    if treatment.arms is None:
        fit, given = partial(splines.of_continuous, columns=columns), excess
    else:
        fit, given = partial(splines.of_arms, n_arms=n_arms, columns=columns), treatment.values
    return cross.by_fold("GAMs of y", sample, fit, y, given)
