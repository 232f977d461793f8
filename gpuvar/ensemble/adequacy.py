"""Whether an ensemble has enough trees for a steady pooled variance."""

import math

import numpy as np

from gpuvar.arrays import ratio
from gpuvar.ensemble.pilot import (
    GROUPS_PER_PILOT_GROUP,
    SECOND_TRY_SIZE,
    is_cheap,
    matched_design,
    pilot_groups,
    relative_error,
)
from gpuvar.ensemble.plan import Plan
from gpuvar.variance.calibration import Calibration

TOLERABLE_ERROR = 0.4
"""Beyond this, Monte Carlo error alone widens a 95% interval by more than a tenth."""
COMFORTABLE_ERROR = 0.2
FEWEST_CONTRASTS = 80
"""Degrees of freedom within groups. With fewer, the error itself is too uncertain to go by."""


def typical_error(plan: Plan, calibration: Calibration) -> float:
    """The relative Monte Carlo error of the pooled variance at an ordinary point."""
    design = matched_design(plan)
    of_ratio = relative_error(design, calibration)
    return math.sqrt(of_ratio**2 + 2 / (design.n_trees - design.n_groups))


def trees_needed(plan: Plan, calibration: Calibration) -> int | None:
    """A number of trees that would do, to one significant digit; None if there are enough."""
    design = matched_design(plan)
    measurable = design.n_trees - design.n_groups >= FEWEST_CONTRASTS
    if measurable and typical_error(plan, calibration) <= TOLERABLE_ERROR:
        return None
    error = float(np.median(ratio(calibration.correlation_error, calibration.correlation)))
    groups = pilot_groups(design) * (error / COMFORTABLE_ERROR) ** 2
    if not is_cheap(design, groups):
        # The pilot is then a fixed share of the forest, and gets no second try.
        had_second_try = is_cheap(design, pilot_groups(design))
        groups *= GROUPS_PER_PILOT_GROUP * (SECOND_TRY_SIZE if had_second_try else 1)
    trees = max(groups * design.group_size, 5 * FEWEST_CONTRASTS, 2 * design.n_trees)
    unit = 10 ** int(math.log10(trees))
    return math.ceil(trees / unit) * unit
