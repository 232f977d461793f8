"""Average effects in groups of the training rows. Host arrays."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpuvar.arrays import ratio
from gpuvar.data.labels import listed
from gpuvar.forests.causal.effects import Centred, Ratios
from gpuvar.inference.grouping import Grouping
from gpuvar.trees.training import TrainingSet
from gpuvar.variance.clusters import clustered_means
from gpuvar.variance.estimate import Estimate
from gpuvar.warn import warn


class _Entries(NamedTuple):
    """A row has an entry in each group whose average it informs."""

    row: np.ndarray
    group: np.ndarray
    membership: np.ndarray
    """1 if the group's average is over this row, else 0."""
    likeness: np.ndarray
    """The chance that a row with its features is in the group, up to a factor."""


def average_effects(
    training: TrainingSet,
    rows: Centred | Ratios,
    effects: np.ndarray,
    grouping: Grouping,
    event_size: float,
) -> Estimate:
    """`effects` are (rows, effects), out of bag."""
    units, groups = training.units.of_rows(training.n_rows), grouping.of_rows
    what, sampled = "row" if training.units.starts is None else "cluster", units >= 0
    n_units = pd.Series(units[sampled]).groupby(groups[sampled]).nunique()
    if n_alone := (n_units == 1).sum():
        raise ValueError(f"{n_alone} of the groups have a single {what}, and so no error.")

    def mean_of(scores: np.ndarray) -> Estimate:
        by_row = map(training.sampled, (scores, rows.sample_weight, units, groups))
        means, variance, degrees = clustered_means(*by_row)
        return Estimate(means, variance, 0.0, 1 / degrees)

    if isinstance(rows, Ratios):
        return mean_of(rows.scores(training, effects))
    if rows.dose_variance is None:
        estimate = _of_arms(rows, effects, units, _entries(rows, groups, sampled), event_size)
        cause = f"an arm has fewer than two {what}s"
    else:
        scores, varies = _of_dose(rows, effects, rows.scores(training, effects), groups, sampled)
        estimate, cause = mean_of(scores), "the dose does not vary"
        estimate = estimate._replace(variance=np.where(varies, estimate.variance, np.nan))
    if (lacking := np.isnan(estimate.variance).any(axis=1)).any():
        warn(
            f"No interval for {listed(grouping.labels[lacking].tolist())}: {cause} there, so there "
            "is nobody to compare with."
        )
    return estimate


def _of_dose(
    rows: Any, effects: np.ndarray, scores: np.ndarray, groups: np.ndarray, sampled: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Scores whose correction has a mean weight of one in each group, as it would with the dose's
    true variance; and whether the group's dose varies."""
    doses, own, weights = rows.treatment.values, groups[sampled], rows.sample_weight[sampled]
    squares = ((doses - rows.expected[:, 0]) ** 2 / rows.dose_variance)[sampled]
    varies = pd.Series(doses[sampled]).groupby(own).nunique().to_numpy() > 1
    scale = varies * ratio(np.bincount(own, weights), np.bincount(own, weights * squares))
    return effects + (scores - effects) * scale[groups * sampled, None], varies[:, None]


def _entries(rows: Centred, groups: np.ndarray, sampled: np.ndarray) -> _Entries:
    """Where the groups are the arms, each is compared with the like rows of the other arms."""
    row, n_arms = np.flatnonzero(sampled), rows.expected.shape[1]
    pairs = np.unique(groups[row] * n_arms + rows.treatment.values[row].astype(np.int64))
    if not len(pairs) == n_arms == groups.max() + 1:
        return _Entries(row, groups[row], np.ones(len(row)), np.ones(len(row)))
    row, group = np.tile(row, n_arms), np.repeat(np.arange(n_arms), len(row))
    return _Entries(
        row, group, 1.0 * (groups[row] == group), rows.expected[row, pairs[group] % n_arms]
    )


def _of_arms(
    rows: Centred, effects: np.ndarray, units: np.ndarray, entries: _Entries, event_size: float
) -> Estimate:
    """The mean effect, plus the arm's mean residual, less the control's. Residuals are weighted
    by inverse propensity, scaled to sum to one in each arm of each group."""
    row, group, membership, likeness = entries
    n_groups, arm = group.max() + 1, rows.treatment.values[row].astype(np.int64)
    cells, cell = np.unique(group * (units.max() + 1) + units[row], return_inverse=True)
    group_of_cell = cells // (units.max() + 1)

    def mean(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
        """With each cluster's influence on it, and each cluster's share."""
        shares = ratio(weights, np.bincount(group, weights)[group])
        means, share = np.bincount(group, shares * values), np.bincount(cell, shares)
        # A cluster that is much of a mean draws it near, and so hides its own error.
        influence = np.bincount(cell, shares * (values - means[group]))
        return means, ratio(influence, np.sqrt(np.maximum(1 - share, 0))), share

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(group_of_cell, values, n_groups)

    weights, residuals = rows.sample_weight[row], rows.residuals(effects)[row]
    inverse = weights * likeness / rows.expected[row, arm]
    control, *others = (mean(residuals, inverse * (arm == a)) for a in range(effects.shape[1] + 1))
    # An arm with few events hides its error, so each is allowed one more, as in Agresti and Caffo.
    place, n_arms = group * (effects.shape[1] + 1) + arm, effects.shape[1] + 1
    sums, squared = (np.bincount(place, inverse**power, n_groups * n_arms) for power in (1, 2))
    unseen = (event_size * ratio(squared, sums**2)).reshape(n_groups, n_arms).T ** 2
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
    return Estimate(value, variance, 0.0, inverse_df)
