"""The axis of time of a survival forest: its periods, and the times within them."""

from typing import NamedTuple

import numpy as np

from gpuvar.arrays import Array, namespace, ratio, to_host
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
    time_lost: np.ndarray
    """The area under `fall`, up to each event time."""
    followed: np.ndarray
    """The proportion of the rows at risk at the first event time that censoring has spared."""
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
        before = np.cumprod(np.concatenate([[1.0], 1 - hazard[:-1]]))
        fall, followed = np.cumsum(hazard * before), ratio(at_risk[counts > 0], before)
        seen = np.cumsum(counts[counts > 0])
        progress = (seen / seen[-1] + ratio(fall, fall[-1], 1.0)) / 2
        time_lost = np.append(0.0, np.cumsum(fall[:-1] * np.diff(times[counts > 0])))
        followed = ratio(followed, followed[0])
        return cls(times[counts > 0], progress, fall, time_lost, followed, float(times[-1]))

    def periods(self, most: int) -> tuple[np.ndarray, np.ndarray]:
        """The first and the last event time of each. They make about equal progress."""
        last = np.arange(len(self.event_times))
        if len(last) > most:
            last = np.unique(np.searchsorted(self.progress, np.arange(1, most + 1) / most))
        return self.event_times[np.concatenate([[0], last[:-1] + 1])], self.event_times[last]

    def interpolation(self, times: np.ndarray, ends: np.ndarray) -> "Interpolation":
        """Within the periods that end at `ends`, every curve falls as the whole table's does."""
        before = np.searchsorted(ends, times, side="right")
        after, at_ends = np.minimum(before + 1, len(ends)), np.append(0.0, self._by(ends)[0])
        share = ratio(self._by(times)[0] - at_ends[before], at_ends[after] - at_ends[before])
        return Interpolation(before, np.where(share > 0, after, before), share)

    def falls(self, ends: np.ndarray) -> np.ndarray:
        """Of the table's curve, in each period."""
        return np.diff(self._by(ends)[0], prepend=0.0)

    def followed_to(self, ends: np.ndarray) -> np.ndarray:
        return self.followed[np.searchsorted(self.event_times, ends)]

    def areas(self, horizon: float, ends: np.ndarray) -> "Areas":
        borders = np.minimum(np.concatenate([[0.0], ends, [horizon]]), horizon)
        lengths, at_ends = np.diff(borders), np.append(0.0, self._by(ends)[0])
        # In each period, the area over its first knot's fall goes to its second knot.
        fallen = np.diff(self._by(borders)[1]) - at_ends * lengths
        onward = np.clip(ratio(fallen[:-1], np.diff(at_ends)), 0, lengths[:-1])
        firsts = self.event_times[np.append(0, np.searchsorted(self.event_times, ends[:-1]) + 1)]
        sooner = np.maximum(borders[1:-1] - firsts - onward, 0.0)
        return Areas(lengths - np.append(onward, 0.0) + np.append(0.0, onward), sooner, onward)

    def _by(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The fall by each time, and the area under it."""
        last = np.searchsorted(self.event_times, times, side="right") - 1
        fall, area = self.fall[last] * (last >= 0), self.time_lost[last] * (last >= 0)
        return fall, area + fall * (times - self.event_times[last])


class Areas(NamedTuple):
    of_knots: np.ndarray
    """The area under a curve up to a horizon is the sum of these times its knots."""
    if_sooner: np.ndarray
    if_later: np.ndarray
    """The area lost or gained, if a period's fall all came at its first or its last event time."""


class Interpolation(NamedTuple):
    """Times, each between two knots. Knot 0 is before any event, and knot j ends period j."""

    before: np.ndarray
    after: np.ndarray
    share: np.ndarray
    """Of the way from the one to the other."""

    def read(self, knots: Array) -> Array:
        """(..., times) from (..., knots). Rounding cannot make a falling curve rise."""
        first, second = knots[..., self.before], knots[..., self.after]
        xp, between = namespace(knots), first + (second - first) * self.share
        return xp.clip(between, xp.minimum(first, second), xp.maximum(first, second))

    @property
    def periods(self) -> slice:
        """Those whose ends span the times, counted from 0."""
        return slice(max(int(self.before.min()) - 1, 0), max(int(self.after.max()), 1))
