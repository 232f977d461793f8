"""Refusing work that cannot fit, before it starts."""

import os
import re
from contextlib import suppress
from pathlib import Path
from types import ModuleType

import numpy as np

ALWAYS_FITS = 32 * 2**20
CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
PROCESS_LIMITS = {"address space": "VmSize", "data size": "VmData"}
"""Those of `ulimit -v` and `-d`, and what counts against each."""


def available_bytes() -> int | None:
    """The least of the machine's free memory and what its limits leave; None if unknown."""
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError):
        free = re.findall(r"MemAvailable:\s+(\d+) kB", Path("/proc/meminfo").read_text())
        limits += [1024 * int(kilobytes) for kilobytes in free]
    for path in CGROUP_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    with suppress(OSError):
        limits += _room_under_ulimit()
    return min(limits, default=None)


def _room_under_ulimit() -> list[int]:
    caps, status = (Path("/proc/self", name).read_text() for name in ("limits", "status"))
    return [
        max(0, int(cap) - 1024 * int(kilobytes))
        for limit, use in PROCESS_LIMITS.items()
        for cap in re.findall(rf"Max {limit} +(\d+)", caps)
        for kilobytes in re.findall(rf"{use}:\s+(\d+) kB", status)
    ]


def fits_in_memory(n_bytes: float) -> bool:
    if n_bytes <= ALWAYS_FITS:
        return True
    available = available_bytes()
    return available is None or n_bytes <= available


def require_room_for_result(xp: ModuleType, n_bytes: float, subject: str, advice: str) -> None:
    """For an array of this library. A device raises its own MemoryError, where a host may swap."""
    if xp is np:
        require_memory(n_bytes, subject, advice)


def require_memory(n_bytes: float, subject: str, advice: str) -> None:
    if not fits_in_memory(n_bytes):
        raise MemoryError(
            f"{subject} would need about {n_bytes / 1e9:,.1f} GB of memory, and "
            f"{(available_bytes() or 0) / 1e9:,.1f} GB is available. {advice}"
        )
