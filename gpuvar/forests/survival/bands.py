"""Limits for survival curves, their areas and their differences.

Curves are (points, knots), and their first knot is the start, where every curve is 1.
"""

from gpuvar.arrays import Array, namespace, ratio, running_minimum
from gpuvar.variance.estimate import Limits, wilson_limits

LEAST_NOISE = 0.5
"""Of the whole curve's. Where a point's neighbours have had no event yet, the trees agree, and say
nothing of the noise; so no knot may claim more than twice the curve's effective sample size."""


def survival_limits(survival: Array, variance: Array, quantile: Array, n_trees: int) -> Limits:
    """Wilson's limits, for the binomial sample size that has this variance."""
    xp, binomial = namespace(survival), survival * (1 - survival)
    overall = ratio(variance.sum(axis=1), binomial.sum(axis=1))[:, None]
    overall = xp.where(overall > 0, overall, 1 / n_trees)
    inverse_size = xp.maximum(ratio(variance, binomial), LEAST_NOISE * overall)
    inverse_size[:, 0] = inverse_size[:, 1].copy()
    least, most = wilson_limits(survival, inverse_size, quantile)
    lower, upper = xp.minimum(least, survival), xp.maximum(most, survival)
    return Limits(survival, xp.sqrt(variance), lower, upper)


def never_rising(limits: Limits) -> Limits:
    """A band holds exactly the same falling curves after this."""
    lower = -running_minimum(-limits.lower[:, ::-1])[:, ::-1]
    return limits._replace(lower=lower, upper=running_minimum(limits.upper))


def difference_limits(first: Limits, second: Limits, variance: Array) -> Limits:
    """Newcombe's limits, scaled from independent curves to the difference's own `variance`."""
    xp, independent = namespace(variance), first.std**2 + second.std**2
    overall = ratio(variance.sum(axis=1), independent.sum(axis=1), 1.0)[:, None]
    scale = xp.sqrt(ratio(variance, independent, overall))
    value = first.estimate - second.estimate
    down = scale * xp.hypot(first.estimate - first.lower, second.upper - second.estimate)
    up = scale * xp.hypot(first.upper - first.estimate, second.estimate - second.lower)
    return Limits(value, xp.sqrt(variance), xp.maximum(value - down, -1), xp.minimum(value + up, 1))


def area_limits(curves: Limits, products: Array, areas: Array) -> Limits:
    """The areas under the limits, drawn in as far as errors at different times cancel.

    `products` is (points, periods, periods), in proportion to each curve's covariance.
    """
    xp, weights = namespace(areas), areas[1:] / areas.sum()
    in_step = (xp.sqrt(xp.diagonal(products, axis1=1, axis2=2)) * weights).sum(axis=1)
    actual = ((products * weights).sum(axis=2) * weights).sum(axis=1)
    scale = xp.minimum(ratio(xp.sqrt(xp.maximum(actual, 0)), in_step, 1.0), 1)
    value, std, lower, upper = ((each * areas).sum(axis=1) for each in curves)
    return Limits(
        value, scale * std, value - scale * (value - lower), value + scale * (upper - value)
    )
