"""From outcomes and treatments to the table that a causal forest is grown on."""

from dataclasses import replace
from functools import partial
from itertools import count

import numpy as np
from scipy.special import expit, logit

from gpuvar.arrays import move, namespace, to_host
from gpuvar.debias.first_stage import debiased
from gpuvar.ensemble.grow import Compute, grow
from gpuvar.ensemble.model import Model
from gpuvar.ensemble.plan import KINDS_OWN, plan_ensemble
from gpuvar.ensemble.score import predict_out_of_bag
from gpuvar.estimands import mean_of
from gpuvar.forests.base.estimator import Fit
from gpuvar.forests.causal.effects import RowValues
from gpuvar.forests.causal.treatment import Treatment
from gpuvar.sampling.generator import substream
from gpuvar.trees.training import UNLIMITED_DEPTH, TrainingSet, TreeRules
from gpuvar.warn import warn

CENTRING_TREES = 200
OUTCOME_LEAF = 5
MOST_STRETCH = 2.0
POOR_OVERLAP, POOR_SHARE = 0.05, 0.01
"""A warning comes if this share of the propensities lie this near to 0 or 1."""
LEAST_PROPENSITY = 0.01
LEAST_VARIANCE = 0.05
"""Of a dose given X, over its variance on the whole."""
SMALLEST_RESIDUAL = 1e-3
"""Of a typical one. A row that got just the expected treatment says nothing, but must not divide
by zero."""


def centred(
    fit: Fit, treatment: Treatment, debias: bool, compute: Compute
) -> tuple[TrainingSet, RowValues]:
    training, seeds = fit.training, (substream(fit.plan.seed(KINDS_OWN), at) for at in count())
    sampled = training.units.of_rows(training.n_rows) >= 0
    weights = sampled * 1.0
    if training.weights is not None:
        weights = training.weights / training.weights.max()

    def predicted(column: np.ndarray, leaf_rows: int, is_binary: bool = False) -> np.ndarray:
        stretch = _stretched_chance if is_binary else _stretched
        unseen = _out_of_bag(column, leaf_rows, next(seeds), fit, debias, compute)
        return stretch(unseen, column, weights)

    # What is divided by has to be steady, so it gets larger leaves.
    large = max(OUTCOME_LEAF, round(training.units.n_rows**0.5 / 2))
    y, w, known = to_host(training.response)[:, 0], treatment.values, treatment.propensity
    expected = predicted(w, large, treatment.is_binary) if known is None else known
    if treatment.is_binary:
        _check_overlap(training.sampled(expected))
        if known is None:
            expected = np.clip(expected, LEAST_PROPENSITY, 1 - LEAST_PROPENSITY)
    residual = w - expected
    typical = np.sqrt(np.mean(training.sampled(residual) ** 2))
    if not typical:
        raise ValueError("treatment equals its expectation in every row, so it can show no effect.")
    least = SMALLEST_RESIDUAL * typical
    residual = np.where(np.abs(residual) < least, least, residual)
    squares = (residual / typical) ** 2
    if treatment.is_binary:
        variance = expected * (1 - expected) / typical**2
    else:
        _check_dose(training.sampled(w), training.sampled(expected), typical)
        variance = np.maximum(predicted(squares, large), LEAST_VARIANCE)

    ratios = np.where(sampled, (y - predicted(y, OUTCOME_LEAF)) / residual, 0.0)[:, None]
    table = replace(
        training,
        response=move(ratios, namespace(training.response)),
        weights=np.where(sampled, np.maximum(weights * squares, np.finfo(float).tiny), 0.0),
    )
    standardised = np.divide(squares, variance, out=np.zeros(len(y)), where=sampled)
    return table, RowValues(weights, standardised)


def _out_of_bag(
    column: np.ndarray, leaf_rows: int, seed: int, fit: Fit, debias: bool, compute: Compute
) -> np.ndarray:
    """Each row's value, as predicted by the trees that never saw it."""
    table = replace(fit.training, response=move(column[:, None], namespace(fit.training.response)))
    units, n_tried = table.units, max(1, len(table.n_levels) // 2)
    k = min(fit.plan.forest.k, units.count // 2)
    plan = plan_ensemble(units, CENTRING_TREES, k, None, "scaled", seed)
    leaf_rows = min(leaf_rows, max(1, units.rows_in(k) // 2))
    rules = TreeRules(n_tried, 6, leaf_rows, UNLIMITED_DEPTH, fit.rules.max_bins)
    grow_on = partial(grow, rules=rules, plan=plan, estimand=mean_of(table), compute=compute)
    settings = compute.settings
    model: Model = debiased(table, rules, plan, settings, grow_on) if debias else grow_on(table)
    return to_host(predict_out_of_bag(model, settings).mean)[:, 0]


def _stretched(prediction: np.ndarray, column: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A forest flattens a strong signal and invents a weak one. A line through its results mends
    both. With no signal, a prediction that leaves its own row out slopes the wrong way."""
    centre, apart = (
        np.average(column, weights=weights),
        prediction - np.average(prediction, weights=weights),
    )
    size = np.average(apart**2, weights=weights)
    slope = np.average(apart * (column - centre), weights=weights) / size if size else 0.0
    return centre + np.clip(slope, 0, MOST_STRETCH) * apart


def _stretched_chance(chance: np.ndarray, flags: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The same, in log odds."""
    # Slow to import. Under cuml.accel the public name is cuML's, and needs a GPU.
    from sklearn.linear_model._logistic import LogisticRegression

    odds = logit(np.clip(chance, LEAST_PROPENSITY, 1 - LEAST_PROPENSITY))
    line = LogisticRegression().fit(odds[:, None], flags, weights / weights[weights > 0].mean())
    if line.coef_[0, 0] <= 0:
        return np.full(len(flags), np.average(flags, weights=weights))
    return expit(line.intercept_[0] + line.coef_[0, 0] * odds)


def _check_overlap(propensity: np.ndarray) -> None:
    extreme = np.mean(np.minimum(propensity, 1 - propensity) < POOR_OVERLAP)
    if extreme > POOR_SHARE:
        warn(
            f"Poor overlap: propensities range from {propensity.min():.3f} to "
            f"{propensity.max():.3f}, and {extreme:.0%} are within {POOR_OVERLAP} of 0 or 1. Such "
            "rows have few like them in the other arm, so their effects, and averages that "
            "include them, are unreliable. Leave them out, and check that no feature is a result "
            "of the treatment."
        )


def _check_dose(dose: np.ndarray, expected: np.ndarray, residual: float) -> None:
    if (share := (residual / dose.std()) ** 2) < LEAST_VARIANCE:
        warn(
            f"Poor overlap: the features predict {1 - share:.0%} of the treatment's variance, with "
            f"propensities from {expected.min():.3g} to {expected.max():.3g}. Effects rest on the "
            "little that is left. Is the treatment, or something that it causes, among them?"
        )
