"""Coverage, width and bias of the default intervals, at 1,000 trees or with "auto"."""

import re
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import ndtri

from benchmarks import designs, tables
from benchmarks.designs import PAPER_TREES, Setting
from benchmarks.study import (
    Record,
    hits,
    packed,
    percent,
    print_table,
    relative_bias,
    repeat,
    study_parser,
)
from gpuvar import MatchedForestClassifier, MatchedForestRegressor


def honest(setting: Setting) -> Setting:
    return replace(setting, name=f"Honest: {setting.name}", trees={**setting.trees, "honest": True})


def real(table: tables.Table, n: int) -> Setting:
    return Setting(table.name, designs.resampled(table.arrays), n, n // 2)


MARS, MLR = (
    {k: Setting(name, model, 200, k, PAPER_TREES) for k in (25, 50, 100, 160)}
    for name, model in [("MARS", designs.mars), ("MLR", designs.mlr)]
)
OVERSAMPLED = Setting("Weighted: oversampled", designs.oversampled, 500, 250)
BALANCED = Setting("Weighted: balanced classes", designs.three_classes, 400, 200, classify=True)
USED_TO_CHOOSE = [
    *(MARS[100], MLR[25], MARS[160]),
    Setting("MARS", designs.mars, 2000, 100, PAPER_TREES),
    designs.SKEWED,
    Setting("3 of 30 matter", designs.sparse, 500, 250),
    Setting("Four discrete columns", designs.discrete, 400, 200),
    Setting("One column", designs.curve, 300, 150),
    Setting("One column, leaves of 15", designs.curve, 300, 150, {"min_samples_leaf": 15}),
    Setting("Heavy tails", designs.heavy_tailed, 500, 250),
    *(honest(MARS[100]), honest(MLR[50]), OVERSAMPLED),
    *(designs.SEATTLE, designs.DIABETES),
    *(real(tables.WAGES, 1000), real(tables.DELAYS, 600), real(tables.VISITS, 600)),
]
HELD_BACK = [
    *(MARS[50], MARS[25], MLR[100], MLR[50], MLR[160]),
    Setting("MARS", designs.mars, 2000, 1000, PAPER_TREES),
    Setting("MARS", designs.mars, 20_000, 500, PAPER_TREES),
    Setting("Correlated", designs.correlated, 1000, 500),
    Setting("Two columns", partial(designs.curve, p=2), 300, 150),
    Setting("One column, with jumps", designs.staircase, 500, 250),
    honest(designs.SKEWED),
    honest(Setting("Correlated", designs.correlated, 500, 250)),
    Setting("Weighted: uneven", designs.uneven_weights, 500, 250),
    Setting("Weighted: case-control", designs.case_control, 600, 300, classify=True),
    replace(BALANCED, trees={"class_weight": "balanced"}),
    honest(OVERSAMPLED),
    *(real(tables.DIAMONDS, 1000), real(tables.HOUSES, 500)),
    *(real(tables.STAYS, 500), real(tables.SPELLS, 500)),
    *(real(tables.ADMISSIONS, 600), real(tables.ARRESTS, 500)),
]
N_POINTS = 200


def once(setting: Setting, repetition: int, n_trees: int | str = 1000) -> Record:
    kind = MatchedForestClassifier if setting.classify else MatchedForestRegressor
    forest = kind(n_trees, **setting.parameters(repetition))
    forest.fit(*setting.training(repetition))
    points, _ = replace(setting, n_points=N_POINTS).points()
    # Four regions along the first column, of 10, 30, 60 and 100 points.
    region = np.digitize(points[:, 0].argsort(kind="stable").argsort(), [10, 40, 100])
    return {
        "90": packed(forest.predict_interval(points, 0.9)),
        "95": packed(forest.predict_interval(points, 0.95)),
        "average": packed(forest.average(points, by=region, level=0.9)),
        "trees": np.array(forest.n_estimators_),
    }


def scores(runs: Record) -> list[object]:
    estimate, std, lower, upper = runs["90"].transpose(1, 0, 2)
    truth, covered = estimate.mean(axis=0), hits(runs["90"])
    ideal = 2 * ndtri(0.95) * estimate.std(axis=0, ddof=1)
    return [
        percent(covered),
        f"{100 * np.mean(upper < truth):.1f} / {100 * np.mean(lower > truth):.1f}",
        f"{100 * np.mean(covered.mean(axis=0) < 0.8):.1f}",
        f"{np.median((upper - lower) / ideal):.2f}",
        relative_bias(estimate, std**2),
        f"{100 * hits(runs['95']).mean():.1f}",
        percent(hits(runs["average"])),
    ]


def main() -> None:
    parser = study_parser(__doc__)
    parser.add_argument("--auto", action="store_true", help='n_estimators="auto"')
    parser.add_argument("--count", type=int, default=200, help="runs a design")
    options = parser.parse_args()
    n_trees, count = "auto" if options.auto else 1000, 25 if options.quick else options.count
    columns = ["90%", "too low / high", "points under 80%", "width", "bias %", "95%", "averages"]
    for title, settings in {"held back": HELD_BACK, "used to choose": USED_TO_CHOOSE}.items():
        rows = []
        for setting in designs.runnable([s for s in settings if re.search(options.only, s.label)]):
            label = f"coverage {setting.label}, {n_trees} trees"
            runs = repeat(label, partial(once, setting, n_trees=n_trees), count, options)
            trees = [f"{np.median(runs['trees']):,.0f}"] * options.auto
            rows.append([setting.label, *trees, *scores(runs)])
        print_table([title, *["trees"] * options.auto, *columns], rows)


if __name__ == "__main__":
    main()
