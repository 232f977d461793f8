"""The expected treatment of each row, given or estimated, and whether the arms overlap.

It is a (rows, arms) matrix of propensities or, for a continuous treatment, one column.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gpuvar.arrays import ratio, to_host
from gpuvar.data.labels import listed
from gpuvar.data.tables import at_row, first_row
from gpuvar.first_stage.cross_fit import CrossFit
from gpuvar.first_stage.gam.evaluation import Splines
from gpuvar.first_stage.sample import Sample, rows_for_search
from gpuvar.first_stage.stacking import stacked_mean, stacked_probability
from gpuvar.forests.causal.splines import Columns, spline_of
from gpuvar.forests.causal.treatment import Treatment, finite, shown
from gpuvar.variance.clusters import cluster_variance
from gpuvar.warn import warn

LEAST_CHANCE, LEAST_OF_SHARE = 0.01, 0.2
"""An estimate is kept above the first or, in a rare arm, above the second times the arm's share."""
POOR_OVERLAP, POOR_SHARE = 0.05, 0.01
"""Of two arms, a warning comes if this share of the propensities lie this near to 0 or 1."""
LEAST_VARIANCE = 0.05
"""Of a continuous treatment given X, over its variance on the whole."""
UNLIKELY, IMPOSSIBLE = 3.0, 5.0
"""Standard errors between an arm's share of the rows and its mean propensity."""


def as_given(
    given: Any, treatment: Treatment, weights: np.ndarray, units: np.ndarray
) -> np.ndarray:
    n_rows, arms, sampled = len(units), treatment.arms, units >= 0
    if arms is None:
        return finite(given, n_rows, "propensity")[:, None] * sampled[:, None]
    columns = treatment.columns

    def misfit(chance: np.ndarray, arm: int = 1) -> float:
        excess = (weights * (columns[:, arm] - chance))[sampled]
        return float(ratio(abs(excess.sum()), np.sqrt(cluster_variance(excess, units[sampled]))))

    def impossible(chance: np.ndarray) -> int | None:
        return first_row(sampled & ((chance <= 0) | (chance >= 1)))

    if len(arms) > 2 or isinstance(given, dict) or np.shape(given)[1:] == (2,):
        chances = _of_each_arm(given, arms, sampled)
    else:
        chance = finite(given, n_rows, "propensity")
        if all(isinstance(arm, int | float) for arm in arms):
            # Of two amounts, the expected amount says as much as the chance of the second.
            from_mean = (chance - arms[0]) / (arms[1] - arms[0])
            is_no_chance = impossible(chance) is not None or misfit(chance) > UNLIKELY
            if is_no_chance and impossible(from_mean) is None and misfit(from_mean) < UNLIKELY:
                chance = from_mean
        chances = np.c_[1 - chance, chance]
    for arm in reversed(range(len(arms))):
        if (row := impossible(chances[:, arm])) is not None:
            raise ValueError(
                f"propensity is the chance of the arm {shown(arms[arm])}, and must lie strictly "
                f"between 0 and 1; it is {chances[row, arm]:g} {at_row(row)}."
            )
    worst = max(range(1, len(arms)), key=lambda arm: misfit(chances[:, arm], arm))
    if misfit(chances[:, worst], worst) > IMPOSSIBLE:
        mean, share = (np.average(a[:, worst], weights=weights) for a in (chances, columns))
        warn(
            f"propensity gives the arm {shown(arms[worst])} a mean chance of {mean:.3g}, but "
            f"{share:.3g} of the rows are in it. Check it, or leave it out to have it estimated."
        )
    return np.where(sampled[:, None], chances, 1 / len(arms))


def _of_each_arm(given: Any, arms: tuple[Any, ...], sampled: np.ndarray) -> np.ndarray:
    if isinstance(given, float | np.floating):
        given = dict.fromkeys(arms, given)
    labels = list(given if isinstance(given, dict) else getattr(given, "columns", ()))
    if len(labels) != len(arms) or not all(arm in labels for arm in arms):
        raise ValueError(
            f"propensity must give the chance of each of the arms {listed(arms)}, as a dict or as "
            "a frame with those columns. Or leave it out, to have it estimated."
        )
    chances = np.stack([finite(given[arm], len(sampled), "propensity") for arm in arms], axis=1)
    totals = chances.sum(axis=1)
    if (row := first_row(sampled & (np.abs(totals - 1) > 0.02))) is not None:
        raise ValueError(f"The arms' propensities add up to {totals[row]:g} {at_row(row)}, not 1.")
    return ratio(chances, totals[:, None])


def estimated(treatment: Treatment, cross: CrossFit, seeds: Iterator[int]) -> np.ndarray:
    """From a GAM and a forest, each by as much as it predicts of rows that it never saw."""
    columns, is_single = treatment.columns, len(treatment.arms or ()) <= 2
    columns = columns[:, -1:] if is_single else columns
    searched = Columns.of(cross.training, cross.compute.engine)

    def fit(part: Sample, own: np.ndarray) -> list[Any]:
        return [spline_of(part, column, searched) for column in own.T]

    sample = Sample.of(cross.training, rows_for_search(cross.training), next(seeds))
    gams = zip(*cross.by_fold("GAMs of the treatment", sample, fit, columns), strict=True)
    smooth = to_host(cross.values(list(map(Splines, gams))))
    rough = cross.out_of_bag("forest of the treatment", columns, steady_leaf(cross), next(seeds))
    mix = stacked_mean if treatment.arms is None else stacked_probability
    each = zip(columns.T, smooth.T, rough.T, strict=True)
    found = np.stack([mix(*parts, cross.weights) for parts in each], axis=1)
    if treatment.arms is None:
        return found
    found = np.c_[1 - found, found] if is_single else found
    found = np.maximum(found, _least(np.average(treatment.columns, axis=0, weights=cross.weights)))
    return found / found.sum(axis=1, keepdims=True)


def steady_leaf(cross: CrossFit) -> int:
    """What is divided by has to be steady, so it gets large leaves."""
    return max(5, round(cross.training.units.n_rows**0.5 / 2))


def _least(share: Any) -> Any:
    return np.minimum(LEAST_CHANCE, LEAST_OF_SHARE * share)


def check_overlap(treatment: Treatment, expected: np.ndarray, sampled: np.ndarray) -> None:
    expected = expected[sampled]
    if treatment.arms is None:
        given, mean = treatment.values[sampled], expected[:, 0]
        if (share := np.mean((given - mean) ** 2) / given.var()) < LEAST_VARIANCE:
            warn(
                f"Poor overlap: the features predict {1 - share:.0%} of the treatment's variance, "
                f"with propensities from {mean.min():.3g} to {mean.max():.3g}. Effects rest on "
                "the little that is left. Is something that the treatment causes among them?"
            )
        return
    # A small arm is no fault, if every row has about the same chance of it.
    least = np.minimum(POOR_OVERLAP * 2 / len(treatment.arms), expected.mean(axis=0) / 2)
    if (extreme := np.mean((expected < least).any(axis=1))) > POOR_SHARE:
        chances = expected[:, 1:] if len(treatment.arms) == 2 else expected
        warn(
            f"Poor overlap: propensities range from {chances.min():.3f} to {chances.max():.3f}, "
            f"and {extreme:.0%} of the rows have a chance under {least.max():.2g} of some arm. "
            "They have few like them to compare with, so do not rely on their effects, or on "
            "averages that include them. Find them in propensity_ and leave them out, and check "
            "that no feature is a result of the treatment."
        )
