"""Scoring a Dask table where its partitions are."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gpuvar.data.collections import is_partitioned, partitions_of
from gpuvar.data.series import is_from
from gpuvar.data.tables import InputTable
from gpuvar.ensemble.grow import EnsembleState, restore, state_of
from gpuvar.ensemble.model import Ensemble, Model
from gpuvar.execution.protocol import Blocks
from gpuvar.forests.base import intervals
from gpuvar.forests.base.persistence import BY_ROW
from gpuvar.inference.extent import extent_of
from gpuvar.intervals import FIELDS, flat_frame

Finish = Callable[[Any, pd.DataFrame], pd.DataFrame]
"""From a partition and its intervals to the partition of the result."""


@dataclass(frozen=True)
class _PartitionScorer:
    """A model without its table and its trees. Those come as arguments, from wherever they are."""

    shell: Any
    state: EnsembleState
    wrap: Callable[[Ensemble], Model]
    memo: dict[str, Any]
    groups_per_block: list[int]
    request: intervals.Request
    columns: list[str]
    finish: Finish | None

    def score(self, part: Any, forests: Sequence[Sequence[Any]]) -> pd.DataFrame:
        index = part.index.to_pandas() if is_from(part, "cudf", "DataFrame") else None
        empty = pd.DataFrame(columns=self.columns, dtype=np.float64)
        if not len(part):
            frame = empty.set_axis(getattr(part, "index", empty.index) if index is None else index)
        else:
            blocks = ([block for shard in each for block in shard.value] for each in forests)
            state = self.state._replace(forests=list(map(Blocks, blocks, self.groups_per_block)))
            forest = _copy_of(self.shell, _model=self.wrap(replace(restore(state), memo=self.memo)))
            frame = flat_frame(
                intervals.at_new_rows(forest, part, forest._batches(part), self.request)
            )
        return frame if self.finish is None else self.finish(part, frame)


def map_intervals(
    estimator: Any, collection: Any, request: intervals.Request, finish: Finish | None = None
) -> Any:
    if not is_partitioned(collection) or collection.ndim != 2:
        raise TypeError(
            f"collection must be a Dask DataFrame or a 2-D Dask array; got "
            f"{type(collection).__name__}. For a table in memory, use predict_interval."
        )
    import dask
    import dask.dataframe as dd

    ensemble, settings = estimator._fitted().ensemble, estimator._settings()
    is_frame = hasattr(collection, "divisions")
    # So that a missing column is reported now, and not by every partition.
    header = collection._meta if is_frame else np.empty((0, collection.shape[1]))
    InputTable(header).locate(
        estimator.schema_.names, estimator.n_features_in_, type(estimator).__name__
    )
    ensemble.calibration(settings)
    intervals.prepare(estimator, request)
    extent_of(ensemble, settings)  # Kept in the memo, as the workers get no table.
    lent = (forest.lend(settings) for forest in ensemble.forests)
    shards, groups_per_block = zip(*lent, strict=True)
    names = estimator._family.labels
    if names is None and estimator.n_outputs_ > 1:
        names = range(estimator.n_outputs_)
    columns = [f"{name}_{field}" for name in names for field in FIELDS] if names else list(FIELDS)
    # Dask runs a partition on each of its threads, so each gets one thread and no bar.
    unused = dict.fromkeys([*BY_ROW, "_training_index", "random_state"])
    scorer = _PartitionScorer(
        _copy_of(estimator, **unused, n_jobs=1, verbose=False),
        state_of(ensemble, with_data=False),
        estimator._fitted().wrapper(),
        ensemble.memo_for_workers(request.kind),
        list(groups_per_block),
        request,
        columns,
        finish,
    )

    def single_task(value: Any) -> Any:
        return value if is_from(value, "distributed", "Future") else _literal(value)

    shared = _literal(scorer), [list(map(single_task, each)) for each in shards]
    score = dask.delayed(_PartitionScorer.score, pure=False)
    parts = [score(shared[0], part, shared[1]) for part in partitions_of(collection)]
    meta = scorer.score(header, [])
    divisions = collection.divisions if is_frame and collection.known_divisions else None
    if divisions is not None and len(divisions) != len(parts) + 1:
        divisions = None  # Dask has fused small partitions.
    return dd.from_delayed(parts, meta=meta, divisions=divisions, verify_meta=False)


def _literal(value: Any) -> Any:
    import dask

    return dask.delayed(value, traverse=False, pure=False)


def _copy_of(estimator: Any, **changed: Any) -> Any:
    copy = object.__new__(type(estimator))
    copy.__dict__.update(vars(estimator), **changed)
    return copy
