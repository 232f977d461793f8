"""An ordered, interruptible map over threads. Kernels release the GIL, so threads are enough."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import partial
from threading import Lock
from types import ModuleType
from typing import Any, Self

import numpy as np
from sklearn import get_config, set_config
from threadpoolctl import threadpool_limits

from gpuvar.engines.streams import Joiner, shared_stream


class ProcessWide:
    """A setting of the whole process, which only the last caller to leave may undo."""

    def __init__(self, setting: Callable[[], AbstractContextManager[Any]]) -> None:
        self._setting, self._lock, self._callers, self._undo = setting, Lock(), 0, ExitStack()

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            if not self._callers:
                self._undo.enter_context(self._setting())
            self._callers += 1
        try:
            yield
        finally:
            with self._lock:
                self._callers -= 1
                if not self._callers:
                    self._undo.close()


_BLAS = ProcessWide(partial(threadpool_limits, 1, "blas"))


def one_blas_thread() -> AbstractContextManager[None]:
    """BLAS adds in another order on more threads, and n_jobs must not change a result."""
    return _BLAS.held()


class Threads:
    """Leaving the `with` block, by Ctrl-C or otherwise, sets `cancelled` and stops the work.

    scikit-learn's configuration belongs to a thread, and so do CuPy's device, stream and allocator.
    These threads take the caller's. `xp` is the array library that their work uses.
    """

    def __init__(self, count: int, xp: ModuleType) -> None:
        self.cancelled = np.zeros(1, np.uint8)
        self._window = 2 * count + 1
        self._pool = ThreadPoolExecutor(count, "gpuvar", partial(set_config, **get_config()))
        self._xp = xp
        self._exits = ExitStack()
        self._join: Joiner = nullcontext

    def __enter__(self) -> Self:
        if self._xp is not np:
            self._join = self._exits.enter_context(shared_stream(self._xp))
        return self

    def __exit__(self, error_type: type[BaseException] | None, *details: Any) -> None:
        self.cancelled[0] = 1
        # After an error, a thread may be deep in a call that cannot be cut short.
        self._pool.shutdown(wait=error_type is None, cancel_futures=True)
        self._exits.__exit__(error_type, *details)

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """Like `map`, but a few items ahead, so that results do not pile up in memory."""
        running: deque[Future[Any]] = deque()
        for item in items:
            running.append(self._pool.submit(self._run, function, item))
            if len(running) >= self._window:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()

    def _run(self, function: Callable[[Any], Any], item: Any) -> Any:
        with self._join():
            return function(item)
