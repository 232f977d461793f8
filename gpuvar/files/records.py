"""Faults in the rows of a CSV file that pandas passes over: short rows and stray quotes."""

import csv
from collections.abc import Iterator
from itertools import islice
from typing import IO

import numpy as np

from gpuvar.files.layout import CsvLayout, cells_of_any_length
from gpuvar.files.source import InputFile
from gpuvar.files.text import BLOCK_BYTES, MAX_LINE_BYTES, open_bytes, open_text
from gpuvar.warn import warn

_LINE_FEED, _RETURN, _QUOTE = b'\n\r"'


def records(text: IO[str], layout: CsvLayout) -> Iterator[tuple[list[str], int]]:
    """The lines of each row, and the number of its cells. Lift the csv module's limit first."""
    lines: list[str] = []
    waiting: list[str] = []

    def feed() -> Iterator[str]:
        while line := waiting.pop() if waiting else text.readline():
            lines.append(line)
            yield line

    reader = csv.reader(feed(), delimiter=layout.separator, skipinitialspace=layout.padded)
    for line in text:
        if '"' in line or layout.separator == " ":
            waiting.append(line)
            lines = []
            width = len(next(reader))
            yield lines, width
        else:
            yield [line], line.count(layout.separator) + 1


def check_rows(file: InputFile, encoding: str, layout: CsvLayout) -> None:
    """Report the first short row, and the first quotation mark that swallows other rows."""
    if _looks_regular(file, encoding, layout):
        return
    short, stray, has_real_breaks = None, None, False
    filler = " \t\n" + layout.separator
    with open_text(file, encoding) as text, cells_of_any_length():
        list(islice(text, layout.header_lines))
        for row, (lines, width) in enumerate(records(text, layout), layout.header_row + 1):
            if short is None and width < layout.named and lines[0].strip(filler):
                short = row, width
            if len(lines) > 1:
                if not _is_well_quoted(lines, layout) and _could_be_rows(lines, layout, False):
                    raise ValueError(_swallowed(file, row, len(lines)))
                if _could_be_rows(lines, layout, exactly=True):
                    stray = stray or (row, len(lines))
                else:
                    has_real_breaks = True
    if stray is not None:
        # Two lines of an address can have the right number of commas by chance.
        if stray[1] > 2 and layout.named > 2 and not has_real_breaks:
            raise ValueError(_swallowed(file, *stray))
        warn(_swallowed(file, *stray))
    if short is not None:
        warn(
            f"{file}, row {short[0]}: only {short[1]} of {layout.named} cells. "
            "The last columns count as missing."
        )


def _swallowed(file: InputFile, row: int, n_lines: int) -> str:
    return (
        f"{file}, row {row}: a quotation mark joins {n_lines:,} lines that look like rows into "
        'one. If the mark is part of the text, double it and quote the cell: "5"" pipe".'
    )


def _could_be_rows(lines: list[str], layout: CsvLayout, exactly: bool) -> bool:
    widths = {line.count(layout.separator) + 1 for line in lines if line.strip()}
    return min(widths) >= layout.named and (not exactly or max(widths) <= len(layout.names))


def _is_well_quoted(lines: list[str], layout: CsvLayout) -> bool:
    settings = {"delimiter": layout.separator, "skipinitialspace": layout.padded}
    try:
        next(csv.reader(lines, strict=True, **settings))  # type: ignore[arg-type]
    except csv.Error:
        return False
    return True


def _looks_regular(file: InputFile, encoding: str, layout: CsvLayout) -> bool:
    """Clears most large files from their bytes, far more quickly than rows can be split."""
    if encoding.startswith(("utf-16", "utf-32")) or layout.separator == " ":
        return False
    with open_bytes(file) as stream:
        for _ in range(layout.header_lines):
            stream.readline(MAX_LINE_BYTES)
        rest, cleared = b"", False
        while block := stream.read(BLOCK_BYTES):
            block = rest + block
            length = _regular_length(block, layout)
            if not length or (len(block) < BLOCK_BYTES and not cleared):
                return False
            rest, cleared = block[length:], True
    return cleared and (not rest or _regular_length(rest + b"\n", layout) == len(rest) + 1)


def _regular_length(block: bytes, layout: CsvLayout) -> int:
    """The bytes of the whole rows that `block` starts with; 0 if one may be at fault."""
    data = np.frombuffer(block, np.uint8)[: block.rfind(_LINE_FEED) + 1]
    if not len(data):
        return 0
    separators, ends = data == ord(layout.separator), np.flatnonzero(data == _LINE_FEED)
    if _QUOTE in block:
        edges = np.flatnonzero(data == _QUOTE)
        is_outside = np.arange(len(edges) + 1) % 2 == 0
        outside = np.repeat(is_outside, np.diff(edges, prepend=0, append=len(data)))
        breaks = ~outside[ends]
        if breaks.any():
            like_rows = _has_enough(separators, ends, layout)
            like_rows |= np.diff(ends, prepend=-1) <= len("\r\n")
            if (breaks[:-1] & like_rows[:-1] & like_rows[1:]).any() or breaks.all():
                return 0
        separators &= outside
        ends = ends[~breaks]
    first_bytes = data[np.append(0, ends[:-1] + 1)]
    is_blank = (first_bytes == _LINE_FEED) | (first_bytes == _RETURN)
    is_full = _has_enough(separators, ends, layout)
    return int(ends[-1]) + 1 if (is_full | is_blank).all() else 0


def _has_enough(separators: np.ndarray, ends: np.ndarray, layout: CsvLayout) -> np.ndarray:
    """Whether each line has a cell for every name. A count that overflows errs towards no."""
    starts = np.append(0, ends[:-1] + 1)
    flags = separators[: ends[-1] + 1].view(np.uint8)
    counts = np.add.reduceat(flags, starts, dtype=np.min_scalar_type(layout.named))
    return counts >= layout.named - 1
