"""How many rows are left to support a curve as follow-up goes on. Arrays are (points, periods)."""

from typing import NamedTuple

from gpuvar.arrays import Array, namespace, ratio, running_minimum
from gpuvar.forests.survival.life_table import LifeTable
from gpuvar.variance import constants
from gpuvar.variance.support import thinness

FEWEST_ROWS = 1e-6


class AtRisk(NamedTuple):
    survival: Array
    remaining: Array
    """The proportion of the rows around a point that are still at risk."""

    @classmethod
    def of(cls, table: LifeTable) -> "AtRisk":
        return cls(table.survival, ratio(table.at_risk, table.at_risk[..., :1]))

    @property
    def followed(self) -> Array:
        """The proportion that censoring has spared. It is frozen once all have had the event."""
        xp, survival = namespace(self.survival), self.survival
        before = xp.concatenate([xp.ones_like(survival[:, :1]), survival[:, :-1]], axis=1)
        return running_minimum(ratio(self.remaining, before, 1.0))

    def inverse_size(self, variance: Array, rows: Array, n_units: int) -> Array:
        """One over the most rows that a curve's limits may claim, of `rows` at the start."""
        xp, survival, followed = namespace(variance), self.survival, self.followed
        # By Peto's formula, the variance is S (1 - S) over the rows that are still followed.
        binomial = (followed * survival * (1 - survival)).sum(axis=1, keepdims=True)
        own = ratio((followed * followed * variance).sum(axis=1, keepdims=True), binomial)
        # The table bounds it, so that a rounding error cannot pass for an event.
        own = xp.maximum(own, 1 / n_units)
        events = (1 - survival) / own
        # With enough events the trees can vouch for more rows, as in a large group.
        at_start = xp.maximum(thinness(events[:, -1:]) / rows, xp.minimum(own, 1 / rows))
        thin = thinness(xp.minimum(events, followed * survival / at_start))
        return thin / xp.maximum(constants.FOLLOWED_WORTH * followed / at_start, FEWEST_ROWS)
