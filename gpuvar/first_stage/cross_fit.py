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
from gpuvar.execution.rows import values_at_rows
from gpuvar.execution.threads import Threads, one_blas_thread
from gpuvar.first_stage.gam.evaluation import Splines
from gpuvar.first_stage.sample import FOLDS, Sample
from gpuvar.first_stage.trend import spline_values
from gpuvar.trees.training import UNLIMITED_DEPTH, TrainingSet, TreeRules

Result = TypeVar("Result")

NUISANCE_PAIRS = 50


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

    def each(self, stage: str, fit: Callable[[Any], Result], tasks: Iterable[Any]) -> list[Result]:
        """The models of one stage, side by side."""
        self.bar.set_postfix_str(stage, refresh=False)
        found = []
        with one_blas_thread(), Threads(self.compute.settings.n_threads, np) as threads:
            for result in threads.map(fit, tasks):
                found.append(result)
                self.bar.update()
        return found

    def without(self, fold: int, sample: Sample) -> np.ndarray:
        """Flags the rows that a fold's model learns from. A lone fold has to serve as both."""
        kept = self.folds[sample.rows] != fold
        return kept if kept.any() else ~kept

    def by_fold(self, stage: str, sample: Sample, fit: Callable[[Sample], Result]) -> list[Result]:
        return self.each(
            stage, lambda at: fit(sample.where(self.without(at, sample))), range(FOLDS)
        )

    def values(self, gams: Sequence[Splines], out_of_fold: bool = True) -> Array:
        """(rows, GAMs), where the table is: from the fit that left each row's fold out, or else
        from the mean of the fits."""
        columns = [self.folds if out_of_fold else None]
        return values_at_rows(self.training, partial(_at, gams), columns, self.compute.settings)

    def out_of_bag(self, stage: str, columns: np.ndarray, leaf_rows: int, seed: int) -> np.ndarray:
        """(rows, columns), as predicted by the trees that never saw each row."""
        self.bar.set_postfix_str(stage, refresh=False)
        response = np.ascontiguousarray(columns * (self.folds >= 0)[:, None])
        table = replace(self.training, response=move(response, namespace(self.training.response)))
        units, n_tried = table.units, max(1, len(table.n_levels) // 2)
        leaf_rows = min(leaf_rows, max(1, units.rows_in(min(self.k, units.count // 2)) // 2))
        rules = TreeRules(n_tried, 6, leaf_rows, UNLIMITED_DEPTH, self.rules.max_bins)
        forest = auxiliary_forest(table, rules, NUISANCE_PAIRS, seed, self.compute, k=self.k)
        found = to_host(predict_out_of_bag(forest, self.compute.settings).mean)
        self.bar.update()
        return found


def _at(gams: Sequence[Splines], features: Array, folds: np.ndarray | None) -> Array:
    return namespace(features).stack([spline_values(each, features, 1, folds) for each in gams], 1)
