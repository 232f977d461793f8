"""What `gpuvar fit` says when it is done, so that a misread is seen at a glance."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import pandas as pd

from gpuvar.cli.inputs import Training
from gpuvar.data.labels import listed
from gpuvar.data.series import kind_of_dtype
from gpuvar.data.spelling import Spelling
from gpuvar.files.cells import quoted
from gpuvar.forests.base.task import Task
from gpuvar.messages import counted, say, say_table

_COLUMNS_IN_FULL = 25
_LEVELS_SHOWN = 3


def report_fit(source: str, training: Training, task: Task, forest: Any, saved_to: Path) -> None:
    rows, features = training.features.shape
    # First, so that its warnings do not split the report.
    result = _result_line(forest, task)
    _report_columns(source, training)
    say(
        f"Saved {counted(forest.n_estimators_, 'tree')}, fitted on {counted(rows, 'row')} and "
        f"{counted(features, 'feature')}, to {saved_to}."
    )
    if tuned := getattr(forest, "tuned_params_", None):
        flags = (f"--{name.replace('_', '-')} {value}" for name, value in tuned.items() if value)
        say(f"Tuning chose {' '.join(flags)}.")
    say(result)


def _result_line(forest: Any, task: Task) -> str:
    """Never raises: the model is worth more than its score."""
    try:
        return task.report(forest)
    except (AttributeError, ValueError, MemoryError) as error:
        return f"There is no {task.headline}: {error}"


def _report_columns(source: str, training: Training) -> None:
    dropped = f", {training.n_dropped:,} more dropped for an empty target" * bool(
        training.n_dropped
    )
    say(f"Read {counted(len(training.features), 'row')} of {source}{dropped}:")
    y, others, is_labels = training.outcome
    roles = {
        "target": y.astype("category") if is_labels else y,
        **others,
        "weights": training.weights,
        "clusters": training.clusters,
    }
    lines = [
        (f"{_short(name)} ({role})", _described(column, training.spellings[name]))
        for role, table in roles.items()
        if table is not None
        for name, column in pd.DataFrame(table).items()
    ]
    features = [(name, c, training.spellings[name]) for name, c in training.features.items()]
    if len(features) <= _COLUMNS_IN_FULL:
        lines += [(_short(name), _described(c, spelling)) for name, c, spelling in features]
    else:
        groups = defaultdict(list)
        for name, column, spelling in features:
            groups[", ".join([_kind(column), *_conventions(spelling)])].append(_short(name))
        lines += [(how, listed(names)) for how, names in groups.items()]
    say_table(lines)


def _kind(column: pd.Series) -> str:
    return str(kind_of_dtype(column.dtype)) if column.notna().any() else "empty"


def _described(column: pd.Series, spelling: Spelling) -> str:
    kind = _kind(column)
    if kind == "empty":
        return kind
    gaps = int(column.isna().sum())
    missing = [f"{gaps:,} missing"] if gaps else []
    return ", ".join([kind, _values(column, kind), *_conventions(spelling), *missing])


def _values(column: pd.Series, kind: str) -> str:
    if kind == "boolean":
        return f"{column.mean():.0%} true"
    if kind == "category":
        counts = column.value_counts()
        levels = counts.index[counts > 0]
        shown = ", ".join(quoted(str(level)) for level in levels[:_LEVELS_SHOWN])
        return f"{counted(len(levels), 'value')} ({shown}{', ...' * (len(levels) > _LEVELS_SHOWN)})"
    return f"{_shown(column.min(), kind)} to {_shown(column.max(), kind)}"


def _shown(value: Any, kind: str) -> str:
    if kind == "number":
        # No thousands separators, which would leave in doubt how the file's were read.
        return f"{value:.0f}" if 1e6 <= abs(value) < 1e15 else f"{value + 0.0:.6g}"
    return str(value)[:10] if kind == "date" else str(value).removeprefix("0 days ")


def _conventions(spelling: Spelling) -> list[str]:
    comma = "decimal comma" if spelling.decimal == "," else None
    currency = spelling.currency and f"in {spelling.currency}"
    percent = "from percentages" if spelling.percent else None
    return [each for each in (comma, currency, percent, spelling.date_order) if each]


def _short(name: str) -> str:
    return name if name.isprintable() and len(name) <= 40 else quoted(name)
