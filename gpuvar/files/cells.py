"""The text of a file's cells."""

from collections import Counter
from collections.abc import Iterable

from gpuvar.data.numbers import are_plain_numbers
from gpuvar.data.spelling import Spelling
from gpuvar.data.values import tidy


def filled_cells(cells: Iterable[str], spelling: Spelling) -> Counter[str]:
    """Count the cells that hold something, tidied."""
    cells = list(cells)
    if not spelling.gaps and are_plain_numbers(cells):
        return Counter(filter(None, cells))
    counts = Counter(map(tidy, cells))
    return Counter({cell: count for cell, count in counts.items() if not spelling.is_missing(cell)})
