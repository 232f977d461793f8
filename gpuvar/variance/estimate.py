"""From a value and its variance to the limits of an interval."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from gpuvar.arrays import Array, move, namespace, ratio

FEWEST_DEGREES = 3


class Limits(NamedTuple):
    estimate: Array
    std: Array
    lower: Array
    upper: Array


class Shares(NamedTuple):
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
    shares: Shares | None = None
    n_trees: int = 1

    def limits(self, level: float) -> Limits:
        xp = namespace(self.value)
        std = xp.sqrt(xp.maximum(self.variance, 0.0))
        quantile = two_sided_quantile(level, self.inverse_df)
        lower, upper = self.value - quantile * std, self.value + quantile * std
        if self.shares is not None:
            low, span = self.shares
            least, most = _wilson(
                self.shares.of(self.value), ratio(std, span), quantile, self.n_trees
            )
            lower = xp.where(span > 0, xp.minimum(low + span * least, self.value), lower)
            upper = xp.where(span > 0, xp.maximum(low + span * most, self.value), upper)
        return Limits(self.value, std, lower, upper)


def _wilson(share: Array, std: Array, quantile: Array, n_trees: int) -> tuple[Array, Array]:
    """Wilson's score interval, for the binomial sample size that has this standard error.

    Where every tree says 0, or 1, that size is the number of trees.
    """
    xp = namespace(share)
    binomial = share * (1 - share)
    pull = quantile**2 * ratio(std * std, binomial, 1 / n_trees)
    centre = (share + pull / 2) / (1 + pull)
    reach = xp.sqrt(binomial * pull + pull * pull / 4) / (1 + pull)
    return xp.maximum(centre - reach, 0.0), xp.minimum(centre + reach, 1.0)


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
