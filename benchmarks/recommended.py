"""The recommended line on large tables: against LightGBM and a release, and on Dask workers."""

import argparse
import re
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy.stats import gmean

from benchmarks.designs import mars_mean
from benchmarks.large_tables import HALVES, Job, noisy_mars
from benchmarks.release import Version
from benchmarks.same_results import RELEASE
from benchmarks.study import print_table
from benchmarks.tuning import boosted

LEVEL, THREADS, REHEARSAL_ROWS = 0.9, 2, 130_000


def line(X: Any, y: Any, points: Any, n_jobs: int = THREADS, client: Any = None) -> list[Any]:
    """Seconds, this process's processor seconds, and the estimates and limits."""
    import time

    import gpuvar

    forest = gpuvar.MatchedForestRegressor("auto", tune=True, debias=True, random_state=0)
    forest.set_params(n_jobs=n_jobs, verbose=False)
    start, spent = time.perf_counter(), time.process_time()
    found = forest.fit_predict_interval(X, y, points, LEVEL, client=client)
    seconds = time.perf_counter() - start, time.process_time() - spent
    return [*seconds, found.estimate, found.lower, found.upper]


def effects(name: str, n_rows: int) -> list[float]:
    import time

    import numpy as np

    import gpuvar

    rng = np.random.default_rng(0)
    X, noise = rng.random((n_rows + 1000, 10)), rng.normal(size=n_rows + 1000)
    truth = {
        "A smooth effect": 1 + X[:, 0] + np.sin(4 * X[:, 1]),
        "An effect in a patch of four columns": 2.0 * (X[:, :4] > [0.5, 0.3, 0.3, 0.2]).all(axis=1),
        "A constant effect": np.ones(len(X)),
    }[name]
    treated = rng.random(len(X)) < 1 / (1 + np.exp(1 - 2 * X[:, 0]))
    y = 3 * X[:, 0] + np.sin(5 * X[:, 4]) + treated * truth + noise
    forest, start = gpuvar.MatchedCausalForest(random_state=0, verbose=False), time.perf_counter()
    forest.set_params(n_jobs=THREADS).fit(X[:n_rows], y[:n_rows], treated[:n_rows])
    seconds, found = time.perf_counter() - start, forest.predict_interval(X[n_rows:], LEVEL)
    errors, holds = found.estimate - truth[n_rows:], found.lower <= truth[n_rows:]
    return [
        seconds,
        np.mean(errors**2) ** 0.5,
        100 * np.mean(holds & (truth[n_rows:] <= found.upper)),
    ]


def _error(job: Job, estimate: np.ndarray) -> float:
    return float(np.mean((estimate - job.targets) ** 2) ** 0.5)


def _score(job: Job, lower: np.ndarray, upper: np.ndarray) -> float:
    miss = np.maximum(lower - job.targets, 0) + np.maximum(job.targets - upper, 0)
    return float(np.mean(upper - lower + 2 / (1 - LEVEL) * miss)) if job.is_truth else np.nan


def against_peers(options: argparse.Namespace) -> None:
    header = ["seconds", "over LightGBM's", "over the release's", "cores busy"]
    header += ["RMSE over LightGBM's", "over the release's", "interval score over the release's"]
    rows, found = [], []
    with Version() as now, Version(options.release) as before:
        for version in (now, before):
            version(line, *noisy_mars(30_000)[:3])
        for half, name in ((h, n) for h in HALVES for n in HALVES[h]):
            if not re.search(options.only, f"{name} {half}"):
                continue
            job = HALVES[half][name]()
            ours, old = (version(line, *job[:3]) for version in (now, before))
            start, theirs = time.perf_counter(), boosted(*job[:3], 0, THREADS)
            times = ours[0] / np.array([1, time.perf_counter() - start, old[0]])
            errors = _error(job, ours[2]) / np.array([_error(job, e) for e in (theirs, old[2])])
            score = _score(job, *ours[3:]) / _score(job, *old[3:])
            found.append([*times, ours[1] / ours[0], *errors, score])
            rows.append([name, half, *(f"{each:.2f}".replace("nan", "") for each in found[-1])])
    means = gmean(found, nan_policy="omit")
    print_table(
        ["table", "", *header], [*rows, ["Geometric mean", "", *map("{:.2f}".format, means)]]
    )


def causal(options: argparse.Namespace) -> None:
    rows = []
    with Version() as now, Version(options.release) as before:
        for name in (
            "A smooth effect",
            "An effect in a patch of four columns",
            "A constant effect",
        ):
            runs = [[v(effects, name, n) for n in (500, 200_000)][1] for v in (now, before)]
            (seconds, *ours), (old_seconds, *old) = runs
            pairs = (f"{a:.3g} and {b:.3g}" for a, b in zip(ours, old, strict=True))
            rows.append([name, f"{seconds:.1f}", f"{old_seconds / seconds:.1f}", *pairs])
    print_table(["200,000 rows", "seconds", "speed-up", "RMSE, and the release's", "covered"], rows)


@contextmanager
def _workers(count: int) -> Iterator[Any]:
    """The scheduler runs in this process, so it counts as the client."""
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": 0}
    with (
        LocalCluster(n_workers=count, threads_per_worker=1, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        line(*noisy_mars(REHEARSAL_ROWS)[:3], 1, client)
        yield client


def on_workers(options: argparse.Namespace) -> None:
    job, rows = noisy_mars(10**6), []
    line(*noisy_mars(REHEARSAL_ROWS)[:3])
    alone = line(*job[:3], 1)[0]
    with _workers(1) as client:
        one = line(*job[:3], 1, client)[0]
    with _workers(2) as client:
        two, own = line(*job[:3], 1, client)[:2]
        rows += [["Two workers' speed over one's", f"{one / two:.2f}"]]
        rows += [["One worker's time over one thread's", f"{one / alone:.2f}"]]
        rows += [["The client's time over one thread's", f"{own / alone:.2f}"]]
    print_table(["Noisy MARS", "ratio"], rows)


def on_dask_tables(options: argparse.Namespace) -> None:
    """The calling thread does what no worker or device can. The rest of this process is Dask's."""
    import dask.array as da

    points, rows = noisy_mars(1000).points, []
    line(*noisy_mars(REHEARSAL_ROWS)[:3])
    for n_rows in (10**6, 10**7):
        rng = da.random.default_rng(0)
        X = rng.random((n_rows, 20), chunks=(250_000, 20))
        y = X.map_blocks(mars_mean, drop_axis=1, meta=np.empty(0))
        y += 10 * rng.normal(size=n_rows, chunks=250_000)
        alone = line(*da.compute(X, y), points, 1)[0]
        with _workers(2) as client:
            start = time.thread_time()
            seconds, own = line(X, y, points, 1, client)[:2]
            shares = (f"{100 * each / alone:.1f}" for each in (time.thread_time() - start, own))
        rows.append([f"{n_rows:,}", f"{alone:.1f}", f"{seconds:.1f}", *shares])
    header = ["one thread, s", "two workers, s", "serial, %", "client and scheduler, %"]
    print_table(["rows", *header], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    studies = {
        "peers": against_peers,
        "causal": causal,
        "workers": on_workers,
        "tables": on_dask_tables,
    }
    parser.add_argument("study", choices=studies, nargs="?", default="peers")
    parser.add_argument("--release", default=RELEASE)
    parser.add_argument("--only", default="", help="the tables whose name or half matches this")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    studies[options.study](options)


if __name__ == "__main__":
    main()
