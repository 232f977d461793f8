"""Letting a worker's tasks reuse the memory of their temporary arrays.

Dask starts workers with MALLOC_TRIM_THRESHOLD_ set. glibc then maps every array of over 128 KB
afresh, and faulting its pages in takes longer than the arithmetic on it.
"""

import ctypes
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager

from gpuvar.execution.threads import ProcessWide

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3
USUAL_MMAP_BYTES, MOST_MMAP_BYTES = 1 << 17, 1 << 25


@contextmanager
def _raised_thresholds() -> Iterator[None]:
    """To the most that glibc would itself raise them to. Afterwards Dask's settings are back."""
    trim = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    is_dasks = trim.isdigit() and "MALLOC_MMAP_THRESHOLD_" not in os.environ
    if not is_dasks or platform.libc_ver()[0] != "glibc":
        yield
        return
    libc = ctypes.CDLL(None)
    libc.mallopt(M_MMAP_THRESHOLD, MOST_MMAP_BYTES)
    libc.mallopt(M_TRIM_THRESHOLD, 2 * MOST_MMAP_BYTES)
    try:
        yield
    finally:
        libc.mallopt(M_MMAP_THRESHOLD, USUAL_MMAP_BYTES)
        libc.mallopt(M_TRIM_THRESHOLD, int(trim))
        libc.malloc_trim(0)


reusing_memory = ProcessWide(_raised_thresholds).held
