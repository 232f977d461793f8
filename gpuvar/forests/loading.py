"""Opening a model file."""

import os
from typing import Any

from gpuvar.forests import registry
from gpuvar.forests.base.forest import FORESTS, BaseForest
from gpuvar.forests.base.persistence import loaded
from gpuvar.storage.model import WrongFileError, read_model
from gpuvar.storage.records import Reader, field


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


def _forest_of(reader: Reader, manifest: dict[str, Any], parameters: dict[str, Any]) -> BaseForest:
    for name in registry.HOMES:
        registry.public(name)  # Each forest adds itself to FORESTS.
    task = field(manifest, "task", str)
    if task not in FORESTS:
        raise WrongFileError(
            f"holds an unknown kind of forest, {task!r:.60}. Upgrade gpuvar or, if the kind is "
            "your own, import it first."
        )
    return loaded(FORESTS[task](**parameters), reader, manifest)
