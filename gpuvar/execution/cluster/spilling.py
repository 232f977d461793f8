"""Telling dask-cuda which of our task results hold device memory.

It looks only into lists, tuples and dictionaries. Anything else would count against the host's
limit, and never be moved off a full GPU.
"""

import sys
from abc import ABC, abstractmethod
from types import ModuleType
from typing import Any, Self

import numpy as np

from gpuvar.arrays import Carried, namespace


class MayBeOnDevice(ABC):
    """dask-cuda asks once, when it stores the result. It spills by pickling."""

    def __new__(cls, *_: Any, **__: Any) -> Self:
        # Here, because it may be imported after us, and only its own workers should import it.
        if module := sys.modules.get("dask_cuda.is_device_object"):
            module.is_device_object.register(cls, _is_on_device)
        return super().__new__(cls)

    @property
    @abstractmethod
    def on_device(self) -> bool: ...


def library_of(value: Any) -> ModuleType:
    """CuPy if any array in a nest of lists, tuples and statistics is on a device; else NumPy."""
    if isinstance(value, Carried):
        return library_of(list(vars(value).values()))
    if isinstance(value, list | tuple):
        return next((each for each in map(library_of, value) if each is not np), np)
    return namespace(value)


def _is_on_device(value: MayBeOnDevice) -> bool:
    return value.on_device
