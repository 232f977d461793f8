"""Opening a model file."""

import os
from typing import Any

from gpuvar.estimators import causal, classifier, regressor, survival  # noqa: F401  For FORESTS.
from gpuvar.estimators.forest import FORESTS, BaseForest
from gpuvar.storage.model import read_model
from gpuvar.storage.records import require
from gpuvar.storage.state import ModelState, warn_if_weights_cancel


def load(path: str | os.PathLike[str]) -> Any:
    """Read a forest that `save` wrote. No code in the file runs, and no GPU is needed.

    Parameters
    ----------
    path : str or path
        The model file.

    Returns
    -------
    MatchedForestRegressor, MatchedForestClassifier, MatchedSurvivalForest or MatchedCausalForest
        The fitted forest.

    Raises
    ------
    ValueError
        If the file is not a model, is damaged, or comes from a newer version of the format.
    MemoryError
        If the model is too large for this machine.
    """
    return read_model(path, _forest_of)


def _forest_of(state: ModelState) -> BaseForest:
    require(state.task in FORESTS, f"the task {state.task!r:.60} is unknown")
    warn_if_weights_cancel(state.ensemble)
    return FORESTS[state.task]._from_state(state)
