"""From files and column flags to the arguments of an estimator."""

import argparse
import shlex
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from gpuvar.cli.suspects import warn_of_column
from gpuvar.cli.tasks import kind_of_flags, task_of
from gpuvar.data import Schema
from gpuvar.data.series import kind_of_dtype
from gpuvar.data.spelling import Spelling
from gpuvar.data.values import Kind, tidy
from gpuvar.files.formats import on_disk
from gpuvar.files.options import ReadOptions
from gpuvar.files.table import Rows, TableFile, Wanted
from gpuvar.forests.base.kind import COLUMN_OR_NUMBER
from gpuvar.forests.base.task import Outcome, number_in, require_rows
from gpuvar.messages import counted, quoted, say
from gpuvar.warn import warn


class Training(NamedTuple):
    features: pd.DataFrame
    outcome: Outcome
    weights: pd.Series | None
    clusters: pd.Series | None
    spellings: dict[str, Spelling]

    def arguments(self, client: Any) -> dict[str, Any]:
        """Those of `fit`."""
        sampling = {"sample_weight": self.weights, "clusters": self.clusters, "client": client}
        return {"X": self.features, "y": self.outcome.y, **sampling, **self.outcome.others}


@contextmanager
def open_table(path: Path, args: argparse.Namespace) -> Iterator[TableFile]:
    flags = {field.name: getattr(args, field.name) for field in fields(ReadOptions)}
    for name in ("na_values", "literal"):
        flags[name] = tuple(map(tidy, flags[name]))
    with on_disk(path) as file:
        yield TableFile(file, ReadOptions(**flags))


def named_columns(table: TableFile, flag_values: Iterable[str]) -> list[str]:
    """The file's spelling of each name. A comma separates names unless it is part of one."""
    names = [
        name
        for value in flag_values
        for name in ([value] if table.has(value) else value.split(","))
    ]
    return list(dict.fromkeys(map(table.find, names)))


class Roles(NamedTuple):
    features: list[str]
    outcomes: dict[str, str]
    """Each with the flag that names it."""
    weights: str | None
    clusters: str | None
    categorical: list[str]


def column_roles(table: TableFile, args: argparse.Namespace) -> Roles:
    outcomes = _outcome_columns(table, args)
    targets = list(outcomes)
    weights = table.find(args.weights) if args.weights is not None else None
    clusters = table.find(args.clusters) if args.clusters is not None else None
    dropped = named_columns(table, args.drop)
    roles: dict[str, Sequence[str | None]] = {
        "--drop": dropped,
        "--weights": [weights],
        "--clusters": [clusters],
    }
    for flag, names in roles.items():
        if clash := [target for target in targets if target in names]:
            raise _given_twice(clash[0], f"--{outcomes[clash[0]]}", flag)
    if weights is not None and weights == clusters:
        raise _given_twice(weights, "--weights", "--clusters")

    categorical = named_columns(table, args.categorical)
    others = {*targets, *dropped, weights, clusters}
    features = [name for name in table.names if name not in others]
    return Roles(features, outcomes, weights, clusters, categorical)


def _outcome_columns(table: TableFile, args: argparse.Namespace) -> dict[str, str]:
    outcomes: dict[str, str] = {}
    for flag, settings in kind_of_flags(args).columns.items():
        value = getattr(args, flag) if "metavar" in settings else None
        is_number = (
            settings.get("metavar") == COLUMN_OR_NUMBER and number_in(value or "") is not None
        )
        if is_number and not table.has(str(value)):
            continue
        for name in (
            [table.find(value)] if isinstance(value, str) else named_columns(table, value or [])
        ):
            if name in outcomes:
                raise _given_twice(name, f"--{outcomes[name]}", f"--{flag}")
            outcomes[name] = flag
    return outcomes


def _given_twice(name: str, flag: str, other_flag: str) -> ValueError:
    return ValueError(f"Column {quoted(name)} is given to both {flag} and {other_flag}.")


def read_training(table: TableFile, args: argparse.Namespace) -> Training:
    features, outcomes, weights, clusters, categorical = column_roles(table, args)
    task, targets = task_of(kind_of_flags(args)), list(outcomes)
    kinds: dict[str, Kind] = dict.fromkeys(categorical, "category")
    own_kinds = task.column_kinds(args)
    kinds |= {name: own_kinds[flag] for name, flag in outcomes.items() if flag in own_kinds}
    wanted = [Wanted(name, kinds.get(name)) for name in features + targets]
    wanted += [Wanted(weights, "number")] if weights else []
    wanted += [Wanted(clusters, "category")] if clusters else []
    rows = table.read(wanted)
    frame = _rows_with_target(table, rows, targets)

    features = _without_unnamed(table, frame, features)
    if not features:
        raise ValueError(
            f"{table.name} has no column left to learn from. If its columns were not told "
            "apart, pass --separator."
        )
    if weights is not None:
        require_rows(table.name, frame[weights] >= 0, "a weight must be a number from 0 up.")
    if clusters is not None:
        advice = _literal_advice(rows.missing_words[clusters], "cluster")
        require_rows(table.name, frame[clusters].notna(), f"every row needs a cluster.{advice}")
    by_flag = {flag: [n for n in outcomes if outcomes[n] == flag] for flag in outcomes.values()}
    outcome = task.outcome(table.name, {flag: frame[n] for flag, n in by_flag.items()}, args)
    if len(frame) < len(rows.values):
        dropped = rows.values[targets].drop(frame.index)
        task.check_dropped(table.name, {f: dropped[n] for f, n in by_flag.items()}, outcome, args)
    for name in features + targets:
        missing_words = set() if name in targets else rows.missing_words[name]
        warn_of_column(table.name, frame[name], missing_words, args.literal)
    return Training(
        frame[features],
        outcome,
        None if weights is None else frame[weights],
        None if clusters is None else frame[clusters],
        {name: _as_shown(table, each, frame[name]) for name, each in rows.spellings.items()},
    )


def columns_like(training: Training) -> list[Wanted]:
    """How to read new rows so that they match these training rows."""

    def wanted(name: str, column: pd.Series) -> Wanted:
        kind = kind_of_dtype(column.dtype)
        levels = column.dropna().unique().tolist() if kind == "category" else ()
        is_empty = not column.notna().any()
        return Wanted(name, "category" if is_empty else kind, levels, training.spellings[name])

    return [wanted(name, column) for name, column in training.features.items()]


def columns_of_model(schema: Schema, table: TableFile, keep: list[str]) -> list[Wanted]:
    """How to read new rows for a fitted model."""
    names = [column.name for column in schema.columns]
    if schema.names is None:
        named = [name for name in table.names if name not in table.unnamed]
        names = named if len(named) == len(names) else [n for n in named if n not in keep]
        if len(names) != len(schema.columns):
            raise ValueError(
                f"The model was fitted on {counted(len(schema.columns), 'column')} without "
                f"names, which are matched by position, but {table.name} has {len(named)}."
            )
    # A column that was empty in training may hold anything now, and text accepts anything.
    return [
        Wanted(name, "category" if c.empty else c.kind, c.levels + c.pooled, c.spelling)
        for name, c in zip(names, schema.columns, strict=True)
    ]


def _rows_with_target(table: TableFile, rows: Rows, targets: list[str]) -> pd.DataFrame:
    frame = rows.values
    empty = frame[targets].isna().any(axis=1)
    described = " or ".join(map(quoted, targets))
    advice = _literal_advice(rows.missing_words[targets[0]], "class")
    if empty.all():
        raise ValueError(f"{table.name}: every row has an empty {described}.{advice}")
    if not empty.any():
        return frame
    dropped = counted(empty.sum(), "row")
    say(f"Dropped {dropped} with an empty {described}, of {len(frame):,}.{advice}")
    return frame[~empty]


def _literal_advice(missing_words: set[str], role: str) -> str:
    if not missing_words:
        return ""
    word = "NA" if "NA" in missing_words else min(missing_words)
    return (
        f" {quoted(word)} counts as empty: if it is a {role}, pass --literal {shlex.quote(word)}."
    )


def _as_shown(table: TableFile, spelling: Spelling, column: pd.Series) -> Spelling:
    """What only a whole column of numbers shows."""
    if kind_of_dtype(column.dtype) != "number":
        return spelling
    if spelling.percent is None and (column.abs() > 1).any():
        spelling = replace(spelling, percent=False)
    # Whole numbers in a comma-separated file do not show how fractions would be written.
    is_assumed = spelling.decimal == "." and not table.shows_decimal_mark
    return replace(spelling, decimal=None) if is_assumed and not (column % 1).any() else spelling


def _without_unnamed(table: TableFile, frame: pd.DataFrame, features: list[str]) -> list[str]:
    """A column with no name is a saved row index, or comes from a separator at the line's end."""
    unnamed = table.unnamed.intersection(features)
    for position, name in enumerate(table.names, start=1):
        if name in unnamed and frame[name].notna().any():
            warn(f"{table.name}: column {position} has no name and is left out.")
    return [name for name in features if name not in table.unnamed]
