"""Which rows were followed for how long.

The survival forest splits on what sways the event, so it mixes a group that left early with rows
that stayed. A small forest of the censoring times tells them apart.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpuvar.arrays import Array, move, namespace, ratio, to_host
from gpuvar.ensemble.auxiliary import auxiliary_forest, beside
from gpuvar.ensemble.model import Ensemble, Points
from gpuvar.ensemble.plan import KINDS_OWN
from gpuvar.execution.protocol import RunSettings
from gpuvar.forests.survival.life_table import LifeTable, Survival
from gpuvar.sampling import budgets
from gpuvar.trees.training import UNLIMITED_DEPTH, TreeRules
from gpuvar.variance import constants

PAIRS = 10
LEAST_OF_TABLE = 0.15
"""Trees mix in a few rows from other groups, so a group that has all left keeps up to this."""
LEAVES_AROUND, FEWEST_EXPECTED = 4, 10
"""The rows around a point, in smallest leaves; and how many of them the table's censoring must be
expected to spare, for their absence to tell."""


class Censoring(NamedTuple):
    forest: Ensemble | None
    """Its curves are the share that censoring spares. None if there are too few units to tell."""
    in_table: np.ndarray
    """That share in the whole table, at the end of each period."""

    @classmethod
    def of(
        cls, ensemble: Ensemble, ends: np.ndarray, in_table: np.ndarray, settings: RunSettings
    ) -> "Censoring":
        seed, xp = ensemble.plan.seed(KINDS_OWN), ensemble.forest.xp
        table = ensemble.training.subset(
            ensemble.training.units.sample_of_rows(budgets.CENSORING, seed)
        )
        happened, time = to_host(table.response).T
        period = 1.0 + np.where(
            happened, np.searchsorted(ends, time), np.searchsorted(ends, time, side="right")
        )
        was_lost = (happened == 0) & (period <= len(ends))
        if was_lost.sum() < constants.ENOUGH_EVENTS or table.units.count < 4:
            return cls(None, in_table)
        response = move(np.column_stack([was_lost, period]), xp)
        table = replace(table, features=move(table.features, xp), response=response, weights=None)
        leaf = max(10, round(table.n_rows**0.5 / 2))
        rules = TreeRules(len(table.n_levels), 2 * leaf, leaf, UNLIMITED_DEPTH, 256)
        periods = tuple(np.arange(1.0, len(ends) + 1).tolist())
        forest = auxiliary_forest(
            table, rules, PAIRS, seed, beside(ensemble, settings), Survival(periods, periods)
        )
        return cls(forest, in_table)

    def left_early(self, points: Array, settings: RunSettings) -> Array:
        """(points, periods): whether rows like a point had all left, while the table's had not."""
        xp = namespace(points)
        if self.forest is None:
            return xp.zeros((len(points), len(self.in_table)), dtype=bool)
        (found,) = self.forest.means([Points(points)], settings._replace(verbose=False))
        table = LifeTable.of(move(found.averages, xp))
        # Those who leave in a period, and are not lost, have had the event.
        stayed = table.at_risk - table.events
        alive = xp.cumprod(ratio(table.at_risk[:, 1:], stayed[:, :-1], 1.0).clip(0.0, 1.0), axis=1)
        alive = xp.concatenate([xp.ones_like(stayed[:, :1]), alive], axis=1)
        # Where nearly all have had it, the last few rows may be gone by chance.
        spared, leaf = move(self.in_table, xp), self.forest.job.rules.min_samples_leaf
        is_telling = LEAVES_AROUND * leaf * alive * spared >= FEWEST_EXPECTED
        ran_out = is_telling & (table.survival < LEAST_OF_TABLE * spared)
        return xp.cumsum(ran_out, axis=1, dtype=np.int64) > 0
