"""Coverage, width and bias of the default intervals, at 1,000 trees."""

import re
from functools import partial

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
    study_options,
)
from gpuvar import MatchedForestRegressor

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


def once(setting: Setting, repetition: int) -> Record:
    forest = MatchedForestRegressor(1000, **setting.parameters(repetition))
    forest.fit(*setting.training(repetition))
    points, _ = setting.points()
    return {
        "90": packed(forest.predict_interval(points, 0.9)),
        "95": packed(forest.predict_interval(points, 0.95)),
        "ms": forest.predict_variance(points, "ms"),
    }


def main() -> None:
    options = study_options(__doc__)
    rows = []
    for setting in designs.runnable([s for s in SETTINGS if re.search(options.only, s.label)]):
        count = 25 if options.quick else 1000 if setting.n <= 200 else 500
        runs = repeat(f"coverage {setting.label}", partial(once, setting), count, options)
        estimate, covered = runs["90"][:, 0], hits(runs["90"])
        rows.append(
            [
                setting.label,
                count,
                percent(covered),
                percent(hits(runs["95"])),
                relative_width(runs["90"], 0.9),
                f"{100 * covered.mean(axis=0).min():.0f}",
                relative_bias(estimate, runs["90"][:, 1] ** 2),
                relative_bias(estimate, runs["ms"]),
            ]
        )
    header = ["design", "runs", "90%", "95%", "width", "worst point", "bias %", "bias of MS %"]
    print_table(header, rows)


if __name__ == "__main__":
    main()
