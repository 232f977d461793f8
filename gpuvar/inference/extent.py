"""How far past the training table a new value may lie, and still be an ordinary one."""

from typing import NamedTuple

import numpy as np

from gpuvar.arrays import Array, namespace, ratio, to_host
from gpuvar.ensemble.model import Ensemble
from gpuvar.execution.protocol import RunSettings
from gpuvar.inference.spans import sampled_rows, spans_of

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
    has_missing: np.ndarray
    highest: np.ndarray


def extent_of(ensemble: Ensemble, settings: RunSettings) -> Extent | None:
    """None for bagging, whose members may well extrapolate, or impute."""
    if not ensemble.job.engine.can.grows_trees:
        return None
    return ensemble.remembered("extent", lambda: _measure(ensemble, settings))


def _measure(ensemble: Ensemble, settings: RunSettings) -> Extent:
    """The longer a column's tail, the further past its end an ordinary new row can fall."""
    training, (low, high, n_missing, _) = ensemble.training, spans_of(ensemble, settings)
    step = max(1, training.units.n_rows // SAMPLED_ROWS)
    under, median, over, count = _shoulders(sampled_rows(training, slice(None, None, step)))
    # Trees never split on a constant column, so any value of it gives the same.
    varies = low < high
    highest = np.where(varies, high, np.inf)
    marks = np.where(varies, [low, high, under, median, over], 0.0) / HEADROOM
    low, high, under, median, over = marks
    least = LEAST_MARGIN / np.sqrt(count.clip(1, SAMPLED_ROWS)) * (high - low)

    def margin(end: np.ndarray, shoulder: np.ndarray) -> np.ndarray:
        tail = np.abs(end - median)
        length = np.minimum(ratio(tail, np.abs(shoulder - median), np.inf) / 2, MOST_MARGIN)
        return np.where(varies, np.fmax(length * tail, least), np.inf)

    with np.errstate(over="ignore"):
        floor, ceiling = low - margin(low, under), high + margin(high, over)
        return Extent(HEADROOM * floor, HEADROOM * ceiling, n_missing != 0, highest)


def _shoulders(sample: Array) -> np.ndarray:
    """For each column: where its lower tail ends, its median, where its upper tail begins, and
    the count of its values."""
    xp = namespace(sample)
    ordered, count = xp.sort(sample, axis=0), (~xp.isnan(sample)).sum(axis=0)
    tail = xp.maximum((TAIL_SHARE * count).astype(np.int64), FEWEST_IN_TAIL)
    tail = xp.minimum(tail, count // 4)
    places = xp.stack([tail, count // 2, xp.maximum(count - 1 - tail, 0)])
    return to_host(xp.concatenate([xp.take_along_axis(ordered, places, 0), 1.0 * count[None]]))
