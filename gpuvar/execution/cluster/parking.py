"""Task results that wait on a worker's disk, so that they take none of its memory."""

import os
import pickle
import tempfile
import weakref
import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

from distributed import get_worker


class Parked:
    """A sequence of values, each read back on its own. Its file goes when it does."""

    def __init__(self, values: Iterable[Any]) -> None:
        self._write(pickle.dumps(value, pickle.HIGHEST_PROTOCOL) for value in values)

    def __getitem__(self, at: int) -> Any:
        return pickle.loads(self._read(at))

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self._ends) - 1))

    def __getstate__(self) -> list[bytes]:
        return [self._read(at) for at in range(len(self._ends) - 1)]

    def __setstate__(self, parcels: list[bytes]) -> None:
        self._write(parcels)

    def _write(self, parcels: Iterable[bytes]) -> None:
        handle, self._path = tempfile.mkstemp(prefix="gpuvar-", dir=_folder())
        weakref.finalize(self, _remove, self._path)
        self._ends = [0]
        with open(handle, "wb") as file:
            for parcel in parcels:
                self._ends.append(self._ends[-1] + file.write(parcel))

    def _read(self, at: int) -> bytes:
        with open(self._path, "rb") as file:
            file.seek(self._ends[at])
            return file.read(self._ends[at + 1] - self._ends[at])


def checksum(arrays: Iterable[Any]) -> int:
    """Of contiguous host arrays."""
    total = 0
    for array in arrays:
        total = zlib.crc32(array, total)
    return total


def _folder() -> str | None:
    """Dask empties a worker's own folder, also after a crash."""
    try:
        return str(get_worker().local_directory)
    except ValueError:  # Not in a task: the value is arriving from another worker.
        from distributed import Worker

        folders = (each.local_directory for each in list(Worker._instances))
        return next((str(folder) for folder in folders if os.path.isdir(folder)), None)


def _remove(path: str) -> None:
    with suppress(FileNotFoundError):
        os.remove(path)
