"""What is stored of a fitted forest. Storage knows this record, and no estimator."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpuvar.data import Schema
from gpuvar.ensemble.growing import EnsembleState
from gpuvar.estimands import Mean
from gpuvar.warn import warn


class ModelState(NamedTuple):
    task: str
    """Names the kind of estimator."""
    parameters: dict[str, Any]
    schema: Schema
    row_labels: pd.Index | None
    target_names: tuple[str, ...] | None
    n_outputs: int
    classes: np.ndarray | None
    ensemble: EnsembleState
    row_values: Mapping[str, np.ndarray]
    """Each has a number from 0 up for every training row."""


def warn_if_weights_cancel(ensemble: EnsembleState) -> None:
    """The first release averaged the leaves' weighted means. Its models still predict the same."""
    is_forest = isinstance(ensemble.engine, str)
    if is_forest and ensemble.training.weights is not None and ensemble.estimand == Mean():
        warn(
            "This weighted model was fitted by an earlier gpuvar, in which weights had little "
            "effect in small leaves. It predicts as it did then; fit it again to correct that."
        )
