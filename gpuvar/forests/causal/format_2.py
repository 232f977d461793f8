"""The rows of a causal forest in version 2 of the format, which answer as `Residuals` do.

Its model is like any other. It kept neither the treatment nor the propensities.
"""

from typing import Any, NamedTuple

import numpy as np

from gpuvar.arrays import to_host
from gpuvar.ensemble.model import Model
from gpuvar.first_stage.trend import Trend
from gpuvar.forests.causal import averages
from gpuvar.forests.causal.treatment import Treatment
from gpuvar.inference.grouping import Grouping
from gpuvar.storage.records import Reader, Writer, require
from gpuvar.trees.training import TrainingSet
from gpuvar.variance.estimate import Estimate

ARRAYS = ("sample_weight", "leverage")


class Ratios(NamedTuple):
    sample_weight: np.ndarray
    standardised_square: np.ndarray
    """(w - e)^2 / Var(w | x), for a treatment w with expectation e."""

    @property
    def rule(self) -> None:
        return None

    def scores(self, training: TrainingSet, effects: np.ndarray) -> np.ndarray:
        return effects + self.standardised_square[:, None] * (to_host(training.response) - effects)

    def attributes(self) -> dict[str, Any]:
        return {"_row_values": self}

    def average_effects(
        self, training: TrainingSet, effects: np.ndarray, grouping: Grouping
    ) -> Estimate:
        return averages.of_scores(
            training, self.sample_weight, self.scores(training, effects), grouping
        )

    def propensities(self) -> np.ndarray:
        raise AttributeError("This model was saved without its propensity_. Fit it again.")

    def treatment_column(self, names: list[Any]) -> dict[str, Any]:
        return {}

    def treatment_of(self, given: Any, sampled: np.ndarray) -> Treatment:
        return Treatment.of(given, None, sampled)

    def gams(self, model: Model) -> tuple[list[Trend], np.ndarray | None]:
        return [], None

    def write(self, writer: Writer) -> dict[str, Any]:
        for name, values in zip(ARRAYS, self, strict=True):
            writer.array(f"rows/{name}", values, np.float64)
        return {"row_values": list(ARRAYS)}

    @classmethod
    def read(cls, reader: Reader, n_rows: int) -> "Ratios":
        rows = cls(*(reader.array(f"rows/{name}", np.float64, (n_rows,)) for name in ARRAYS))
        for name, values in zip(ARRAYS, rows, strict=True):
            require((np.isfinite(values) & (values >= 0)).all(), f"rows/{name} is out of range")
        return rows
