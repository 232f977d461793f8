"""The little that differs between NumPy and CuPy arrays."""

import sys
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = Any
"""A NumPy or a CuPy array. CuPy is optional, so the type cannot be spelled out."""


def is_device_array(value: object) -> bool:
    # Nothing can be a CuPy array before someone has imported CuPy.
    cupy = sys.modules.get("cupy")
    return cupy is not None and isinstance(value, cupy.ndarray)


def namespace(array: object) -> ModuleType:
    """The library, NumPy or CuPy, that `array` belongs to."""
    return sys.modules["cupy"] if is_device_array(array) else np


def to_host(array: Array) -> np.ndarray:
    return array.get() if is_device_array(array) else np.asarray(array)


def move(array: Array, xp: ModuleType) -> Array:
    """`array` in the library `xp`, copied only if it has to cross."""
    return to_host(array) if xp is np else xp.asarray(array)


def move_all(value: Any, xp: ModuleType) -> Any:
    """Move every array in a nest of lists and (named) tuples."""
    if isinstance(value, np.ndarray) or is_device_array(value):
        return move(value, xp)
    if isinstance(value, list | tuple):
        moved = [move_all(item, xp) for item in value]
        return getattr(value, "_make", type(value))(moved)
    return value


def ratio(top: Array, bottom: Array, otherwise: Array = 0.0) -> Array:
    """top / bottom where `bottom` is positive."""
    xp = namespace(bottom)
    defined = bottom > 0
    return xp.where(defined, top / xp.where(defined, bottom, 1.0), otherwise)
