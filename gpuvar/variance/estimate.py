"""From a value and its variance to the limits of an interval."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from gpuvar.arrays import Array, move, namespace, ratio, to_host
from gpuvar.variance import constants
from gpuvar.variance.links import Link

FEWEST_DEGREES = 3
FEWEST_SHARING, LEAST_SHARE = 5, 0.01

HalfWidths = Callable[[float], tuple[Array, Array]]
"""From a level to the distances of the limits below and above an estimate."""


class Bounds(NamedTuple):
    """With one value an output."""

    low: Array
    high: Array

    @classmethod
    def of(cls, values: Array) -> "Bounds":
        """An average of these (rows, outputs) values lies within them."""
        return cls(to_host(values.min(axis=0)), to_host(values.max(axis=0)))

    @classmethod
    def shared_by_many(cls, values: Array) -> "Bounds":
        """The ends that many rows have, such as the zero of a count. The others are infinite."""
        many, xp = max(FEWEST_SHARING, LEAST_SHARE * len(values)), namespace(values)
        return cls._make(
            np.where(to_host((values == move(end, xp)).sum(axis=0)) >= many, end, otherwise)
            for end, otherwise in zip(cls.of(values), (-np.inf, np.inf), strict=True)
        )

    def clip(self, values: Array) -> Array:
        xp = namespace(values)
        return xp.minimum(xp.maximum(values, move(self.low, xp)), move(self.high, xp))


class Limits(NamedTuple):
    estimate: Array
    std: Array
    lower: Array
    upper: Array

    def within(self, bounds: Bounds) -> "Limits":
        """The limits still hold the estimate, wherever that is."""
        xp = namespace(self.estimate)
        return self._replace(
            lower=xp.minimum(bounds.clip(self.lower), self.estimate),
            upper=xp.maximum(bounds.clip(self.upper), self.estimate),
        )


class Proportions(NamedTuple):
    """Outputs that take only the values `low` and `low + span`, so that a prediction is a share.

    `span` is zero for the other outputs.
    """

    low: Array
    span: Array

    def of(self, values: Array) -> Array:
        return namespace(values).clip(ratio(values - self.low, self.span), 0.0, 1.0)


class Estimate(NamedTuple):
    value: Array
    variance: Array
    variance_error: Array
    """The Monte Carlo standard error of `variance`."""
    inverse_df: Array | None = None
    """One over the degrees of freedom of `variance`. None asks for a normal quantile."""
    shares: Proportions | None = None
    n_trees: int = 1
    skewness: Array | None = None
    """Of `value`, over training sets. None asks for symmetric limits."""
    bounds: Bounds | None = None
    least_half_widths: HalfWidths | None = None
    """What the rows allow: see `support`."""
    detail: Any = None
    """For a kind that makes its own limits, what they need."""
    link: Link | None = None
    """Of a rate or a probability, which then sets the limits."""

    def limits(self, level: float) -> Limits:
        xp = namespace(self.value)
        std = xp.sqrt(xp.maximum(self.variance, 0.0))
        below = above = quantile = two_sided_quantile(level, self.inverse_df)
        if (link := self.link) is not None:
            return Limits(
                self.value, std, *(link.limit(self.value, quantile * std, s) for s in (-1, 1))
            )
        if self.skewness is not None:
            below, above = _skewed_half_widths(level, self.inverse_df, self.skewness)
        lower, upper = self.value - below * std, self.value + above * std
        if self.shares is not None:
            low, span = self.shares
            least, most = _wilson(
                self.shares.of(self.value), ratio(std, span), quantile, self.n_trees
            )
            lower = xp.where(span > 0, xp.minimum(low + span * least, self.value), lower)
            upper = xp.where(span > 0, xp.maximum(low + span * most, self.value), upper)
        if self.least_half_widths is not None:
            below, above = self.least_half_widths(level)
            lower = xp.minimum(lower, self.value - below)
            upper = xp.maximum(upper, self.value + above)
        limits = Limits(self.value, std, lower, upper)
        return limits if self.bounds is None else limits.within(self.bounds)


def _skewed_half_widths(level: float, inverse_df: Array, skewness: Array) -> tuple[Array, Array]:
    """Standard errors below and above: |exp(-+ a t) - 1| / |a|, where a is the skewness correction.

    Under a long right tail a low estimate comes with a low variance, so the truth is more often
    far above it than far below.
    """
    xp = namespace(skewness)
    skewness = xp.clip(skewness, -constants.MOST_SKEWNESS, constants.MOST_SKEWNESS)
    quantile = two_sided_quantile(
        level, inverse_df + constants.SKEWNESS_NOISE * skewness * skewness
    )
    # Far in the tails the exponential would outrun anything that three moments can support.
    correction = xp.clip(
        constants.SKEWNESS_CORRECTION * skewness * quantile,
        -constants.MOST_SKEWNESS_CORRECTION,
        constants.MOST_SKEWNESS_CORRECTION,
    )
    size = xp.abs(correction)
    below, above = (
        quantile * ratio(xp.abs(xp.expm1(each)), size, 1.0) for each in (-correction, correction)
    )
    return below, above


def _wilson(share: Array, std: Array, quantile: Array, n_trees: int) -> tuple[Array, Array]:
    """For the binomial sample size that has this standard error.

    Where every tree says 0, or 1, that size is the number of trees.
    """
    return wilson_limits(share, ratio(std * std, share * (1 - share), 1 / n_trees), quantile)


def wilson_limits(share: Array, inverse_size: Array, quantile: Array) -> tuple[Array, Array]:
    """Wilson's score interval."""
    xp, z2 = namespace(share), quantile**2 * inverse_size
    centre = (share + z2 / 2) / (1 + z2)
    half_width = xp.sqrt(share * (1 - share) * z2 + z2 * z2 / 4) / (1 + z2)
    return xp.maximum(centre - half_width, 0.0), xp.minimum(centre + half_width, 1.0)


def two_sided_quantile(level: float, inverse_df: Array | None) -> Array:
    if inverse_df is None:
        return float(-ndtri((1 - level) / 2))
    # CuPy has no t quantile, but it is smooth in 1/df, so a table serves both libraries.
    xp = namespace(inverse_df)
    grid, quantiles = _t_table(level)
    return xp.interp(inverse_df.reshape(-1), move(grid, xp), move(quantiles, xp)).reshape(
        inverse_df.shape
    )


@lru_cache(maxsize=16)
def _t_table(level: float) -> tuple[np.ndarray, np.ndarray]:
    grid = np.linspace(0, 1 / FEWEST_DEGREES, 257)
    tail = (1 - level) / 2
    return grid, -np.concatenate([[ndtri(tail)], stdtrit(1 / grid[1:], tail)])
