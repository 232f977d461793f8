"""Coverage, width and bias of the default intervals, at 1,000 trees or with "auto"."""

import re
from dataclasses import replace
from functools import partial

import numpy as np

from benchmarks import designs
from benchmarks.designs import PAPER_TREES, Setting
from benchmarks.study import (
    Record,
    hits,
    packed,
    percent,
    print_table,
    relative_bias,
    relative_width,
    repeat,
    study_parser,
)
from gpuvar import MatchedForestClassifier, MatchedForestRegressor

SETTINGS = [
    *designs.paper_settings((100, 50, 25)),
    Setting("MARS", designs.mars, 2000, 1000, PAPER_TREES),
    Setting("MARS", designs.mars, 2000, 100, PAPER_TREES),
    designs.SKEWED,
    Setting("Correlated", designs.correlated, 1000, 500),
    Setting("3 of 30 matter", designs.sparse, 500, 250),
    designs.SEATTLE,
    Setting("MARS", designs.mars, 20_000, 500, PAPER_TREES),
    *designs.paper_settings((160,)),
    designs.DIABETES,
    Setting("Four discrete columns", designs.discrete, 400, 200),
    Setting("Two columns", partial(designs.curve, p=2), 300, 150),
    Setting("One column", designs.curve, 300, 150),
    Setting("Heavy tails", designs.heavy_tailed, 500, 250),
]


def honest(setting: Setting) -> Setting:
    return replace(setting, name=f"Honest: {setting.name}", trees={**setting.trees, "honest": True})


OVERSAMPLED = Setting("Weighted: oversampled", designs.oversampled, 500, 250)
BALANCED = Setting("Weighted: balanced classes", designs.three_classes, 400, 200, classify=True)
OTHER_ESTIMANDS = [
    honest(SETTINGS[0]),
    honest(SETTINGS[4]),
    honest(designs.SKEWED),
    honest(Setting("Correlated", designs.correlated, 500, 250)),
    Setting("Weighted: uneven", designs.uneven_weights, 500, 250),
    OVERSAMPLED,
    Setting("Weighted: case-control", designs.case_control, 600, 300, classify=True),
    replace(BALANCED, trees={"class_weight": "balanced"}),
    honest(OVERSAMPLED),
]


def once(setting: Setting, repetition: int, n_trees: int | str = 1000) -> Record:
    kind = MatchedForestClassifier if setting.classify else MatchedForestRegressor
    forest = kind(n_trees, **setting.parameters(repetition))
    forest.fit(*setting.training(repetition))
    points, _ = setting.points()
    return {
        "90": packed(forest.predict_interval(points, 0.9)),
        "95": packed(forest.predict_interval(points, 0.95)),
        "ms": forest.predict_variance(points, "ms").ravel(),
        "trees": np.array(forest.n_estimators_),
    }


def main() -> None:
    parser = study_parser(__doc__)
    parser.add_argument("--auto", action="store_true", help='n_estimators="auto"')
    parser.add_argument("--count", type=int, help="runs a design (default: 500, or 1,000 if small)")
    options, rows = parser.parse_args(), []
    n_trees = "auto" if options.auto else 1000
    settings = [each for each in SETTINGS + OTHER_ESTIMANDS if re.search(options.only, each.label)]
    for setting in designs.runnable(settings):
        count = options.count or (25 if options.quick else 1000 if setting.n <= 200 else 500)
        label = f"coverage {setting.label}, {n_trees} trees"
        runs = repeat(label, partial(once, setting, n_trees=n_trees), count, options)
        estimate, covered = runs["90"][:, 0], hits(runs["90"])
        rows.append(
            [
                setting.label,
                count,
                f"{np.median(runs['trees']):,.0f}",
                percent(covered),
                percent(hits(runs["95"])),
                relative_width(runs["90"], 0.9),
                f"{100 * covered.mean(axis=0).min():.0f}",
                relative_bias(estimate, runs["90"][:, 1] ** 2),
                relative_bias(estimate, runs["ms"]),
            ]
        )
    scores = ["90%", "95%", "width", "worst point", "bias %", "bias of MS %"]
    print_table(["design", "runs", "trees", *scores], rows)


if __name__ == "__main__":
    main()
