"""The container: an uncompressed ZIP of one JSON document and some .npy arrays."""

import json
import math
from collections.abc import Sequence
from tokenize import TokenError
from typing import IO, Any
from zipfile import ZIP_STORED, ZipFile, ZipInfo

import numpy as np
from numpy.lib import format as npy

from gpuvar.arrays import Array, to_host
from gpuvar.memory import require_memory
from gpuvar.storage.records import DamageError, Shape, require
from gpuvar.storage.trees import read_trees, write_trees

MANIFEST = "model.json"
PLAIN_KINDS = "biufcMmSU"
CHUNK_BYTES = 1 << 22
MEMORY_PER_JSON_BYTE = 30
"""At worst: three bytes of text, "[],", become a Python list."""


class ArchiveWriter:
    def __init__(self, archive: ZipFile) -> None:
        self._archive = archive

    def manifest(self, record: dict[str, Any]) -> None:
        text = json.dumps(record, allow_nan=False, separators=(",", ":"))
        self._archive.writestr(_member(MANIFEST), text)

    def array(self, name: str, array: Array, dtype: Any) -> None:
        self.joined(name, [array], dtype)

    def trees(self, name: str, blocks: list[Any]) -> None:
        write_trees(self.joined, name, blocks)

    def joined(self, name: str, parts: Sequence[Array], dtype: Any) -> None:
        """Write the concatenation of host or device `parts`, without ever forming it."""
        stored = np.dtype(dtype).newbyteorder("<")
        shape = (sum(map(len, parts)), *parts[0].shape[1:])
        header = {"descr": stored.str, "fortran_order": False, "shape": shape}
        with self._archive.open(_member(f"{name}.npy"), "w", force_zip64=True) as member:
            npy.write_array_header_1_0(member, header)
            for part in parts:
                rows = max(1, CHUNK_BYTES // max(1, part[:1].nbytes))
                for start in range(0, len(part), rows):
                    member.write(np.asarray(to_host(part[start : start + rows]), stored).tobytes())


class ArchiveReader:
    """Nothing is allocated for a member until its size is known to be backed by the file."""

    def __init__(self, archive: ZipFile, file_size: int) -> None:
        self._archive = archive
        self._file_size = file_size
        self._unread = file_size

    def manifest(self) -> Any:
        with self._open(MANIFEST) as member:
            size = self._archive.getinfo(MANIFEST).file_size
            _require_room(MEMORY_PER_JSON_BYTE * size)
            return json.loads(member.read())

    def require_room(self) -> None:
        _require_room(self._unread)

    def array(self, name: str, dtype: Any, shape: Shape) -> np.ndarray:
        name = f"{name}.npy"
        with self._open(name) as member:
            found, stored = _header(member, name)
            native = stored.newbyteorder("=")
            is_plain = stored.kind in PLAIN_KINDS and stored.itemsize > 0
            require(is_plain and (dtype is None or native == dtype), f"{name} has type {stored}")
            require(
                len(found) == len(shape)
                and all(
                    a == b or (b is None and a >= 0) for a, b in zip(found, shape, strict=True)
                ),
                f"{name} has shape {found}, where the rest of the model implies {shape}",
            )
            held = self._archive.getinfo(name).file_size - member.tell()
            require(
                held == math.prod(found) * stored.itemsize,
                f"{name} declares shape {found}, but holds {held:,} bytes",
            )
            cells = np.empty(held, np.uint8)
            # Reaching the end of a member is what makes zipfile compare its checksum.
            for start in range(0, held, CHUNK_BYTES):
                chunk = np.frombuffer(member.read(CHUNK_BYTES), np.uint8)
                require(len(chunk) == min(CHUNK_BYTES, held - start), f"{name} ends early")
                cells[start : start + CHUNK_BYTES] = chunk
        return cells.view(stored).reshape(found).astype(native, copy=False)

    def trees(self, name: str, *description: Any) -> list[Any]:
        return read_trees(self, name, *description)

    def _open(self, name: str) -> IO[bytes]:
        try:
            info = self._archive.getinfo(name)
        except KeyError:
            raise DamageError(f"{name} is missing") from None
        is_encrypted = info.flag_bits & 1
        require(
            info.compress_type == ZIP_STORED and not is_encrypted,
            f"{name} is compressed or encrypted",
        )
        self._unread -= info.file_size
        require(
            self._unread >= 0
            and info.compress_size == info.file_size
            and 0 <= info.header_offset < self._file_size,
            f"{name} claims more bytes than the file has",
        )
        return self._archive.open(info)


def _member(name: str) -> ZipInfo:
    # ZipInfo's fixed date makes equal models equal files.
    info = ZipInfo(name)
    info.external_attr = 0o644 << 16
    return info


def _header(member: IO[bytes], name: str) -> tuple[tuple[int, ...], np.dtype[Any]]:
    try:
        require(npy.read_magic(member) == (1, 0), "its version is not 1.0")
        shape, by_columns, dtype = npy.read_array_header_1_0(member)
    except (ValueError, SyntaxError, TokenError, MemoryError) as error:
        raise DamageError(f"{name} has no valid array header ({error})") from error
    require(not by_columns, f"{name} is not in C order")
    return shape, dtype


def _require_room(n_bytes: int) -> None:
    require_memory(n_bytes, "Loading this model", "Load it on a machine with more.")
