"""The coverage study with `tune=True`, which chooses afresh in every run."""

import re
from dataclasses import replace
from functools import partial

import numpy as np

from benchmarks import coverage, designs
from benchmarks.designs import Setting
from benchmarks.study import Record, hits, packed, percent, print_table, repeat, study_parser
from gpuvar import MatchedForestClassifier, MatchedForestRegressor


def once(setting: Setting, repetition: int) -> Record:
    kind = MatchedForestClassifier if setting.classify else MatchedForestRegressor
    forest = kind("auto", **setting.parameters(repetition), tune=True)
    forest.fit(*setting.training(repetition))
    points, _ = replace(setting, n_points=coverage.N_POINTS).points()
    chosen = [forest.tuned_params_[name] for name in ("max_features", "min_samples_leaf")]
    return {"90": packed(forest.predict_interval(points, 0.9)), "chosen": np.array(chosen)}


def main() -> None:
    parser = study_parser(__doc__)
    parser.add_argument("--count", type=int, default=100, help="runs a design")
    options = parser.parse_args()
    groups = {"held back": coverage.HELD_BACK, "used to choose": coverage.USED_TO_CHOOSE}
    for title, settings in groups.items():
        rows, covers = [], []
        wanted = [each for each in settings if re.search(options.only, f"{each.label} {title}")]
        for setting in designs.runnable(wanted):
            count = 25 if options.quick else options.count
            runs = repeat(f"tuned {setting.label}", partial(once, setting), count, options)
            leaves = np.quantile(runs["chosen"][:, 1], [0.1, 0.9], method="nearest")
            rows.append([setting.label, percent(hits(runs["90"])), "{} to {}".format(*leaves)])
            covers.append(100 * hits(runs["90"]).mean())
        if rows:
            print_table([title, "90%", "leaves, in four runs of five"], rows)
            print(f"Mean {np.mean(covers):.1f}, from {min(covers):.1f} to {max(covers):.1f}.\n")


if __name__ == "__main__":
    main()
