"""The recommended line, timed stage by stage on one engine."""

import logging
from collections import defaultdict
from collections.abc import Callable

import numpy as np

from gpuvar.doctor import jobs
from gpuvar.execution.progress import STAGES


class _Stopwatch(logging.Handler):
    """A fit logs each stage as it begins."""

    def __init__(self, clock: Callable[[], float]) -> None:
        super().__init__()
        self.seconds: dict[str, float] = defaultdict(float)
        self._clock, self._stage, self._since = clock, "reading", clock()

    def emit(self, record: logging.LogRecord) -> None:
        self.begin(record.getMessage())

    def begin(self, stage: str) -> None:
        now = self._clock()
        self.seconds[self._stage] += now - self._since
        self._stage, self._since = stage, now


def by_stage(
    engine: str, X: np.ndarray, y: np.ndarray, points: np.ndarray, clock: Callable[[], float]
) -> dict[str, float]:
    forest = jobs.forest(engine).set_params(n_estimators="auto", tune=True, debias=True)
    watch, level, propagates = _Stopwatch(clock), STAGES.level, STAGES.propagate
    STAGES.addHandler(watch)
    STAGES.setLevel(logging.DEBUG)
    STAGES.propagate = False
    try:
        forest.fit_predict_interval(X, y, points)
        watch.begin("")
    finally:
        STAGES.removeHandler(watch)
        STAGES.setLevel(level)
        STAGES.propagate = propagates
    return watch.seconds
