"""Which trees stay on the device between calls."""

import threading
import weakref
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from gpuvar.arrays import is_device_array, move_all
from gpuvar.engines import device
from gpuvar.trees.format import Trees

RESIDENT_SHARE = 0.5
"""Trees may hold this much of the memory that would otherwise be free. The rest is for work."""


class _Resident(NamedTuple):
    nbytes: int
    copy: Any


_residents: dict[tuple[int, int], _Resident] = {}
"""By device, and the identity of a block's `value` array. An entry goes when that array does."""
_lock = threading.Lock()


class KeptBlocks(list[Any]):
    """Blocks that `make_room` may move to the host, in place. Either form scores the same."""

    def __init__(self, blocks: Iterable[Any] = ()) -> None:
        super().__init__()
        with _lock:
            _kept[id(self)] = self
        for block in blocks:  # One by one, so that growing a later one can spill the earlier.
            self.append(block)

    def __reduce__(self) -> tuple[Any, ...]:
        # Dask spills and moves them by pickling, and the copies must be found here again.
        return KeptBlocks, (list(self),)


_kept: weakref.WeakValueDictionary[int, KeptBlocks] = weakref.WeakValueDictionary()


def make_room(wanted: float) -> int:
    """Free memory, after spilling as many trees as it takes to have `wanted` bytes of it."""
    free = device.free_bytes()
    with _lock:
        forests = list(_kept.values()) if free < wanted else []
    for blocks in forests:
        for at in range(len(blocks)):
            if free < wanted and (freed := _evict(blocks[at])):
                blocks[at], free = move_all(blocks[at], np), free + freed
    return free


def _evict(block: Any) -> int:
    found = _residents.pop(_key(block), None) if isinstance(block, Trees) else None
    return 0 if found is None else found.nbytes


def for_keeping(block: Any) -> Any:
    """A block that has just been grown: where it is if there is room, or else on the host."""
    if isinstance(block, Trees) and is_device_array(block.value) and not admit(block):
        return move_all(block, np)
    return block


def admit(block: Trees, copy: Any = None) -> bool:
    """Whether the block, or this `copy` of it, may stay on the device that it is already on.

    It evicts no other: blocks are scored in a cycle, where that would make every look-up miss.
    """
    key = _key(block)
    with _lock:
        held = block.nbytes + _resident_bytes()
        if held > RESIDENT_SHARE * (held + device.free_bytes()):
            return False
        _residents[key] = _Resident(block.nbytes, copy)
    weakref.finalize(block.value, _residents.pop, key, None)
    return True


def room_for_trees() -> float:
    """How many more bytes of them `admit` would let stay on the current device."""
    held = _resident_bytes()
    return max(0.0, RESIDENT_SHARE * (held + device.free_bytes()) - held)


def _resident_bytes() -> int:
    current = device.cupy().cuda.Device().id
    return sum(each.nbytes for (home, _), each in _residents.copy().items() if home == current)


def resident_copy(block: Trees) -> Any:
    """What was admitted for a host block on the current device, or None."""
    found = _residents.get(_key(block))
    return None if found is None else found.copy


def _key(block: Trees) -> tuple[int, int]:
    return device.cupy().cuda.Device().id, id(block.value)
