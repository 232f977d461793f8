"""gpuvar, econml, forestci and ranger at 1,000 trees, each against its own forest's expectation."""

import re
import time
from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks import designs, peers
from benchmarks.designs import Setting
from benchmarks.study import (
    Record,
    hits,
    normal_intervals,
    packed,
    percent,
    print_table,
    relative_width,
    repeat,
    study_options,
)
from gpuvar import MatchedForestRegressor

SETTINGS = [*designs.paper_settings((100,))[:1], *designs.paper_settings((25,))[1:], designs.SKEWED]


def ours(setting: Setting, n_trees: int, repetition: int) -> Record:
    forest = MatchedForestRegressor(n_trees, **setting.parameters(repetition))
    table, (points, _) = setting.training(repetition), setting.points()
    start = time.perf_counter()
    intervals = forest.fit(*table).predict_interval(points, 0.9)
    return {"90": packed(intervals), "seconds": np.array(time.perf_counter() - start)}


def once(
    setting: Setting, peer: Callable[[peers.Task], peers.Result], n_trees: int, repetition: int
) -> Record:
    result = peer(task_of(setting, n_trees, repetition))
    return {key: np.asarray(value) for key, value in result._asdict().items()}


def task_of(setting: Setting, n_trees: int, repetition: int) -> peers.Task:
    X, y = setting.training(repetition)
    trees = {"max_features": X.shape[1] // 2, "min_samples_split": 6, **setting.trees}
    points, _ = setting.points()
    return peers.Task(X, y, points, n_trees, setting.k, **trees, threads=1, seed=repetition)


def main() -> None:
    options = study_options(__doc__)
    count = 5 if options.quick else 50
    rows = []
    others = peers.installed(peers.FOR_COVERAGE)
    for setting in [each for each in SETTINGS if re.search(options.only, each.label)]:
        own = repeat(f"gpuvar {setting.label}", partial(ours, setting, 1000), count, options)
        results = {"gpuvar": own["90"]}
        for name, peer in others.items():
            runs = repeat(
                f"{name} {setting.label}", partial(once, setting, peer, 1000), count, options
            )
            results[name] = normal_intervals(runs["estimate"], runs["variance"], 0.9)
        for name, intervals in results.items():
            width = np.mean(intervals[:, 3] - intervals[:, 2])
            scores = [percent(hits(intervals)), relative_width(intervals, 0.9), f"{width:.2f}"]
            rows.append([setting.label, name, *scores])
    print_table(["design", "package", "90% coverage", "width / ideal", "width"], rows)


if __name__ == "__main__":
    main()
