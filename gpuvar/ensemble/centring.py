"""From outcomes and treatments to the table that a causal forest is grown on, and back."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit
from sklearn.linear_model import LogisticRegression

from gpuvar.arrays import move, namespace, to_host
from gpuvar.data.treatment import Treatment
from gpuvar.trees.training import TrainingSet
from gpuvar.variance.estimate import Estimate
from gpuvar.warn import warn

OUTCOME_LEAF = 5
MOST_STRETCH = 2.0
POOR_OVERLAP, POOR_SHARE = 0.05, 0.01
"""A warning comes if this share of the propensities lie this near to 0 or 1."""
LEAST_PROPENSITY = 0.01
LEAST_VARIANCE = 0.05
"""Of a dose given X, over its variance on the whole."""
SMALLEST_SURPRISE = 1e-3
"""Of a typical one. A row that got just the expected treatment says nothing, but must not divide
by zero."""


class RowValues(NamedTuple):
    """What average effects need beside the forest's own table."""

    sample_weight: np.ndarray
    leverage: np.ndarray
    """(w - e)^2 / Var(w | x), for a treatment w with expectation e."""


def centred(
    training: TrainingSet, treatment: Treatment, out_of_bag: Callable[[np.ndarray, int], np.ndarray]
) -> tuple[TrainingSet, RowValues]:
    """`out_of_bag` predicts any column from the features, each row without itself, by a forest
    whose leaves have at least so many rows."""
    sampled = training.units.of_rows(training.n_rows) >= 0
    weights = sampled * 1.0
    if training.weights is not None:
        weights = training.weights / training.weights.max()

    def predicted(column: np.ndarray, leaf_rows: int, is_binary: bool = False) -> np.ndarray:
        stretch = _stretched_chance if is_binary else _stretched
        return stretch(out_of_bag(column, leaf_rows), column, weights)

    # What is divided by has to be steady, so it gets larger leaves.
    large = max(OUTCOME_LEAF, round(training.units.n_rows**0.5 / 2))
    y, w, known = to_host(training.response)[:, 0], treatment.values, treatment.propensity
    expected = predicted(w, large, treatment.is_binary) if known is None else known
    if treatment.is_binary:
        _check_overlap(training.sampled(expected))
        if known is None:
            expected = np.clip(expected, LEAST_PROPENSITY, 1 - LEAST_PROPENSITY)
    surprise = w - expected
    typical = np.sqrt(np.mean(training.sampled(surprise) ** 2))
    if not typical:
        raise ValueError("treatment equals its expectation in every row, so it can show no effect.")
    least = SMALLEST_SURPRISE * typical
    surprise = np.where(np.abs(surprise) < least, least, surprise)
    squares = (surprise / typical) ** 2
    if treatment.is_binary:
        variance = expected * (1 - expected) / typical**2
    else:
        _check_dose(training.sampled(w), training.sampled(expected), typical)
        variance = np.maximum(predicted(squares, large), LEAST_VARIANCE)

    ratios = np.where(sampled, (y - predicted(y, OUTCOME_LEAF)) / surprise, 0.0)[:, None]
    table = replace(
        training,
        response=move(ratios, namespace(training.response)),
        weights=np.where(sampled, np.maximum(weights * squares, np.finfo(float).tiny), 0.0),
    )
    leverage = np.divide(squares, variance, out=np.zeros(len(y)), where=sampled)
    return table, RowValues(weights, leverage)


def average_effects(
    training: TrainingSet, rows: RowValues, effects: np.ndarray, group: np.ndarray
) -> Estimate:
    """The mean, in each group of rows, of the doubly robust scores

        effect + (w - e) (y - m - effect (w - e)) / Var(w | x),

    from out-of-bag `effects`. Their variance is that of a mean over clusters.
    """
    scores = effects + rows.leverage * (to_host(training.response)[:, 0] - effects)
    shares = rows.sample_weight / np.bincount(group, rows.sample_weight)[group]
    means = np.bincount(group, shares * scores)
    units, count = training.units.of_rows(training.n_rows), training.units.count
    cells, cell = np.unique((group * count + units)[units >= 0], return_inverse=True)
    pulls = np.bincount(cell, (shares * (scores - means[group]))[units >= 0])
    degrees = np.bincount(cells // count) - 1.0
    if not degrees.all():
        what = "row" if training.units.starts is None else "cluster"
        raise ValueError(
            f"{np.sum(degrees == 0)} of the groups have a single {what}, and so no error."
        )
    variance = np.bincount(cells // count, pulls * pulls) * (1 + 1 / degrees)
    return Estimate(means[:, None], variance[:, None], 0.0, 1 / degrees[:, None])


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


def _check_dose(dose: np.ndarray, expected: np.ndarray, surprise: float) -> None:
    if (share := (surprise / dose.std()) ** 2) < LEAST_VARIANCE:
        warn(
            f"Poor overlap: the features predict {1 - share:.0%} of the treatment's variance, with "
            f"propensities from {expected.min():.3g} to {expected.max():.3g}. Effects rest on the "
            "little that is left. Is the treatment, or something that it causes, among them?"
        )
