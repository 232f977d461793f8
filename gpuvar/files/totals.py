"""Leave out the totals that people put below a table, or above it."""

import re
from collections import deque
from collections.abc import Container, Iterable, Iterator

import numpy as np
import pandas as pd

from gpuvar.data.values import tidy
from gpuvar.files.source import InputFile
from gpuvar.messages import quoted
from gpuvar.warn import warn

_TOTAL = (
    r"(grand |sub-? ?|overall )?totals?( general| général| geral)?|totale|totaal|totalt|sum|suma"
    r"|summe|gesamt(summe|ergebnis)?|insgesamt|razem|итого|всего|合计|总计|合計"
)
_COUNT = r"( ?\(.*\))? ?:?"
TOTAL = re.compile(rf"({_TOTAL}){_COUNT}", re.IGNORECASE)
# "Average" is also a rating, so these count only below a total.
_STATISTIC = re.compile(rf"(average|avg|mean|median|count|min|max){_COUNT}", re.IGNORECASE)
_FENCE = "```"  # ends a table pasted from Markdown
_FOOTER_ROWS = 8


def without_totals(
    chunks: Iterable[pd.DataFrame], file: InputFile, categories: Container[str]
) -> Iterator[pd.DataFrame]:
    """Chunks are held back until it is known that they hold none of the last rows."""
    held: deque[pd.DataFrame] = deque()
    for position, chunk in enumerate(chunks):
        if position == 0 and len(chunk) > 1:
            first = chunk.iloc[:1].to_numpy(object)[0]
            if label := _label_in(first, [chunk], categories):
                _announce(file, chunk.index[0], label)
                chunk = chunk.iloc[1:]
        held.append(chunk)
        while sum(map(len, held)) - len(held[0]) >= _FOOTER_ROWS:
            yield held.popleft()
    footer = _footer(list(held), file, categories)
    for chunk in held:
        yield chunk if footer is None else chunk.loc[: footer - 1]


def _footer(chunks: list[pd.DataFrame], file: InputFile, categories: Container[str]) -> int | None:
    """The first row of a total that only other statistics and one-cell notes follow."""
    tails = [chunk.iloc[-_FOOTER_ROWS:] for chunk in chunks]
    rows = [row for tail in tails for row in zip(tail.index, tail.to_numpy(object), strict=True)]
    start = None
    for number, cells in reversed(rows[-_FOOTER_ROWS:]):
        filled = cells[~pd.isna(cells)]
        texts = [tidy(cell) for cell in filled if isinstance(cell, str)]
        is_note = len(texts) == len(filled) == 1 and " " in texts[0] and len(cells) > 1
        if label := _label_in(cells, chunks, categories):
            start = number, label
        elif not any(map(_STATISTIC.fullmatch, texts)) and not is_note:
            break
    if start is None:
        return None
    _announce(file, *start, below=start[0] != rows[-1][0])
    return start[0]


def _label_in(
    cells: np.ndarray, chunks: list[pd.DataFrame], categories: Container[str]
) -> str | None:
    for position, cell in enumerate(cells):
        label = tidy(cell) if isinstance(cell, str) else ""
        if (TOTAL.fullmatch(label) or label == _FENCE) and label not in categories:
            # Seen twice, "Total" is a category like any other.
            count = sum(int((chunk.iloc[:, position] == cell).sum()) for chunk in chunks)
            if count == 1:
                return label
    return None


def _announce(file: InputFile, row: int, label: str, below: bool = False) -> None:
    warn(
        f"{file}: row {row}, {quoted(label)}, is skipped as a total"
        f"{', and so are the rows below it' if below else ''}. "
        f"If it is data, pass --literal {quoted(label)}."
    )
