"""Keeping device work in order when several host threads, or other libraries, queue it."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np

from gpuvar.engines.pools import current_pool, pooled

Joiner: TypeAlias = Callable[[], AbstractContextManager[None]]
"""Gives a context in which any thread works as the one that made it does."""


class _Substitutes(threading.local):
    """Kept from call to call, because a pool reuses memory only on the stream that freed it."""

    def __init__(self) -> None:
        self.streams: dict[tuple[type, int], Any] = {}


_substitutes = _Substitutes()


@contextmanager
def shared_stream(cupy: ModuleType) -> Iterator[Joiner]:
    """Puts this thread, and those that join it, on one device, one stream and one pool.

    On one stream, neither an array nor the memory that it frees can be reached too early. All the
    work is finished on leaving, so a later call may come on any stream.
    """
    cuda = cupy.cuda
    number, stream = cuda.Device().id, cuda.get_current_stream()
    if stream.ptr == cuda.Stream.ptds.ptr:
        # That handle names another stream on each thread, so it cannot be shared.
        stream.synchronize()
        if (cuda.Stream, number) not in _substitutes.streams:
            _substitutes.streams[cuda.Stream, number] = cuda.Stream()
        stream = _substitutes.streams[cuda.Stream, number]

    with stream, pooled(cupy) as pool:

        @contextmanager
        def join() -> Iterator[None]:
            with cuda.Device(number), stream, pool.in_use():
                yield

        yield join
        stream.synchronize()


@contextmanager
def rapids_stream(cupy: ModuleType) -> Iterator[None]:
    """For calls into cuML and nvForest, whose kernels run on the thread's own default stream and
    do not wait for CuPy, not even for the arrays that they make with it themselves."""
    finish_queued_work(cupy)
    current_pool(cupy).leave_room()
    with cupy.cuda.Stream.ptds:
        yield
        finish_queued_work(cupy)


def finish_queued_work(xp: ModuleType) -> None:
    if xp is not np:
        xp.cuda.get_current_stream().synchronize()
