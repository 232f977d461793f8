"""An ordered, interruptible map over threads. Kernels release the GIL, so threads are enough."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn import get_config, set_config


class Threads:
    """Leaving the `with` block, by Ctrl-C or otherwise, sets `cancelled` and stops the work.

    scikit-learn's configuration belongs to a thread, so these take the caller's.
    """

    def __init__(self, count: int) -> None:
        self.cancelled = np.zeros(1, np.uint8)
        self._window = 2 * count + 1
        self._pool = ThreadPoolExecutor(count, "gpuvar", partial(set_config, **get_config()))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: type | None, *_: object) -> None:
        self.cancelled[0] = 1
        # After an error, a thread may be deep in a call that cannot be cut short.
        self._pool.shutdown(wait=error_type is None, cancel_futures=True)

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """Like `map`, but a few items ahead, so that results do not pile up in memory."""
        running: deque[Future[Any]] = deque()
        for item in items:
            running.append(self._pool.submit(function, item))
            if len(running) >= self._window:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
