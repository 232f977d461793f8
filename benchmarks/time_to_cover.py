"""The trees and seconds that each package needs for 90% intervals that cover 88 to 92%."""

import argparse
import re
from functools import partial

import numpy as np

from benchmarks import peer_coverage, peers
from benchmarks.designs import Setting
from benchmarks.study import (
    hits,
    normal_intervals,
    percent,
    print_table,
    repeat,
    study_parser,
)

TOLERANCE = 0.02


def climb(setting: Setting, name: str, peer: object, options: argparse.Namespace) -> list[object]:
    """More and more trees, until the intervals cover."""
    for n_trees in options.trees:
        once = (
            partial(peer_coverage.once, setting, peer)
            if peer
            else partial(peer_coverage.ours, setting)
        )
        label = f"time {name} {setting.label}, {n_trees} trees"
        runs = repeat(label, partial(once, n_trees), 5 if options.quick else 50, options)
        covered = hits(
            normal_intervals(runs["estimate"], runs["variance"], 0.9) if peer else runs["90"]
        )
        if enough := abs(covered.mean() - 0.9) <= TOLERANCE:
            break
    more = "" if enough else "over "
    seconds = f"{more}{np.median(runs['seconds']):.2g}"
    return [setting.label, name, f"{more}{n_trees:,}", seconds, percent(covered)]


def main() -> None:
    parser = study_parser(__doc__)
    parser.add_argument("--trees", type=int, nargs="+", default=[24, 100, 400])
    options = parser.parse_args()
    packages = {"gpuvar": None, **peers.installed(peers.FOR_COVERAGE)}
    rows = [
        climb(setting, name, peer, options)
        for setting in peer_coverage.SETTINGS
        if re.search(options.only, setting.label)
        for name, peer in packages.items()
    ]
    print_table(["design", "package", "trees", "seconds", "90% coverage"], rows)


if __name__ == "__main__":
    main()
