"""Warnings about a training table that was read without error, but may not be what was meant."""

import re
from collections import defaultdict
from collections.abc import Container

import numpy as np
import pandas as pd

from gpuvar.data.series import kind_of_dtype
from gpuvar.files.totals import TOTAL
from gpuvar.messages import quoted
from gpuvar.warn import warn

_ROW_INDEX_NAMES = ("index", "level_0", "X")  # from pandas' reset_index and R's read.csv
_CODE = re.compile(r"[A-Z]{2,5}")
_MIN_ROWS = 10


def warn_of_column(
    source: str, column: pd.Series, missing_words: set[str], literal: Container[str]
) -> None:
    subject = f"{source}, column {quoted(str(column.name))}"
    kind = kind_of_dtype(column.dtype)
    if kind == "number" and column.name in _ROW_INDEX_NAMES and _counts_rows(column):
        warn(f"{subject}: it counts the rows. If it is a saved row index, pass it to --drop.")
    if kind != "category":
        return
    levels = column.cat.categories.tolist()
    by_letters = defaultdict(list)
    for level in levels:
        by_letters[level.casefold()].append(level)
    if alike := next((each for each in by_letters.values() if len(each) > 1), None):
        warn(
            f"{subject}: {quoted(alike[0])} and {quoted(alike[1])} count as different values. "
            "If they are one, spell them alike."
        )
    if "NA" in missing_words and len(levels) > 1 and all(map(_CODE.fullmatch, levels)):
        warn(f"{subject}: 'NA' is read as missing. If it is a code, pass --literal NA.")
    total = next((each for each in levels if each not in literal and TOTAL.fullmatch(each)), None)
    if total is not None and (column == total).any():
        warn(
            f"{subject}: row {(column == total).idxmax()} is labelled {quoted(total)}, and is "
            "learnt from. Remove any rows that add up others."
        )


def _counts_rows(column: pd.Series) -> bool:
    values = column.to_numpy()
    return len(values) >= _MIN_ROWS and values[0] in (0, 1) and bool((np.diff(values) == 1).all())
