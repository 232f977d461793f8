"""Pickling estimators."""

import copyreg
import traceback
from typing import Any

from sklearn.base import BaseEstimator

import gpuvar
from gpuvar.data import schema_from_state, schema_to_state
from gpuvar.ensemble.growing import restore_ensemble, state_of
from gpuvar.ensemble.model import Ensemble
from gpuvar.estimators.parameters import parameter_defaults
from gpuvar.storage import pickles
from gpuvar.storage.state import warn_if_weights_cancel


def _called_by_dask() -> bool:
    modules = (str(frame.f_globals.get("__name__")) for frame, _ in traceback.walk_stack(None))
    return any(module.startswith(("distributed.protocol", "dask.tokenize")) for module in modules)


class PortablePickle(BaseEstimator):
    """Its pickles name none of gpuvar's modules or classes, so those are free to move."""

    _ensemble: Ensemble | None

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        kind = type(self)
        if kind.__name__ in gpuvar.__all__ and getattr(gpuvar, kind.__name__) is kind:
            return gpuvar._blank, (kind.__name__,), self.__getstate__()
        return copyreg.__newobj__, (kind,), self.__getstate__()  # type: ignore[attr-defined]

    def __getstate__(self) -> dict[str, Any]:
        state = {**vars(self), "_format_version": pickles.VERSION}
        if "schema_" in state:
            state["schema_"] = schema_to_state(state["schema_"])
        if (ensemble := state.get("_ensemble")) and ensemble.forest.client and _called_by_dask():
            # Fetching the trees would wait for the very client that is busy sending them.
            state |= {"_ensemble": None, "_left_on_cluster": True}
        elif ensemble is not None:
            state["_ensemble"] = pickles.ensemble_to_plain(state_of(state["_ensemble"]))
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        version = state.pop("_format_version", 1)
        pickles.check_version(version)
        if version > 1 and "schema_" in state:
            state["schema_"] = schema_from_state(state["schema_"])
        if (ensemble := state.get("_ensemble")) is not None:
            if version > 1:
                ensemble = pickles.ensemble_from_plain(ensemble, state["schema_"])
            warn_if_weights_cancel(ensemble)
            state["_ensemble"] = restore_ensemble(ensemble)
        # Parameters that are newer than the pickle take their defaults.
        self.__dict__.update({**parameter_defaults(type(self)), **state})
