"""Which trees stay on the device between calls."""

import threading
import weakref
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
_admitting = threading.Lock()


def for_keeping(block: Any) -> Any:
    """A block that has just been grown: where it is if there is room, or else on the host."""
    if isinstance(block, Trees) and is_device_array(block.value) and not admit(block):
        return move_all(block, np)
    return block


def admit(block: Trees, copy: Any = None) -> bool:
    """Whether the block, or this `copy` of it, may stay on the device that it is already on.

    Nothing is evicted: blocks are scored in a cycle, where that would make every look-up miss.
    """
    key = _key(block)
    with _admitting:
        others = (each for (home, _), each in _residents.copy().items() if home == key[0])
        held = block.nbytes + sum(each.nbytes for each in others)
        if held > RESIDENT_SHARE * (held + device.free_bytes()):
            return False
        _residents[key] = _Resident(block.nbytes, copy)
    weakref.finalize(block.value, _residents.pop, key, None)
    return True


def resident_copy(block: Trees) -> Any:
    """What was admitted for a host block on the current device, or None."""
    found = _residents.get(_key(block))
    return None if found is None else found.copy


def _key(block: Trees) -> tuple[int, int]:
    return device.cupy().cuda.Device().id, id(block.value)
