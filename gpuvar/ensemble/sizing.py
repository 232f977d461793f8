"""How many trees are enough.

Default intervals cover with few trees, because their variance holds the forest's own noise. More
trees only narrow them, through the 1/T in r = (1 - 1/B) rho + 1/T and through a steadier Vh.
"""

import math
from typing import NamedTuple

import numpy as np

from gpuvar.ensemble.pilot import matched_design, relative_error
from gpuvar.ensemble.plan import Plan
from gpuvar.variance.calibration import Calibration
from gpuvar.variance.estimate import two_sided_quantile
from gpuvar.variance.pooled import variance_ratio

EXCESS_WIDTH = 0.08
"""How much wider than an infinite forest's the intervals of `enough_trees` are meant to be."""
FEWEST_TREES, MOST_TREES = 200, 2000
CHEAP_ROWS = 2_000_000
QUANTILE_SLOPE = 1.2
"""A 95% t quantile is about 1 + this / df times the normal one."""
WORTH_A_WARNING = 1.15
"""The width of the intervals, over that with enough trees."""
FEWEST_DEGREES = 25
"""Within groups. With fewer, the pilot is too small to tell how wide the intervals are."""


class Shortfall(NamedTuple):
    enough: int
    width: float
    """Of the intervals, over that with `enough` trees."""


def enough_trees(
    plan: Plan, calibration: Calibration, beside: float = 0.0, fewest: int = MOST_TREES
) -> int:
    """Solves 1/(2 T rho) + QUANTILE_SLOPE / (T - B) = EXCESS_WIDTH for T, rounded up to tens.

    `beside` is the variance of the rest of a model, over that of a single tree. It counts as rho
    does, and can bring the number down as far as `fewest`.
    """
    size, correlation = matched_design(plan).group_size, _typical_correlation(calibration)

    def solved(variance: float) -> float:
        trees = (1 / (2 * variance) + QUANTILE_SLOPE * size / (size - 1)) / EXCESS_WIDTH
        return min(max(trees, FEWEST_TREES * (correlation / variance)), MOST_TREES)

    trees = min(solved(correlation), max(solved(correlation + beside), fewest))
    return 10 * math.ceil(trees / 10)


def cheap_trees(plan: Plan, rows_per_tree: int) -> int:
    """So many stay beside a first stage, as they cost next to nothing. So do all those on over half
    the rows, which leave few out of bag."""
    return CHEAP_ROWS // rows_per_tree if plan.companion is None else MOST_TREES


def shortfall(plan: Plan, calibration: Calibration) -> Shortfall | None:
    """None if there are enough trees, or nearly so."""
    design, enough = matched_design(plan), enough_trees(plan, calibration)
    if design.n_trees >= enough:
        return None
    correlation = _typical_correlation(calibration)
    degrees = design.n_trees - design.n_groups
    inverse_df = 1 / degrees + relative_error(design, calibration) ** 2 / 2
    quantile = float(two_sided_quantile(0.95, np.array(inverse_df)))
    quantile /= two_sided_quantile(0.95, None) * (1 + 2 * QUANTILE_SLOPE / enough)
    r = variance_ratio(correlation, design.n_groups, design.group_size)
    width = quantile * math.sqrt(r / (correlation + 1 / enough))
    return Shortfall(enough, width) if width > WORTH_A_WARNING or degrees < FEWEST_DEGREES else None


def _typical_correlation(calibration: Calibration) -> float:
    return max(float(np.median(calibration.correlation)), 1e-12)
