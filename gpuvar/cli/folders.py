"""`gpuvar run` from a folder of Parquet files to another, with no table passing through here."""

import argparse
import os
from collections.abc import Callable
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from gpuvar.cli.inputs import Training, column_roles, named_columns
from gpuvar.cli.tasks import kind_of_flags, task_of
from gpuvar.files.options import ReadOptions
from gpuvar.files.parquet_source import require_pyarrow
from gpuvar.files.table import TableFile
from gpuvar.files.temporary import temporary_beside
from gpuvar.forests.base.lazy import map_intervals
from gpuvar.messages import show


def check_folder_run(args: argparse.Namespace) -> None:
    if task_of(kind := kind_of_flags(args)).outcome_of_folder is None:
        raise ValueError(
            f"With --scheduler, run cannot read folders for {kind.description}. Use fit, and then "
            "predict."
        )
    if given := [field.name for field in fields(ReadOptions) if getattr(args, field.name)]:
        flag = given[0].replace("_", "-")
        raise ValueError(
            f"--{flag} does not apply to a folder on a cluster, which is read as stored."
        )
    if args.method == "ms-smooth":
        raise ValueError("--method ms-smooth needs the whole table in one place. Use pooled or ms.")
    if args.quantiles:
        raise ValueError("--quantiles does not apply to folders on a cluster. Use fit and predict.")
    if args.output is None or os.path.lexists(args.output) or not args.output.parent.is_dir():
        raise ValueError("The results for a folder go to a new folder. Name one with -o.")


def run_on_folders(
    args: argparse.Namespace, client: Any, new_forest: Callable[[Training], Any], join: Any
) -> None:
    import dask.dataframe as dd

    train_file, new_file = _first_file(args.train), _first_file(args.new)
    roles = column_roles(train_file, args)
    targets = list(roles.outcomes)
    features = [name for name in roles.features if name not in train_file.unnamed]
    keep, own_names = named_columns(new_file, args.keep), list(map(new_file.find, features))
    used = [*features, *targets, *filter(None, [roles.weights, roles.clusters])]
    train = dd.read_parquet(args.train.resolve(), columns=used, index=False)
    train = train.dropna(subset=targets)
    train = train.astype({name: "category" for name in roles.categorical if name in features})
    read_outcome = (task := task_of(kind_of_flags(args))).outcome_of_folder
    assert read_outcome is not None
    weights, clusters = (None if name is None else train[name] for name in roles[2:4])
    training = Training(train[features], read_outcome(train[targets], args), weights, clusters, {})
    forest = new_forest(training).fit(**training.arguments(client))
    show(forest.summary())

    columns = list(dict.fromkeys(own_names + keep + task.new_columns(forest, args)))
    new = dd.read_parquet(args.new.resolve(), columns=columns, index=False)
    request = task.request(forest, forest, args)
    results = map_intervals(forest, new, request, partial(_beside_kept, join, keep))
    _write_folder(results, args.output.resolve(), client)


def _beside_kept(join: Any, keep: list[str], part: Any, results: pd.DataFrame) -> pd.DataFrame:
    return join(part[keep], results)


def _first_file(path: Path) -> TableFile:
    """It stands for the folder when flags are matched to columns."""
    require_pyarrow(path)
    files = sorted(path.glob("*.parq*")) if path.is_dir() else [path]
    if not files or not files[0].suffix.startswith(".parq"):
        raise ValueError(f"{path} is neither a Parquet file nor a folder that holds some.")
    return TableFile(files[0])


def _write_folder(results: Any, path: Path, client: Any) -> None:
    """It appears whole or not at all. Names sort in the order of the rows."""
    with temporary_beside(path) as temporary:
        name = "part.{:06d}.parquet".format
        options = {"write_index": False, "name_function": name, "compute": False}
        client.compute(results.to_parquet(temporary, **options)).result()
        if not any(temporary.iterdir()):
            raise OSError(f"The workers' files did not appear beside {path}. Use a shared disk.")
        os.rename(temporary, path)
