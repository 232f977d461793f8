"""Reading the outcome, which may be yes or no, and the range that it leaves an effect."""

from typing import Any

import numpy as np

from gpuvar.data.labels import listed, loose
from gpuvar.data.series import Coded, read_series
from gpuvar.data.spelling import YES_OR_NO
from gpuvar.data.tables import materialize
from gpuvar.data.targets import Response, check_response
from gpuvar.forests.base.notes import name_of
from gpuvar.forests.causal.treatment import Treatment
from gpuvar.variance.estimate import Bounds
from gpuvar.variance.support import Heaps

CLASSIFIER_ADVICE = "MatchedForestClassifier"


def read_outcome(y: Any, n_rows: int) -> Response:
    try:
        found = check_response(y, n_rows)
    except ValueError as error:
        if CLASSIFIER_ADVICE not in str(error):
            raise
        found = _from_words(materialize(y, "y"), n_rows)
    if (count := found.values.shape[1]) != 1:
        raise ValueError(f"y must be one outcome; got {count} columns.")
    return found


def _from_words(y: Any, n_rows: int) -> Response:
    cells = read_series(y, "y") if len(y.shape) == 1 else None
    if not isinstance(cells, Coded):
        raise ValueError("y must be one column of numbers, or of yes and no.")
    counts = zip(cells.levels, cells.counts(), strict=True)
    if words := [level for level, rows in counts if rows and loose(level) not in YES_OR_NO]:
        raise ValueError(
            f"y must hold numbers, or yes and no, but has {listed(words)}. For the effect on the "
            f"chance of one of those, pass y == {words[0]!r}."
        )
    answers = cells.spread([float(YES_OR_NO.get(loose(level), np.nan)) for level in cells.levels])
    return Response(
        check_response(answers, n_rows).values, (name,) if (name := name_of(y)) else None
    )


def largest_effect(y: np.ndarray, treatment: Treatment) -> float:
    """Finite where the outcome has a floor and a ceiling, as yes or no has. Of the sampled rows."""
    is_share = ((y == y.min()) | (y == y.max())).all()
    low, high = Bounds.of(y) if is_share else Bounds.shared_by_many(y)
    return np.inf if treatment.arms is None else float((high - low)[0])


def event_size(y: np.ndarray) -> float:
    """Of an amount that is often zero. It shrinks with that heap, as events are then common."""
    heaps = Heaps.of(y, None)
    return float((heaps.step * np.sqrt(heaps.doubt)).max())
