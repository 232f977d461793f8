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
