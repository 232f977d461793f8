"""Resumable repetitions, and the scores that the coverage studies share."""

import argparse
import re
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from scipy.special import ndtri
from tqdm import tqdm

from gpuvar import Intervals
from gpuvar.files.atomic import atomic_path
from gpuvar.variance import constants

Record = dict[str, np.ndarray]
CHUNK = 25


def study_options(description: str | None) -> argparse.Namespace:
    return study_parser(description).parse_args()


def study_parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="few repetitions, as a smoke test")
    parser.add_argument("--jobs", type=int, default=-1, help="processes (default: all cores)")
    parser.add_argument("--only", default="", help="run the settings whose label matches this")
    parser.add_argument(
        "--runs",
        type=Path,
        default=Path(__file__).parent / "runs",
        help="where finished repetitions are kept; delete it after changing the code",
    )
    parser.add_argument(
        "--constant",
        action="append",
        default=[],
        type=_constant,
        metavar="NAME=VALUE",
        help="another value for one of gpuvar/variance/constants.py; may be repeated",
    )
    return parser


def _constant(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    if not (name.isupper() and hasattr(constants, name)):
        raise argparse.ArgumentTypeError(f"gpuvar/variance/constants.py has no {name}")
    return name, float(value)


def repeat(
    label: str, once: Callable[[int], Record], count: int, options: argparse.Namespace
) -> Record:
    """`once` for each repetition, stacked. Finished chunks are read back, not run again."""
    label += "".join(f" {name} {value}" for name, value in options.constant)
    folder = options.runs / re.sub(r"\W+", "-", label.replace(",", "")).lower()
    folder.mkdir(parents=True, exist_ok=True)
    chunks = [range(count)[at : at + CHUNK] for at in range(0, count, CHUNK)]
    paths = {chunk: folder / f"{chunk.start}-{chunk.stop}.npz" for chunk in chunks}
    waiting = [(chunk, path) for chunk, path in paths.items() if not path.exists()]
    runs = Parallel(options.jobs, return_as="generator_unordered")(
        delayed(_run_chunk)(once, chunk, path, dict(options.constant)) for chunk, path in waiting
    )
    list(tqdm(runs, desc=label, total=len(waiting), leave=False, disable=None))
    parts = [dict(np.load(path)) for path in paths.values()]
    return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}


def _run_chunk(
    once: Callable[[int], Record], chunk: range, path: Path, changed: dict[str, float]
) -> None:
    vars(constants).update(changed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        records = [once(repetition) for repetition in chunk]
    arrays: dict[str, Any] = {key: np.stack([each[key] for each in records]) for key in records[0]}
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        np.savez(file, **arrays)


def packed(intervals: Intervals) -> np.ndarray:
    """(4, items): estimate, std, lower, upper."""
    fields = (intervals.estimate, intervals.std, intervals.lower, intervals.upper)
    return np.stack([field.ravel() for field in fields])


def normal_intervals(estimate: np.ndarray, variance: np.ndarray, level: float) -> np.ndarray:
    """(repetitions, 4, items), with negative variances clipped."""
    std = np.sqrt(np.maximum(np.nan_to_num(variance), 0))
    half_width = ndtri((1 + level) / 2) * std
    return np.stack([estimate, std, estimate - half_width, estimate + half_width], axis=1)


def hits(runs: np.ndarray) -> np.ndarray:
    """Whether each interval holds the estimator's expectation: its mean over the repetitions."""
    truth = runs[:, 0].mean(axis=0)
    return (runs[:, 2] <= truth) & (truth <= runs[:, 3])


def percent(covered: np.ndarray) -> str:
    """With its Monte Carlo standard error. Repetitions are independent; points are not."""
    each = covered.reshape(len(covered), -1).mean(axis=1)
    return f"{100 * each.mean():.1f} ± {100 * each.std(ddof=1) / np.sqrt(len(each)):.1f}"


def relative_width(runs: np.ndarray, level: float) -> str:
    """Mean width over that of normal intervals built from the true variance."""
    ideal = 2 * ndtri((1 + level) / 2) * runs[:, 0].std(axis=0, ddof=1)
    return f"{(runs[:, 3] - runs[:, 2]).mean() / ideal.mean():.2f}"


def relative_bias(estimate: np.ndarray, variance: np.ndarray) -> str:
    """Of a variance estimate, in percent, averaged over points, with a delta-method error."""
    count = len(estimate)
    squares = (estimate - estimate.mean(axis=0)) ** 2 * count / (count - 1)
    truth = squares.mean(axis=0)
    ratios = variance.mean(axis=0) / truth
    influence = ((variance - ratios * squares) / truth).mean(axis=1)
    error = influence.std(ddof=1) / np.sqrt(count)
    return f"{100 * (ratios.mean() - 1):+.1f} ± {100 * error:.1f}"


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    lines = [header, ["---"] * len(header), *rows]
    print("\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines) + "\n", flush=True)
