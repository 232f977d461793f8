"""What the command line needs of a kind of forest."""

from abc import ABC, abstractmethod
from argparse import Namespace
from collections.abc import Callable, Mapping
from fractions import Fraction
from types import MappingProxyType
from typing import Any, NamedTuple

import pandas as pd

from gpuvar.data.values import Kind
from gpuvar.forests.base.intervals import Request
from gpuvar.intervals import flat_frame


class Outcome(NamedTuple):
    y: pd.Series | pd.DataFrame
    others: Mapping[str, Any] = MappingProxyType({})
    """Further arguments of `fit`."""
    is_labels: bool = False


class Task(ABC):
    estimator: type
    outcome_of_folder: Callable[[Any, Namespace], Outcome] | None = None
    """From the outcome's columns as a Dask frame, if the kind can be run on folders."""

    def column_kinds(self, args: Namespace) -> dict[str, Kind]:
        """By flag, for the columns whose kind is not left to the reader."""
        return {}

    @abstractmethod
    def outcome(self, source: str, columns: dict[str, pd.DataFrame], args: Namespace) -> Outcome:
        """From the columns that each flag names. Their index is the rows' numbers in `source`."""

    def check_dropped(
        self, source: str, dropped: dict[str, pd.DataFrame], kept: Outcome, args: Namespace
    ) -> None:
        """A kind may warn of the rows that had a missing value in one of the outcome's columns."""
        return

    def forest(self, outcome: Outcome, parameters: dict[str, Any]) -> Any:
        return self.estimator(**parameters)

    def new_columns(self, source: Any, args: Namespace) -> list[str]:
        """Numbers to read of new rows, beside the features, for a forest or for an `Outcome`."""
        return []

    def request(self, forest: Any, source: Any, args: Namespace) -> Request:
        return Request.checked(forest, args.level, args.method, args.kind)

    def results(self, forest: Any, new: pd.DataFrame, args: Namespace) -> pd.DataFrame:
        return flat_frame(forest.predict_interval(new, args.level, args.method, args.kind))

    def run(
        self, forest: Any, given: dict[str, Any], new: pd.DataFrame, args: Namespace
    ) -> pd.DataFrame:
        """`given` are the arguments of `fit`."""
        return self.results(forest.fit(**given), new, args)


def require_rows(source: str, valid: pd.Series, rule: str) -> None:
    if not valid.all():
        raise ValueError(f"{source}, row {valid.idxmin()}, column {valid.name!r}: {rule}")


def number_in(text: str) -> float | None:
    """Such as 0.5 or 1/3."""
    try:
        return float(Fraction(text))
    except (ValueError, ZeroDivisionError):
        return None


def squeezed(columns: pd.DataFrame) -> pd.Series | pd.DataFrame:
    return columns if len(columns.columns) > 1 else columns[columns.columns[0]]
