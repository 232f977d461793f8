"""Small forests on a sample of the table, and their loss on the rows that they never saw."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpuvar.ensemble.auxiliary import auxiliary_forest, in_this_process
from gpuvar.ensemble.grow import Compute
from gpuvar.ensemble.model import Points
from gpuvar.ensemble.plan import TUNING, Plan
from gpuvar.estimands import Estimand
from gpuvar.execution.once import Once
from gpuvar.execution.progress import progress_bar
from gpuvar.sampling import budgets
from gpuvar.sampling.generator import substream
from gpuvar.trees.training import TrainingSet, TreeRules
from gpuvar.tuning.loss import Loss
from gpuvar.variance.clusters import clustered_means

MOST_JUDGED_VALUES = 1 << 21
ROWS_IN_A_TRIAL = 600_000
FEWEST_PAIRS, MOST_PAIRS = 3, 40
"""In each half of a trial."""


class Setting(NamedTuple):
    rules: TreeRules
    max_categories: int | None

    def parameters(self) -> dict[str, int | None]:
        names = ("max_features", "min_samples_split", "min_samples_leaf")
        return {name: getattr(self.rules, name) for name in names} | {
            "max_categories": self.max_categories
        }


class Trials:
    def __init__(
        self,
        training: TrainingSet,
        honest: bool,
        plan: Plan,
        estimand: Estimand,
        loss_of: Callable[[TrainingSet, Estimand], Loss],
        compute: Compute,
    ) -> None:
        seed, design = plan.seed(TUNING), plan.forest
        most = budgets.TUNING.rows(len(training.n_levels))
        table = training.subset(training.units.sample_of_rows(most, seed))
        # The choice must not depend on the engine, and a cluster would only add its round trips.
        is_usable = compute.client is None and compute.engine.can.grows_cpu_trees
        engine = compute.engine if is_usable else None
        self._compute = in_this_process(compute.settings, engine, keep=False)
        self._binned: dict[int | None, Once[Any]] = {}
        self._table, self._estimand = table, estimand

        units = table.units
        self._k = k = max(1, design.k * units.count // design.n_units)
        pairs = int(np.clip(ROWS_IN_A_TRIAL // units.rows_in(2 * k), FEWEST_PAIRS, MOST_PAIRS))
        self._n_pairs, self._seeds = pairs, [substream(seed, at) for at in (0, 1)]
        self.rows_per_tree = units.rows_in(min(k, units.count // 2))
        self.rows_to_split, self.n_levels = self.rows_per_tree // (1 + honest), table.n_levels

        width = estimand.leaf_width(table.response.shape[1])
        judged = units.sample_of_rows(MOST_JUDGED_VALUES // width, seed + 1)
        (self._points,) = Points.of_training(table, judged)
        self._loss = loss_of(table.subset(judged), estimand)
        self._found: dict[Setting, np.ndarray] = {}
        self.bar = progress_bar("Tuning", None, compute.settings.verbose)

    def losses(self, setting: Setting) -> np.ndarray:
        """Each row's loss under an infinite forest. The product of two independent forests'
        errors leaves out their own noise, which would count against small leaves."""
        if setting not in self._found:
            first, second = (self._errors(setting, seed) for seed in self._seeds)
            self._found[setting] = (first * second).sum(axis=1)
        return self._found[setting]

    def gain(self, setting: Setting, over: Setting) -> tuple[float, float]:
        """The fall in the mean loss, and its standard error."""
        falls, units = self.losses(over) - self.losses(setting), self._points.units
        mean, variance, _ = clustered_means(falls[:, None], np.ones(len(units)), units)
        return mean.item(), variance.item() ** 0.5

    def _errors(self, setting: Setting, seed: int) -> np.ndarray:
        rules, limit = setting
        compute = self._compute._replace(binned=self._binned.setdefault(limit, Once()))
        table = self._table.with_categories_up_to(limit)
        forest = auxiliary_forest(
            table, rules, self._n_pairs, seed, compute, self._estimand, self._k
        )
        (unseen,) = forest.means([self._points], self._compute.settings)
        self.bar.update(2 * self._n_pairs)
        return self._loss.errors(unseen.mean)
