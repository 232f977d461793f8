"""Cross-fitting: each row is predicted by models that never saw it, or its cluster.

GAMs leave out a fold of a sample, and forests predict out of bag.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
from tqdm import tqdm

from gpuvar.arrays import Array, move, namespace, to_host
from gpuvar.ensemble.auxiliary import auxiliary_forest
from gpuvar.ensemble.grow import Compute
from gpuvar.ensemble.score import predict_out_of_bag
from gpuvar.execution.progress import STAGES
from gpuvar.execution.rows import values_at_rows
from gpuvar.execution.shared import SharedWork
from gpuvar.first_stage.gam.evaluation import Splines
from gpuvar.first_stage.sample import FOLDS, Sample, engine_for_samples
from gpuvar.first_stage.trend import spline_values
from gpuvar.trees.training import UNLIMITED_DEPTH, TrainingSet, TreeRules

Result = TypeVar("Result")

NUISANCE_PAIRS, FEWEST_NUISANCE_PAIRS, ROWS_IN_ALL_PAIRS = 50, 12, 2_500_000
"""A large table gets fewer trees, whose noise then adds a percent or two to that of y."""


@dataclass(frozen=True, eq=False)
class CrossFit:
    training: TrainingSet
    folds: np.ndarray
    """Of each row. -1 is in none."""
    k: int
    """The units in a tree's subsample."""
    rules: TreeRules
    compute: Compute
    bar: tqdm

    @property
    def weights(self) -> np.ndarray:
        relative = self.training.relative_weights
        return (self.folds >= 0) * (1.0 if relative is None else relative)

    def each(self, stage: str, work: SharedWork, tasks: Iterable[Any]) -> list[Any]:
        """The models of one stage, side by side."""
        self._begin(stage)
        found = []
        for result in work.map(tasks):
            found.append(result)
            self.bar.update()
        return found

    def without(self, fold: int, sample: Sample) -> np.ndarray:
        """Flags the rows that a fold's model learns from. A lone fold has to serve as both."""
        kept = self.folds[sample.rows] != fold
        return kept if kept.any() else ~kept

    def by_fold(
        self, stage: str, sample: Sample, fit: Callable[..., Result], *columns: np.ndarray
    ) -> list[Result]:
        """`fit(part of the sample, *its part of each column)` without each fold. It must pickle."""
        work = partial(_on_part, fit, sample, [each[sample.rows] for each in columns])
        engine = engine_for_samples(self.training, self.compute.engine)
        shared = self.compute._replace(engine=engine).shared(work)
        return self.each(stage, shared, (self.without(at, sample) for at in range(FOLDS)))

    def values(self, gams: Sequence[Splines], out_of_fold: bool = True) -> Array:
        """(rows, GAMs), where the table is: from the fit that left each row's fold out, or else
        from the mean of the fits."""
        columns = [self.folds if out_of_fold else None]
        return values_at_rows(self.training, partial(_at, gams), columns, self.compute)

    def out_of_bag(self, stage: str, columns: np.ndarray, leaf_rows: int, seed: int) -> np.ndarray:
        """(rows, columns), as predicted by the trees that never saw each row."""
        self._begin(stage)
        response = np.ascontiguousarray(columns * (self.folds >= 0)[:, None])
        table = replace(self.training, response=move(response, namespace(self.training.response)))
        units, n_tried = table.units, max(1, len(table.n_levels) // 2)
        leaf_rows = min(leaf_rows, max(1, units.rows_in(min(self.k, units.count // 2)) // 2))
        rules = TreeRules(n_tried, 6, leaf_rows, UNLIMITED_DEPTH, self.rules.max_bins)
        affordable = max(FEWEST_NUISANCE_PAIRS, ROWS_IN_ALL_PAIRS // units.rows_in(2 * self.k))
        forest = auxiliary_forest(
            table, rules, min(NUISANCE_PAIRS, affordable), seed, self.compute, k=self.k
        )
        found = to_host(predict_out_of_bag(forest, self.compute.settings).mean)
        self.bar.update()
        return found

    def _begin(self, stage: str) -> None:
        STAGES.debug(stage)
        self.bar.set_postfix_str(stage, refresh=False)


def _on_part(
    fit: Callable[..., Any], sample: Sample, columns: list[np.ndarray], kept: np.ndarray, _: int
) -> Any:
    return fit(sample.where(kept), *(each[kept] for each in columns))


def _at(gams: Sequence[Splines], features: Array, folds: np.ndarray | None) -> Array:
    return namespace(features).stack([spline_values(each, features, 1, folds) for each in gams], 1)
