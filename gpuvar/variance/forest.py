"""From the moments of a forest's trees to the variance of their average."""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from gpuvar.arrays import Array, move, move_all, namespace, ratio
from gpuvar.variance import pooled
from gpuvar.variance.calibration import Calibration
from gpuvar.variance.estimate import Bounds, Estimate, Proportions
from gpuvar.variance.matched import Moments, skewness
from gpuvar.variance.out_of_bag import PartialMoments
from gpuvar.variance.support import Support

Source = Literal["own", "scaled", "bootstrap"]
"""Which trees give the variance: the forest's own or, where k > n/2, those of a companion."""


class ForestMoments(NamedTuple):
    """Of one quantity. Without a companion, both are the forest's own."""

    own: Moments
    companion: Moments

    def select(self, index: object) -> "ForestMoments":
        return ForestMoments(self.own.select(index), self.companion.select(index))


class MatchedVariance(NamedTuple):
    """The estimators that use a quantity's own trees alone."""

    source: Source
    growth: np.ndarray | None
    """That of `Calibration`. Only a scaled companion needs it."""

    def ms(self, moments: ForestMoments) -> Estimate:
        return self.apply(pooled.plain, moments)

    def ms_matrix(self, moments: ForestMoments) -> Array:
        """For moments that hold covariances, which have no error to report."""
        return self.apply(lambda m: Estimate(m.mean, m.matched_variance, 0.0), moments).variance

    def unpooled(self, moments: ForestMoments) -> Estimate:
        return self.apply(pooled.unpooled, moments)

    def matched(self, moments: ForestMoments) -> Moments:
        own, companion = moments
        if self.source != "bootstrap":
            return companion
        # The bootstrap trees' spread stands in for Vh, with the precision of a normal sample's.
        within = companion.spread * own.n_groups
        return own._replace(within=within, within_norm=within * math.sqrt(3 / own.n_groups))

    def apply(self, estimator: Callable[[Moments], Estimate], moments: ForestMoments) -> Estimate:
        """A variance at n/2 is then extended: growth * (its infinite-forest part) + Vs / T."""
        own, matched = moments.own, self.matched(moments)
        estimate = estimator(matched)
        if self.source != "scaled":
            return estimate
        growth = move(self.growth, namespace(own.mean))
        finite_part = matched.tree_variance / matched.n_trees
        infinite = (estimate.variance - finite_part) / (1 - 1 / matched.n_groups)
        return estimate._replace(
            value=own.mean,
            variance=growth * infinite + own.spread / own.n_trees,
            variance_error=growth * estimate.variance_error,
        )


class PooledVariance(NamedTuple):
    """The estimators that borrow from the pilot."""

    source: Source
    n_trees: int
    group_size: int
    calibration: Calibration
    bounds: Bounds | None = None
    support: Support | None = None
    """Both are of a prediction, where it is an average of responses."""

    @property
    def own(self) -> MatchedVariance:
        return MatchedVariance(self.source, self.calibration.growth)

    def for_means(self, n_points: Array) -> "PooledVariance":
        """For means over this many points each."""
        return self._replace(support=self.support and self.support.of_means(n_points))

    def at_points(self, moments: ForestMoments) -> Estimate:
        """The pooled variance of predictions."""
        return self.as_proportions(self._pooled(moments, self._proportion_factor(moments.own.mean)))

    def of_average(self, moments: ForestMoments) -> Estimate:
        """The variance of a mean of predictions."""
        if self.source == "bootstrap":
            return self.as_proportions(self.own.unpooled(moments))
        correlation = move(self.calibration.correlation, namespace(moments.own.mean))
        # The growth from n/2 to k is a point's. A mean over all points would have none.
        slower = MatchedVariance(self.source, np.sqrt(self.calibration.growth))
        return self.as_proportions(
            slower.apply(lambda m: pooled.of_average(m, correlation), moments)
        )

    def of_difference(
        self, difference: ForestMoments, first: ForestMoments, second: ForestMoments
    ) -> Estimate:
        """The pooled variance of a difference between two predictions."""
        correlation = move(self.calibration.correlation, namespace(difference.own.mean))
        matched = self.own.matched(difference)
        factor = pooled.closeness_factor(matched, first.companion, second.companion, correlation)
        return self._pooled(difference, factor)

    def out_of_bag(self, moments: PartialMoments) -> Estimate:
        """V = r Vs, where Vs is the spread of the m trees that never saw a row, and

            r = (an infinite forest's variance over that spread, at the anchors) + 1/m.

        Its squared relative error is the pilot's, plus 2/m for Vs, plus the sampling noise.
        """
        moments.require_two_trees()
        xp = namespace(moments.mean)
        fitted = move_all(self.calibration, xp)
        factor = self._proportion_factor(moments.mean)
        infinite_ratio = fitted.spread_ratio * factor
        r = infinite_ratio + 1 / moments.n_trees
        pilot_error = ratio(fitted.correlation_error, fitted.correlation) * infinite_ratio
        monte_carlo = (pilot_error / r) ** 2 + 2 / moments.n_trees
        size = max(2, self.group_size)
        sampling = pooled.noise_for_quantile(fitted.correlation * factor, size, self._leaf_rows)
        variance = (r + fitted.choice) * moments.spread
        error = variance * xp.sqrt(monte_carlo)
        inverse_df, skew = (monte_carlo + sampling) / 2, skewness(moments) * xp.sqrt(r)
        return self.as_proportions(
            Estimate(moments.mean, variance, error, inverse_df, skewness=skew)
        )

    def as_proportions(self, estimate: Estimate) -> Estimate:
        """For a prediction: mark its bounds and support, and the outputs that are shares."""
        least_half_widths = None if self.support is None else self.support.half_widths(estimate)
        estimate = estimate._replace(bounds=self.bounds, least_half_widths=least_half_widths)
        if not self.calibration.span.any():
            return estimate
        return estimate._replace(shares=self._shares(estimate.value), n_trees=self.n_trees)

    def _pooled(self, moments: ForestMoments, factor: Array) -> Estimate:
        """`factor` scales the anchors' tree correlation to that of the quantity in hand."""
        found = self._given_the_setting(moments, factor)
        if not (choice := self.calibration.choice):
            return found
        return found._replace(variance=found.variance + choice * moments.own.spread)

    def _given_the_setting(self, moments: ForestMoments, factor: Array) -> Estimate:
        if self.source == "bootstrap":
            return self.own.unpooled(moments)
        xp = namespace(moments.own.mean)
        fitted = move_all(self.calibration, xp)
        correlation = xp.minimum(fitted.correlation * factor, 1 / moments.companion.group_size)
        error = fitted.correlation_error * factor
        return self.own.apply(
            lambda m: pooled.pooled(m, correlation, error, self._leaf_rows), moments
        )

    @property
    def _leaf_rows(self) -> float | None:
        """Wilson's limits have no skewness correction, so their quantile pays for all the noise."""
        return None if self.calibration.span.all() else self.calibration.leaf_rows

    def _shares(self, like: Array) -> Proportions:
        return move_all(Proportions(self.calibration.low, self.calibration.span), namespace(like))

    def _proportion_factor(self, mean: Array) -> np.ndarray:
        typical = move(self.calibration.balance, namespace(mean))
        return ratio(pooled.balance(self._shares(mean).of(mean)), typical, 1.0)
