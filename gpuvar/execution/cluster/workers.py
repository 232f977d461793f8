"""What the client knows of its workers: who is there, what they run, and what they can hold."""

import asyncio
import inspect
import math
import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import dask
from distributed import Client, Worker

from gpuvar._version import __version__
from gpuvar.engines.protocol import Engine
from gpuvar.engines.select import select_engine
from gpuvar.memory import available_bytes
from gpuvar.sampling.design import Design

PATIENCE_SECONDS = 60.0
"""How long to wait for a first worker, a replacement, or a paused worker."""
POLL_SECONDS = 0.25


class WorkerState(NamedTuple):
    host: str
    n_threads: int
    running: bool
    spare_bytes: float
    """What it can take before Dask pauses it."""


class Roster:
    """The workers that work can be given to, or waited for."""

    def __init__(self, client: Client) -> None:
        if not isinstance(client, Client):
            raise TypeError(
                f"client must be a distributed.Client; got {type(client).__name__}. "
                "For a cluster or a scheduler's address, pass Client(cluster)."
            )
        if client.asynchronous:
            raise TypeError("client must be a blocking Client, made without asynchronous=True.")
        self.client = client
        self._paused_since: dict[str, float] = {}

    def require_open(self) -> None:
        if self.client.status != "running":
            raise RuntimeError(
                "The Dask client is closed or has lost its scheduler. A model's trees stay on "
                "the workers that grew them. If you saved it, open it with gpuvar.load. If not, "
                "fit again, and save or pickle it before closing the client."
            )

    def current(self) -> dict[str, WorkerState]:
        """By address. Waits for there to be at least one."""
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not (workers := self._look()):
            if time.monotonic() > deadline:
                raise TimeoutError(
                    f"The Dask cluster has had no workers for {PATIENCE_SECONDS:g} s, or only "
                    "workers paused for lack of memory. Start or restart some, call "
                    "client.wait_for_workers(1), and try again."
                )
            time.sleep(POLL_SECONDS)
        return workers

    def ask(self, question: Callable[[int], Any]) -> dict[str, Any]:
        """Each worker's answer, given its thread count. Workers that die meanwhile are left out."""

        # A local function travels by value, so it also runs where gpuvar is missing. It uses a
        # thread because imports and CUDA calls would stall the worker's heartbeat.
        async def answer(dask_worker: Worker) -> tuple[Any, Exception | None]:
            try:
                return await asyncio.to_thread(question, dask_worker.state.nthreads), None
            except Exception as error:
                return None, error

        deadline = time.monotonic() + PATIENCE_SECONDS
        while True:
            replies = self.client.run(answer, workers=list(self.current()), on_error="return")
            answers: dict[str, Any] = {}
            for address, reply in replies.items():
                if isinstance(reply, OSError) and time.monotonic() < deadline:
                    continue
                answers[address], error = (None, reply) if isinstance(reply, Exception) else reply
                if error is not None:
                    error.add_note(f"Raised on Dask worker {address}.")
                    raise error
            if answers:
                return answers
            time.sleep(POLL_SECONDS)

    def require_same_gpuvar(self) -> None:
        def installed_version(_: int) -> str | None:
            try:
                from gpuvar import _version
            except ModuleNotFoundError as error:
                if error.name != "gpuvar":
                    raise
                return None
            return _version.__version__

        for address, version in self.ask(installed_version).items():
            require_version(address, version, __version__)

    def room(self) -> dict[str, float]:
        """The bytes that each worker can still take. Workers on one machine share its memory."""
        free = self.ask(_machine_bytes)
        workers = {address: each for address, each in self.current().items() if address in free}
        neighbours = Counter(each.host for each in workers.values())
        return {
            address: max(0, min(each.spare_bytes, free[address] / neighbours[each.host]))
            for address, each in workers.items()
        }

    def _look(self) -> dict[str, WorkerState]:
        self.require_open()
        # Some releases list only five workers unless asked, and older ones cannot be asked.
        can_ask = "n_workers" in inspect.signature(self.client.scheduler_info).parameters
        described = self.client.scheduler_info(**({"n_workers": -1} if can_ask else {}))["workers"]
        workers = {address: _state_of(described[address]) for address in sorted(described)}
        now = time.monotonic()
        self._paused_since = {
            address: self._paused_since.get(address, now)
            for address, each in workers.items()
            if not each.running
        }
        return {
            address: each
            for address, each in workers.items()
            if now - self._paused_since.get(address, now) < PATIENCE_SECONDS
        }


def require_version(address: str, theirs: str | None, ours: str) -> None:
    if theirs != ours:
        found = "does not have gpuvar" if theirs is None else f"has gpuvar {theirs}"
        raise RuntimeError(
            f"Dask worker {address} {found}, and the client has gpuvar {ours}. Install "
            f"gpuvar=={ours} on the scheduler and on every worker, then restart them."
        )


def select_cluster_engine(
    client: Client, name: str, design: Design, n_threads: int, on_device: bool
) -> Engine:
    """`select_engine` as the workers see it: their devices count, and their threads rather than
    the client's `n_threads`."""
    roster = Roster(client)
    roster.require_same_gpuvar()
    first, *others = roster.ask(partial(select_engine, name, design, on_device=on_device)).values()
    if all(type(other) is type(first) for other in others):
        return first
    # One forest needs one engine, and every worker has a CPU.
    return select_engine("cpu", design, n_threads, False)


def _state_of(described: dict[str, Any]) -> WorkerState:
    pause_at = dask.config.get("distributed.worker.memory.pause") or 1
    limit = (described["memory_limit"] or math.inf) * pause_at
    spare = limit - described["metrics"].get("memory", 0)
    running = described["status"] == "running"
    return WorkerState(described["host"], described["nthreads"], running, spare)


def _machine_bytes(_: int) -> float:
    return available_bytes() or math.inf
