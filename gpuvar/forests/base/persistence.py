"""The stored state of a fitted estimator, and pickling it."""

import traceback
from typing import Any, ClassVar

from sklearn.base import BaseEstimator

from gpuvar.data import schema_from_state, schema_to_state
from gpuvar.data.proxies import without_proxies
from gpuvar.ensemble.grow import EnsembleState, restore, state_of
from gpuvar.ensemble.model import Model
from gpuvar.forests.base.parameters import parameter_defaults
from gpuvar.storage import pickles
from gpuvar.storage.ensembles import read_ensemble, write_ensemble
from gpuvar.storage.records import Reader, Writer


def _called_by_dask() -> bool:
    modules = (str(frame.f_globals.get("__name__")) for frame, _ in traceback.walk_stack(None))
    return any(module.startswith(("distributed.protocol", "dask.tokenize")) for module in modules)


class Storable(BaseEstimator):
    """A public estimator sets `__module__` to "gpuvar". Its pickles then name nothing else of ours,
    so all the rest is free to move."""

    _stored: ClassVar[tuple[str, ...]] = ("_model",)
    """The attributes that `_write_state` stands for."""
    _model: Model | None
    schema_: Any
    n_outputs_: int

    def _write_state(self, writer: Writer, model: Model) -> dict[str, Any]:
        """For files and pickles alike. A kind adds its own arrays and fields."""
        return write_ensemble(writer, state_of(model.ensemble))

    def _read_state(self, reader: Reader, record: dict[str, Any], state: EnsembleState) -> Model:
        """A kind also sets its own attributes."""
        return restore(state)

    def _n_estimates(self) -> int:
        """At a point, as the trees have them."""
        return self.n_outputs_

    def _written(self, writer: Writer, model: Model) -> dict[str, Any]:
        record, n_levels = self._write_state(writer, model), model.training.n_levels
        if (n_levels != self.schema_.n_levels).any():
            record["max_categories"] = int(n_levels.max())
        return record

    def _restored(self, reader: Reader, record: dict[str, Any]) -> Model:
        described = self.schema_, self._n_estimates(), bool(getattr(self, "honest", False))
        return self._read_state(reader, record, read_ensemble(reader, record, *described))

    def __getstate__(self) -> dict[str, Any]:
        state = {name: value for name, value in vars(self).items() if name not in self._stored}
        if "schema_" in state:
            state |= {"schema_": schema_to_state(self.schema_), "_model": None}
        model = getattr(self, "_model", None)
        if model is not None and model.ensemble.forest.client and _called_by_dask():
            # Fetching the trees would wait for the very client that is busy sending them.
            state["_left_on_cluster"] = True
        elif model is not None:
            state["_model"] = pickles.to_plain(lambda writer: self._written(writer, model))
        return without_proxies(state | {"_format_version": pickles.VERSION})

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        pickles.check_version(version := state.pop("_format_version", 1))
        if version > 1 and "schema_" in state:
            state["schema_"] = schema_from_state(state["schema_"])
        if version < pickles.VERSION:
            state = pickles.upgraded(state, version)
        # Parameters that are newer than the pickle take their defaults.
        self.__dict__.update({**parameter_defaults(type(self)), **state})
        if state.get("_model") is not None:
            self._model = self._restored(*pickles.from_plain(state["_model"], self.schema_))
