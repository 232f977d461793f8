"""The model that a file or a pickle holds."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpuvar.ensemble.grow import EnsembleState, restore
from gpuvar.ensemble.model import Model
from gpuvar.first_stage import stored
from gpuvar.first_stage.linked import Linked
from gpuvar.first_stage.model import TwoStage, VarianceRule
from gpuvar.storage.records import Reader, field, require
from gpuvar.variance.links import LINKS


def read_model(
    reader: Reader, record: dict[str, Any], state: EnsembleState, rule: VarianceRule | None = None
) -> Model:
    """With no first stage, it is its forest."""
    if stored.KEY not in record:
        return restore(state)
    trends, folds, target = stored.from_parts(reader, record, training := state.training)
    grown_on = replace(training, response=target)
    if "link" not in record:
        return TwoStage.of(
            trends, folds, training.response, restore(state._replace(training=grown_on)), rule
        )
    require((name := field(record, "link", str)) in LINKS, "the link is unknown")
    weights = reader.array("debias/weights", np.float64, (training.n_rows,))
    is_sound = np.isfinite(weights).all() and weights.min() >= 0 and weights.any()
    require(is_sound, "a working weight is negative or not finite")
    ensemble = restore(state._replace(training=replace(grown_on, weights=weights)))
    return Linked.on(trends, folds, training, ensemble, LINKS[name])
