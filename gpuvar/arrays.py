"""The little that differs between NumPy and CuPy arrays."""

import sys
from types import ModuleType
from typing import Any, Literal, TypeAlias

import numpy as np

Array: TypeAlias = Any
"""A NumPy or a CuPy array. CuPy is optional, so the type cannot be spelled out."""
MOST_STAGED_BYTES = 1 << 24
"""`cupy.asarray` passes an upload through pinned host memory, which it rounds up to a power of two
and never gives back. Larger arrays go around it."""


def is_device_array(value: object) -> bool:
    # Nothing can be a CuPy array before someone has imported CuPy.
    cupy = sys.modules.get("cupy")
    return cupy is not None and isinstance(value, cupy.ndarray)


def namespace(array: object) -> ModuleType:
    """The library, NumPy or CuPy, that `array` belongs to."""
    return sys.modules["cupy"] if is_device_array(array) else np


def require_current(array: Array) -> None:
    """Kernels and RAPIDS are handed bare addresses, and cannot tell whose memory they name."""
    if is_on_another_device(array):
        home, current = array.device.id, namespace(array).cuda.Device().id
        raise ValueError(
            f"The model was fitted on GPU {home}, and the current one is GPU {current}. "
            f"Call it inside `with cupy.cuda.Device({home}):`."
        )


def is_on_another_device(array: Array) -> bool:
    return is_device_array(array) and array.device.id != namespace(array).cuda.Device().id


def to_host(array: Array) -> np.ndarray:
    return array.get() if is_device_array(array) else np.asarray(array)


def move(array: Array, xp: ModuleType) -> Array:
    """`array` in the library `xp`, copied only if it has to cross."""
    return to_host(array) if xp is np else to_device(array, xp)


def to_device(
    array: Array, xp: ModuleType, dtype: Any = None, order: Literal["C"] | None = None
) -> Array:
    """`cupy.asarray`, with a bound on the host memory that it takes."""
    if not isinstance(array, np.ndarray) or array.nbytes <= MOST_STAGED_BYTES:
        return xp.asarray(array, dtype=dtype, order=order)
    out = xp.empty(array.shape, dtype or array.dtype.newbyteorder("="))
    step = max(1, MOST_STAGED_BYTES * len(array) // array.nbytes)
    for start in range(0, len(array), step):
        out[start : start + step].set(np.ascontiguousarray(array[start : start + step], out.dtype))
    return out


class Carried:
    """A dataclass that `move_all` looks into."""


def move_all(value: Any, xp: ModuleType) -> Any:
    """Move every array in a nest of lists and (named) tuples."""
    if isinstance(value, Carried):
        return type(value)(**{name: move_all(each, xp) for name, each in vars(value).items()})
    if isinstance(value, np.ndarray) or is_device_array(value):
        return move(value, xp)
    if isinstance(value, list | tuple):
        moved = [move_all(item, xp) for item in value]
        return getattr(value, "_make", type(value))(moved)
    return value


def run_numbers(offsets: Array, length: int) -> Array:
    """Which run each of `length` items is in, where no run is empty."""
    xp = namespace(offsets)
    steps = xp.zeros(length, dtype=np.int64)
    steps[offsets[1:-1]] = 1
    return xp.cumsum(steps)


def occurrences(labels: Array, length: int | None = None) -> Array:
    """How often each of range(length) occurs. With no `length`, it runs to the largest label."""
    xp = namespace(labels)
    if xp is np:
        return np.bincount(labels, minlength=length or 0)
    # CuPy's bincount waits for the device twice, and before 14.2 overflows on millions of bins.
    counts = xp.zeros(int(labels.max()) + 1 if length is None else length, dtype=np.uint64)
    xp.add.at(counts, labels, 1)
    return counts.view(np.int64)


def running_minimum(values: Array) -> Array:
    """Along the last axis. CuPy has no `minimum.accumulate`, so there the reach is doubled."""
    xp, reach = namespace(values), 1
    if xp is np:
        return np.minimum.accumulate(values, axis=-1)
    while reach < values.shape[-1]:
        later = xp.minimum(values[..., reach:], values[..., :-reach])
        values, reach = xp.concatenate([values[..., :reach], later], axis=-1), 2 * reach
    return values


def ratio(top: Array, bottom: Array, otherwise: Array = 0.0) -> Array:
    """top / bottom where `bottom` is positive."""
    xp = namespace(bottom)
    defined = bottom > 0
    return xp.where(defined, top / xp.where(defined, bottom, 1.0), otherwise)
