"""What the command line needs of a kind of forest."""

from abc import ABC, abstractmethod
from argparse import Namespace
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import pandas as pd

from gpuvar.data.values import Kind
from gpuvar.intervals import flat_frame

MOST_PREDICTIONS = 40_000_000  # rows times trees times leaf values: a few seconds on one core
FEWEST_ROWS = 5000
_FLAGS = {
    **dict.fromkeys(["1", "1.0", "true", "yes"], True),
    **dict.fromkeys(["0", "0.0", "false", "no"], False),
}


class Outcome(NamedTuple):
    y: pd.Series | pd.DataFrame
    others: Mapping[str, pd.Series] = MappingProxyType({})
    """Further arguments of `fit`."""
    is_labels: bool = False


class Task(ABC):
    estimator: type
    headline = "out-of-bag score"
    """What `report` gives."""
    outcome_of_folder: Callable[[Any, Namespace], Outcome] | None = None
    """From the outcome's columns as a Dask frame, if the kind can be run on folders."""

    def column_kinds(self, args: Namespace) -> dict[str, Kind]:
        """By flag, for the columns whose kind is not left to the reader."""
        return {}

    @abstractmethod
    def outcome(self, source: str, columns: dict[str, pd.DataFrame], args: Namespace) -> Outcome:
        """From the columns that each flag names. Their index is the rows' numbers in `source`."""

    def forest(self, outcome: Outcome, parameters: dict[str, Any]) -> Any:
        return self.estimator(**parameters)

    def results(self, forest: Any, new: pd.DataFrame, args: Namespace) -> pd.DataFrame:
        return flat_frame(forest.predict_interval(new, args.level, args.method, args.kind))

    def run(
        self, forest: Any, given: dict[str, Any], new: pd.DataFrame, args: Namespace
    ) -> pd.DataFrame:
        """`given` are the arguments of `fit`."""
        return self.results(forest.fit(**given), new, args)

    def report(self, forest: Any) -> str:
        job = forest._fitted().ensemble.job
        units = job.training.units
        most = MOST_PREDICTIONS // (forest.n_estimators_ * job.layout.leaf_width)
        # Trees that were not stored regrow only the branches that these rows reach.
        most = max(FEWEST_ROWS, most if forest.store_trees else 0)
        rows = units.sample_of_rows(most, seed=0) if units.n_rows > most else None
        sample = "" if rows is None else f", on {most:,} rows drawn at random"
        return f"Out-of-bag {forest._score_name}: {forest._score_out_of_bag(rows):.3f}{sample}."


def require_rows(source: str, valid: pd.Series, rule: str) -> None:
    if not valid.all():
        raise ValueError(f"{source}, row {valid.idxmin()}, column {valid.name!r}: {rule}")


def as_flags(source: str, column: pd.Series, rule: str) -> pd.Series:
    flags = column.astype(str).str.lower().map(_FLAGS)
    require_rows(source, flags.notna(), rule)
    return flags.astype(bool)


def squeezed(columns: pd.DataFrame) -> pd.Series | pd.DataFrame:
    return columns if len(columns.columns) > 1 else columns[columns.columns[0]]
