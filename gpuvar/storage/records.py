"""What a model is stored in: a record of JSON, which cannot be trusted, and named arrays."""

from typing import Any, Protocol

import numpy as np

from gpuvar.arrays import Array
from gpuvar.estimands import Estimand
from gpuvar.trees.training import TrainingSet

Shape = tuple[int | None, ...]
"""None stands for any length."""


class Writer(Protocol):
    def array(self, name: str, array: Array, dtype: Any) -> None: ...

    def trees(self, name: str, blocks: list[Any]) -> None: ...


class Reader(Protocol):
    def array(self, name: str, dtype: Any, shape: Shape) -> np.ndarray:
        """`dtype` may be None, for any type that holds no Python objects."""

    def trees(
        self, name: str, n_trees: int, per_block: int, training: TrainingSet, estimand: Estimand
    ) -> list[Any]:
        """The blocks as they were grown: sums are formed block by block, which fixes their bits."""


class DamageError(ValueError):
    """Something wrong within a model file. `load` adds which file it is."""


def require(condition: object, problem: str) -> None:
    if not condition:
        raise DamageError(problem)


def field(record: Any, name: str, *types: type) -> Any:
    """`record[name]`, which must be of exactly one of `types`: a bool is not an int."""
    require(isinstance(record, dict) and name in record, f"the field {name!r} is missing")
    value = record[name]
    require(type(value) in types, f"the field {name!r} cannot be {value!r:.60}")
    return value


def integer(record: Any, name: str, low: int, high: int) -> int:
    value = field(record, name, int)
    require(low <= value <= high, f"{name!r} must be from {low} to {high}, but is {value!r:.60}")
    return value
