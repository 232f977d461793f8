"""Reusing another allocator's device memory for the length of a call.

A `cupy.cuda.MemoryPool` cannot do this. One that dies before its arrays never frees its split
blocks. One that lives on keeps a dropped model's memory from cuDF, and there a small result can
pin the huge block that it was cut from. So blocks here are never split, and an array that
outlives the call gives its own straight back.
"""

import gc
import threading
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

CUDA_OUT_OF_MEMORY = 2
FINEST_STEP, COARSEST_STEP = 1 << 9, 1 << 21
"""Sizes are rounded up by at most an eighth, in steps between these, so that they recur."""


class _Kind(NamedTuple):
    """Blocks that are interchangeable. Only its own stream orders a block's reuse."""

    size: int
    device: int
    stream: int
    thread: int


class Recycler:
    """It has the methods of CuPy's pool that gpuvar calls.

    It takes no lock, because the garbage collector may return a block at any point of any thread.
    """

    def __init__(
        self, allocator: Callable[[int], Any], cuda: Any, before_growing: Callable[[], None]
    ) -> None:
        self._allocator, self._cuda = allocator, cuda
        self._before_growing: Callable[[], None] | None = before_growing
        self._idle: defaultdict[_Kind, list[Any]] | None = defaultdict(list)
        self._lent: dict[int, int] = {}

    def malloc(self, size: int) -> Any:
        if not size:
            return self._allocator(0)
        cuda = self._cuda
        step = min(max(FINEST_STEP, 1 << size.bit_length() >> 4), COARSEST_STEP)
        stream = cuda.get_current_stream().ptr
        thread = threading.get_ident() if stream == cuda.Stream.ptds.ptr else 0
        kind = _Kind(-(-size // step) * step, cuda.Device().id, stream, thread)
        block = None
        if (idle := self._idle) and (blocks := idle.get(kind)):
            with suppress(IndexError):  # Another thread may have taken the last.
                block = blocks.pop()
        if block is None:
            block = self._new_block(kind.size)
        self._lent[id(block)] = kind.size
        memory = cuda.UnownedMemory(block.ptr, kind.size, _Loan(self, kind, block), kind.device)
        return cuda.MemoryPointer(memory, 0)

    def take_back(self, kind: _Kind, block: Any) -> None:
        del self._lent[id(block)]
        if (idle := self._idle) is not None:
            idle[kind].append(block)

    def free_bytes(self) -> int:
        return sum(kind.size * len(blocks) for kind, blocks in dict(self._idle or {}).items())

    def total_bytes(self) -> int:
        return self.free_bytes() + sum(self._lent.copy().values())

    def get_limit(self) -> int:
        return 0

    def free_all_blocks(self) -> None:
        for blocks in dict(self._idle or {}).values():
            blocks.clear()

    def close(self) -> None:
        """From now on it keeps nothing."""
        self._idle = self._before_growing = None

    def _new_block(self, size: int) -> Any:
        if (before_growing := self._before_growing) is not None:
            before_growing()
        for remedy in (self.free_all_blocks, self._collect):
            with suppress(MemoryError):
                return self._allocate(size)
            remedy()
        return self._allocate(size)

    def _collect(self) -> None:
        gc.collect()
        self.free_all_blocks()

    def _allocate(self, size: int) -> Any:
        try:
            return self._allocator(size)
        except self._cuda.runtime.CUDARuntimeError as error:
            if error.status != CUDA_OUT_OF_MEMORY:
                raise
            raise MemoryError(f"The GPU has no room for {size:,} more bytes.") from error


class _Loan:
    """Lives as long as any array on its block."""

    __slots__ = ("_block", "_kind", "_lender")

    def __init__(self, lender: Recycler, kind: _Kind, block: Any) -> None:
        self._lender, self._kind, self._block = lender, kind, block

    def __del__(self) -> None:
        self._lender.take_back(self._kind, self._block)
