"""The axis of time of a survival forest: its periods, and the times within them. Host arrays."""

from typing import NamedTuple

import numpy as np

from gpuvar.arrays import ratio, to_host
from gpuvar.trees.training import TrainingSet


class FollowUp(NamedTuple):
    """The course of a whole table, whatever its features."""

    event_times: np.ndarray
    """Distinct, and in order."""
    progress: np.ndarray
    """Rises to 1 at the last of them: half by the count of events, and half by the fall of the
    Kaplan-Meier curve, which under heavy censoring goes on after most events are over."""
    fall: np.ndarray
    """One less the Kaplan-Meier curve."""
    end: float
    """The last time of any row."""

    @classmethod
    def of(cls, training: TrainingSet) -> "FollowUp":
        happened, time = to_host(training.sampled(training.response)).T
        if not happened.any():
            rows = "" if len(time) == training.n_rows else " in the rows of positive weight"
            raise ValueError(
                f"y has no events{rows}: every time is censored, so there is no curve to estimate. "
                "The event flag should be 1 or True where the event happened."
            )
        weights = np.ones(len(time))
        if training.weights is not None:
            weights = training.sampled(training.weights) / training.weights.max()
        times, position = np.unique(time, return_inverse=True)
        counts = np.bincount(position, happened)
        at_risk = np.cumsum(np.bincount(position, weights)[::-1])[::-1]
        hazard = ratio(np.bincount(position, weights * happened), at_risk)[counts > 0]
        fall = np.cumsum(hazard * np.cumprod(np.concatenate([[1.0], 1 - hazard[:-1]])))
        seen = np.cumsum(counts[counts > 0])
        progress = (seen / seen[-1] + ratio(fall, fall[-1], 1.0)) / 2
        return cls(times[counts > 0], progress, fall, float(times[-1]))

    def periods(self, most: int) -> tuple[np.ndarray, np.ndarray]:
        """The first and the last event time of each. They make about equal progress."""
        last = np.arange(len(self.event_times))
        if len(last) > most:
            last = np.unique(np.searchsorted(self.progress, np.arange(1, most + 1) / most))
        return self.event_times[np.concatenate([[0], last[:-1] + 1])], self.event_times[last]

    def places(self, times: np.ndarray, ends: np.ndarray) -> "Places":
        """Within the periods that end at `ends`, every curve falls as the whole table's does."""
        fall = np.concatenate([[0.0], self.fall])
        at_times, at_ends = (
            fall[np.searchsorted(self.event_times, each, side="right")] for each in (times, ends)
        )
        before = np.searchsorted(ends, times, side="right")
        after = np.minimum(before + 1, len(ends))
        at_ends = np.concatenate([[0.0], at_ends])
        share = ratio(at_times - at_ends[before], at_ends[after] - at_ends[before])
        return Places(before, np.where(share > 0, after, before), share)

    def areas(self, horizon: float, ends: np.ndarray) -> np.ndarray:
        """The area under a curve up to `horizon` is the sum of these times its knots."""
        starts = np.concatenate([[0.0], self.event_times[self.event_times < horizon]])
        lengths = np.diff(starts, append=horizon)
        before, after, share = self.places(starts, ends)
        parts = np.concatenate([lengths * (1 - share), lengths * share])
        return np.bincount(np.concatenate([before, after]), parts, len(ends) + 1)


class Places(NamedTuple):
    """Times, each between two knots. Knot 0 is before any event, and knot j ends period j."""

    before: np.ndarray
    after: np.ndarray
    share: np.ndarray
    """Of the way from the one to the other."""

    def read(self, knots: np.ndarray) -> np.ndarray:
        """(..., times) from (..., knots). Rounding cannot make a falling curve rise."""
        first, second = knots[..., self.before], knots[..., self.after]
        between = first + (second - first) * self.share
        return np.clip(between, np.minimum(first, second), np.maximum(first, second))

    @property
    def periods(self) -> slice:
        """Those whose ends span the times, counted from 0."""
        return slice(max(int(self.before.min()) - 1, 0), max(int(self.after.max()), 1))
