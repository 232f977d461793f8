"""What was fitted, in words."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuvar.data import RawSchema
from gpuvar.data.descriptions import Description, conventions, of_feature
from gpuvar.data.labels import listed
from gpuvar.ensemble.model import Ensemble
from gpuvar.execution.protocol import RunSettings
from gpuvar.forests.base.notes import notes_on
from gpuvar.inference.spans import spans_of
from gpuvar.messages import counted, quoted
from gpuvar.reports import Lines, Summary

COLUMNS_IN_FULL = 40


def summary_of(estimator: Any) -> Summary:
    facts, features = vars(estimator).get("_after_one_pass") or contents(
        estimator, estimator._family.results(estimator._fitted(), estimator._settings())
    )
    notes = estimator._notes or notes_on([])
    others = [
        (f"{_short(name)} ({role})" if name else f"({role})", text)
        for name, role, text in notes["columns"]
    ]
    columns = others + _feature_lines(features, estimator.schema_.columns)
    return Summary(type(estimator).__name__, facts, columns, tuple(notes["warnings"]))


def contents(estimator: Any, results: Lines) -> tuple[Lines, list[tuple[str, ...]]]:
    """The facts and the features: all that takes the model."""
    model = estimator._fitted()
    units, n_rows = model.training.units, model.training.n_rows
    left_out = f", and {n_rows - units.n_rows:,} more of weight zero" * (units.n_rows < n_rows)
    subsample = counted(estimator.subsample_size_, "row" if units.starts is None else "cluster")
    facts = [
        ("Rows", f"{units.n_rows:,} with {counted(estimator.n_features_in_, 'feature')}{left_out}"),
        estimator._learner_type(estimator).described(model.ensemble, subsample),
    ]
    if tuned := getattr(estimator, "tuned_params_", None):
        facts.append(("Tuned", ", ".join(f"{k}={value}" for k, value in tuned.items() if value)))
    name = estimator._family.estimate_name
    covers = f"cover the expected {name} over training sets, and leave out the model's bias"
    if model.covers == "function":
        covers = f"aim at the true value, as they allow for the bias of the {name}"
    features = _features(estimator.schema_, model.ensemble, estimator._settings())
    return [*facts, *results, ("Intervals", covers)], features


def _features(schema: Any, ensemble: Ensemble, settings: RunSettings) -> list[tuple[str, ...]]:
    if isinstance(schema, RawSchema):
        pairs = zip(schema.labels, schema.dtypes, strict=True)
        return [(str(label), "", f"{dtype}, passed on as it is") for label, dtype in pairs]
    low, high, n_missing, total = spans_of(ensemble, settings)
    mean = total / np.maximum(ensemble.training.units.n_rows - n_missing, 1)
    return [*map(tuple, map(of_feature, schema.columns, low, high, n_missing, mean))]


def _feature_lines(features: Sequence[Sequence[str]], columns: Sequence[Any]) -> list[Any]:
    """Those of a wide table are listed by how they were read."""
    lines, by_reading = [], defaultdict(list)
    for feature, column in zip(features, columns, strict=True):
        name, _, text = Description(*feature)
        written = [] if text == "empty" else conventions(column.spelling)
        lines.append((_short(name), ", ".join([text, *written])))
        missing = ["with missing values"] * text.endswith(" missing")
        by_reading[", ".join([text.partition(",")[0], *written, *missing])].append(_short(name))
    if len(lines) <= COLUMNS_IN_FULL:
        return lines
    return [(reading, listed(names)) for reading, names in by_reading.items()]


def _short(name: str) -> str:
    return name if name.isprintable() and len(name) <= 40 else quoted(name)
