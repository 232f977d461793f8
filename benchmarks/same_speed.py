"""Processor time of each kind's usual job, on this checkout over that on a release."""

import argparse
import re

import numpy as np
from scipy.stats import gmean

from benchmarks.release import Version
from benchmarks.same_results import RELEASE
from benchmarks.study import print_table

JOBS = {
    # Rows, columns and trees.
    "regressor, small": (200, 6, 20_000),
    "regressor, medium": (7000, 9, 1000),
    "regressor, large": (100_000, 20, 40),
    "classifier": (20_000, 10, 200),
    "prediction intervals": (20_000, 10, 200),
    "quantiles": (20_000, 10, 200),
    "tune and debias, small": (2000, 10, "auto"),
    "tune and debias, large": (100_000, 10, "auto"),
    "survival": (10_000, 10, 200),
    "causal": (10_000, 10, 200),
}


def seconds(job: str, n_rows: int, n_columns: int, n_trees: int | str) -> float:
    import time

    import numpy as np
    from threadpoolctl import threadpool_limits

    import gpuvar
    from benchmarks.designs import mars

    rng = np.random.default_rng(0)
    (X, y), flags = mars(rng, n_rows, n_columns), rng.random(n_rows) < 0.6
    kind, *given = {
        "classifier": (gpuvar.MatchedForestClassifier, y > np.median(y)),
        "survival": (gpuvar.MatchedSurvivalForest, (flags, np.exp(y / 10))),
        "causal": (gpuvar.MatchedCausalForest, y + flags * X[:, 0], flags),
    }.get(job, (gpuvar.MatchedForestRegressor, y))
    options = {"tune": True, "debias": True} if "debias" in job else {}
    forest = kind(n_trees, n_jobs=1, random_state=0, **options)
    method = {"quantiles": "predict_quantiles", "survival": "predict_survival"}
    asked = {"kind": "prediction"} if job == "prediction intervals" else {}
    with threadpool_limits(1):
        start = time.process_time()
        getattr(forest.fit(X, *given), method.get(job, "predict_interval"))(X[:1000], **asked)
        return time.process_time() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release", default=RELEASE)
    parser.add_argument("--only", default="", help="time the jobs that match this")
    parser.add_argument("--rounds", type=int, default=5, help="the least time counts")
    options, rows, ratios = parser.parse_args(), [], []
    with Version() as now, Version(options.release) as before:
        for job in (each for each in JOBS if re.search(options.only, each)):
            rounds = range(options.rounds)
            turns = [[each(seconds, job, *JOBS[job]) for each in (now, before)] for _ in rounds]
            ours, theirs = np.min(turns, axis=0)
            ratios.append(ours / theirs)
            rows.append([job, f"{ours:.2f}", f"{theirs:.2f}", f"{ratios[-1]:.2f}"])
    rows.append(["Geometric mean; worst", "", "", f"{gmean(ratios):.2f}; {max(ratios):.2f}"])
    print_table(["job", "seconds", f"at {options.release}", "ratio"], rows)


if __name__ == "__main__":
    main()
