"""Reading the outcome, which may be yes or no, and the range that it leaves an effect."""

from typing import Any, NamedTuple

import numpy as np

from gpuvar.arrays import to_host
from gpuvar.data.labels import listed, loose
from gpuvar.data.series import Coded, read_series
from gpuvar.data.spelling import YES_OR_NO
from gpuvar.data.tables import materialize
from gpuvar.data.targets import Response, check_response
from gpuvar.first_stage.model import VarianceRule
from gpuvar.forests.base.notes import name_of
from gpuvar.forests.causal.treatment import Treatment
from gpuvar.trees.training import TrainingSet
from gpuvar.variance.estimate import Bounds
from gpuvar.variance.support import PointMasses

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


class Study(NamedTuple):
    """What the intervals of the effects need to know of it."""

    aims_at_truth: bool
    largest: float
    """That an effect can be, either way. Finite where y is bounded, as yes or no is."""
    degrees: int
    """Of freedom, in the smallest arm."""
    event_size: float
    """What one more event would add to an arm's total. Zero unless y has a point mass."""

    @classmethod
    def of(cls, training: TrainingSet, treatment: Treatment, aims_at_truth: bool) -> "Study":
        units = training.sampled(training.units.of_rows(training.n_rows))
        members = training.sampled(treatment.columns).T > 0 if treatment.arms else [units >= 0]
        fewest = min(len(np.unique(units[each])) for each in members)
        y = training.sampled(to_host(training.response))
        is_binary = ((y == y.min()) | (y == y.max())).all()
        low, high = Bounds.of(y) if is_binary else Bounds.shared_by_many(y)
        event = largest = np.inf if treatment.arms is None else float((high - low)[0])
        if not np.isfinite(largest):
            # Of an amount that is often zero. It shrinks with that mass, as events are then common.
            masses = PointMasses.of(y, None)
            event = float((masses.step * np.sqrt(masses.doubt)).max())
        return cls(aims_at_truth, largest, max(fewest - 1, 1), event)

    @property
    def rule(self) -> VarianceRule:
        """Whatever the GAM missed and the forest was not trusted with is about as large as the
        forest's noise, so the true effect needs all of that."""
        bounds = Bounds(np.array([-self.largest]), np.array([self.largest]))
        covers = "function" if self.aims_at_truth else "confidence"
        return VarianceRule(covers, bounds, self.degrees, 1.0, adds_forest_degrees=True)
