"""Two one-thread Dask workers against one, and the bytes that each worker moves.

    python -m benchmarks.dask_scaling [--quick]

It needs two idle cores. The job is sized so that one worker takes at least 30 s, and the exit
status is 1 if two are not 1.7 times as fast. --quick runs a small job and judges no timing.
"""

import argparse
import math
import sys
import time
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
from distributed import Client, LocalCluster, Worker, WorkerPlugin
from sklearn.datasets import make_friedman1

import gpuvar

LEAST_SPEED_UP = 1.7
LEAST_SECONDS = 30
NO_DASHBOARD = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
KINDS = {"gpuvar_table": "table", "gpuvar_points": "points", "gpuvar_finish": "results"}
COLUMNS = [
    *(f"{kind} {way}" for kind in ("table", "points", "moments") for way in ("in", "out")),
    "results out",
]


class Traffic(WorkerPlugin):
    """Counts the payload bytes that reach a worker from anywhere, by the name of their task."""

    name = "traffic"

    def setup(self, worker: Worker) -> None:
        self.worker = worker
        self.received: Counter[str] = Counter()
        worker.transfer_outgoing_log.clear()

    def transition(self, key: Any, start: str, finish: str, **_: Any) -> None:
        if finish == "memory" and start != "executing":
            self.received[_name_of(key)] += self.worker.state.tasks[key].nbytes or 0

    def sent(self) -> Counter[str]:
        sent: Counter[str] = Counter()
        for transfer in self.worker.transfer_outgoing_log:
            for key, n_bytes in transfer["keys"].items():
                sent[_name_of(key)] += n_bytes
        return sent

    @staticmethod
    def read(client: Client) -> list[tuple[Counter[str], Counter[str]]]:
        """Per worker, what it received and sent since the plugin was registered."""

        def counts(dask_worker: Any) -> tuple[Counter[str], Counter[str]]:
            plugin = dask_worker.plugins["traffic"]
            return plugin.received, plugin.sent()

        return list(client.run(counts).values())


def _name_of(key: Any) -> str:
    return str(key).rpartition("-")[0]


class Run(NamedTuple):
    seconds: float
    intervals: Any
    traffic: dict[str, list[tuple[Counter[str], Counter[str]]]]
    tree_bytes: int


def fit_and_predict(client: Client, n_trees: int, X: Any, y: Any, points: Any) -> Run:
    forest = gpuvar.MatchedForestRegressor(n_trees, engine="cpu", random_state=0, verbose=False)
    calls = {
        "fit": lambda: forest.fit(X, y, client=client),
        "predict": lambda: forest.predict_interval(points),
    }
    seconds, traffic = 0.0, {}
    for name, call in calls.items():
        client.register_plugin(Traffic())
        start = time.perf_counter()
        result = call()
        seconds += time.perf_counter() - start
        traffic[name] = Traffic.read(client)
    held = client.nbytes(summary=False)
    tree_bytes = sum(size for key, size in held.items() if _name_of(key) == "gpuvar_grow")
    return Run(seconds, result, traffic, tree_bytes)


def print_traffic(run: Run) -> None:
    print(f"{'MB':<17}", *(f"{column:>11}" for column in COLUMNS))
    for call, workers in run.traffic.items():
        for at, (received, sent) in enumerate(workers):
            moved: Counter[str] = Counter()
            for direction, counts in (("in", received), ("out", sent)):
                for name, n_bytes in counts.items():
                    moved[f"{KINDS.get(name, 'moments')} {direction}"] += n_bytes
            cells = (f"{moved[column] / 1e6:11.3f}" for column in COLUMNS)
            print(f"{call:<8} worker {at + 1}", *cells)
    print(f"Trees held on the workers: {run.tree_bytes / 1e6:,.1f} MB")


def main() -> int:
    parser = argparse.ArgumentParser(description="Two one-thread Dask workers against one.")
    parser.add_argument("--quick", action="store_true", help="a small job; timing is not judged")
    quick = parser.parse_args().quick
    n_rows, n_points, n_trees = (20_000, 1000, 1000) if quick else (50_000, 1000, 1000)
    X, y = make_friedman1(n_rows + n_points, n_features=20, noise=1.0, random_state=0)
    data = X[:n_rows], y[:n_rows], X[n_rows:]
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "scheduler_kwargs": NO_DASHBOARD}
    runs: list[Run] = []
    with LocalCluster(n_workers=1, **options) as cluster, Client(cluster) as client:
        for n_workers in (1, 2):
            cluster.scale(n_workers)
            client.wait_for_workers(n_workers)
            # Workers import gpuvar and load its kernels outside the timing.
            fit_and_predict(client, 1000, X[:2000], y[:2000], X[:10])
            run = fit_and_predict(client, n_trees, *data)
            while not quick and n_workers == 1 and run.seconds < LEAST_SECONDS:
                n_trees = 100 * math.ceil(n_trees * 1.4 * LEAST_SECONDS / run.seconds / 100)
                run = fit_and_predict(client, n_trees, *data)
            runs.append(run)

    one, two = runs
    same = all(
        np.array_equal(getattr(one.intervals, field), getattr(two.intervals, field))
        for field in ("estimate", "std")
    )
    print(f"fit and predict_interval: {n_rows:,} x 20, {n_trees:,} trees, {n_points:,} points")
    print_traffic(two)
    print(f"Identical intervals: {same}")
    speed_up = one.seconds / two.seconds
    verdict = "not judged" if quick else f"fails under {LEAST_SPEED_UP}"
    print(f"One worker {one.seconds:.1f} s, two {two.seconds:.1f} s: {speed_up:.2f}x ({verdict})")
    return 0 if same and (quick or speed_up >= LEAST_SPEED_UP) else 1


if __name__ == "__main__":
    sys.exit(main())
