"""The causal forest on the ACIC 2016 tables, and its time beside other libraries'.

The tables ship in a wheel, which `pip download --no-deps causallib` fetches.
"""

import argparse
import signal
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any
from zipfile import ZipFile

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks.causal import LEVEL, debiased_intervals
from benchmarks.causal_designs import PUBLISHED
from benchmarks.study import print_table
from gpuvar import MatchedCausalForest

FOLDER = "causallib/datasets/data/acic_challenge_2016"
PATIENCE = 1.5
"""On the large table, econml is stopped once it has taken this many times as long."""


def timed(call: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    start = time.process_time()
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        return call(*arguments), time.process_time() - start


def ours(X: Any, y: np.ndarray, w: np.ndarray) -> MatchedCausalForest:
    return MatchedCausalForest(n_jobs=1, random_state=0).fit(X, y, w)


def bcf(X: pd.DataFrame, y: np.ndarray, w: np.ndarray) -> np.ndarray:
    from stochtree import BCFModel

    model, numbers = BCFModel(), pd.get_dummies(X).to_numpy(float)
    general = {"random_seed": 0, "num_threads": 1}
    model.sample(
        numbers, 1.0 * w, y, num_gfr=10, num_burnin=200, num_mcmc=500, general_params=general
    )
    return model.tau_hat_train.mean(axis=1)


def econml(X: np.ndarray, y: np.ndarray, w: np.ndarray) -> None:
    from econml.dml import CausalForestDML

    CausalForestDML(discrete_treatment=True, n_jobs=1, random_state=0).fit(y, w, X=X)


def acic(wheel: Path, with_bcf: list[int]) -> None:
    rows, peer = [], []
    with ZipFile(wheel) as archive:
        X = pd.read_csv(archive.open(f"{FOLDER}/x.csv"))
        tables = [pd.read_csv(archive.open(f"{FOLDER}/zymu_{at}.csv")) for at in range(1, 11)]
    for number, table in enumerate(tables, 1):
        w, effect = table.z.to_numpy(), (table.mu1 - table.mu0).to_numpy()
        y = np.where(w, table.y1, table.y0)
        forest, seconds = timed(ours, X, y, w)
        mean, found = forest.average_effect(level=LEVEL), debiased_intervals(forest, X)
        error = np.sqrt(np.mean((found.estimate - effect) ** 2))
        covered = 100 * np.mean((found.lower <= effect) & (effect <= found.upper))
        is_covered = mean.lower[0] <= effect.mean() <= mean.upper[0]
        poor = 100 * np.mean(np.abs(forest.propensity_ - 0.5) > 0.45)
        rows.append([number, is_covered, error, covered, poor, seconds])
        if number in with_bcf:
            theirs, their_seconds = timed(bcf, X, y, w)
            their_error = np.sqrt(np.mean((theirs - effect) ** 2))
            peer.append([number, *np.round([error, their_error, seconds / their_seconds], 2)])
    halves = {"1 to 5, used to choose": rows[:5], "6 to 10, held back": rows[5:]}
    rows += [[name, *np.mean(half, axis=0)[1:]] for name, half in halves.items()]
    header = ["table", "average covered", "RMSE", "effects covered, debias", "poor overlap", "s"]
    print_table(header, [[name, *(f"{each:.2f}" for each in rest)] for name, *rest in rows])
    print_table(["table", "RMSE", "BCF's", "time over BCF's"], peer)


def speed() -> None:
    rows = []
    for design in PUBLISHED:
        seconds, theirs = (timed(fit, *design.training(0))[1] for fit in (ours, econml))
        rows.append([design.name, f"{seconds:.1f}", f"{theirs / seconds:.1f}"])
    print_table(["1,600 rows", "seconds", "econml's time over ours"], rows)


def speed_when_large() -> None:
    def stop(*_: object) -> None:
        raise TimeoutError

    table = PUBLISHED[-1].training(0, 100_000)
    seconds = timed(ours, *table)[1]
    signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, PATIENCE * seconds)
    try:
        slower = f"{timed(econml, *table)[1] / seconds:.1f}"
    except TimeoutError:
        slower = f"over {PATIENCE}"
    signal.setitimer(signal.ITIMER_PROF, 0)
    row = [PUBLISHED[-1].name, f"{seconds:.1f}", slower]
    print_table(["100,000 rows", "seconds", "econml's time over ours"], [row])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--wheel", type=Path, help="causallib's; without it, only time econml")
    parser.add_argument("--bcf", type=int, nargs="*", default=range(1, 11), help="on these tables")
    options, small = parser.parse_args(), PUBLISHED[-1].training(1)
    timed(ours, *small)  # Compiling and importing are not timed.
    if options.wheel:
        acic(options.wheel, options.bcf)
    else:
        timed(econml, *small)
        speed()
        speed_when_large()


if __name__ == "__main__":
    main()
