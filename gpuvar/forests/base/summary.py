"""What was fitted, in words."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuvar.data import RawSchema
from gpuvar.data.descriptions import Description, conventions, of_feature
from gpuvar.data.labels import listed
from gpuvar.forests.base.estimator import MatchedEstimator
from gpuvar.forests.base.notes import notes_on
from gpuvar.inference.spans import spans_of
from gpuvar.messages import counted, quoted
from gpuvar.reports import Lines, Summary

COLUMNS_IN_FULL = 40


class SummaryMethod(MatchedEstimator):
    _estimate_name = "estimate"
    _after_one_pass: tuple[Lines, Sequence[Sequence[str]]] | None = None
    """The facts and the features, taken before the model was let go."""

    def summary(self) -> Summary:
        """How each column was read, the rows and trees, the out-of-bag score, what was tuned, what
        the intervals cover, and any warnings from the fit.

        Returns
        -------
        Summary
            It prints as text, and shows as a table in a notebook.
        """
        facts, features = self._after_one_pass or (self._facts(self._results()), self._features())
        notes = self._notes or notes_on([])
        others = [
            (f"{_short(name)} ({role})" if name else f"({role})", text)
            for name, role, text in notes["columns"]
        ]
        columns = others + _feature_lines(features, self.schema_.columns)
        return Summary(type(self).__name__, facts, columns, tuple(notes["warnings"]))

    def _results(self) -> Lines:
        """A kind's own lines, such as its score."""
        return []

    def _foresee_results(self) -> None:
        """Lets the next pass over the trees also score the rows that `_results` will ask for."""

    def _facts(self, results: Lines) -> Lines:
        model = self._fitted()
        units, n_rows = model.training.units, model.training.n_rows
        left_out = f", and {n_rows - units.n_rows:,} more of weight zero" * (units.n_rows < n_rows)
        facts = [
            ("Rows", f"{units.n_rows:,} with {counted(self.n_features_in_, 'feature')}{left_out}"),
            self._members(
                counted(self.subsample_size_, "row" if units.starts is None else "cluster")
            ),
        ]
        if tuned := getattr(self, "tuned_params_", None):
            chosen = (f"{name}={value}" for name, value in tuned.items() if value)
            facts.append(("Tuned", ", ".join(chosen)))
        name = self._estimate_name
        covers = f"cover the expected {name} over training sets, and leave out the model's bias"
        if model.covers == "function":
            covers = f"aim at the true value, as they allow for the bias of the {name}"
        return [*facts, *results, ("Intervals", covers)]

    def _members(self, subsample: str) -> tuple[str, str]:
        honest = " honest" * self._fitted().ensemble.job.rules.honest
        grown = f"each on {subsample}, grown by the {self.engine_} engine"
        return "Trees", f"{self.n_estimators_:,}{honest}, {grown}"

    def _features(self) -> list[tuple[str, ...]]:
        if isinstance(self.schema_, RawSchema):
            pairs = zip(self.schema_.labels, self.schema_.dtypes, strict=True)
            return [(str(label), "", f"{dtype}, passed on as it is") for label, dtype in pairs]
        ensemble = self._fitted().ensemble
        low, high, n_gaps, total = spans_of(ensemble, self._settings())
        mean = total / np.maximum(ensemble.training.units.n_rows - n_gaps, 1)
        return [*map(tuple, map(of_feature, self.schema_.columns, low, high, n_gaps, mean))]


def _feature_lines(features: Sequence[Sequence[str]], columns: Sequence[Any]) -> list[Any]:
    """Those of a wide table are listed by how they were read."""
    lines, by_reading = [], defaultdict(list)
    for feature, column in zip(features, columns, strict=True):
        name, _, text = Description(*feature)
        written = [] if text == "empty" else conventions(column.spelling)
        lines.append((_short(name), ", ".join([text, *written])))
        gaps = ["with gaps"] * text.endswith(" missing")
        by_reading[", ".join([text.partition(",")[0], *written, *gaps])].append(_short(name))
    if len(lines) <= COLUMNS_IN_FULL:
        return lines
    return [(reading, listed(names)) for reading, names in by_reading.items()]


def _short(name: str) -> str:
    return name if name.isprintable() and len(name) <= 40 else quoted(name)
