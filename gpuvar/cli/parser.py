"""The commands and their flags."""

import argparse
import codecs
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

from gpuvar._version import __version__
from gpuvar.forests.base.kind import Flags
from gpuvar.forests.registry import KINDS


def _count_or_fraction(text: str) -> int | float | str | None:
    """As in scikit-learn, 1 is a count and 1.0 a fraction. The estimator judges any word."""
    for number in (int, float):
        try:
            return number(text)
        except ValueError:
            continue
    return None if text.lower() == "none" else text


def _count_or(word: str, text: str) -> Any:
    try:
        return _count_or_fraction(word) if text.lower() == word else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected a whole number or {word}, got {text!r}"
        ) from None


_optional_count, _trees = partial(_count_or, "none"), partial(_count_or, "auto")


def _level(text: str) -> float:
    level = _count_or_fraction(text)
    if not isinstance(level, float) or not 0 < level < 1:
        raise argparse.ArgumentTypeError(f"expected a fraction such as 0.95, got {text!r}")
    return level


def _row_number(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a row number from 1, got {text!r}")
    return int(text)


def _year(text: str) -> int:
    if len(text) != 4 or not text.isdecimal() or not 1000 <= int(text) <= 9900:
        raise argparse.ArgumentTypeError(f"expected a year such as 1930, got {text!r}")
    return int(text)


def _separator(text: str) -> str:
    separator = {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)
    if len(separator) != 1 or not separator.isascii() or separator in '"\r\n':
        raise argparse.ArgumentTypeError(f"expected one character, tab or space, got {text!r}")
    return separator


def _decimal(text: str) -> str:
    mark = {"point": ".", "comma": ","}.get(text, text)
    if mark not in (".", ","):
        raise argparse.ArgumentTypeError(f"expected point or comma, got {text!r}")
    return mark


def _encoding(text: str) -> str:
    try:
        "a".encode(text)  # also refuses codecs such as "zip", which are not for text
    except (LookupError, UnicodeError):
        raise argparse.ArgumentTypeError(f"unknown encoding {text!r}") from None
    return codecs.lookup(text).name


# Flags have no defaults of their own: the estimator's apply.
FOREST_PARAMETERS: Flags = {
    "n_estimators": {"type": _trees, "help": "trees, rounded up to whole groups; or auto"},
    "max_samples": {"type": _count_or_fraction, "help": "rows a tree sees: a fraction or a count"},
    "group_size": {"type": _optional_count, "help": "trees in a group, which share no rows"},
    "large_subsample": {
        "choices": ["scaled", "bootstrap"],
        "help": "source of the variance when a tree sees over half the rows",
    },
    "max_features": {
        "type": _count_or_fraction,
        "help": "features tried at a split: a fraction, a count, sqrt or log2",
    },
    "min_samples_split": {"type": _count_or_fraction, "help": "fewest rows in a node that splits"},
    "min_samples_leaf": {"type": _count_or_fraction, "help": "fewest rows in a leaf"},
    "max_depth": {"type": _optional_count, "help": "most levels in a tree"},
    "max_bins": {"type": int, "help": "most bins for a feature"},
    "random_state": {"type": _optional_count, "help": "seed; the same seed gives the same result"},
    "tune": {
        "action": argparse.BooleanOptionalAction,
        "help": "choose the features tried and the size of leaves, on held-out rows",
    },
    "max_categories": {"type": _optional_count, "help": "with more, split a column by its codes"},
    "honest": {
        "action": argparse.BooleanOptionalAction,
        "help": "half of a tree's rows pick its splits, and the others fill its leaves",
    },
    "store_trees": {
        "action": argparse.BooleanOptionalAction,
        "help": "keep the trees in the model, or regrow them for each prediction",
    },
}
RUNNING_PARAMETERS: Flags = {
    "engine": {"choices": ["auto", "cpu", "cuml", "cuda"], "help": "where trees are computed"},
    "n_jobs": {"type": int, "help": "threads; -1 uses every core"},
    "verbose": {
        "action": argparse.BooleanOptionalAction,
        "help": "always or never show progress; by default, shown on a terminal",
    },
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break a script when a flag is added.
        super().__init__(allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"gpuvar: error: {message} (see '{self.prog} --help')\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="gpuvar",
        description="Random-forest predictions with confidence intervals.",
        epilog="A table is a CSV, Parquet, Excel or Stata file, a folder of Parquet files, or - "
        "for standard input. 'gpuvar COMMAND --help' lists the flags.",
    )
    parser.add_argument("--version", action="version", version=f"gpuvar {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=summary, description=f"{summary.capitalize()}.")
        added.add_argument("--traceback", action="store_true", help="show where an error arose")
        return added

    command("demo", "show intervals on a small real table")

    fit = command("fit", "fit a forest and save it")
    fit.add_argument("train", type=Path, help="the table to learn from")
    fit.add_argument("-o", "--output", type=Path, required=True, metavar="MODEL", help="model file")
    _add_training(fit)
    _add_running(fit, scheduler=True)
    _add_reading(fit)

    predict = command("predict", "write intervals from a saved forest")
    predict.add_argument("model", type=Path, help="a file written by 'gpuvar fit'")
    predict.add_argument("new", type=Path, help="the rows to predict")
    _add_results(predict)
    _add_running(predict, scheduler=False)
    _add_reading(predict)

    run = command("run", "fit and write intervals, with no model file")
    run.add_argument("train", type=Path, help="the table to learn from")
    run.add_argument("new", type=Path, help="the rows to predict")
    _add_results(run)
    _add_training(run)
    _add_running(run, scheduler=True)
    _add_reading(run)

    doctor = command("doctor", "check the installation and the GPUs")
    doctor.add_argument("--bench", action="store_true", help="also time a large job on each engine")
    doctor.add_argument("--small", action="store_true", help="as --bench, on a tenth of the rows")
    return parser


def _add_columns(group: Any, flag: str, summary: str, **settings: Any) -> None:
    group.add_argument(flag, action="append", default=[], metavar="COLS", help=summary, **settings)


def _add_flags(group: Any, flags: Flags, **common: Any) -> None:
    for name, settings in flags.items():
        placeholder = {"metavar": "N"} if "type" in settings else {}
        group.add_argument("--" + name.replace("_", "-"), **common | placeholder | settings)


def _add_training(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "columns", "For several COLS, repeat the flag or put commas between them."
    )
    outcome = group.add_mutually_exclusive_group(required=True)
    columns = {name: each for kind in KINDS for name, each in kind.columns.items()}
    for name, settings in columns.items():
        is_first = any(name == kind.chosen_by[0] for kind in KINDS)
        _add_flags(outcome if is_first else group, {name: settings})
    _add_columns(group, "--drop", "do not learn from these")
    _add_columns(group, "--categorical", "treat these as categories, even if they hold numbers")
    group.add_argument("--clusters", metavar="COL", help="rows that share its value stay together")
    group.add_argument("--weights", metavar="COL", help="the weight of each row")
    own = {name: each for kind in KINDS for name, each in kind.parameters.items()}
    group = parser.add_argument_group("forest")
    _add_flags(group, FOREST_PARAMETERS | own, default=argparse.SUPPRESS)


def _add_results(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("results")
    group.add_argument(
        "-o",
        "--output",
        type=lambda text: None if text == "-" else Path(text),
        metavar="FILE",
        help="a .csv, .tsv, .csv.gz or .parquet file; standard output by default",
    )
    _add_columns(group, "--keep", "copy these columns of the new rows into the results")
    group.add_argument("--level", type=_level, default=0.95, help="coverage (default: 0.95)")
    _add_flags(group, {name: each for kind in KINDS for name, each in kind.results.items()})


def _add_running(parser: argparse.ArgumentParser, scheduler: bool) -> None:
    group = parser.add_argument_group("running")
    _add_flags(group, RUNNING_PARAMETERS, default=argparse.SUPPRESS)
    if scheduler:
        group.add_argument("--scheduler", metavar="ADDRESS", help="grow trees on this Dask cluster")


def _add_reading(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading", "Needed only where a file is ambiguous.")
    group.add_argument("--encoding", type=_encoding, metavar="NAME", help="such as cp1251 or gbk")
    group.add_argument("--separator", type=_separator, metavar="CHAR", help="such as ';' or tab")
    group.add_argument("--header-row", type=_row_number, metavar="N", help="counted from 1")
    group.add_argument("--decimal", type=_decimal, metavar="{point,comma}", help="the decimal mark")
    group.add_argument(
        "--date-order", choices=["day-first", "month-first"], help="how to read 01/02/2024"
    )
    group.add_argument(
        "--na-values",
        action="append",
        default=[],
        metavar="TEXT",
        help="another spelling of a missing value; may be repeated",
    )
    group.add_argument(
        "--literal",
        action="append",
        default=[],
        metavar="TEXT",
        help="a category, such as NA or Total, that is not missing or a total; may be repeated",
    )
    group.add_argument(
        "--first-year",
        type=_year,
        metavar="YEAR",
        help="the earliest year that two digits can stand for (default: 1969)",
    )
    group.add_argument("--sheet", metavar="NAME", help="which sheet of a workbook to read")
