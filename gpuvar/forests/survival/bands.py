"""Limits for survival curves, their areas and their differences.

Curves are (points, knots), and their first knot is the start, where every curve is 1.
"""

from gpuvar.arrays import Array, namespace, ratio, running_minimum
from gpuvar.forests.survival.follow_up import Areas, Interpolation
from gpuvar.variance import constants
from gpuvar.variance.estimate import Limits, wilson_limits


def survival_limits(survival: Array, variance: Array, quantile: Array, n_trees: int) -> Limits:
    """Wilson's limits, for the binomial sample size that has this variance."""
    xp, binomial = namespace(survival), survival * (1 - survival)
    overall = ratio(variance.sum(axis=1), binomial.sum(axis=1))[:, None]
    overall = xp.where(overall > 0, overall, 1 / n_trees)
    inverse_size = xp.maximum(ratio(variance, binomial), constants.LEAST_CURVE_NOISE * overall)
    inverse_size[:, 0] = inverse_size[:, 1].copy()
    least, most = wilson_limits(survival, inverse_size, quantile)
    lower, upper = xp.minimum(least, survival), xp.maximum(most, survival)
    return Limits(survival, xp.sqrt(variance), lower, upper)


def supported(limits: Limits, inverse_size: Array, quantile: Array) -> Limits:
    """At least as wide as Wilson's for the rows that are left. No curve can have risen since they
    ran out, so an earlier upper limit still holds."""
    xp = namespace(inverse_size)
    least, most = wilson_limits(limits.estimate, inverse_size, quantile)
    upper = xp.maximum(limits.upper, running_minimum(xp.maximum(most, limits.upper)))
    return limits._replace(lower=xp.minimum(limits.lower, least), upper=upper)


def doubt_of_timing(knots: Array, table_falls: Array) -> Array:
    """From 0 to 1, for each period. Within one, a curve is drawn in step with the whole table's.
    That tells little of a curve that falls much further, and may do so at any time in it."""
    excess = namespace(knots).abs(knots[:, 1:] - knots[:, :-1]) - table_falls
    return (
        (excess - constants.USUAL_EXCESS) / (constants.SUDDEN_EXCESS - constants.USUAL_EXCESS)
    ).clip(0.0, 1.0)


def at_times(
    knots: Limits, between: Interpolation, table_falls: Array, is_difference: bool
) -> Limits:
    """(points, times). The limits allow for a fall that comes sooner or later in its period."""
    xp, share, period = namespace(knots.estimate), between.share, (between.after - 1).clip(0, None)
    doubt = doubt_of_timing(knots.estimate, table_falls)[:, period] * (share > 0)
    sooner = between._replace(share=share + doubt * (1 - share))
    later = between._replace(share=share - doubt * share)
    lower = xp.minimum(sooner.read(knots.lower), later.read(knots.lower))
    upper = xp.maximum(sooner.read(knots.upper), later.read(knots.upper))
    if is_difference:  # The other curve keeps its own pace meanwhile.
        slack = doubt * table_falls[period]
        lower, upper = xp.maximum(lower - slack, -1.0), xp.minimum(upper + slack, 1.0)
    return Limits(between.read(knots.estimate), between.read(knots.std), lower, upper)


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


def area_limits(curves: Limits, products: Array, areas: Areas, table_falls: Array) -> Limits:
    """The areas under the limits, drawn in as far as errors at different times cancel.

    `products` is (points, periods, periods), in proportion to each curve's covariance.
    """
    xp, weights = namespace(products), areas.of_knots[1:] / areas.of_knots.sum()
    in_step = (xp.sqrt(xp.diagonal(products, axis1=1, axis2=2)) * weights).sum(axis=1)
    actual = ((products * weights).sum(axis=2) * weights).sum(axis=1)
    scale = xp.minimum(ratio(xp.sqrt(xp.maximum(actual, 0)), in_step, 1.0), 1)
    value, std, lower, upper = ((each * areas.of_knots).sum(axis=1) for each in curves)
    falls = curves.estimate[:, :-1] - curves.estimate[:, 1:]
    untimed = falls * doubt_of_timing(curves.estimate, table_falls)
    down = xp.hypot(scale * (value - lower), (untimed * areas.if_sooner).sum(axis=1))
    up = xp.hypot(scale * (upper - value), (untimed * areas.if_later).sum(axis=1))
    return Limits(value, scale * std, xp.maximum(value - down, 0.0), value + up)
