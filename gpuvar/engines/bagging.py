"""An engine whose kernel is any regressor with `fit` and `predict`."""

import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from sklearn.utils.parallel import Parallel, delayed
from sklearn.utils.validation import has_fit_parameter

from gpuvar.arrays import Array, to_host
from gpuvar.data.proxies import pandas_is_proxied
from gpuvar.engines.protocol import Capabilities, Control, Layout, Paths
from gpuvar.sampling.design import Design, Subsamples, Units
from gpuvar.sampling.generator import substream
from gpuvar.trees.training import TrainingSet, TreeRules

MEMBERS_PER_BLOCK = 256
ROWS_PER_BLOCK = 1 << 21


class Members(NamedTuple):
    estimators: list[Any]

    @property
    def nbytes(self) -> int:
        return len(cloudpickle.dumps(self.estimators))


@dataclass(frozen=True)
class BaggingEngine:
    estimator: Any
    as_table: Callable[[np.ndarray], Any]
    """Turns rows of the matrix back into what the estimator was written for."""
    in_one_process: bool = False
    """Several would each claim the GPU."""
    name = "bagging"
    can = Capabilities(grows_trees=False)

    @property
    def xp(self) -> ModuleType:
        return np

    def concurrent_blocks(self, n_threads: int) -> int:
        # Small fits hold the GIL, so a block spreads over processes instead.
        return 1

    def trees_per_block(self, design: Design, rows_per_tree: int) -> int:
        return min(MEMBERS_PER_BLOCK, ROWS_PER_BLOCK // rows_per_tree)

    def tile_cells(self) -> int:
        return 1 << 22

    def prepare(
        self, training: TrainingSet, rules: TreeRules, mapper: Callable[..., Any]
    ) -> TrainingSet:
        return training.on_host()

    def subsamples(
        self, prepared: TrainingSet, units: Units, design: Design, groups: range
    ) -> Iterable[Subsamples]:
        return [design.subsamples(groups, units)]

    def grow(
        self,
        prepared: TrainingSet,
        subsamples: Subsamples,
        control: Control,
        paths: Paths | None = None,
    ) -> Members:
        rows, offsets, keys = subsamples
        response = prepared.response[:, 0] if prepared.response.shape[1] == 1 else prepared.response
        tasks = (
            delayed(_fit_member)(
                self.estimator,
                self.as_table(prepared.features[members]),
                response[members],
                None if prepared.weights is None else prepared.weights[members],
                int(key),
            )
            for members, key in zip(np.split(rows, offsets[1:-1]), keys, strict=True)
            if not control.cancelled[0]
        )
        alone = self.in_one_process or self._is_accelerated(prepared.features)
        return Members(Parallel(1 if alone else control.n_processes)(tasks))

    def scorer(self, block: Members, layout: Layout) -> Callable[[Array], Array]:
        def score(points: np.ndarray) -> np.ndarray:
            table = self.as_table(points)
            values = np.array([to_host_values(each.predict(table)) for each in block.estimators])
            if not np.isfinite(values).all():
                raise ValueError(f"{self.estimator!r} predicted NaN or infinity on a subsample.")
            return values.reshape(len(values), len(points), layout.leaf_width)

        return score

    def _is_accelerated(self, features: np.ndarray) -> bool:
        """cuml.accel's estimators use the GPU under scikit-learn's names, and cudf.pandas's frames
        do not unpickle in a process that runs without it."""
        parts = [self.estimator, *self.estimator.get_params().values()]
        if (accel := sys.modules.get("cuml.accel")) and any(map(accel.is_proxy, parts)):
            return True
        return pandas_is_proxied() and not isinstance(self.as_table(features[:1]), np.ndarray)


def to_host_values(predictions: Any) -> np.ndarray:
    plain = predictions.to_numpy() if hasattr(predictions, "to_numpy") else predictions
    return to_host(plain).astype(np.float64)


def weight_parameter(estimator: Any) -> str | None:
    """The argument of `fit` that takes sample weights; for a pipeline, those of its last step."""
    if isinstance(estimator, Pipeline):
        name, last = estimator.steps[-1]
        inner = weight_parameter(last)
        return inner and f"{name}__{inner}"
    return "sample_weight" if has_fit_parameter(estimator, "sample_weight") else None


def _fit_member(template: Any, X: Any, y: np.ndarray, weights: np.ndarray | None, key: int) -> Any:
    member = clone(template)
    seeded = sorted(name for name in member.get_params() if name.split("__")[-1] == "random_state")
    member.set_params(**{name: substream(key, at) % 2**31 for at, name in enumerate(seeded)})
    options = {} if weights is None else {str(weight_parameter(member)): weights}
    member.fit(X, y, **options)
    return member
