"""Small forests on a sample of the table, and their loss on the rows that they never saw."""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from gpuvar.arrays import ratio
from gpuvar.engines.protocol import Engine
from gpuvar.ensemble.auxiliary import auxiliary_forest, exact_engine, in_this_process
from gpuvar.ensemble.grow import Compute
from gpuvar.ensemble.model import Points
from gpuvar.ensemble.plan import TUNING, Plan
from gpuvar.estimands import Estimand
from gpuvar.execution.once import Once
from gpuvar.execution.progress import STAGES, progress_bar
from gpuvar.execution.protocol import RunSettings
from gpuvar.execution.shared import SharedWork
from gpuvar.sampling import budgets
from gpuvar.sampling.generator import substream
from gpuvar.trees.training import TrainingSet, TreeRules
from gpuvar.tuning.loss import Loss
from gpuvar.variance import constants
from gpuvar.variance.clusters import clustered_means

MOST_JUDGED_VALUES = 1 << 21
ROWS_TO_COMPARE = 2000
ROWS_IN_A_TRIAL = 600_000
FEWEST_PAIRS, MOST_PAIRS = 3, 40
"""In each half of a trial."""
FEWEST_UNITS_TO_SCOUT, SCOUT_SHARE = 100_000, 8
CLEAR, CERTAIN = 1.0, 2.0
"""In standard errors of a change in the loss."""
GROWTH = 1 / 3
"""The best size of leaf goes about with this power of a tree's rows."""


class Setting(NamedTuple):
    rules: TreeRules
    max_categories: int | None

    def parameters(self) -> dict[str, int | None]:
        names = ("max_features", "min_samples_split", "min_samples_leaf")
        return {name: getattr(self.rules, name) for name in names} | {
            "max_categories": self.max_categories
        }


@dataclass(frozen=True, eq=False)
class _Forests:
    """The work of a `SharedWork`: a small forest's errors, for a setting and a seed."""

    table: TrainingSet
    k: int
    n_pairs: int
    estimand: Estimand
    engine: Engine
    judged: np.ndarray
    loss: Loss
    _binned: dict[int | None, Once[Any]] = field(default_factory=dict)
    _points: Once[Points] = field(default_factory=Once)

    def __call__(self, task: tuple[Setting, int], n_threads: int) -> np.ndarray:
        (rules, limit), seed = task
        compute = in_this_process(RunSettings(n_threads, False), self.engine, keep=False)
        compute = compute._replace(binned=self._binned.setdefault(limit, Once()))
        table = self.table.with_categories_up_to(limit)
        points = self._points.get(lambda: next(Points.of_training(table, self.judged)))
        forest = auxiliary_forest(table, rules, self.n_pairs, seed, compute, self.estimand, self.k)
        return self.loss.errors(forest.means([points], compute.settings)[0].mean)


class Trials:
    """On a large table a scout with an eighth of the rows decides all but the close contests."""

    def __init__(
        self,
        training: TrainingSet,
        honest: bool,
        plan: Plan,
        estimand: Estimand,
        loss_of: Callable[[TrainingSet, Estimand], Loss],
        compute: Compute,
    ) -> None:
        STAGES.debug("tuning")
        seed, design, engine = plan.seed(TUNING), plan.forest, exact_engine(compute.engine)
        most = budgets.TUNING.rows(len(training.n_levels))
        table = training.subset(training.units.sample_of_rows(most, seed))
        table = table if compute.client is None else table.on_host()
        self.bar = progress_bar("Tuning", None, compute.settings.verbose)

        def k_on(table: TrainingSet) -> int:
            return max(1, design.k * table.units.count // design.n_units)

        def stage_on(table: TrainingSet, n_pairs: int) -> _Stage:
            width = estimand.leaf_width(table.response.shape[1])
            judged = table.units.sample_of_rows(MOST_JUDGED_VALUES // width, seed + 1)
            loss = loss_of(table.subset(judged), estimand)
            forests = _Forests(table, k_on(table), n_pairs, estimand, engine, judged, loss)
            work = compute._replace(engine=engine).shared(forests)
            seeds = [substream(seed, at) for at in (0, 1)]
            advance = partial(self.bar.update, 4 * n_pairs)
            return _Stage(work, loss, seeds, table.units.of_rows(table.n_rows)[judged], advance)

        units, k = table.units, k_on(table)
        pairs = int(np.clip(ROWS_IN_A_TRIAL // units.rows_in(2 * k), FEWEST_PAIRS, MOST_PAIRS))
        self.rows_per_tree = units.rows_in(min(k, units.count // 2))
        self.rows_to_split, self.n_levels = self.rows_per_tree // (1 + honest), table.n_levels
        self._whole, self._scout, self._n_pairs = stage_on(table, pairs), None, pairs
        if units.count >= FEWEST_UNITS_TO_SCOUT:
            rows = units.sample_of_rows(table.n_rows // SCOUT_SHARE, seed + 2)
            self._scout = stage_on(table.subset(rows), pairs)

    @property
    def is_large(self) -> bool:
        return self._scout is not None

    def losses(self, setting: Setting) -> np.ndarray:
        return self._whole.losses([setting])[0]

    def gains(self, settings: Sequence[Setting], over: Setting) -> list[tuple[float, float]]:
        """The fall in the mean loss for each, and its standard error."""
        found = {}
        if self._scout is not None:
            known = self._whole.found.keys()
            new = [each for each in settings if not {each, over} <= known]
            scouted = self._scout.gains(list(map(_for_scout, new)), _for_scout(over))
            pairs = zip(new, scouted, strict=True)
            found = {each: gain for each, gain in pairs if abs(gain[0]) > CERTAIN * gain[1]}
        close = [each for each in settings if each not in found and each != over]
        found |= dict(zip(close, self._whole.gains(close, over), strict=True)) | {over: (0.0, 0.0)}
        return [found[each] for each in settings]

    def gain(self, setting: Setting, over: Setting) -> tuple[float, float]:
        return self.gains([setting], over)[0]

    def choice_variance(self, chosen: Setting) -> float:
        """The variance that comes of choosing afresh in each sample, over that of one tree.

        Each rival counts by its chance to win in another sample, and by how far it predicts
        otherwise. With a scout, so many rows decide that there is none to speak of.
        """
        errors = self._whole.errors
        if self.is_large or chosen not in errors or len(errors) == 1:
            return 0.0
        rivals, (first, second) = [each for each in errors if each != chosen], errors[chosen]
        gain, error = np.transpose(self.gains(rivals, chosen))
        chances = ndtr((CLEAR - ratio(np.abs(gain), error, np.inf)) / np.sqrt(2))
        apart = [np.mean((errors[r][0] - first) * (errors[r][1] - second)) for r in rivals]
        variance = chances @ np.maximum(apart, 0.0) / (1 + chances.sum())
        of_a_tree = self._n_pairs * np.mean((first - second) ** 2) / 2
        return float(ratio(constants.CHOICE_VARIANCE * variance, of_a_tree))


@dataclass(frozen=True, eq=False)
class _Stage:
    work: SharedWork
    loss: Loss
    seeds: list[int]
    units: np.ndarray
    advance: Callable[[], Any]
    found: dict[Setting, np.ndarray] = field(default_factory=dict)
    errors: dict[Setting, list[np.ndarray]] = field(default_factory=dict)
    """Of each half of a trial, at some of the rows."""

    def losses(self, settings: Sequence[Setting]) -> list[np.ndarray]:
        new = [each for each in dict.fromkeys(settings) if each not in self.found]
        with closing(self.work.map(product(new, self.seeds))) as errors:
            for setting in new:
                both = next(errors), next(errors)
                self.found[setting] = self.loss.of_both(*both)
                self.errors[setting] = [e[:: -(-len(e) // ROWS_TO_COMPARE)].copy() for e in both]
                self.advance()
        return [self.found[each] for each in settings]

    def gains(self, settings: Sequence[Setting], over: Setting) -> list[tuple[float, float]]:
        if not settings:
            return []
        before, *after = self.losses([over, *settings])
        falls = np.stack([before - each for each in after], axis=1)
        (means,), (variances,), _ = clustered_means(falls, np.ones(len(falls)), self.units)
        return list(zip(means.tolist(), np.sqrt(variances).tolist(), strict=True))


def _for_scout(setting: Setting) -> Setting:
    rules, factor = setting.rules, SCOUT_SHARE**-GROWTH
    leaf, split = (
        round(factor * size) for size in (rules.min_samples_leaf, rules.min_samples_split)
    )
    return setting._replace(
        rules=rules._replace(min_samples_leaf=max(leaf, 1), min_samples_split=max(split, 2))
    )
