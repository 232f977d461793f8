"""`gpuvar fit`, `predict` and `run`."""

import argparse
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from tqdm import tqdm

from gpuvar.cli.folders import check_folder_run, run_on_folders
from gpuvar.cli.inputs import (
    Training,
    columns_like,
    columns_of_model,
    named_columns,
    open_table,
    read_training,
)
from gpuvar.cli.parser import FOREST_PARAMETERS, RUNNING_PARAMETERS
from gpuvar.cli.tasks import kind_of_flags, kind_of_model, task_of
from gpuvar.data.descriptions import conventions
from gpuvar.files.atomic import check_writable
from gpuvar.files.formats import STANDARD_INPUT
from gpuvar.files.table import Rows, Wanted
from gpuvar.files.writing import check_table_path, write_table
from gpuvar.forests.loading import load
from gpuvar.intervals import FIELDS
from gpuvar.messages import say, show
from gpuvar.warn import each_cause_once, recorded

_CONNECT_SECONDS = 10


def fit(args: argparse.Namespace) -> None:
    check_writable(args.output)
    _refuse_overwriting(args.output, args.train)
    with recorded() as of_file, open_table(args.train, args) as table:
        training = read_training(table, args)
    with _connect(args.scheduler) as client:  # The trees last only as long as the client.
        forest = _new_forest(training, args).fit(**training.arguments(client))
        _note_file(forest, training, of_file)
        forest.save(args.output)
        show(forest.summary())
    say(f"Saved to {args.output}.")


def predict(args: argparse.Namespace) -> None:
    _check_results_path(args.output, args.model, args.new)
    forest = load(args.model)
    # One bar for the file, in place of the forest's own bar for each chunk.
    forest.set_params(**_given(args, RUNNING_PARAMETERS) | {"verbose": False})
    with open_table(args.new, args) as table, each_cause_once():
        keep, verbose = named_columns(table, args.keep), getattr(args, "verbose", None)
        others = task_of(kind_of_model(forest, args)).new_columns(forest, args)
        wanted = columns_of_model(forest.schema_, table, keep) + [
            Wanted(n, "number") for n in others
        ]
        chunks = table.chunks(wanted, keep)
        shown = {"leave": bool(verbose), "disable": None if verbose is None else not verbose}
        with tqdm(
            total=table.max_rows, unit="row", unit_scale=True, delay=not verbose, **shown
        ) as bar:
            write_table(_predict_chunks(forest, chunks, args, bar), args.output)


def run(args: argparse.Namespace) -> None:
    if args.scheduler is not None and (args.train.is_dir() or args.new.is_dir()):
        check_folder_run(args)
        with _connect(args.scheduler) as client:
            run_on_folders(args, client, partial(_new_forest, args=args), _results)
        return
    _check_results_path(args.output, args.train, args.new)
    if args.train == args.new == STANDARD_INPUT:
        raise ValueError("Only one of the two tables can come from standard input.")
    with open_table(args.train, args) as train_table, open_table(args.new, args) as new_table:
        keep = named_columns(new_table, args.keep)
        with recorded() as of_file:
            training = read_training(train_table, args)
        if training.outcome.y.ndim == 1 and not training.outcome.is_labels:
            _refuse_name_clash(keep, FIELDS)
        task = task_of(kind_of_flags(args))
        others = [Wanted(name, "number") for name in task.new_columns(training.outcome, args)]
        new = new_table.read(columns_like(training) + others, keep)
    forest = _new_forest(training, args)
    with _connect(args.scheduler) as client:
        results = task.run(forest, training.arguments(client), new.values, args)
        _note_file(forest, training, of_file)
        write_table([_results(new.kept, results)], args.output)
        show(forest.summary())


def _note_file(forest: Any, training: Training, warnings: list[str]) -> None:
    """Tell the forest how its table was written."""
    forest.schema_ = forest.schema_.spelled(training.spellings)
    forest._notes["warnings"][:0] = warnings
    for column in forest._notes["columns"]:
        name, _, text = column
        if name in training.spellings and text.startswith("number"):
            column[-1] = ", ".join([text, *conventions(training.spellings[name])])


def _predict_chunks(
    forest: Any, chunks: Iterator[Rows], args: argparse.Namespace, progress: tqdm
) -> Iterator[pd.DataFrame]:
    task = task_of(kind_of_model(forest, args))
    for rows in chunks:
        features = rows.values
        if forest.schema_.names is None:
            features = features.set_axis(range(features.shape[1]), axis=1)
        yield _results(rows.kept, task.results(forest, features, args))
        progress.update(len(features))


def _results(kept: pd.DataFrame, frame: pd.DataFrame) -> pd.DataFrame:
    frame = frame.set_axis(kept.index)
    _refuse_name_clash(list(kept.columns), tuple(frame.columns))
    return pd.concat([kept, frame], axis=1)


def _refuse_name_clash(keep: list[str], results: tuple[str, ...]) -> None:
    if clash := [name for name in keep if name in results]:
        raise ValueError(f"--keep {clash[0]}: the results have a column of that name. Rename it.")


def _given(args: argparse.Namespace, parameters: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in vars(args).items() if name in parameters}


def _new_forest(training: Training, args: argparse.Namespace) -> Any:
    kind = kind_of_flags(args)
    parameters = _given(args, FOREST_PARAMETERS | RUNNING_PARAMETERS | kind.parameters)
    return task_of(kind).forest(training.outcome, parameters)


def _check_results_path(output: Path | None, *inputs: Path) -> None:
    if output is not None:
        check_table_path(output)
        _refuse_overwriting(output, *inputs)


def _refuse_overwriting(output: Path, *inputs: Path) -> None:
    for path in inputs:
        if path.is_dir() and output.resolve().is_relative_to(path.resolve()):
            raise ValueError(
                f"-o {output} is inside the input folder {path}. Choose another place."
            )
        if output.is_file() and path.exists() and output.samefile(path):
            raise ValueError(f"-o {output} would overwrite the input {path}. Choose another name.")


def _connect(address: str | None) -> AbstractContextManager[Any]:
    if address is None:
        return nullcontext()
    if not address.strip():  # Dask would quietly start a cluster of its own
        raise ValueError("--scheduler is empty. Give an address such as tcp://HOST:8786.")
    try:
        from distributed import Client
    except ImportError as error:
        raise ImportError("--scheduler needs Dask. Run: pip install 'gpuvar[dask]'") from error
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConnectionError(f"Cannot reach a Dask scheduler at {address}: {error}") from error
