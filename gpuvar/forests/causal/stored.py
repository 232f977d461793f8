"""A causal forest in a file or a pickle. Its splines are laid out as those of `debias` are."""

from types import NoneType
from typing import Any

import numpy as np

from gpuvar.data import label_json
from gpuvar.debias.model import Debiased
from gpuvar.debias.stored import read_debiased, write_debiased
from gpuvar.ensemble.grow import EnsembleState
from gpuvar.forests.causal.effects import Centred, Ratios
from gpuvar.forests.causal.model import Effects, Terms
from gpuvar.forests.causal.treatment import Treatment
from gpuvar.sampling.sizes import MAX_UNITS
from gpuvar.storage.records import Reader, Writer, field, integer, require

RATIO_ARRAYS = ("sample_weight", "leverage")
"""Their names in version 2 of the format."""


def write_effects(writer: Writer, model: Effects, rows: Centred) -> dict[str, Any]:
    layout = Debiased.of(model.trends, model.response, model.fold_of_row, model.ensemble)
    arrays = {
        "sample_weight": rows.sample_weight,
        "outcome": rows.outcome,
        "treatment": rows.treatment.values,
        "propensity": rows.expected,
        **({} if rows.dose_variance is None else {"dose_variance": rows.dose_variance}),
    }
    for name, values in arrays.items():
        writer.array(f"rows/{name}", values, np.float64)
    arms, terms = rows.treatment.arms, model.terms
    return write_debiased(writer, layout) | {
        "row_values": list(arrays),
        "treatment": {
            "name": rows.treatment.name,
            "arms": arms and [label_json.to_json(arm, set()) for arm in arms],
            "aims_at_truth": terms.covers == "function",
            "largest_effect": terms.largest if np.isfinite(terms.largest) else None,
            "degrees": terms.degrees,
            "event_size": terms.event_size,
        },
    }


def read_effects(
    reader: Reader, record: dict[str, Any], state: EnsembleState
) -> tuple[Effects, Centred]:
    own, (n_rows, n_effects) = field(record, "treatment", dict), state.training.response.shape
    labels = field(own, "arms", list, NoneType)
    arms = None if labels is None else tuple(map(label_json.from_json, labels))
    require(
        n_effects == (1 if arms is None else len(arms) - 1), "the arms do not match the effects"
    )
    require(state.training.weights is not None, "the training weights are missing")

    def array(name: str, *shape: int) -> np.ndarray:
        values = reader.array(f"rows/{name}", np.float64, (n_rows, *shape))
        require(np.isfinite(values).all(), f"rows/{name} is not finite")
        return values

    rows = Centred(
        array("sample_weight"),
        array("outcome"),
        Treatment(array("treatment"), arms, field(own, "name", str, NoneType)),
        array("propensity", len(arms) if arms else 1),
        None if arms else array("dose_variance"),
    )
    divisors = rows.expected if rows.dose_variance is None else rows.dose_variance
    require((divisors > 0).all() and (rows.sample_weight >= 0).all(), "a row value is out of range")
    require(not arms or rows.treatment.columns.any(axis=1).all(), "a row's arm is unknown")
    largest = field(own, "largest_effect", float, NoneType)
    require(largest is None or largest >= 0, "the largest effect is negative")
    terms = Terms(
        "function" if field(own, "aims_at_truth", bool) else "confidence",
        np.inf if largest is None else largest,
        integer(own, "degrees", 1, MAX_UNITS),
        field(own, "event_size", float),
    )
    require(0 <= terms.event_size < np.inf, "the size of an event is out of range")
    layout = read_debiased(reader, record, state)
    return Effects(layout.trends, terms, layout.response, layout.fold_of_row, layout.ensemble), rows


def write_ratios(writer: Writer, rows: Ratios) -> dict[str, Any]:
    for name, values in zip(RATIO_ARRAYS, rows, strict=True):
        writer.array(f"rows/{name}", values, np.float64)
    return {"row_values": list(RATIO_ARRAYS)}


def read_ratios(reader: Reader, n_rows: int) -> Ratios:
    rows = Ratios(*(reader.array(f"rows/{name}", np.float64, (n_rows,)) for name in RATIO_ARRAYS))
    for name, values in zip(RATIO_ARRAYS, rows, strict=True):
        require((np.isfinite(values) & (values >= 0)).all(), f"rows/{name} is out of range")
    return rows
