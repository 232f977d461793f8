"""gpuvar, econml, forestci and ranger at 1,000 trees, each against its own forest's expectation."""

import re
from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks import coverage, designs, peers
from benchmarks.designs import Setting
from benchmarks.study import (
    Record,
    hits,
    normal_intervals,
    percent,
    print_table,
    relative_width,
    repeat,
    study_options,
)

SETTINGS = [*designs.paper_settings((100,))[:1], *designs.paper_settings((25,))[1:], designs.SKEWED]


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
        label = f"coverage {setting.label}, 1000 trees"
        ours = repeat(label, partial(coverage.once, setting), count, options)
        results = {"gpuvar": ours["90"]}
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
