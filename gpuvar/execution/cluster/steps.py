"""Running a graph of steps on workers that come and go.

Every task is pinned to a worker, and the client balances the load. Left to itself, Dask would
steal tasks and drag tables and trees after them. The price is that Dask cannot move a lost
worker's tasks either, so that is done here too.
"""

import asyncio
import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from dataclasses import dataclass
from functools import partial
from statistics import mode
from typing import Any

from distributed import Future, KilledWorker

from gpuvar.execution.cluster.shipment import Shipment, new_key
from gpuvar.execution.cluster.workers import POLL_SECONDS, Roster, WorkerState

MOST_ATTEMPTS = 5


@dataclass(eq=False)
class Step:
    """`function(the worker's table, its points if any, *results of inputs)`.

    A step with inputs runs where most of them are. One without runs anywhere.
    """

    function: partial[Any]
    inputs: Sequence["Step"] = ()
    n_trees: int = 0
    """Its share of the progress bar."""
    kept: bool = False
    """Its result stays on the worker from call to call. A kept step needs no points."""
    future: Future | None = None
    worker: str = ""

    def forget(self) -> None:
        if self.future is not None:
            self.future.release()
        self.future, self.worker = None, ""


class Dispatch:
    """One call's work: bring every goal to completion, and fetch those that are not kept."""

    def __init__(
        self,
        roster: Roster,
        goals: Sequence[Step],
        table: Shipment,
        points: Shipment | None = None,
        advance: Callable[[int], object] = lambda _: None,
    ) -> None:
        self._roster, self._table, self._points, self._advance = roster, table, points, advance
        self._goals = dict.fromkeys(goals)
        self._steps = list(dict.fromkeys(_walk(goals, lambda _: True)))
        self._results: dict[Step, Any] = {}
        self._running: dict[Step, futures.Future[Any]] = {}
        self._failures: defaultdict[Step, int] = defaultdict(int)
        self._counted: set[Step] = set()
        self._workers: dict[str, WorkerState] = {}
        self._followers: defaultdict[Step, list[Step]] = defaultdict(list)
        self._bound: defaultdict[str, deque[Step]] = defaultdict(deque)
        self._free: defaultdict[str, deque[Step]] = defaultdict(deque)

    def run(self) -> list[Any]:
        try:
            next_roll_call, stale = 0.0, True
            while True:
                if stale or time.monotonic() > next_roll_call:
                    if self._roll_call() or stale:
                        self._plan()
                    next_roll_call = time.monotonic() + POLL_SECONDS
                if not self._unmet_goals():
                    return [self._results.get(goal) for goal in self._goals]
                stale = not (self._submit() and self._collect())
                if stale:
                    time.sleep(POLL_SECONDS)  # For news of the loss to reach the client.
        except Exception:
            # Closing a client makes calls on it fail in many obscure ways.
            self._roster.require_open()
            raise
        finally:
            for step in self._steps:
                if not step.kept or step in self._running:
                    step.forget()
            if self._points is not None:
                self._points.release()

    def _is_done(self, step: Step) -> bool:
        return step.future is not None and step not in self._running

    def _unmet_goals(self) -> list[Step]:
        return [goal for goal in self._goals if not (goal in self._results or self._is_done(goal))]

    def _roll_call(self) -> bool:
        """Forget whatever was lost, and say whether the plan has to change."""
        before, self._workers = self._workers, self._roster.current()
        for shipment in filter(None, (self._table, self._points)):
            shipment.keep_only(self._workers)
        lost = {step for step in self._steps if self._is_done(step) and not self._locate(step)}
        for step in list(self._running):
            if step.worker not in self._workers:
                self._give_up(step)
            elif not lost.isdisjoint(step.inputs):
                del self._running[step]
                lost.add(step)
        for step in lost:
            step.forget()
        return bool(lost) or before.keys() != self._workers.keys()

    def _locate(self, step: Step) -> bool:
        """Whether a result still exists. A worker that retires hands its results to another."""
        if step.future is None or step.future.status != "finished":
            return False
        if step.worker not in self._workers:
            holders = self._roster.client.who_has([step.future]).get(step.future.key, ())
            step.worker = next((each for each in holders if each in self._workers), "")
        return bool(step.worker)

    def _give_up(self, step: Step, cause: BaseException | None = None) -> None:
        self._running.pop(step, None)
        step.forget()
        self._failures[step] += 1
        if self._failures[step] >= MOST_ATTEMPTS:
            raise RuntimeError(
                f"The same work was lost {MOST_ATTEMPTS} times: Dask workers die while running "
                "it, or cannot be reached. The usual cause is too little memory; see their logs."
            ) from cause

    def _plan(self) -> None:
        """Queue the steps that are still needed. Each worker gets a run of neighbouring ones, so
        that most merges need no transfer."""
        for table in (self._followers, self._bound, self._free):
            table.clear()
        free = []
        for step in dict.fromkeys(_walk(self._unmet_goals(), lambda each: each.future is None)):
            for each in step.inputs:
                self._followers[each].append(step)
            if not step.inputs:
                free.append(step)
            elif all(map(self._is_done, step.inputs)):
                self._bound[_home_of(step)].append(step)
        slots = [address for address, each in self._workers.items() for _ in range(each.n_threads)]
        for at, step in enumerate(free):
            self._free[slots[at * len(slots) // len(free)]].append(step)

    def _submit(self) -> bool:
        """Keep every worker busy. False if that failed for the moment."""
        for address, worker in self._workers.items():
            busy = sum(step.worker == address for step in self._running)
            while worker.running and (step := self._next_step(address, worker.n_threads - busy)):
                try:
                    self._start(step, address)
                except (OSError, futures.CancelledError) as error:
                    self._give_up(step, error)
                    return False
                busy += 1
        return True

    def _next_step(self, address: str, idle_threads: int) -> Step | None:
        bound, free = self._bound[address], self._free[address]
        # One step waits on the worker to hide the round trip, except near the end, where an idle
        # worker could have taken it.
        if bound and idle_threads >= 0:
            return bound.popleft()
        if not free and idle_threads > 0:
            longest = max(self._free.values(), key=len)
            free.extendleft([longest.pop() for _ in range((len(longest) + 1) // 2)])
        if free and (idle_threads > 0 or (idle_threads == 0 and len(free) > 2)):
            return free.popleft()
        return None

    def _start(self, step: Step, address: str) -> None:
        client = self._roster.client
        shipped = [self._table.on(address)]
        if self._points is not None and not step.kept:
            shipped.append(self._points.on(address, *shipped))
        step.worker = address
        step.future = client.submit(
            step.function,
            *shipped,
            *(each.future for each in step.inputs),
            key=new_key(step.function.func.__name__),
            workers=[address],
        )
        outcome = _outcome(step.future, fetch=step in self._goals and not step.kept)
        loop: Any = client.loop
        self._running[step] = asyncio.run_coroutine_threadsafe(outcome, loop.asyncio_loop)

    def _collect(self) -> bool:
        """Wait a little for steps to end. False if one was lost."""
        if not self._running:
            time.sleep(POLL_SECONDS)
        futures.wait(self._running.values(), POLL_SECONDS, futures.FIRST_COMPLETED)
        intact = True
        for step in [step for step, outcome in self._running.items() if outcome.done()]:
            try:
                box = self._running[step].result()
            except (futures.CancelledError, KilledWorker) as error:
                self._give_up(step, error)
                intact = False
            else:
                self._complete(step, box)
        return intact

    def _complete(self, step: Step, box: Any) -> None:
        del self._running[step]
        if step not in self._counted:
            self._counted.add(step)
            self._advance(step.n_trees)
        if box is not None:
            self._results[step] = box.value
            step.forget()
        for each in step.inputs:
            if not each.kept:
                each.forget()
        # Merges go first, so that partial results do not pile up.
        for follower in reversed(self._followers.pop(step, [])):
            if all(map(self._is_done, follower.inputs)):
                self._bound[_home_of(follower)].appendleft(follower)


def _home_of(step: Step) -> str:
    return mode(each.worker for each in step.inputs)


def _walk(steps: Sequence[Step], wanted: Callable[[Step], bool]) -> Iterator[Step]:
    for step in filter(wanted, steps):
        yield from _walk(step.inputs, wanted)
        yield step


async def _outcome(future: Future, fetch: bool) -> Any:
    """Waits on the client's event loop. `Future.result` would block for ever on a result whose
    worker has just died; this ends when the future is released."""
    await future.exception(asynchronous=True)
    if fetch or future.status != "finished":
        box = await future.client.gather(future, asynchronous=True)
        return box if fetch else None
    return None
