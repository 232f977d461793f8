"""What the training table spans, and noticing new rows that it can say nothing about."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from gpuvar.arrays import Array, move, namespace, ratio, to_host
from gpuvar.data import Schema
from gpuvar.data.labels import listed
from gpuvar.ensemble.model import Ensemble
from gpuvar.execution.protocol import RegrownForest, RunSettings, Scorer, Statistic
from gpuvar.sampling.design import Design
from gpuvar.trees.training import RemoteFeatures, TrainingSet
from gpuvar.warn import is_news, warn

CELLS_AT_ONCE, DEVICE_CELLS_AT_ONCE = 1 << 18, 1 << 24
SAMPLED_ROWS = 2500
TAIL_SHARE, FEWEST_IN_TAIL = 0.1, 20
LEAST_MARGIN = 25.0
"""How far past its ends a value may lie without being far: the column's range times this, over
the root of the sampled rows. That is half the range, or more for a small table."""
MOST_MARGIN = 10.0
"""For a long tail, in lengths of that tail."""
HEADROOM = 64
"""Values are divided by it, so that no margin overflows."""


class Extent(NamedTuple):
    """On the host, with a value for each column."""

    floor: np.ndarray
    ceiling: np.ndarray
    """Values beyond these are far from the table."""
    has_gaps: np.ndarray


def extent_of(ensemble: Ensemble, settings: RunSettings) -> Extent | None:
    """None for bagging, whose members may well extrapolate, or fill gaps."""
    if not ensemble.job.engine.can.grows_trees:
        return None
    return ensemble.remembered("extent", lambda: _measure(ensemble, settings))


@dataclass
class NewRows:
    """The rows of one call, which may come in batches."""

    schema: Any
    owner: str
    with_unseen: set[str] = field(default_factory=set)
    """An unseen category is encoded as a gap, and has had a warning of its own."""

    def encode(self, X: Any, offset: int = 0) -> Array:
        if not isinstance(self.schema, Schema):
            return self.schema.encode(X, self.owner, offset=offset)
        points, names = self.schema.encode_noting_unseen(X, self.owner, offset)
        self.with_unseen.update(names)
        return points

    def watched(self, batches: Iterable[Array], extent: Extent | None) -> Iterator[Array]:
        """The same batches. The warnings come after the last, so that they count all the rows."""
        if extent is None:
            yield from batches
            return
        names = np.array([column.name for column in self.schema.columns], dtype=object)
        is_quantity = [column.kind not in ("category", "boolean") for column in self.schema.columns]
        ends = np.where(is_quantity, [extent.floor, extent.ceiling], [[-np.inf], [np.inf]])
        n_rows, counts = 0, np.zeros((2, 1 + len(names)), np.int64)
        for points in batches:
            is_whole = ~extent.has_gaps & [name not in self.with_unseen for name in names]
            n_rows, counts = n_rows + len(points), counts + _strays(points, ends, is_whole)
            yield points
        (n_far, *far), (n_with_gaps, *gaps) = counts.tolist()
        if columns := _news("far", names, far):
            warn(
                f"{n_far:,} of {n_rows:,} rows lie far outside the training table, in {columns}. "
                "A forest predicts there as it does at the table's edge, and its intervals do not "
                "allow for that."
            )
        if columns := _news("gaps", names, gaps):
            warn(
                f"{n_with_gaps:,} of {n_rows:,} rows have a gap in {columns}, which had no gaps in "
                "training. They are predicted as if a common value stood there, so their intervals "
                "are too short. Fill the gaps, or fit on rows that have some."
            )


def _news(cause: str, names: np.ndarray, counts: list[int]) -> str:
    found = [name for name in names[np.flatnonzero(counts)] if is_news((cause, name))]
    return f"column{'s' * (len(found) > 1)} {listed(found)}" if found else ""


def _runs(n_rows: int, like: Array) -> list[slice]:
    cells = CELLS_AT_ONCE if namespace(like) is np else DEVICE_CELLS_AT_ONCE
    step = max(1, cells // like.shape[1])
    return [slice(start, start + step) for start in range(0, n_rows, step)]


def _strays(points: Array, ends: np.ndarray, is_whole: np.ndarray) -> np.ndarray:
    """Of far values and of new gaps: the rows that have any, and then the count in each column."""
    xp = namespace(points)
    (floor, ceiling), is_whole = move(ends, xp), move(is_whole, xp)
    counts = xp.zeros((2, 1 + points.shape[1]), dtype=np.int64)
    for run in _runs(len(points), points):
        part = points[run]
        for at, cells in enumerate([(part < floor) | (part > ceiling), xp.isnan(part) & is_whole]):
            if xp is not np or cells.any():  # Asking a device would wait for it.
                counts[at, :1] += cells.any(axis=1).sum()
                counts[at, 1:] += cells.sum(axis=0)
    return to_host(counts) if counts.any() else np.zeros(counts.shape, np.int64)


def _measure(ensemble: Ensemble, settings: RunSettings) -> Extent:
    """The longer a column's tail, the further past its end an ordinary new row can fall."""
    training = ensemble.training
    if isinstance(training.features, RemoteFeatures):
        low, high, has_gaps = _ends_on_workers(ensemble, settings)
    else:
        low, high, has_gaps = _ends(training)
    step = max(1, training.units.n_rows // SAMPLED_ROWS)
    under, median, over, count = _shoulders(_sampled_rows(training, slice(None, None, step)))
    # Trees never split on a constant column, so any value of it gives the same.
    varies = low < high
    marks = np.where(varies, [low, high, under, median, over], 0.0) / HEADROOM
    low, high, under, median, over = marks
    least = LEAST_MARGIN / np.sqrt(count.clip(1, SAMPLED_ROWS)) * (high - low)

    def margin(end: np.ndarray, shoulder: np.ndarray) -> np.ndarray:
        tail = np.abs(end - median)
        length = np.minimum(ratio(tail, np.abs(shoulder - median), np.inf) / 2, MOST_MARGIN)
        return np.where(varies, np.fmax(length * tail, least), np.inf)

    with np.errstate(over="ignore"):
        floor, ceiling = low - margin(low, under), high + margin(high, over)
        return Extent(HEADROOM * floor, HEADROOM * ceiling, has_gaps)


def _sampled_rows(training: TrainingSet, run: slice) -> Array:
    """A run of the rows that trees can draw."""
    units = training.units
    if units.rows is not None and units.n_rows < training.n_rows:
        return training.features_at(units.rows[run])
    if isinstance(training.features, RemoteFeatures):
        return training.features_at(np.arange(*run.indices(training.n_rows)))
    return training.features[run]


def _ends(training: TrainingSet) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    xp, found = namespace(training.features), []
    for run in _runs(training.units.n_rows, training.features):
        part = _sampled_rows(training, run)
        gaps = xp.isnan(part)
        low, high = xp.where(gaps, np.inf, part).min(axis=0), xp.where(gaps, -np.inf, part)
        found.append(xp.stack([-low, high.max(axis=0), 1.0 * gaps.any(axis=0)]))
    lowest, high, has_gaps = to_host(xp.stack(found).max(axis=0))
    return -lowest, high, has_gaps > 0


def _ends_on_workers(
    ensemble: Ensemble, settings: RunSettings
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Their bins tell, so the table need not be read again."""
    forest = ensemble.forest
    if isinstance(forest, RegrownForest):
        whole = forest.design
        forest = replace(forest, design=Design(whole.n_units, min(whole.k, 4), 1, 1, whole.seed))
    (found,) = forest.reduce([_EndsOfBins(None)], settings._replace(verbose=False))
    low, high, has_gaps = to_host(found)
    return low, high, has_gaps > 0


class _EndsOfBins(Statistic):
    reads_trees = True

    def of_block(self, scorer: Scorer) -> np.ndarray:
        lower, upper, _, has_gaps = map(to_host, scorer.job.training.features.bins)
        high = np.where(np.isfinite(upper), upper, -np.inf).max(axis=1)
        return np.stack([lower[:, 0], high, has_gaps])

    def merge(self, earlier: Any, later: Any) -> Any:
        return earlier


def _shoulders(sample: Array) -> np.ndarray:
    """For each column: where its lower tail ends, its median, where its upper tail begins, and
    the count of its values."""
    xp = namespace(sample)
    ordered, count = xp.sort(sample, axis=0), (~xp.isnan(sample)).sum(axis=0)
    tail = xp.maximum((TAIL_SHARE * count).astype(np.int64), FEWEST_IN_TAIL)
    tail = xp.minimum(tail, count // 4)
    places = xp.stack([tail, count // 2, xp.maximum(count - 1 - tail, 0)])
    return to_host(xp.concatenate([xp.take_along_axis(ordered, places, 0), 1.0 * count[None]]))
