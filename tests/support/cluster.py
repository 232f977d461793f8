"""A real cluster on loopback, and an engine that tells what its workers did."""

import logging
import os
import signal
import sys
import time
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import dask
import numpy as np
from distributed import Client, LocalCluster
from distributed.utils import get_mp_context

from gpuvar.engines.cpu.engine import CpuEngine
from gpuvar.ensemble.statistics import MatchedMoments, Predictions
from gpuvar.execution.local import LocalRunner
from gpuvar.execution.protocol import Job, RunSettings
from gpuvar.sampling.design import Design, Units
from gpuvar.trees.training import UNLIMITED_DEPTH, TrainingSet, TreeRules

SETTINGS = {
    # An eager memory manager gets every chance to drop a replica that is still needed.
    "distributed.scheduler.active-memory-manager.interval": "20ms",
    # Workers fork from a process that has done the imports, which saves seconds a restart.
    "distributed.worker.multiprocessing-method": "forkserver",
}
PRELOADED = ["gpuvar.execution.cluster", "gpuvar.forests.means.regressor", "sklearn.datasets"]
QUIET = RunSettings(1, False)
POINTS = np.random.default_rng(1).normal(size=(300, 5))
MOMENTS = MatchedMoments(Predictions(POINTS))


@contextmanager
def local_client(n_workers=2, n_threads=1):
    with dask.config.set(SETTINGS):
        get_mp_context().set_forkserver_preload(PRELOADED)
    with (
        dask.config.set(SETTINGS),
        LocalCluster(
            n_workers=n_workers,
            threads_per_worker=n_threads,
            host="127.0.0.1",
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            memory_limit="2GB",
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@contextmanager
def client_in_this_process(n_workers, n_threads=1):
    """Its workers see the test doubles that are installed here."""
    with (
        LocalCluster(
            n_workers=n_workers,
            threads_per_worker=n_threads,
            processes=False,
            protocol="tcp",
            host="127.0.0.1",
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            memory_limit=0,
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def eventually(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)


def held_keys(client):
    held = client.run(lambda dask_worker: list(dask_worker.data))
    return [key for keys in held.values() for key in keys]


def kill(client, address):
    """Kill a worker of this test's cluster without warning. Its nanny starts another."""
    os.kill(client.run(os.getpid, workers=[address])[address], signal.SIGKILL)


class Event(NamedTuple):
    name: str
    pid: int
    detail: int


class SmallBlocks(CpuEngine):
    def trees_per_block(self, design, rows_per_tree):
        return 4


class SpyEngine(SmallBlocks):
    """The CPU engine with a log, and a mishap at the block of group `at`."""

    def __init__(self, folder, mishap=None, at=0, overlap=None, pause=0.0):
        self.folder, self.mishap, self.at = Path(folder), mishap, at
        self.overlap, self.pause = overlap, pause

    def concurrent_blocks(self, n_threads):
        return self.overlap or n_threads

    def prepare(self, training, rules, mapper=map):
        self.log("prepare")
        return super().prepare(training, rules, mapper)

    def subsamples(self, prepared, units, design, groups):
        self.log("start", groups.start)
        fatal = self.mishap == "keep dying" or (self.mishap == "die" and not self.events("died"))
        if fatal and self.at in groups:
            self.log("died")
            os.kill(os.getpid(), signal.SIGKILL)
        if self.mishap == "raise" and self.at in groups:
            raise ZeroDivisionError(f"in group {self.at}")
        try:
            yield from super().subsamples(prepared, units, design, groups)
        finally:
            self.log("end", groups.start)

    def grow(self, prepared, subsamples, control, paths=None):
        if self.mishap == "hang":
            eventually(lambda: control.cancelled[0])
        time.sleep(self.pause)
        return super().grow(prepared, subsamples, control, paths)

    def log(self, name, detail=0):
        with open(self.folder / "log", "a") as log:
            log.write(f"{name} {os.getpid()} {detail}\n")

    def events(self, *names):
        path = self.folder / "log"
        lines = path.read_text().splitlines() if path.exists() else []
        events = [Event(name, int(pid), int(detail)) for name, pid, detail in map(str.split, lines)]
        return [event for event in events if event.name in names]

    def most_at_once(self):
        """The most blocks that any one worker was growing at the same time."""
        running, most = {}, 0
        for name, pid, _ in self.events("start", "end"):
            running[pid] = running.get(pid, 0) + (1 if name == "start" else -1)
            most = max(most, running[pid])
        return most


class DeviceEngine(SmallBlocks):
    """Takes points and gives predictions only as CuPy arrays, which the client does not have."""

    name = "device"

    @property
    def xp(self):
        return sys.modules["cupy"]

    def scorer(self, block, layout):
        score, cupy = super().scorer(block, layout), self.xp

        def on_device(points):
            assert isinstance(points, cupy.ndarray)
            return cupy.asarray(score(points.get()))

        return on_device


class MergeOrder(NamedTuple):
    """A statistic whose value spells out the tree of merges, and where it was finished."""

    functional: Predictions = Predictions(np.zeros((1000, 5)))

    def of_block(self, scorer):
        return str(scorer.groups.start)

    def merge(self, earlier, later):
        return f"({earlier} {later})"

    def finish(self, total):
        return total, os.getpid()


def make_job(engine, n_rows=400):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n_rows, 5))
    y = X[:, :1] + rng.normal(size=(n_rows, 1))
    training = TrainingSet(X, y, np.zeros(5, np.int64), None, Units(n_rows))
    return Job(engine, training, TreeRules(3, 6, 1, UNLIMITED_DEPTH, 256))


def design_of(n_groups, seed=1):
    """Two groups make one of SpyEngine's blocks."""
    return Design(400, 200, 2, n_groups, seed)


def local_twin(job):
    """A local runner with the same blocks, and none of the mishaps or logging."""
    return LocalRunner(replace(job, engine=SmallBlocks()))


def assert_identical(actual, expected):
    assert type(actual) is type(expected)
    if isinstance(expected, list | tuple):
        for left, right in zip(actual, expected, strict=True):
            assert_identical(left, right)
    else:
        np.testing.assert_array_equal(actual, expected, strict=True)
