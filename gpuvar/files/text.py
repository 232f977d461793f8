"""Open a text file, plain or gzipped, in its own encoding."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from typing import IO, NamedTuple, cast

import numpy as np

from gpuvar.files.source import InputFile
from gpuvar.warn import warn

MAX_LINE_BYTES = 4 * 2**20

BLOCK_BYTES = 2**18  # stays in the processor's cache
_BYTE_ORDER_MARKS = {  # UTF-32 first: its little-endian mark starts with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_OTHER_FORMATS = {
    b"PK\x03\x04": "a zip archive, such as a saved model",
    b"$FL2": "an SPSS file",
    b"$FL3": "an SPSS file",
    bytes(12) + b"\xc2\xea\x81\x60": "a SAS file",
    b"HEADER RECORD*": "a SAS file",
    b"X\n\0\0\0": "an R file",
    b"RDX3\n": "an R file",
    b"SQLite format": "an SQLite database",
    b"BZh91AY": "compressed with bzip2",
    b"\xfd7zXZ": "compressed with xz",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard",
    b"ARROW1": "an Arrow file",
    b"%PDF-": "a PDF",
    b'{"': "JSON",
    b"[{": "JSON",
}
_CONTROL_BYTES = re.compile(rb"[\x01-\x08\x0e-\x19]")
# Western words have an accent here and there; other scripts give long runs of high bytes.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{4}")


class TextSurvey(NamedTuple):
    encoding: str
    line_count: int
    separators: dict[str, int]
    """The count of the likeliest one below the first line, in a large, sparse, unquoted file."""


def is_gzipped(path: InputFile) -> bool:
    with path.open() as file:
        return file.read(2) == b"\x1f\x8b"


def open_text(path: InputFile, encoding: str) -> io.TextIOWrapper:
    """Open for reading, with every style of line end turned into a line feed."""
    return io.TextIOWrapper(open_bytes(path), encoding=encoding)


def survey_text(path: InputFile, encoding: str | None) -> TextSurvey:
    """Find the encoding and count the lines, in one quick pass over the bytes.

    Going through the whole file first means that a bad byte or a cut-off download is found
    before any result is written.
    """
    start = next(_blocks(path), b"")
    marked = _marked_encoding(start)
    if marked is None and encoding is None:
        _refuse_other_formats(path, start)
    expected = marked or encoding or "utf-8"
    try:
        return _survey(path, expected)
    except _UndecodableError as error:
        line = error.line
    if marked is None and encoding is None and all(map(_could_be_western, _blocks(path))):
        warn(
            f"{path} is not UTF-8 (line {line}), so it is read as Windows-1252. "
            "Pass --encoding if that is wrong."
        )
        return _survey(path, "cp1252")
    raise ValueError(
        f"{path}, line {line}: the text is not valid {expected.removesuffix('-sig').upper()}. "
        "Save the file as UTF-8, or name its encoding with --encoding (cp1251, gbk, ...)."
    )


class _UndecodableError(Exception):
    def __init__(self, line: int) -> None:
        self.line = line


def open_bytes(path: InputFile) -> IO[bytes]:
    return cast(IO[bytes], gzip.open(path.path)) if is_gzipped(path) else path.open()


def _blocks(path: InputFile) -> Iterator[bytes]:
    try:
        with open_bytes(path) as file:
            while block := file.read(BLOCK_BYTES):
                yield block
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise ValueError(f"{path} is a damaged or incomplete gzip file ({error}).") from error


def _marked_encoding(start: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    # UTF-16 without a mark: separators and digits put a zero in every other byte.
    sample = start[:4096]
    even, odd = sample[0::2].count(0), sample[1::2].count(0)
    if max(even, odd) > len(sample) / 4 and min(even, odd) < len(sample) / 40:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _refuse_other_formats(path: InputFile, start: bytes) -> None:
    found = next((name for magic, name in _OTHER_FORMATS.items() if start.startswith(magic)), None)
    sample = start[:4096]
    if len(_CONTROL_BYTES.findall(sample)) > len(sample) / 50 or b"\0" in sample[:8]:
        found = found or "a binary file"
    if found:
        raise ValueError(f"{path} is {found}. Give a CSV, Parquet, Excel or Stata file.")


def _survey(path: InputFile, encoding: str) -> TextSurvey:
    decoder = codecs.getincrementaldecoder(encoding)()
    lines, unbroken, block = 1, 0, b""
    separator, n_separators = None, 0
    for position, block in enumerate(_blocks(path)):
        as_array = np.frombuffer(block, np.uint8)
        body = 0 if position else block.find(b"\n")
        if body > 0 and len(block) == BLOCK_BYTES:
            separator = max(b",;\t|", key=block[:body].count)
            if not re.search(b"[%c][\r\n]" % separator, block):
                separator = None  # No line ends in a blank, so the count is unlikely to be needed.
        if separator is not None and block.find(b'"', body) >= 0:
            separator = None
        if separator is not None:  # while the block is in the cache
            n_separators += int(np.count_nonzero(as_array[body:] == separator))
        ends = np.count_nonzero(as_array == 10) or np.count_nonzero(as_array == 13)
        unbroken = 0 if ends else unbroken + len(block)
        if unbroken > MAX_LINE_BYTES:
            raise ValueError(f"{path}, line {lines}: longer than the limit of 4 MiB a line.")
        try:
            is_clean = (
                encoding == "utf-8" and as_array.view(np.int8).min() > 0
            )  # ASCII, with no zero
            text = "" if is_clean and not decoder.getstate()[0] else decoder.decode(block)
        except UnicodeError as error:
            before = block.count(b"\n", 0, getattr(error, "start", 0))
            raise _UndecodableError(lines + before) from error
        if "\0" in text:  # some versions of pandas end the cell there, and others keep it
            line = lines + text.count("\n", 0, text.index("\0"))
            raise ValueError(f"{path}, line {line}: a zero byte. The file is damaged, or not text.")
        lines += int(ends)
    try:
        decoder.decode(b"", final=True)
    except UnicodeDecodeError as error:
        raise _UndecodableError(lines) from error
    separators = {} if separator is None else {chr(separator): n_separators}
    return TextSurvey(encoding, lines - block.endswith((b"\n", b"\r")), separators)


def _could_be_western(block: bytes) -> bool:
    if block.isascii():
        return True
    try:
        block.decode("cp1252")
    except UnicodeDecodeError:
        return False
    partly_utf8 = not block.decode("utf-8", errors="ignore").isascii()
    return not partly_utf8 and not _NOT_WESTERN.search(block)
