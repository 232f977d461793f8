"""One pass over a large noisy table, with `tune=True` and with the default trees."""

import argparse
import resource
import time
import warnings
from typing import Any

import numpy as np

import gpuvar
from benchmarks import designs
from benchmarks.release import LAST_RELEASE, Version
from benchmarks.study import print_table

LEVEL, NOISE, N_COLUMNS, N_POINTS = 0.9, 10, 20, 1000
TUNED = {"n_estimators": "auto", "tune": True}
JOBS: dict[str, tuple[int, dict[str, Any], dict[str, Any]]] = {
    "million": (10**6, {"n_estimators": "auto"}, TUNED),
    "debias": (10**6, {"n_estimators": "auto", "debias": True}, {**TUNED, "debias": True}),
    "ten-million": (10**7, {"n_estimators": 390}, TUNED),
}
"""The rows, and the parameters of the default forest and of the tuned one."""


def one_pass(n: int, parameters: dict[str, Any], seed: int) -> list[float]:
    rng = np.random.default_rng(seed)
    X, points = rng.random((n, N_COLUMNS)), rng.random((N_POINTS, N_COLUMNS))
    y, truth = designs.mars_mean(X) + NOISE * rng.normal(size=n), designs.mars_mean(points)
    forest = gpuvar.MatchedForestRegressor(**parameters, random_state=seed, verbose=False)
    start = time.process_time()
    found = forest.fit_predict_interval(X, y, points, LEVEL)
    seconds, peak = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    miss = np.maximum(found.lower - truth, 0) + np.maximum(truth - found.upper, 0)
    return [
        seconds,
        forest.n_estimators_,
        np.sqrt(np.mean((found.estimate - truth) ** 2)),
        100 * np.mean(miss == 0),
        np.mean(found.upper - found.lower + 2 / (1 - LEVEL) * miss),
        peak * 1024 / 1e9,
    ]


def measured(commit: str | None, n: int, parameters: dict[str, Any], seeds: int) -> np.ndarray:
    """In a process of its own, after a run that compiles what it needs."""
    with Version(commit) as version:
        version(one_pass, 60_000, {**parameters, "n_estimators": 8}, 0)
        return np.mean([version(one_pass, n, parameters, seed) for seed in range(seeds)], axis=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(JOBS), default=list(JOBS))
    parser.add_argument(
        "--against", default=LAST_RELEASE, help="the commit that grows the defaults"
    )
    parser.add_argument("--seeds", type=int, default=3, help="tables, for a million tuned rows")
    parser.add_argument("--quick", action="store_true", help="a tenth of the rows")
    options, rows = parser.parse_args(), []
    warnings.simplefilter("ignore")
    for job in options.only:
        full, default, tuned = JOBS[job]
        n, seeds = full // 10 if options.quick else full, options.seeds if full <= 10**6 else 1
        before, after = measured(options.against, n, default, 1), measured(None, n, tuned, seeds)
        for name, (seconds, *others) in {"default": before, "tuned": after}.items():
            cells = map(format, others, [",.0f", ".2f", ".0f", ".2f", ".1f"])
            label = f"{name}{', debias' * ('debias' in tuned)}"
            rows.append([f"{n:,}", label, f"{seconds:.0f}", f"{before[0] / seconds:.1f}", *cells])
    columns = ["seconds", "speed-up", "trees", "RMSE", "truth covered, %", "score", "peak, GB"]
    print_table(["rows", "forest", *columns], rows)


if __name__ == "__main__":
    main()
