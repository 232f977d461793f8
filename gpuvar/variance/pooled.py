"""The pooled variance. It is gpuvar's own, and empirical: docs/method.md derives it.

A forest's variance is r Vh. The tree variance Vh is known precisely at every point. The ratio r,
which lies between 1/T and 1/M, is not; but it changes slowly, so it is pooled over anchor points
(see `calibration`) and only adjusted by a point's own evidence.
"""

import numpy as np

from gpuvar.arrays import Array, namespace, ratio
from gpuvar.variance import constants
from gpuvar.variance.estimate import Estimate
from gpuvar.variance.matched import Moments, skewness

QUADRATURE_NODES = 48
QUADRATURE_REACH = 6.0


def plain(moments: Moments) -> Estimate:
    """The paper's MS."""
    own_noise = _own_noise(moments, _own_ratio(moments))
    error = moments.tree_variance * namespace(moments.mean).sqrt(own_noise)
    return Estimate(moments.mean, moments.matched_variance, error)


def pooled(
    moments: Moments, correlation: Array, correlation_error: Array, leaf_rows: float | None = None
) -> Estimate:
    """Blend each point's own ratio with the one that the pooled tree `correlation` implies."""
    xp = namespace(moments.mean)
    prior = variance_ratio(correlation, moments.n_groups, moments.group_size)
    prior_noise = ((1 - 1 / moments.n_groups) * correlation_error) ** 2
    own, own_noise = _own_ratio(moments), _own_noise(moments, prior)
    local = prior * prior * sampling_noise(prior, moments.group_size)
    weight = ratio(local + prior_noise, 2 * local + prior_noise + own_noise)
    blend = prior + weight * (own - prior)
    blend = xp.maximum(blend, own - constants.MOST_STANDARD_ERRORS * xp.sqrt(own_noise + local))
    blend = xp.maximum(blend, 1 / moments.n_trees)
    noise = (1 - weight) ** 2 * prior_noise + weight**2 * own_noise
    sampling = noise_for_quantile(xp.maximum(blend, prior), moments.group_size, leaf_rows)
    return _from_ratio(moments, blend, noise, sampling)


def unpooled(moments: Moments) -> Estimate:
    """For a quantity that has no anchors: its own ratio, given that it lies in [1/T, 1/M]."""
    xp = namespace(moments.mean)
    own, low = _own_ratio(moments), 1 / moments.n_trees
    error = xp.sqrt(_own_noise(moments, xp.maximum(own, low)))
    mean, noise = bounded_mean(own, error, low, 1 / moments.group_size)
    sampling = constants.AVERAGE_SAMPLING_SHARE * sampling_noise(mean, moments.group_size)
    # Its degrees of freedom are often few, and a skewness correction would magnify that quantile.
    return _from_ratio(moments, mean, noise, sampling)._replace(skewness=None)


def of_average(moments: Moments, correlation: Array) -> Estimate:
    """For a mean of predictions: its own ratio, with a log-normal prior about that of a point."""
    xp, low, high = namespace(moments.mean), 1 / moments.n_trees, 1 / moments.group_size
    typical = variance_ratio(
        constants.AVERAGE_CORRELATION * correlation, moments.n_groups, moments.group_size
    )
    own = _own_ratio(moments)
    nearest = xp.clip(own, low, high)
    error = xp.sqrt(_own_noise(moments, nearest))
    start = xp.maximum(nearest - QUADRATURE_REACH * error, low)
    span = xp.log(xp.minimum(nearest + QUADRATURE_REACH * error, high) / start)
    mass = first = second = 0.0
    for node in range(QUADRATURE_NODES):
        r = start * xp.exp(span * ((node + 0.5) / QUADRATURE_NODES))
        misfit = ratio((r - nearest) * (r + nearest - 2 * own), error * error)
        density = xp.exp(
            -(misfit + (xp.log(r / typical) / constants.AVERAGE_CORRELATION_SPREAD) ** 2) / 2
        )
        mass, first, second = mass + density, first + density * r, second + density * r * r
    mean = ratio(first, mass, nearest)
    noise = xp.maximum(ratio(second, mass) - mean * mean, 0.0)
    sampling = constants.AVERAGE_SAMPLING_SHARE * sampling_noise(mean, moments.group_size)
    return _from_ratio(moments, mean, noise, sampling)


def variance_ratio(correlation: Array, n_groups: int, group_size: int) -> Array:
    """r, from the correlation over data sets of two trees on independent subsamples."""
    return (1 - 1 / n_groups) * correlation + 1 / (n_groups * group_size)


def sampling_noise(r: Array, group_size: int) -> Array:
    """The squared relative error of Vh over data sets, which no number of trees removes.

    The forest behaves like a mean of 1/r independent trees, whose sample variance has 2r. The
    additive share M r of the tree variance is spread over many rows and adds little.
    """
    return 2 * r * namespace(r).maximum(1 - group_size * r, 0.0)


def noise_for_quantile(r: Array, group_size: int, leaf_rows: float | None) -> Array:
    """The part of Vh's error that the t quantile has to pay for. Without `leaf_rows`, all.

    The additive share M r of the tree variance rests on about leaf_rows / r rows, which are few
    where leaves are small and the trees alike, as with a single column.
    """
    if leaf_rows is None:
        return sampling_noise(r, group_size)
    few_rows = namespace(r).minimum(group_size * r, 1.0) ** 2 * 2 * r / leaf_rows
    return (
        constants.UNSKEWED_NOISE_SHARE * sampling_noise(r, group_size)
        + constants.FEW_ROWS_NOISE * few_rows
    )


def bounded_mean(value: Array, error: Array, low: float, high: float) -> tuple[Array, Array]:
    """The mean and variance of a normal(value, error) restricted to [low, high]."""
    xp = namespace(value)
    nearest = xp.clip(value, low, high)
    start = xp.maximum(nearest - QUADRATURE_REACH * error, low)
    step = (xp.minimum(nearest + QUADRATURE_REACH * error, high) - start) / QUADRATURE_NODES
    mass = first = second = 0.0
    for node in range(QUADRATURE_NODES):
        offset = start + (node + 0.5) * step - nearest
        density = xp.exp(-ratio(offset * (offset + 2 * (nearest - value)), 2 * error * error))
        mass, first, second = mass + density, first + density * offset, second + density * offset**2
    shift = ratio(first, mass)
    return nearest + shift, xp.maximum(ratio(second, mass) - shift * shift, 0.0)


def _own_ratio(moments: Moments) -> Array:
    return ratio(moments.matched_variance, moments.tree_variance)


def _own_noise(moments: Moments, r: Array) -> Array:
    """The Monte Carlo variance of a point's own ratio, if the true one is r: that of an F ratio."""
    size = moments.group_size
    return (1 / size - r) ** 2 * 2 / moments.n_groups * (1 + 1 / max(size - 1, 1))


def _from_ratio(moments: Moments, r: Array, noise: Array, sampling: Array) -> Estimate:
    """Satterthwaite's degrees of freedom: two over the squared relative error of the variance."""
    xp = namespace(moments.mean)
    # Groups can differ while no two trees of a group do, and the forest is then not constant.
    tree_variance = xp.where(moments.within > 0, moments.tree_variance, moments.spread)
    unevenness = ratio(moments.within_norm, moments.within) ** 2 - 1 / moments.n_groups
    monte_carlo = noise / (r * r) + xp.maximum(unevenness, 0.0)
    variance = r * tree_variance
    inverse_df = (monte_carlo + sampling) / 2
    error, skew = variance * xp.sqrt(monte_carlo), skewness(moments) * xp.sqrt(r)
    return Estimate(moments.mean, variance, error, inverse_df, skewness=skew)


def balance(share: Array) -> Array:
    """1 at a share of one half, 0 at the ends. Trees are less correlated where few disagree."""
    return 2 * namespace(share).sqrt(share * (1 - share))


def closeness_factor(
    difference: Moments, first: Moments, second: Moments, correlation: Array
) -> Array:
    """How much lower the tree correlation is for a difference of two nearby predictions.

    Single trees jump where the forest is smooth. Empirically the factor is the square root of the
    difference's share of the two tree variances; it fades to one for an additive kernel.
    """
    xp = namespace(difference.mean)
    share = ratio(difference.tree_variance, first.tree_variance + second.tree_variance, 1.0)
    exponent = xp.maximum(1 - difference.group_size * correlation, 0.0) / 2
    return xp.clip(share, np.finfo(np.float64).tiny, 1.0) ** exponent
