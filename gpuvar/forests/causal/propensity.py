"""The expected treatment of each row, given or estimated, and whether the arms overlap.

It is a (rows, arms) matrix of chances, or one column of expected doses.
"""

from typing import Any

import numpy as np
from scipy.optimize import minimize, nnls
from scipy.special import expit, logit

from gpuvar.arrays import ratio
from gpuvar.data.labels import listed
from gpuvar.data.tables import at_row, first_row
from gpuvar.forests.causal.folds import CrossFit, HostRows
from gpuvar.forests.causal.splines import spline_of
from gpuvar.forests.causal.treatment import Treatment, finite, shown
from gpuvar.warn import warn

LEAST_CHANCE, LEAST_OF_SHARE = 0.01, 0.2
"""An estimate is kept above the first or, in a rare arm, above the second times the arm's share."""
POOR_OVERLAP, POOR_SHARE = 0.05, 0.01
"""Of two arms, a warning comes if this share of the propensities lie this near to 0 or 1."""
LEAST_VARIANCE = 0.05
"""Of a dose given X, over its variance on the whole."""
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
        sums = np.bincount(units[sampled], excess)
        return float(ratio(abs(sums.sum()), np.sqrt(sums @ sums)))

    def impossible(chance: np.ndarray) -> int | None:
        return first_row(sampled & ((chance <= 0) | (chance >= 1)))

    if len(arms) > 2 or isinstance(given, dict):
        chances = _of_each_arm(given, arms, sampled)
    else:
        chance = finite(given, n_rows, "propensity")
        if all(isinstance(arm, int | float) for arm in arms):
            # Of two doses, the expected dose says as much as the chance of the second.
            from_dose = (chance - arms[0]) / (arms[1] - arms[0])
            is_no_chance = impossible(chance) is not None or misfit(chance) > UNLIKELY
            if is_no_chance and impossible(from_dose) is None and misfit(from_dose) < UNLIKELY:
                chance = from_dose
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


def estimated(treatment: Treatment, cross: CrossFit) -> np.ndarray:
    """From splines and a forest, each by as much as it predicts of rows that it never saw."""
    columns, is_single = treatment.columns, len(treatment.arms or ()) <= 2
    columns, n_levels = columns[:, -1:] if is_single else columns, cross.training.n_levels

    def fit(part: HostRows) -> list[Any]:
        return [spline_of(part, column[part.rows], n_levels) for column in columns.T]

    smooth = cross.values(cross.by_fold("splines of the treatment", cross.sample(), fit))
    rough = cross.out_of_bag("forest of the treatment", columns, steady_leaf(cross))
    mix = _mixed_dose if treatment.arms is None else _mixed_chance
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


def _mixed_dose(
    dose: np.ndarray, smooth: np.ndarray, rough: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """No slope is negative: with no signal, a prediction that leaves its row out slopes so."""
    parts, mean = np.c_[smooth, rough], np.average(dose, weights=weights)
    parts, root = parts - np.average(parts, axis=0, weights=weights), np.sqrt(weights)
    return mean + parts @ nnls(root[:, None] * parts, root * (dose - mean))[0]


def _mixed_chance(
    flags: np.ndarray, smooth: np.ndarray, rough: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """The same in log odds, which straight splines may follow as they are, or as chances."""
    share = np.average(flags, weights=weights)
    low, high = share / 10, 1 - (1 - share) / 10
    odds = [logit(np.clip(each, low, high)) for each in (smooth, rough)]
    parts = np.c_[4 * smooth, *odds]
    parts = np.c_[np.ones(len(flags)), parts - np.average(parts, axis=0, weights=weights)]
    shares, penalty = weights / weights.sum(), np.array([0, 1, 1, 1]) / np.count_nonzero(weights)

    def loss(slopes: np.ndarray) -> tuple[float, np.ndarray]:
        line = parts @ slopes
        value = shares @ (np.logaddexp(0, line) - flags * line) + penalty @ slopes**2 / 2
        return value, (shares * (expit(line) - flags)) @ parts + penalty * slopes

    start, bounds = np.array([logit(share), 0, 0, 0]), [(None, None), *[(0, None)] * 3]
    options = {"ftol": 0, "gtol": 1e-11}
    best = minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return expit(parts @ best.x)


def check_overlap(treatment: Treatment, expected: np.ndarray, sampled: np.ndarray) -> None:
    expected = expected[sampled]
    if treatment.arms is None:
        dose, mean = treatment.values[sampled], expected[:, 0]
        if (share := np.mean((dose - mean) ** 2) / dose.var()) < LEAST_VARIANCE:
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
