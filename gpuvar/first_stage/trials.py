"""The models that `debias` tries on a sample, each without one fold: GAMs, and small forests."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from gpuvar.arrays import to_host
from gpuvar.engines.pools import device_memory
from gpuvar.engines.protocol import Engine
from gpuvar.ensemble.auxiliary import auxiliary_forest, exact_engine, in_this_process
from gpuvar.ensemble.score import predict
from gpuvar.execution.once import Once
from gpuvar.execution.protocol import RunSettings
from gpuvar.execution.threads import Threads
from gpuvar.first_stage.gam.evaluation import Splines
from gpuvar.first_stage.gam.spline import Spline
from gpuvar.first_stage.sample import Sample
from gpuvar.first_stage.scale import Scale
from gpuvar.trees.training import TrainingSet, TreeRules


class Search(NamedTuple):
    fold: int
    output: int
    rival: float | None
    """As in `Spline.fit`."""


class Trees(NamedTuple):
    fold: int
    rules: TreeRules
    n_pairs: int
    seed: int
    gams: list[Spline]
    """One for each output. Trees on y need none, unless there is a link."""
    on_residuals: bool


@dataclass(frozen=True, eq=False)
class OnSample:
    """The work of a `SharedWork`."""

    table: TrainingSet
    """Of the sample's rows, on the host."""
    sample: Sample
    kept: list[np.ndarray]
    """For each fold, flags the rows to learn from."""
    k: int
    engine: Engine
    scale: Scale
    _binned: dict[int, Once[Any]] = field(default_factory=dict)

    def __call__(self, task: Search | Trees, n_threads: int) -> Any:
        with device_memory(self.engine.xp):
            if isinstance(task, Search):
                return self._search(task, n_threads)
            return self._unseen(task, n_threads)

    def _search(self, task: Search, n_threads: int) -> Spline:
        kept, xp = self.kept[task.fold], self.engine.xp
        rows = self.sample.where(kept).observed(self.table.response[kept, task.output])
        link, _, least = self.scale
        rows = rows._replace(
            link=link, offset=self.scale.offset(task.output), least_dispersion=least
        )
        with Threads(n_threads, np) as threads:
            rows = rows._replace(xp=xp, mapper=threads.map if xp is np and n_threads > 1 else map)
            return Spline.fit(rows, self.table.n_levels, task.rival)

    def _unseen(self, task: Trees, n_threads: int) -> np.ndarray:
        """The predictions for the rows that were left out."""
        kept = self.kept[task.fold]
        rows = self.sample.where(kept)
        table = rows.as_table(self.table.response[kept], self.table)
        if task.gams:
            fitted = np.stack([Splines([each]).values(rows.features)[0] for each in task.gams], 1)
            table = self.scale.left_by(table, fitted)
            table = table if task.on_residuals else replace(table, response=table.response + fitted)
        compute = in_this_process(
            RunSettings(n_threads, False), exact_engine(self.engine), keep=False
        )
        compute = compute._replace(binned=self._binned.setdefault(task.fold, Once()))
        given = table, task.rules, task.n_pairs, task.seed, compute
        forest = auxiliary_forest(*given, k=self.k)
        return to_host(predict(forest, self.sample.features[~kept], compute.settings))
