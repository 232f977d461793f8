"""From outcomes and treatments to the table that a causal forest is grown on."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpuvar.arrays import move, namespace, ratio, to_host
from gpuvar.debias.spline import Spline
from gpuvar.debias.trend import FOLDS
from gpuvar.ensemble.grow import Compute
from gpuvar.execution.progress import progress_bar
from gpuvar.forests.base.estimator import Fit
from gpuvar.forests.causal import propensity, splines
from gpuvar.forests.causal.effects import Centred
from gpuvar.forests.causal.features import Within, adjusts_for_clusters, refuse_treatment_among
from gpuvar.forests.causal.folds import CrossFit, HostRows
from gpuvar.forests.causal.shrinkage import Line
from gpuvar.forests.causal.treatment import Treatment
from gpuvar.sampling.design import Units
from gpuvar.trees.training import TrainingSet

OUTCOME_LEAF = 5
ROWS_IN_A_BAND, MOST_BANDS = 60, 30
SMALLEST_EXCESS = 1e-3
"""Of a typical one. A row that got just the expected treatment says nothing, but must not divide
by zero."""


class FirstStage(NamedTuple):
    table: TrainingSet
    """Its response is each row's own noisy estimate of the effects."""
    rows: Centred
    splines: list[tuple[Spline, ...]]
    """For each effect, one for each fold."""
    folds: np.ndarray
    effects: np.ndarray
    """(rows, effects), from the splines that left each row out."""


def first_stage(fit: Fit, treatment: Treatment, known: Any, compute: Compute) -> FirstStage:
    training, is_dose = fit.training, treatment.arms is None
    units = training.units.of_rows(training.n_rows)
    sampled, is_within = units >= 0, adjusts_for_clusters(fit, treatment)
    # A model that never saw a cluster cannot adjust for it, so single rows are then left out.
    left_out = Units.of(len(units), sampled, None) if is_within else training.units
    n_models = (FOLDS + 1) * (1 + (known is None)) + is_dose
    with progress_bar("Centring", n_models, compute.settings.verbose) as bar:
        bar.unit = " models"
        arms = None if is_dose else treatment.values
        cross = CrossFit(fit, left_out, arms, compute, bar)
        sample = cross.sample(arms)
        refuse_treatment_among(fit, treatment, sample.features, sample.rows)
        if known is None:
            expected = propensity.estimated(treatment, cross)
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
        baseline, effects = np.split(cross.values(by_fold), [1], axis=1)
        multipliers = excess if is_dose else treatment.columns[:, 1:]
        left = y - baseline[:, 0] - (multipliers * effects).sum(axis=1)
        left -= _predicted(cross, "forest of the outcome", left, OUTCOME_LEAF)
        if is_within:
            left -= within.others(left)
        variance = typical**2 * _variance(cross, excess[:, 0] / typical) if is_dose else None
    outcome = (left + (excess * effects).sum(axis=1)) * sampled
    rows = Centred(cross.weights, outcome, treatment, expected, variance)
    if excess.shape[1] == 1:
        response, worth = outcome[:, None] / divisor, (divisor[:, 0] / typical) ** 2
    else:  # One row cannot have a weight for each arm, so it has that of their overlap.
        response, worth = rows.scores(training, effects), 1 / (1 / expected).sum(axis=1)
    table = replace(
        training,
        response=move(response * sampled[:, None], namespace(training.response)),
        weights=np.maximum(cross.weights * worth, np.finfo(float).tiny) * sampled,
    )
    return FirstStage(table, rows, list(zip(*by_fold, strict=True))[1:], cross.folds, effects)


def _variance(cross: CrossFit, excess: np.ndarray) -> np.ndarray:
    """Of a dose given X, where that is 1 on the whole. A forest would blur a small variance into a
    large one, so it only ranks the rows, and each band of ranks has its own mean square."""
    stage, leaf_rows = "forest of the variance", propensity.steady_leaf(cross)
    spread = cross.out_of_bag(stage, np.abs(excess)[:, None], leaf_rows)[:, 0]
    sampled = spread[cross.weights > 0]
    n_bands = int(np.clip(len(sampled) // ROWS_IN_A_BAND, 1, MOST_BANDS))
    band = np.searchsorted(np.quantile(sampled, np.arange(1, n_bands) / n_bands), spread)
    found = ratio(np.bincount(band, cross.weights * excess**2), np.bincount(band, cross.weights))
    return np.maximum(found[band], propensity.LEAST_VARIANCE)


def _fit_splines(
    cross: CrossFit, sample: HostRows, y: np.ndarray, treatment: Treatment, excess: np.ndarray
) -> list[list[Spline]]:
    n_levels = cross.training.n_levels

    def fit(part: HostRows) -> list[Spline]:
        if treatment.arms is None:
            return splines.of_dose(part, y[part.rows], excess[part.rows], n_levels)
        arm = treatment.values[part.rows]
        return splines.of_arms(part, y[part.rows], arm, len(treatment.arms), n_levels)

    return cross.by_fold("splines of the outcome", sample, fit)


def _predicted(cross: CrossFit, stage: str, column: np.ndarray, leaf_rows: int) -> np.ndarray:
    """A forest flattens a strong signal and invents a weak one. A line mends both."""
    unseen = cross.out_of_bag(stage, column[:, None], leaf_rows)[:, 0]
    units = cross.training.units.of_rows(len(column))
    return Line.through(unseen, column, cross.weights, units).at(unseen)
