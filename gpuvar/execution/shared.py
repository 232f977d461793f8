"""Independent tasks on the same data, such as the trials of a search: on threads, or on workers."""

from collections.abc import Callable, Generator, Iterable
from typing import Any

import numpy as np

from gpuvar.execution.threads import Threads, one_blas_thread

Work = Callable[[Any, int], Any]
"""From a task, and the threads that it may use, to a result on the host. It must pickle."""


class SharedWork:
    """With a `client`, each worker gets `work` and its data once, however many tasks follow.

    A device takes one task at a time.
    """

    def __init__(self, work: Work, n_threads: int, client: Any, on_device: bool = False) -> None:
        self._work, self._n_threads, self._on_device = work, n_threads, on_device
        self._on_workers = None
        if client is not None:
            from gpuvar.execution.cluster.shared import OnWorkers

            self._on_workers = OnWorkers(client, work)

    def map(self, tasks: Iterable[Any]) -> Generator[Any, None, None]:
        if not (tasks := list(tasks)):
            return
        if self._on_workers is not None:
            yield from self._on_workers.map(tasks)
            return
        at_once = 1 if self._on_device else min(self._n_threads, len(tasks))
        each = -(-self._n_threads // at_once)
        with one_blas_thread():
            if at_once == 1:
                yield from (self._work(task, each) for task in tasks)
                return
            with Threads(at_once, np) as threads:
                yield from threads.map(lambda task: self._work(task, each), tasks)
