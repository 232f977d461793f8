"""Scoring a Dask table where its partitions are."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gpuvar.arrays import Array, namespace
from gpuvar.data.collections import is_partitioned, partitions_of
from gpuvar.data.series import is_from
from gpuvar.data.tables import InputTable
from gpuvar.ensemble.extremes import Extremes
from gpuvar.ensemble.growing import EnsembleState, restore_ensemble
from gpuvar.ensemble.model import Ensemble
from gpuvar.ensemble.residuals import noise_models
from gpuvar.execution.once import Once
from gpuvar.execution.protocol import Blocks
from gpuvar.intervals import FIELDS, Intervals
from gpuvar.sampling.design import Units
from gpuvar.trees.training import TrainingSet

BYTES_PER_BATCH = 1 << 27
Finish = Callable[[Any, pd.DataFrame], pd.DataFrame]
"""From a partition and its intervals to the partition of the result."""


def batches_of(X: Any, client: Any, encode: Callable[[Any, int], Array]) -> Iterator[Array]:
    """Encoded rows. From a cluster they come a few partitions at a time."""
    client = client or (_default_client() if is_partitioned(X) else None)
    if client is None or not is_partitioned(X) or X.ndim != 2:
        yield encode(X, 0)
        return
    waiting, batch, offset = client.compute(partitions_of(X))[::-1], [], 0
    while waiting:
        part = waiting.pop().result()
        if len(part) or not (waiting or offset):
            batch.append(encode(part, offset))
            offset += len(part)
        if batch and (not waiting or sum(each.nbytes for each in batch) >= BYTES_PER_BATCH):
            yield namespace(batch[0]).concatenate(batch)
            batch = []


def _default_client() -> Any:
    try:
        from distributed import default_client

        return default_client()
    except (ImportError, ValueError):
        return None


def flat_frame(intervals: Intervals) -> pd.DataFrame:
    frame = intervals.to_frame()
    if frame.columns.nlevels > 1:
        frame.columns = [f"{output}_{field}" for output, field in frame.columns]
    return frame


@dataclass(frozen=True)
class _PartitionScorer:
    """A model without its table and its trees. Those come as arguments, from wherever they are."""

    shell: Any
    state: EnsembleState
    noise: list[Any] | None
    extremes: Extremes
    groups_per_block: list[int]
    options: tuple[float, str, str]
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
            ensemble = replace(
                restore_ensemble(state), noise=Once(self.noise), known_extremes=Once(self.extremes)
            )
            limits = self.shell._limits_at(ensemble, self.shell._encode(part), *self.options)
            level, _, kind = self.options
            frame = flat_frame(self.shell._intervals_for(part, limits, level, kind))
        return frame if self.finish is None else self.finish(part, frame)


def map_intervals(
    model: Any, collection: Any, level: float, method: str, kind: str, finish: Finish | None = None
) -> Any:
    if not is_partitioned(collection) or collection.ndim != 2:
        raise TypeError(
            f"collection must be a Dask DataFrame or a 2-D Dask array; got "
            f"{type(collection).__name__}. For a table in memory, use predict_interval."
        )
    import dask
    import dask.dataframe as dd

    ensemble, settings = model._fitted(), model._settings()
    is_frame = hasattr(collection, "divisions")
    # So that a missing column is reported now, and not by every partition.
    header = collection._meta if is_frame else np.empty((0, collection.shape[1]))
    InputTable(header).locate(model.schema_.names, model.n_features_in_, type(model).__name__)
    calibration = ensemble.calibration(settings)
    if kind == "confidence" and method == "pooled":
        model._warn_if_too_few_trees(ensemble)
    noise = noise_models(ensemble, settings) if kind == "prediction" else None
    lent = (forest.lend(settings) for forest in ensemble.forests)
    shards, groups_per_block = zip(*lent, strict=True)
    names = model._output_names()
    if names is None and model.n_outputs_ > 1:
        names = range(model.n_outputs_)
    columns = [f"{name}_{field}" for name in names for field in FIELDS] if names else list(FIELDS)
    scorer = _PartitionScorer(
        _shell_of(model),
        _without_table(ensemble)._replace(calibration=calibration),
        noise,
        ensemble.extremes(),
        list(groups_per_block),
        (level, method, kind),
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


def _shell_of(model: Any) -> Any:
    """Dask runs a partition on each of its threads, so each gets one thread and no bar."""
    shell = object.__new__(type(model))
    unused = dict.fromkeys(["_ensemble", "_training_index", "_row_values", "random_state"])
    shell.__dict__.update(vars(model), **unused, n_jobs=1, verbose=False)
    return shell


def _without_table(ensemble: Ensemble) -> EnsembleState:
    engine, estimand = ensemble.job.engine, ensemble.job.estimand
    training = ensemble.training
    features, response = (
        np.empty((0, each.shape[1])) for each in (training.features, training.response)
    )
    no_rows = TrainingSet(features, response, training.n_levels, None, Units(0))
    named = ensemble.grown_by if engine.can.grows_trees else engine
    stage = ensemble.debiasing and ensemble.debiasing.without_rows()
    return EnsembleState(named, no_rows, None, estimand, ensemble.plan, None, None, debiasing=stage)
