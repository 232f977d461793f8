"""Reading a treatment: its arms and their control, or a continuous one."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpuvar.data.labels import listed, loose
from gpuvar.data.numbers import parse_plain_number
from gpuvar.data.series import as_pandas
from gpuvar.data.tables import InputTable, at_row, first_row, materialize
from gpuvar.data.targets import check_labels, check_numbers
from gpuvar.messages import printable
from gpuvar.warn import warn

CONTROL_WORDS = frozenset(
    {"control", "ctrl", "placebo", "sham", "untreated", "unexposed", "none", "no", "n", "false"}
)
MOST_ARMS = 20
RARE_SHARE, MOST_STRAY_CODES, STRAY_GAP = 0.05, 3, 2.0
"""A stray code is rare, and this many times the range of the other values away from them."""


class Treatment(NamedTuple):
    values: np.ndarray
    """Each row's place in `arms`, or its amount. It is 0 in a row of no weight."""
    arms: tuple[Any, ...] | None
    """The control comes first. None for a continuous treatment."""
    name: str | None = None

    @classmethod
    def of(cls, given: Any, control: Any, sampled: np.ndarray) -> "Treatment":
        """`sampled` flags the rows of positive weight."""
        column, name = _column(given, len(sampled))
        is_category = isinstance(column.dtype, pd.CategoricalDtype)
        if not is_category and (numbers := _as_numbers(column)) is not None:
            if control is None and len(np.unique(numbers[sampled])) > 2:
                _warn_of_stray_codes(numbers[sampled])
                return cls(numbers * sampled, None, name)
            column = column if column.dtype.kind in "biu" else pd.Series(numbers)
        arms = arms_of(column[sampled], control)
        return cls(_places(column, arms, sampled), arms, name)

    @classmethod
    def like(cls, given: Any, arms: tuple[Any, ...] | None, sampled: np.ndarray) -> "Treatment":
        """Of other rows, read as those of a fit were."""
        column, _ = _column(given, len(sampled))
        if arms is None:
            return cls(finite(column, len(sampled), "treatment") * sampled, None)
        places = _places(column, arms, sampled)
        if lacking := [arm for at, arm in enumerate(arms) if at not in places[sampled]]:
            raise ValueError(f"These rows have none in the arm {listed(lacking)} to compare.")
        return cls(places, arms)

    @property
    def columns(self) -> np.ndarray:
        """(rows, arms) indicators; or a continuous treatment, as one column."""
        if self.arms is None:
            return self.values[:, None]
        return 1.0 * (self.values[:, None] == np.arange(len(self.arms)))

    @property
    def effects(self) -> slice:
        """Which of the `columns` have an effect."""
        return slice(0 if self.arms is None else 1, None)

    @property
    def comparison(self) -> str:
        """What an effect is of, as results and plots say it."""
        if self.arms is None:
            return f"Effect per unit of {shown(self.name or 'the treatment')}"
        control, *others = map(shown, self.arms)
        if others[1:]:
            return f"Effect of each {shown(self.name or 'arm')} against {control}"
        return f"Effect of {shown(self.name or 'treatment')} {others[0]} against {control}"


def arms_of(column: pd.Series, control: Any, argument: str = "control=") -> tuple[Any, ...]:
    """The values that occur, in order, but for the control, which comes first."""
    distinct = column.drop_duplicates()
    if not isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.kind not in "biuf":
        check_labels(distinct, len(distinct))  # Refuses types that have no order.
    arms = distinct.sort_values().tolist()
    if all(isinstance(arm, float) and arm.is_integer() for arm in arms):
        arms = list(map(int, arms))
    if len(arms) < 2:
        raise ValueError(f"treatment is {shown(arms[0])} in every row, so it can show no effect.")
    if len(arms) > MOST_ARMS:
        raise ValueError(
            f"treatment has {len(arms):,} arms, and the limit is {MOST_ARMS}. Merge some or, for "
            f"a continuous treatment, give plain numbers and no {argument.rstrip('=')}."
        )
    if control is not None:
        if (first := _find(control, arms)) is None:
            raise ValueError(f"{argument}{control!r} is not one of the arms: {listed(arms)}.")
    elif (first := _usual_control(column, arms)) is None:
        raise ValueError(
            f"treatment has the arms {listed(arms)}. Say which the others are compared with, as "
            f"in {argument}{arms[0]!r}."
        )
    return arms.pop(first), *arms


def shown(arm: Any) -> str:
    return f"{arm:.15g}" if isinstance(arm, float) else printable(str(arm))


def finite(data: Any, n_rows: int, subject: str) -> np.ndarray:
    values = check_numbers(data, n_rows, subject)
    if (row := first_row(~np.isfinite(values))) is not None:
        raise ValueError(f"{subject} must be a finite number, but is {values[row]} {at_row(row)}.")
    return values


def _column(given: Any, n_rows: int) -> tuple[pd.Series, str | None]:
    if given is None:
        raise ValueError("Give the treatment of each row, as in fit(X, y, treatment=w).")
    source = materialize(given, "treatment")
    if tuple(source.shape) not in ((n_rows,), (n_rows, 1)):
        raise ValueError(
            f"treatment must have one value for each of the {n_rows} rows of X, but has shape "
            f"{tuple(source.shape)}."
        )
    source = source if len(source.shape) == 1 else InputTable(source).series(0)
    column, name = as_pandas(source).reset_index(drop=True), getattr(source, "name", None)
    if (row := first_row(column.isna().to_numpy())) is not None:
        raise ValueError(
            f"treatment must be a finite number or a label: it is missing {at_row(row)}."
        )
    return column, name if isinstance(name, str) and name else None


def _as_numbers(column: pd.Series) -> np.ndarray | None:
    """None for words. Text may spell numbers."""
    try:
        check_numbers(column, len(column), "treatment")
    except (TypeError, ValueError):
        if column.dtype.kind in "OSU":
            return None
    return finite(column, len(column), "treatment")


def _number(label: Any) -> float | None:
    if isinstance(label, str):
        return {"true": 1.0, "false": 0.0}.get(loose(label), parse_plain_number(label))
    return float(label) if isinstance(label, int | float | np.number | np.bool_) else None


def _find(label: Any, arms: Sequence[Any]) -> int | None:
    """A label from a shell or another table may be spelled otherwise."""
    for form in (lambda each: each, loose, _number):
        found = [at for at, arm in enumerate(arms) if form(arm) == form(label)]
        if len(found) == 1 and form(label) is not None:
            return found[0]
    return None


def _usual_control(column: pd.Series, arms: list[Any]) -> int | None:
    if getattr(column.dtype, "ordered", False):
        return 0
    if len(numbers := [n for n in map(_number, arms) if n is not None]) == len(arms):
        return int(np.argmin(numbers))
    named = [at for at, arm in enumerate(arms) if loose(arm) in CONTROL_WORDS]
    return named[0] if len(named) == 1 else None


def _places(column: pd.Series, arms: tuple[Any, ...], sampled: np.ndarray) -> np.ndarray:
    codes, labels = column[sampled].factorize()
    found = [_find(label, arms) for label in labels.tolist()]
    if None in found:
        unknown = labels.tolist()[found.index(None)]
        raise ValueError(f"treatment has {unknown!r}, and the forest's arms are {listed(arms)}.")
    places = np.zeros(len(column))
    places[sampled] = np.array(found)[codes]
    return places


def _warn_of_stray_codes(amounts: np.ndarray) -> None:
    """Such as 9 or -99 for "not known"."""
    values, counts = np.unique(amounts, return_counts=True)
    for order in (slice(None), slice(None, None, -1)):
        ranked, rows = values[order], counts[order]
        for n in range(1, min(MOST_STRAY_CODES, len(values) - 2) + 1):
            is_far = abs(ranked[n] - ranked[n - 1]) >= STRAY_GAP * abs(ranked[-1] - ranked[n])
            is_code = len(values) <= MOST_ARMS or rows[n - 1] > 1
            if is_far and is_code and rows[:n].sum() < RARE_SHARE * len(amounts):
                low, high = sorted(ranked[[n, -1]])
                warn(
                    f"treatment is {' or '.join(f'{each:g}' for each in ranked[:n])} in "
                    f"{rows[:n].sum():,} row(s), and from {low:g} to {high:g} in the rest. It is "
                    "read as continuous, so those rows sway the effect. If that is a code for a "
                    "missing value, leave them out."
                )
                return
