"""Conditional quantiles, with Woodruff's limits.

The share of a point's weight that lies under a value is a mean over trees, and so has a pooled
standard error. The limits of a quantile are the quantiles at the limits of that share.
"""

import numpy as np
from scipy.special import betaincinv, ndtr

from gpuvar.arrays import Array, is_device_array, move_all, ratio
from gpuvar.data.labels import listed
from gpuvar.ensemble.model import Ensemble
from gpuvar.execution.protocol import RunSettings
from gpuvar.forests.means.quantiles.distributions import Distributions, distributions, share_moments
from gpuvar.variance import constants
from gpuvar.variance.estimate import Bounds, Estimate, Limits, two_sided_quantile
from gpuvar.variance.forest import ForestMoments
from gpuvar.variance.matched import join
from gpuvar.variance.pooled import balance
from gpuvar.warn import is_news, warn

LEVEL_OF_STD = 0.95
"""The standard error is the one that the width of this interval implies."""
FEWEST_ROWS_BEYOND = 0.5
"""With fewer, both limits of the share would shrink to the end of its range."""
FEWEST_UNITS_BEYOND = 3


def woodruff_limits(
    ensemble: Ensemble,
    y: np.ndarray,
    points: Array,
    quantiles: np.ndarray,
    level: float,
    settings: RunSettings,
    inflation: float = 1.0,
) -> Limits:
    """(points, quantiles), on the host. `y` has a value for each training row, as one column.
    `inflation` multiplies the variance."""
    values, ranks = np.unique(y[:, 0], return_inverse=True)
    ranks, (points, copies) = ranks.astype(np.int32), _distinct(points)
    tiles = []
    for tile, found in distributions(ensemble, points, ranks, settings):
        steps = _steps_to_cut_at(found, quantiles)
        moments = share_moments(ensemble, tile, ranks, found.ranks[steps], settings)
        share = _pooled(ensemble, moments, quantiles, settings)
        share = share._replace(variance=inflation * share.variance)
        tiles.append(_woodruff(found, values, quantiles, found.shares_before(steps), share, level))
    limits = Limits(*(each[copies] for each in join(tiles)))
    y, n_units = ensemble.training.sampled(y), ensemble.training.units.count
    _warn_of_empty_tails(quantiles, n_units, ensemble.training.units.starts is not None)
    limits = _off_the_ends(limits, y[:, 0], quantiles, ensemble.supporting_rows(settings), level)
    return limits.within(Bounds.of(y))


def _warn_of_empty_tails(quantiles: np.ndarray, n_units: int, are_clusters: bool) -> None:
    beyond = n_units * np.minimum(quantiles, 1 - quantiles)
    extreme = quantiles[beyond < FEWEST_UNITS_BEYOND - 1e-9].tolist()
    if extreme and is_news("extreme quantiles"):
        warn(
            f"{n_units:,} {'clusters' if are_clusters else 'rows'} say little about the quantiles "
            f"{listed(extreme)}: fewer than {FEWEST_UNITS_BEYOND} are expected beyond them. Those "
            "estimates go no further than the data, so the intervals are too short."
        )


def _off_the_ends(
    limits: Limits, y: np.ndarray, quantiles: np.ndarray, n_rows: float, level: float
) -> Limits:
    """Where a quantile is at one end of y, Wilson's limit for no other value in `n_rows` may
    still lie off it. Those values are taken to be like the table's others."""
    square = two_sided_quantile(level, None) ** 2
    unseen = square / (square + n_rows)

    def raised(sign: int, limit: np.ndarray, above: np.ndarray) -> np.ndarray:
        values, upper = sign * y, sign * limit
        if not len(others := values[values > values.min()]):
            return limit
        least = np.quantile(others, (1 - above / unseen).clip(0, 1), method="inverted_cdf")
        is_at_end = (sign * limits.estimate <= values.min()) & (above < unseen)
        return sign * np.where(is_at_end, np.maximum(least, upper), upper)

    lower, upper = raised(-1, limits.lower, quantiles), raised(1, limits.upper, 1 - quantiles)
    return limits._replace(lower=lower, upper=upper)


def _distinct(points: Array) -> tuple[Array, np.ndarray | slice]:
    """Columns of few values make large leaves, which are slow, but they also repeat points."""
    if is_device_array(points):
        return points, slice(None)
    rows = np.ascontiguousarray(points).view(f"V{points[0].nbytes}")[:, 0]
    _, first, copies = np.unique(rows, return_index=True, return_inverse=True)
    return points[first], copies


def _steps_to_cut_at(found: Distributions, quantiles: np.ndarray) -> np.ndarray:
    """The cut lies just under or just over the quantile, whichever is nearer the median. All trees
    agree on a share of 0 or 1, which would say nothing of the error."""
    steps = found.steps_at(quantiles)
    under, over = found.shares_before(steps), found.shares_before(steps + 1)
    return steps + (under + over < 1 - 1e-9)


def _pooled(
    ensemble: Ensemble, moments: ForestMoments, quantiles: np.ndarray, settings: RunSettings
) -> Estimate:
    """The pilot's correlation between trees is carried over from their means to their shares."""
    variance = ensemble.pooled_variance(settings)
    factor = np.maximum(
        constants.CORRELATION_AT_MEDIAN * balance(quantiles), constants.LEAST_CORRELATION
    )
    calibration = variance.calibration._replace(
        correlation=factor * variance.calibration.correlation,
        correlation_error=factor * variance.calibration.correlation_error,
        span=np.zeros(1),  # These are not the shares of a y with two values.
        balance=np.zeros(1),
    )
    return move_all(variance._replace(calibration=calibration).at_points(moments), np)


def _woodruff(
    found: Distributions,
    values: np.ndarray,
    quantiles: np.ndarray,
    at_cut: np.ndarray,
    share: Estimate,
    level: float,
) -> Limits:
    """The proportion under the true quantile p is taken as a beta variable with mean p. A point
    mass can put the cut far from p, so the variance is carried there as a binomial's."""
    size = ratio(at_cut * (1 - at_cut), share.variance, 1.0) - 1
    under, over = (np.maximum(size * p, FEWEST_ROWS_BEYOND) for p in (quantiles, 1 - quantiles))

    def at(shares: Array) -> np.ndarray:
        return values[found.ranks[found.steps_at(np.broadcast_to(shares, size.shape))]]

    estimate, least, most = at(quantiles), at(0.0), at(1.0)

    def limits(critical: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        lower = at(np.minimum(betaincinv(under, over, ndtr(-critical)), quantiles))
        upper = at(np.maximum(betaincinv(under, over, ndtr(critical)), quantiles))
        # Where a point's rows run out, a limit reaches at least as far as the other one.
        return (
            np.where(lower == least, np.minimum(lower, 2 * estimate - upper), lower),
            np.where(upper == most, np.maximum(upper, 2 * estimate - lower), upper),
        )

    usual = two_sided_quantile(LEVEL_OF_STD, share.inverse_df)
    low, high = limits(usual)
    asked = limits(two_sided_quantile(level, share.inverse_df))
    return Limits(estimate, (high - low) / (2 * usual), *asked)
