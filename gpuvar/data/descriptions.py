"""Columns in a few words each, so that a misread is seen at a glance."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpuvar.arrays import Array, namespace, to_host
from gpuvar.data.columns import Column
from gpuvar.data.quantities import from_quantity
from gpuvar.data.spelling import Spelling
from gpuvar.data.values import Kind
from gpuvar.messages import counted, quoted

LEVELS_SHOWN, PROPORTIONS_SHOWN = 3, 6


class Description(NamedTuple):
    name: str
    """Empty if it had none."""
    role: str
    """Empty for a feature."""
    text: str
    """It starts with the kind, up to the first comma."""


def of_feature(
    column: Column, low: float, high: float, n_missing: float, mean: float
) -> Description:
    """The last two may be NaN, for unknown."""
    if column.empty or low > high:
        return Description(column.name, "", "empty")
    if column.kind == "category":
        shown = ", ".join(map(_level, column.levels[:LEVELS_SHOWN]))
        shown += ", ..." * (len(column.levels) > LEVELS_SHOWN)
        values = [f"{counted(len(column.levels) + len(column.pooled), 'value')} ({shown})"]
        values += ["ordered"] * column.ordered
        values += [f"the rarest {len(column.pooled):,} pooled"] * bool(column.pooled)
    elif column.kind == "boolean":
        values = [] if np.isnan(mean) else [f"{percent(mean)} true"]
    else:
        values = [f"{_shown(low, column.kind)} to {_shown(high, column.kind)}"]
    missing = ["some missing" if np.isnan(n_missing) else f"{n_missing:,.0f} missing"] * bool(
        n_missing
    )
    return Description(column.name, "", ", ".join([column.kind, *values, *missing]))


def ends_of(values: np.ndarray, spec: str) -> str:
    """The least and the greatest, or just one where they look the same."""
    return " to ".join(dict.fromkeys(format(end, spec) for end in (values.min(), values.max())))


def range_of(values: Array) -> str:
    low, high = to_host(namespace(values).stack([values.min(), values.max()])).tolist()
    return f"number, {_shown(low, 'number')} to {_shown(high, 'number')}"


def proportions_of(labels: Sequence[Any], codes: np.ndarray) -> str:
    proportions = np.bincount(codes, minlength=len(labels))[:PROPORTIONS_SHOWN] / len(codes)
    shown = (f"{_level(label)} {percent(s)}" for label, s in zip(labels, proportions, strict=False))
    return ", ".join(shown) + ", ..." * (len(labels) > PROPORTIONS_SHOWN)


def percent(share: float) -> str:
    """Neither a few nor nearly all are rounded away."""
    rest = min(share, 1 - share)
    return f"{share:.{0 if rest <= 0 else max(0, int(-np.log10(rest)) - 1)}%}"


def conventions(spelling: Spelling) -> list[str]:
    comma = "decimal comma" if spelling.decimal == "," else None
    currency = spelling.currency and f"in {spelling.currency}"
    percentages = "from percentages" if spelling.percent else None
    return [each for each in (comma, currency, percentages, spelling.date_order) if each]


def _level(level: Any) -> str:
    return quoted(level) if isinstance(level, str) else str(level)


def _shown(value: float, kind: Kind) -> str:
    if kind == "number":
        # No thousands separators, which would leave in doubt how the file's were read.
        return f"{value:.0f}" if 1e6 <= abs(value) < 1e15 else f"{value + 0.0:.6g}"
    (own,) = from_quantity(np.array([value]), kind)
    if kind == "date":
        return str(own).partition("T")[0]
    return str(pd.Timedelta(own)).removeprefix("0 days ")
