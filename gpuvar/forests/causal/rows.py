"""What a causal forest keeps of each training row, on the host, for its AIPW scores."""

from types import NoneType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpuvar.data import label_json
from gpuvar.data.descriptions import Description, ends_of, proportions_of, range_of
from gpuvar.ensemble.model import Model
from gpuvar.first_stage.model import TwoStage, VarianceRule
from gpuvar.first_stage.trend import Trend
from gpuvar.forests.base.notes import name_of
from gpuvar.forests.causal import averages
from gpuvar.forests.causal.outcome import Study
from gpuvar.forests.causal.treatment import Treatment
from gpuvar.inference.grouping import Grouping
from gpuvar.sampling.sizes import MAX_UNITS
from gpuvar.storage.records import Reader, Writer, field, integer, require
from gpuvar.trees.training import TrainingSet
from gpuvar.variance.estimate import Estimate


class Residuals(NamedTuple):
    sample_weight: np.ndarray
    outcome: np.ndarray
    """Robinson's residual: y less its expectation given X alone."""
    treatment: Treatment
    expected: np.ndarray
    """(rows, arms) propensities or, for a continuous treatment, its expectation as one column."""
    treatment_variance: np.ndarray | None
    """Of a continuous treatment, given X."""
    study: Study

    def attributes(self) -> dict[str, Any]:
        treatment = self.treatment
        return {"_row_values": self, "arms_": treatment.arms, "_compared": treatment.comparison}

    def described(self, propensity: Any) -> list[Description]:
        """`propensity` is the argument of `fit`."""
        (values, arms, name), sampled = self.treatment, self.sample_weight > 0
        text = f"continuous, {range_of(values[sampled])}"
        if arms is not None:
            shares = proportions_of(arms, values[sampled].astype(int))
            text = f"{len(arms)} arms, the control first: {shares}"
        expected = self.expected[sampled, -1 if len(arms or ()) <= 2 else slice(None)]
        role = "expected treatment" if arms is None else "propensity"
        source = "estimated" if propensity is None else "given"
        return [
            Description(name or "", "treatment", text),
            Description(name_of(propensity), role, f"{source}, {ends_of(expected, '.3g')}"),
        ]

    def residuals(self, effects: np.ndarray) -> np.ndarray:
        """y less its expectation given X and the treatment, under these (rows, effects)."""
        excess = (self.treatment.columns - self.expected)[:, self.treatment.effects]
        return self.outcome - (excess * effects).sum(axis=1)

    def scores(self, training: TrainingSet, effects: np.ndarray) -> np.ndarray:
        """(rows, effects) AIPW scores. Their mean is right if effects or propensities are."""
        columns = self.treatment.columns
        if self.treatment_variance is not None:
            weights = (columns - self.expected) / self.treatment_variance[:, None]
        else:
            weights = (inverse := columns / self.expected)[:, 1:] - inverse[:, :1]
        return effects + weights * self.residuals(effects)[:, None]

    def average_effects(
        self, training: TrainingSet, effects: np.ndarray, grouping: Grouping
    ) -> Estimate:
        of_kind = averages.of_arms if self.treatment.arms else averages.of_continuous
        estimate, bounds = of_kind(training, self, effects, grouping), self.study.rule.bounds
        return estimate._replace(value=bounds.clip(estimate.value), bounds=bounds)

    def propensities(self) -> np.ndarray:
        expected = np.where(self.sample_weight[:, None] > 0, self.expected, np.nan)
        return expected if expected.shape[1] > 2 else expected[:, -1]

    def treatment_column(self, names: list[Any]) -> dict[str, Any]:
        """If it is among these names."""
        values, arms, name = self.treatment
        if name is None or name not in names:
            return {}
        return {name: pd.Index(arms)[values.astype(int)] if arms else values}

    def treatment_of(self, given: Any, sampled: np.ndarray) -> Treatment:
        """Of other rows."""
        return Treatment.like(given, self.treatment.arms, sampled)

    def gams(self, model: Model) -> tuple[list[Trend], np.ndarray | None]:
        """Those of the effects, with the fold that each row was left out in."""
        assert isinstance(model, TwoStage)
        return model.trends, model.fold_of_row

    @property
    def rule(self) -> VarianceRule | None:
        return self.study.rule

    def write(self, writer: Writer) -> dict[str, Any]:
        arrays = {
            "sample_weight": self.sample_weight,
            "outcome": self.outcome,
            "treatment": self.treatment.values,
            "propensity": self.expected,
            **({} if self.treatment.arms else {"dose_variance": self.treatment_variance}),
        }
        for name, values in arrays.items():
            writer.array(f"rows/{name}", values, np.float64)
        arms, study = self.treatment.arms, self.study
        own = {
            "name": self.treatment.name,
            "arms": arms and [label_json.to_json(arm, set()) for arm in arms],
            "aims_at_truth": study.aims_at_truth,
            "largest_effect": study.largest if np.isfinite(study.largest) else None,
            "degrees": study.degrees,
            "event_size": study.event_size,
        }
        return {"row_values": list(arrays), "treatment": own}

    @classmethod
    def read(cls, reader: Reader, own: dict[str, Any], training: TrainingSet) -> "Residuals":
        (n_rows, n_effects), labels = training.response.shape, field(own, "arms", list, NoneType)
        arms = None if labels is None else tuple(map(label_json.from_json, labels))
        require(
            n_effects == (1 if arms is None else len(arms) - 1), "the arms do not match the effects"
        )
        require(training.weights is not None, "the training weights are missing")
        largest = field(own, "largest_effect", float, NoneType)
        require(largest is None or largest >= 0, "the largest effect is negative")
        study = Study(
            field(own, "aims_at_truth", bool),
            np.inf if largest is None else largest,
            integer(own, "degrees", 1, MAX_UNITS),
            field(own, "event_size", float),
        )
        require(0 <= study.event_size < np.inf, "the size of an event is out of range")

        def array(name: str, *shape: int) -> np.ndarray:
            values = reader.array(f"rows/{name}", np.float64, (n_rows, *shape))
            require(np.isfinite(values).all(), f"rows/{name} is not finite")
            return values

        rows = cls(
            array("sample_weight"),
            array("outcome"),
            Treatment(array("treatment"), arms, field(own, "name", str, NoneType)),
            array("propensity", len(arms) if arms else 1),
            None if arms else array("dose_variance"),
            study,
        )
        divisors = rows.expected if rows.treatment_variance is None else rows.treatment_variance
        require(
            (divisors > 0).all() and (rows.sample_weight >= 0).all(), "a row value is out of range"
        )
        require(not arms or rows.treatment.columns.any(axis=1).all(), "a row's arm is unknown")
        return rows
