"""Decide from its cells what a column holds."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable

from gpuvar.files.cells import MISSING_VALUE, tidy
from gpuvar.files.dates import is_date, parse_duration
from gpuvar.files.numbers import is_number, unit_of

NUMBER, BOOLEAN, DATE, DURATION, CATEGORY = "number", "boolean", "date", "duration", "category"


def filled_cells(cells: Iterable[str], na_values: tuple[str, ...]) -> Counter[str]:
    """Count the cells that hold something, tidied."""
    return Counter(
        cell
        for cell in map(tidy, cells)
        if cell.lower() not in MISSING_VALUE and cell not in na_values
    )


def infer_kind(cells: Counter[str]) -> str:
    """The kind that most cells have.

    A few stray words do not make a column text: reading it as numbers then reports them, where
    reading it as categories would lose the order of its values without a word.
    """
    if not cells or _mostly(is_number, cells):
        return NUMBER
    if {cell.lower() for cell in cells} <= {"true", "false"}:
        return BOOLEAN
    if _mostly(is_date, cells):
        return DATE
    if _mostly(lambda cell: parse_duration(cell) is not None, cells):
        return DURATION
    units = Counter(filter(None, map(unit_of, cells)))
    if units and units.most_common(1)[0][1] > max(2, len(cells) / 2):
        return NUMBER  # "12 kg", "13 kg", ...: to be reported, likewise
    return CATEGORY


def _mostly(fits: Callable[[str], bool], cells: Counter[str]) -> bool:
    """Whether most rows fit, or most distinct values: a placeholder word may fill most rows."""
    counts = [count for cell, count in cells.items() if fits(cell)]
    return 2 * sum(counts) > cells.total() or 2 * len(counts) > len(cells)
