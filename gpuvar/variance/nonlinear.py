"""Nonlinear functions of a model's estimates, from those estimates and their covariance."""

import numpy as np

from gpuvar.arrays import Array, namespace, ratio
from gpuvar.variance.estimate import Estimate, Limits, two_sided_quantile


def ratio_limits(estimate: Estimate, covariance: Array, reference: int, level: float) -> Limits:
    """Each item over the `reference` one, with the delta method's standard error and Fieller's
    limits. Those are infinite where the denominator may be zero.

    `covariance` is (items, items, outputs), as `Model.covariance` gives it.
    """
    xp, top, bottom = namespace(covariance), estimate.value, estimate.value[reference]
    items, value = xp.arange(len(top)), top / bottom
    own, shared = covariance[items, items] / bottom**2, covariance[reference] / bottom**2
    variance = xp.maximum(own - 2 * value * shared + value**2 * own[reference], 0.0)
    # The ratios r at which top - r bottom is within t standard errors of zero.
    square = two_sided_quantile(level, estimate.inverse_df) ** 2
    certainty, lean = 1 - square * own[reference], square * (value * own[reference] - shared)
    root = xp.sqrt(xp.maximum(lean**2 + certainty * square * variance, 0.0))
    lower, upper = (value + ratio(lean + s * root, certainty, s * np.inf) for s in (-1, 1))
    return Limits(value, xp.sqrt(variance), lower, upper)
