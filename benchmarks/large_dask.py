"""A Parquet table that no process could hold: fit on it, score it, and lose a worker on the way."""

import argparse
import logging
import os
import resource
import signal
import tempfile
import threading
import time
import warnings
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
from distributed import Client
from distributed.deploy.subprocess import SubprocessCluster

from benchmarks import designs
from benchmarks.study import print_table
from gpuvar import MatchedForestRegressor

N_COLUMNS, N_FILES, N_TREES = 20, 80, 60
FEATURES = [f"x{at}" for at in range(N_COLUMNS)]


def write_part(folder: str, at: int, n_rows: int) -> None:
    X, y = designs.mars(np.random.default_rng(at), n_rows, N_COLUMNS)
    frame = pd.DataFrame(X, columns=FEATURES).assign(y=y)
    frame.to_parquet(Path(folder, f"{at:03d}.parquet"), compression=None, use_dictionary=False)


def peak_bytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


def digest(part: pd.DataFrame) -> pd.Series:
    """The rows, and a checksum of every bit."""
    return pd.Series([(len(part), int(pd.util.hash_pandas_object(part, index=False).sum()))])


def fit_and_score(client: Client, folder: str, k: int, kill_after: tuple[float, ...] = ()) -> dict:
    def kill() -> None:
        os.kill(min(client.run(os.getpid).values()), signal.SIGKILL)

    table, start = dd.read_parquet(folder), time.perf_counter()
    timers = [threading.Timer(seconds, kill) for seconds in kill_after]
    for timer in timers[:1]:
        timer.start()
    forest = MatchedForestRegressor(N_TREES, max_samples=k, random_state=0, verbose=False)
    forest.fit(table[FEATURES], table["y"], client=client)
    fitted = time.perf_counter()
    scores = forest.map_intervals(table).map_partitions(digest, meta=(0, object))
    for timer in timers[1:]:
        timer.start()
    digests = list(client.compute(scores).result())
    return {"fit": fitted - start, "score": time.perf_counter() - fitted, "digests": digests}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a twentieth of the rows")
    shrink = 20 if parser.parse_args().quick else 1
    n_rows, k = 20_000_000 // shrink, 500_000 // shrink
    warnings.simplefilter("ignore")
    with (
        tempfile.TemporaryDirectory() as folder,
        SubprocessCluster(
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            n_workers=2,
            threads_per_worker=1,
            worker_kwargs={"memory_limit": "2.5GB"},
            silence_logs=logging.ERROR,
        ) as cluster,
        Client(cluster) as client,
    ):
        client.wait_for_workers(2)
        parts = [folder] * N_FILES, range(N_FILES), [n_rows // N_FILES] * N_FILES
        client.gather(client.map(write_part, *parts))
        before, workers = psutil.Process().memory_info().rss, set(client.nthreads())
        calm = fit_and_score(client, folder, k)
        rows: list[list[object]] = [
            ["Rows scored", f"{sum(count for count, _ in calm['digests']):,}"],
            [f"Fit of {N_TREES} trees; scoring", f"{calm['fit']:.0f} s; {calm['score']:.0f} s"],
            ["Growth of the client, at its peak", f"{(peak_bytes() - before) / 1e6:.0f} MB"],
            ["Peak of a worker", f"{max(client.run(peak_bytes).values()) / 1e9:.2f} GB"],
            ["Workers lost", len(workers - set(client.nthreads()))],
        ]
        print(rows, flush=True)
        troubled = fit_and_score(client, folder, k, (calm["fit"] * 0.7, calm["score"] / 2))
        same = "the same bits" if troubled["digests"] == calm["digests"] else "OTHER RESULTS"
        times = f"{troubled['fit']:.0f} s; {troubled['score']:.0f} s"
        rows.append(["With a worker killed in the fit and in the scoring", f"{times}; {same}"])
    print_table(["measure", "result"], rows)


if __name__ == "__main__":
    main()
