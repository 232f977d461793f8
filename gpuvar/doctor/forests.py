"""Checks of each kind of forest, and of awkward scales of y, with device input."""

from typing import Any

import numpy as np

from gpuvar.arrays import to_host
from gpuvar.doctor import jobs
from gpuvar.doctor.compare import require_same, require_same_intervals
from gpuvar.doctor.report import WrongResultError

SCALES = {"near 1.7e9": (1.7e9, 1.0), "scaled by 1e-40": (0.0, 1e-40)}
"""(shift, scale). float32 rounds the first to multiples of 128, and flushes the second to zero."""
LARGER = 3


def regression(
    shift: float = 0.0,
    scale: float = 1.0,
    weighted: bool = False,
    interval: str = "confidence",
    **parameters: Any,
) -> None:
    def intervals(engine: str) -> Any:
        X, y, points = jobs.placed(engine, *jobs.table())
        forest = jobs.forest(engine, **parameters)
        forest.fit(X, shift + scale * y, sample_weight=0.5 + X[:, 0] if weighted else None)
        return forest.predict_interval(points, kind=interval)

    require_same(intervals)


def debias() -> None:
    features, smooth, new = jobs.table()
    # Splines alone would fit a smooth y, and the trees would then be given no weight.
    response = smooth + 40 * (features[:, 5:8] > 0.3).all(axis=1)

    def intervals(engine: str) -> Any:
        X, y, points = jobs.placed(engine, features, response, new)
        return jobs.forest(engine, debias=True).fit(X, y).predict_interval(points)

    require_same(intervals)


def recommended_line() -> None:
    """On enough rows that the GAM is searched for and refitted on the device."""
    features, response, new = jobs.table(LARGER * jobs.N_ROWS)

    def intervals(engine: str) -> Any:
        X, y, points = jobs.placed(engine, features, response, new)
        return jobs.forest(engine, tune=True, debias=True).fit_predict_interval(X, y, points)

    require_same(intervals)


def quantiles() -> None:
    X, y, points = jobs.table()
    require_same(lambda engine: jobs.forest(engine).fit(X, y).predict_quantiles(points))


def classifier() -> None:
    features, response, new = jobs.table()
    labels = np.digitize(response, np.quantile(response, [0.6, 0.9]))

    def intervals(engine: str) -> Any:
        X, y, points = jobs.placed(engine, features, labels, new)
        forest = jobs.forest(engine, kind="MatchedForestClassifier", class_weight="balanced")
        return forest.fit(X, y).predict_interval(points)

    require_same(intervals)


def survival() -> None:
    features, _, new = jobs.table()
    # Two waves of deaths leave each curve flat between them, where rounding shows as a rise.
    rng, n_rows = np.random.default_rng(0), len(features)
    death = features[:, 0] + (rng.random(n_rows) < 0.5) + 0.02 * rng.random(n_rows)
    censoring = rng.exponential(5, n_rows)
    outcome = np.column_stack([death <= censoring, np.minimum(death, censoring)])

    def curves(engine: str) -> Any:
        X, y, points = jobs.placed(engine, features, outcome, new)
        forest = jobs.forest(engine, kind="MatchedSurvivalForest").fit(X, y)
        return forest.predict_survival(points, simultaneous=True)

    found = curves("cuda")
    for name in ("estimate", "lower", "upper"):
        rises = np.diff(to_host(getattr(found, name)), axis=1).max(axis=1)
        if count := np.count_nonzero(rises > 0):
            raise WrongResultError(
                f"{count} of {len(rises)} curves rise, by up to {rises.max():.2g} in `{name}`"
            )
    require_same_intervals(found, curves("cpu"))


def causal() -> None:
    features, response, new = jobs.table()
    treated = np.random.default_rng(0).random(len(features)) < 0.3 + 0.4 * features[:, 0]
    outcome = response + 4 * features[:, 1] * treated

    def effects(engine: str) -> tuple[Any, Any]:
        X, y, treatment, points = jobs.placed(engine, features, outcome, treated, new)
        forest = jobs.forest(engine, kind="MatchedCausalForest").fit(X, y, treatment=treatment)
        return forest.predict_interval(points), forest.average_effect()

    for found, expected in zip(effects("cuda"), effects("cpu"), strict=True):
        require_same_intervals(found, expected)
