"""Average treatment effects (the ATE, and the ATT) in groups of the training rows, by augmented
inverse propensity weighting (AIPW). Host arrays. `effects` are (rows, effects), out of bag."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from gpuvar.arrays import ratio
from gpuvar.data.labels import listed
from gpuvar.inference.grouping import Grouping
from gpuvar.trees.training import TrainingSet
from gpuvar.variance.clusters import Cells, clustered_means
from gpuvar.variance.estimate import Estimate
from gpuvar.warn import warn

if TYPE_CHECKING:
    from gpuvar.forests.causal.rows import Residuals


class _Entries(NamedTuple):
    """A row has an entry in each group whose average it informs."""

    row: np.ndarray
    group: np.ndarray
    membership: np.ndarray
    """1 if the group's average is over this row, else 0."""
    likeness: np.ndarray
    """The chance that a row with its features is in the group, up to a factor."""


def of_scores(
    training: TrainingSet, weights: np.ndarray, scores: np.ndarray, grouping: Grouping
) -> Estimate:
    by_row = scores, weights, _units(training, grouping), grouping.of_rows
    means, variance, degrees = clustered_means(*map(training.sampled, by_row))
    return Estimate(means, variance, 0.0, 1 / degrees)


def of_continuous(
    training: TrainingSet, rows: "Residuals", effects: np.ndarray, grouping: Grouping
) -> Estimate:
    """The scores' correction gets a mean weight of one in each group, as it would have with the
    treatment's true variance."""
    given, groups, sampled = rows.treatment.values, grouping.of_rows, rows.sample_weight > 0
    own, weights = groups[sampled], rows.sample_weight[sampled]
    squares = ((given - rows.expected[:, 0]) ** 2 / rows.treatment_variance)[sampled]
    varies = pd.Series(given[sampled]).groupby(own).nunique().to_numpy() > 1
    scale = varies * ratio(np.bincount(own, weights), np.bincount(own, weights * squares))
    scores = effects + (rows.scores(training, effects) - effects) * scale[groups * sampled, None]
    estimate = of_scores(training, rows.sample_weight, scores, grouping)
    estimate = estimate._replace(variance=np.where(varies[:, None], estimate.variance, np.nan))
    return _warned(estimate, grouping, "the treatment does not vary")


def of_arms(
    training: TrainingSet, rows: "Residuals", effects: np.ndarray, grouping: Grouping
) -> Estimate:
    """The mean effect, plus the arm's mean residual, less the control's. Residuals are weighted
    by inverse propensity, scaled to sum to one in each arm of each group."""
    units = _units(training, grouping)
    row, group, membership, likeness = _entries(rows, grouping.of_rows, units >= 0)
    n_groups, arm = group.max() + 1, rows.treatment.values[row].astype(np.int64)
    cells, n_arms = Cells.of(units[row], group), effects.shape[1] + 1
    total = cells.by_group

    def mean(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
        means, influence, leverage = cells.mean(values, weights)
        # A cluster that is much of a mean draws it near, and so hides its own error.
        return means, ratio(influence, np.sqrt(np.maximum(1 - leverage, 0))), leverage

    weights, residuals = rows.sample_weight[row], rows.residuals(effects)[row]
    inverse = weights * likeness / rows.expected[row, arm]
    control, *others = (mean(residuals, inverse * (arm == a)) for a in range(n_arms))
    # An arm with few events hides its error, so each is allowed one more, as in Agresti and Caffo.
    place = group * n_arms + arm
    sums, squared = (np.bincount(place, inverse**power, n_groups * n_arms) for power in (1, 2))
    unseen = (rows.study.event_size * ratio(squared, sums**2)).reshape(n_groups, n_arms).T ** 2
    found = []
    for effect, treated, own in zip(effects[row].T, others, unseen[1:], strict=True):
        fitted = mean(effect, weights * membership)
        value, influence = (fitted[at] + treated[at] - control[at] for at in (0, 1))
        # Satterthwaite's degrees of freedom, were the noise even: few rows may carry an arm.
        squares = treated[2] ** 2 + control[2] ** 2
        degrees = ratio(total(squares) ** 2, total(squares**2)) - 1
        is_compared = np.minimum(total(treated[2] > 0), total(control[2] > 0)) > 1
        variance = np.where(is_compared, total(influence**2) + unseen[0] + own, np.nan)
        found.append([np.where(is_compared, value, fitted[0]), variance, ratio(1.0, degrees, 1.0)])
    value, variance, inverse_df = np.transpose(found, (1, 2, 0))
    cause = f"an arm has fewer than two {_unit_name(training)}s"
    return _warned(Estimate(value, variance, 0.0, inverse_df), grouping, cause)


def _unit_name(training: TrainingSet) -> str:
    return "row" if training.units.starts is None else "cluster"


def _units(training: TrainingSet, grouping: Grouping) -> np.ndarray:
    """Of each row."""
    units = training.units.of_rows(training.n_rows)
    n_units = pd.Series(units[units >= 0]).groupby(grouping.of_rows[units >= 0]).nunique()
    if n_alone := (n_units == 1).sum():
        raise ValueError(
            f"{n_alone} of the groups have a single {_unit_name(training)}, and so no error."
        )
    return units


def _warned(estimate: Estimate, grouping: Grouping, cause: str) -> Estimate:
    if (lacking := np.isnan(estimate.variance).any(axis=1)).any():
        groups = f" in {listed(grouping.labels[lacking].tolist())}" * (len(lacking) > 1)
        warn(f"No interval for the average effect{groups}: {cause}, so nothing can be compared.")
    return estimate


def _entries(rows: "Residuals", groups: np.ndarray, sampled: np.ndarray) -> _Entries:
    """Where the groups are the arms, each is compared with the like rows of the other arms."""
    row, n_arms = np.flatnonzero(sampled), rows.expected.shape[1]
    pairs = np.unique(groups[row] * n_arms + rows.treatment.values[row].astype(np.int64))
    if not len(pairs) == n_arms == groups.max() + 1:
        return _Entries(row, groups[row], np.ones(len(row)), np.ones(len(row)))
    row, group = np.tile(row, n_arms), np.repeat(np.arange(n_arms), len(row))
    return _Entries(
        row, group, 1.0 * (groups[row] == group), rows.expected[row, pairs[group] % n_arms]
    )
