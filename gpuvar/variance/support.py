"""How much the rows can tell, however well the trees agree. docs/thin-data.md gives the rule.

Where a prediction rests on few events, the sample may simply have lacked more of them, and no tree
can show that. So an interval reaches as far as Wilson's does for the rows that support it.
"""

import math
from typing import NamedTuple

import numpy as np

from gpuvar.arrays import Array, move_all, namespace, ratio, to_host
from gpuvar.variance import constants
from gpuvar.variance.estimate import (
    FEWEST_SHARING,
    LEAST_SHARE,
    Estimate,
    HalfWidths,
    two_sided_quantile,
    wilson_limits,
)

USUAL_LEAF_ROWS = 3.0
"""Those of the default rules. They stand in where a stored model does not tell its own."""
MEDIAN_SAMPLE = 1000


def supporting_rows(n_units: int, leaf_rows: float | None) -> float:
    """More than a leaf, as trees differ, and fewer than the table. Clusters count as one each."""
    return min(math.sqrt(n_units * (leaf_rows or USUAL_LEAF_ROWS)), n_units)


def thinness(events: Array) -> Array:
    """1 with no events, falling to 0 where there are enough for the trees' variance to hold."""
    return 1 - (events.clip(0.0, constants.ENOUGH_EVENTS) / constants.ENOUGH_EVENTS) ** 2


class PointMasses(NamedTuple):
    """Values that many rows share, such as the zero of an amount. An event is a row off it.

    The arrays are (2, outputs): first for events below a point mass, and then for those above one.
    """

    value: Array
    step: Array
    """How far off an event lies, each counted by that distance. Zero with no point mass."""
    doubt: Array
    """The supporting rows are divided by it. It is 1 for a rare event of ordinary weight, and less
    where events are common, as a sample then seldom lacks them."""

    @classmethod
    def of(cls, values: Array, weights: Array | None) -> "PointMasses":
        """A point mass is an end of the (rows, outputs) values, or what most of them are."""
        xp, n_rows = namespace(values), len(values)
        some = xp.sort(values[:: max(1, n_rows // MEDIAN_SAMPLE)], axis=0)
        median, sides = some[len(some) // 2], []
        is_usual = 2 * (values == median).sum(axis=0) > n_rows
        low, high = values.min(axis=0), values.max(axis=0)
        for sign, end, other_end in ((-1, high, low), (1, low, high)):
            mass = xp.where(is_usual & (median != other_end), median, end)
            on_mass, off = values == mass, xp.maximum(sign * (values - mass), 0.0)
            count, total = on_mass.sum(axis=0), off.sum(axis=0)
            is_point_mass = count >= max(FEWEST_SHARING, LEAST_SHARE * n_rows)
            step = ratio((off * off).sum(axis=0), total) * is_point_mass
            doubt = (count / n_rows) ** 2
            if weights is not None:
                # A heavier event would have moved the prediction further.
                of_mass = (on_mass * weights[:, None]).sum(axis=0) / count
                seen, n_events = (
                    ratio((off * weights[:, None]).sum(axis=0), total),
                    (off > 0).sum(0),
                )
                # A few light events do not show that the next would be light.
                heavy = (weights * weights).sum() / weights.sum()
                enough = constants.ENOUGH_EVENTS
                of_events = seen + (heavy - seen) * enough / (n_events + enough)
                of_events = xp.maximum(of_events, seen)
                doubt = doubt * xp.sqrt(ratio(of_events, of_mass, 1.0))
            sides.append(xp.stack([mass, step, doubt]))
        return cls(*to_host(xp.stack(sides, axis=1)))


class Support(NamedTuple):
    masses: PointMasses
    n_units: int
    rows: Array
    """`supporting_rows`: one number, or (items, 1)."""

    def of_means(self, n_points: Array) -> "Support":
        """For means over this many points. They share rows, so the support grows more slowly."""
        return self._replace(rows=self.rows * np.sqrt(n_points))

    def half_widths(self, estimate: Estimate) -> HalfWidths:
        def at(level: float) -> tuple[Array, Array]:
            proportion, inverse_size, step = self._proportions(estimate)
            _, most = wilson_limits(proportion, inverse_size, two_sided_quantile(level, None))
            half_widths = step * (most - proportion)
            return half_widths[0], half_widths[1]

        return at

    def half_widths_of_difference(
        self, first: Estimate, second: Estimate, differ: Array
    ) -> HalfWidths:
        """Either point may lie as far off its point mass as one with no events could. `differ` is
        (points, 1), and false where the two are the same point."""

        def unseen(estimate: Estimate, level: float) -> Array:
            proportion, inverse_size, step = self._proportions(estimate)
            _, most = wilson_limits(0 * proportion, inverse_size, two_sided_quantile(level, None))
            return step * (most - proportion).clip(0.0, None) * differ

        def at(level: float) -> tuple[Array, Array]:
            half_widths = namespace(differ).maximum(
                unseen(first, level), unseen(second, level)[::-1]
            )
            return half_widths[0], half_widths[1]

        return at

    def _proportions(self, estimate: Estimate) -> tuple[Array, Array, Array]:
        """The proportion of events, one over its sample size, their step: (2, items, outputs)."""
        xp = namespace(estimate.value)
        masses, _, rows = move_all(self, xp)
        mass, step, doubt = (each[:, None] for each in masses)
        off = xp.stack([mass[0] - estimate.value, estimate.value - mass[1]])
        proportion, noise = ratio(off, step), ratio(ratio(estimate.variance, step), step)
        # A Poisson count is its squared mean over its variance. The table bounds it, which also
        # keeps a rounding error with no variance from passing for evidence.
        events = ratio(proportion**2, xp.maximum(noise, xp.abs(proportion) / self.n_units))
        inverse_size = thinness(events) * (doubt / rows).clip(1 / self.n_units, 1.0)
        return proportion.clip(0.0, 1.0), inverse_size, step
