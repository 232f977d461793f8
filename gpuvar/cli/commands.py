"""`gpuvar fit`, `predict` and `run`."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from tqdm import tqdm

import gpuvar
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
from gpuvar.cli.report import report_fit
from gpuvar.cli.tasks import PREDICTION, task_of_model
from gpuvar.estimators.lazy import flat_frame
from gpuvar.files.atomic import check_writable
from gpuvar.files.formats import STANDARD_INPUT
from gpuvar.files.table import Rows, TableFile
from gpuvar.files.writing import check_table_path, write_table

_CONNECT_SECONDS = 10
_FIELDS = ("estimate", "std", "lower", "upper")


def fit(args: argparse.Namespace) -> None:
    check_writable(args.output)
    _refuse_overwriting(args.output, args.train)
    with open_table(args.train, args) as table:
        training = read_training(table, args)
    with _connect(args.scheduler) as client:  # The trees last only as long as the client.
        forest = _fitted_forest(training, args, client)
        forest.schema_ = forest.schema_.spelled(training.spellings)
        forest.save(args.output)
        report_fit(table.name, training, forest, args.output)


def predict(args: argparse.Namespace) -> None:
    _check_results_path(args.output, args.model, args.new)
    forest = gpuvar.load(args.model)
    # One bar for the file, in place of the forest's own bar for each chunk.
    forest.set_params(**_given(args, RUNNING_PARAMETERS) | {"verbose": False})
    with open_table(args.new, args) as table:
        _predict_table(forest, table, args)


def _predict_table(forest: Any, table: TableFile, args: argparse.Namespace) -> None:
    keep = named_columns(table, args.keep)
    chunks = table.chunks(columns_of_model(forest.schema_, table, keep), keep)
    verbose = getattr(args, "verbose", None)
    with tqdm(
        total=table.max_rows,
        unit="row",
        unit_scale=True,
        leave=bool(verbose),
        delay=0 if verbose else 1,
        disable=None if verbose is None else not verbose,
    ) as progress:
        write_table(_predict_chunks(forest, chunks, args, progress), args.output)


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
        training = read_training(train_table, args)
        if training.target.ndim == 1 and not training.classify:
            _refuse_name_clash(keep, _FIELDS)
        new = new_table.read(columns_like(training), keep)
    with _connect(args.scheduler) as client:
        results = _fit_and_predict(training, new.values, args, client)
    write_table([_results(new.kept, results)], args.output)


def _fitted_forest(training: Training, args: argparse.Namespace, client: Any) -> Any:
    return _new_forest(training, args).fit(
        training.features,
        training.target,
        sample_weight=training.weights,
        clusters=training.clusters,
        client=client,
        **training.assignment,
    )


def _fit_and_predict(
    training: Training, new: pd.DataFrame, args: argparse.Namespace, client: Any
) -> pd.DataFrame:
    if training.task is not PREDICTION:
        return training.task.results(_fitted_forest(training, args, client), new, args)
    intervals = _new_forest(training, args).fit_predict_interval(
        training.features,
        training.target,
        new,
        level=args.level,
        method=args.method,
        kind=args.kind,
        sample_weight=training.weights,
        clusters=training.clusters,
        client=client,
    )
    return flat_frame(intervals)


def _predict_chunks(
    forest: Any, chunks: Iterator[Rows], args: argparse.Namespace, progress: tqdm
) -> Iterator[pd.DataFrame]:
    task = task_of_model(forest, args)
    topics: set[str] = set()
    for rows in chunks:
        features = rows.values
        if forest.schema_.names is None:
            features = features.set_axis(range(features.shape[1]), axis=1)
        with warnings.catch_warnings(record=True) as caught:
            results = task.results(forest, features, args)
        # Each chunk would repeat a warning with its own counts and examples.
        for warning in caught:
            topic = "".join(filter(str.isalpha, str(warning.message)))[:24]
            if topic not in topics:
                topics.add(topic)
                warnings.warn(warning.message, stacklevel=1)
        yield _results(rows.kept, results)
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
    parameters = _given(args, FOREST_PARAMETERS | RUNNING_PARAMETERS)
    debias = parameters.pop("debias", False)
    if training.task is not PREDICTION:
        staged = {"debias": True} if debias else {}
        return getattr(gpuvar, training.task.estimator)(**parameters, **staged)
    class_weight = parameters.pop("class_weight", None)
    if isinstance(class_weight, dict) and training.classify:
        labels = {str(label).lower(): label for label in training.target.unique().tolist()}
        labels |= {str(label): label for label in training.target.unique().tolist()}
        class_weight = {labels.get(text, text): weight for text, weight in class_weight.items()}
    if training.classify and debias:
        raise ValueError("--debias is for a target that is a number, and not for classes.")
    if training.classify:
        return gpuvar.MatchedForestClassifier(**parameters, class_weight=class_weight)
    if class_weight is not None:
        raise ValueError("--class-weight is for classes. Add --classify, or use --weights.")
    return gpuvar.MatchedForestRegressor(**parameters, debias=debias)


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
