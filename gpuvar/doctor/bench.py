"""`gpuvar doctor --bench`: one large job, timed on each engine.

Speeds are unknown beforehand, so each engine doubles its forest for as long as its time allows.
Engines are compared on the largest forest that both reached.
"""

from collections.abc import Iterator
from functools import partial
from time import perf_counter
from typing import NamedTuple

import numpy as np
from sklearn.datasets import make_friedman1

from gpuvar.doctor import compare, jobs
from gpuvar.doctor.report import WrongResultError, say, say_error
from gpuvar.doctor.stages import by_stage
from gpuvar.engines import device
from gpuvar.engines.select import CUML_LIBRARIES
from gpuvar.intervals import Intervals

N_ROWS, N_FEATURES, TREE_ROWS, N_POINTS = 1_000_000, 20, 100_000, 20_000
TREE_COUNTS = (8, 16, 32, 64, 128, 256, 512, 1024)
SECONDS_PER_ENGINE = 40.0
SMALLER = 10
LINE_POINTS, REHEARSAL_ROWS = 1000, 30_000
GPU_ENGINES = {"cuda": (), "cuml": CUML_LIBRARIES}


class Table(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    points: np.ndarray
    tree_rows: int
    seconds: float
    """For each engine."""


class Run(NamedTuple):
    fit_seconds: float
    interval_seconds: float
    intervals: Intervals
    trees: np.ndarray
    """Each tree's predictions at a few points."""


def run_bench(is_small: bool = False) -> int:
    """Print the times. Returns how many engines failed or were wrong."""
    shrink = SMALLER if is_small else 1
    n_rows, n_points, seconds = N_ROWS // shrink, N_POINTS // shrink, SECONDS_PER_ENGINE / shrink
    say(
        "bench",
        f"{n_rows:,} rows x {N_FEATURES} on the host, {TREE_ROWS // shrink:,} for each tree; "
        f"intervals at {n_points:,} points",
    )
    say("", f"each engine doubles its trees for up to about {seconds:.0f} s")
    X, y = make_friedman1(n_rows + n_points, N_FEATURES, noise=1.0, random_state=0)
    table = Table(X[:n_rows], y[:n_rows], X[n_rows:], TREE_ROWS // shrink, seconds)
    on_cpu, failed = _bench("cpu", table, {})
    n_failed = int(failed)
    if device.gpu_problem():
        say("", "there is no GPU, so only the CPU was timed")
        return n_failed
    for engine, libraries in GPU_ENGINES.items():
        if problem := device.gpu_problem(*libraries):
            say("skipped", f"{engine}: {problem}")
        else:
            n_failed += _bench(engine, table, on_cpu)[1]
    return n_failed


def _bench(engine: str, table: Table, on_cpu: dict[int, Run]) -> tuple[dict[int, Run], bool]:
    """Its runs by their numbers of trees, and whether it failed. Lacking memory is no failure."""
    runs, failed = {}, False
    try:
        for n_trees, run in _growing_runs(engine, table):
            runs[n_trees] = run
            say(engine, f"{n_trees:>5,} trees: {_times(run, on_cpu.get(n_trees))}")
    except MemoryError as error:
        say("out of memory", f"{engine}, {TREE_COUNTS[len(runs)]:,} trees: {error}")
    except Exception as error:  # The other engines may still work.
        say_error(f"{engine}, {TREE_COUNTS[len(runs)]:,} trees", error)
        failed = True
    if shared := max(runs.keys() & on_cpu.keys(), default=0):
        job = f"{engine}, {shared:,} trees"
        try:
            say("ok", f"{job}: {_agreement(engine, runs[shared], on_cpu[shared])}")
        except WrongResultError as error:
            say_error(job, error)
            failed = True
    try:
        _recommended_line(engine, table)
    except MemoryError as error:
        say("out of memory", f"{engine}, tune and debias: {error}")
    except Exception as error:
        say_error(f"{engine}, tune and debias", error)
        failed = True
    return runs, failed


def _recommended_line(engine: str, table: Table) -> None:
    points, clock = table.points[:LINE_POINTS], partial(_clock, engine)
    by_stage(engine, table.X[:REHEARSAL_ROWS], table.y[:REHEARSAL_ROWS], points, clock)
    seconds = by_stage(engine, table.X, table.y, points, clock)
    say(
        engine, f'"auto", tune and debias, {len(points):,} intervals: {sum(seconds.values()):.2f} s'
    )
    for stage, taken in seconds.items():
        say("", f"  {stage:<14}{taken:6.2f} s")


def _growing_runs(engine: str, table: Table) -> Iterator[tuple[int, Run]]:
    spent = 0.0
    # CuPy compiles some kernels anew for other shapes, so on a GPU every size is rehearsed.
    rehearses = engine != "cpu"
    for n_trees in TREE_COUNTS:
        if rehearses or n_trees == TREE_COUNTS[0]:
            _run(engine, table, n_trees)
        run = _run(engine, table, n_trees)
        yield n_trees, run
        cost = (1 + rehearses) * (run.fit_seconds + run.interval_seconds)
        spent += cost
        if spent + 2 * cost > table.seconds:
            return


def _run(engine: str, table: Table, n_trees: int) -> Run:
    forest = jobs.forest(engine, n_trees, max_samples=table.tree_rows)
    start = _clock(engine)
    forest.fit(table.X, table.y)
    fitted = _clock(engine)
    intervals = forest.predict_interval(table.points)
    end = _clock(engine)
    trees = forest.predict_trees(table.points[: jobs.N_POINTS])
    return Run(fitted - start, end - fitted, intervals, trees)


def _clock(engine: str) -> float:
    if engine != "cpu":
        device.cupy().cuda.Device().synchronize()
    return perf_counter()


def _times(run: Run, on_cpu: Run | None) -> str:
    times = f"fit {run.fit_seconds:6.2f} s, intervals {run.interval_seconds:6.3f} s"
    if on_cpu is None:
        return times
    return (
        f"{times}; {on_cpu.fit_seconds / run.fit_seconds:.2f} and "
        f"{on_cpu.interval_seconds / run.interval_seconds:.2f} times cpu's speed"
    )


def _agreement(engine: str, run: Run, on_cpu: Run) -> str:
    finding = compare.require_like_trees(engine, run.trees, on_cpu.trees)
    if engine == "cuda":  # cuML grows other trees.
        compare.require_same_intervals(run.intervals, on_cpu.intervals)
    ratio = compare.widths(run.intervals).mean() / compare.widths(on_cpu.intervals).mean()
    return f"{finding}, and intervals {ratio:.2f} times as wide"
