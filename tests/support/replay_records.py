"""Array operations as plain records, which pass between the CuPy test double and the real CuPy.

An array is described by its type, shape and strides. Its values are left out, since no kernel runs.
"""

from typing import NamedTuple

import numpy as np


class DeviceArray(NamedTuple):
    dtype: str
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    allocation: int
    """Arrays of one call that share memory have the same number."""
    offset: int
    """Bytes from the start of the allocation."""


class Call(NamedTuple):
    name: str
    """A function's full name, or a dot and a method's: `cupy.sort`, `numpy.add`, `.__iadd__`."""
    args: tuple
    kwargs: dict
    readings: tuple[int, ...]
    """The integers that CuPy would fetch from its kernels, such as a mask's count."""


class Result(NamedTuple):
    dtype: str
    shape: tuple[int, ...]
    layout: str


class Outcome(NamedTuple):
    error: str | None
    results: tuple[Result, ...] = ()
    message: str = ""


def nested(function, value):
    """`function` of each item in a nest of plain tuples, lists and dicts."""
    if type(value) is dict:
        return {key: nested(function, each) for key, each in value.items()}
    if type(value) in (tuple, list):
        return type(value)(nested(function, each) for each in value)
    return function(value)


def outcome_of_error(error):
    # Each library has subclasses of its own, and callers catch the built-in ones.
    kind = next(each for each in type(error).__mro__ if each.__module__ == "builtins")
    return Outcome(kind.__name__, message=str(error))


def outcome_of(returned, allocation_of, operands):
    """`allocation_of` identifies a device array's memory, and gives None for anything else.
    `operands` holds what it gives for the call's arguments."""

    def result(value):
        allocation = allocation_of(value)
        if allocation is None:
            if isinstance(value, np.ndarray):
                return Result(f"host {value.dtype}", value.shape, _strides(value))
            return Result(type(value).__name__, (), "")
        if not value.size:
            return Result(str(value.dtype), value.shape, "empty")
        owner = "a view" if allocation in operands else "new memory"
        return Result(str(value.dtype), value.shape, f"{owner} with {_strides(value)}")

    values = returned if isinstance(returned, tuple) else (returned,)
    return Outcome(None, tuple(map(result, values)))


def _strides(array):
    """The stride of an axis with one item, or of an empty array, is never used."""
    used = [step for step, length in zip(array.strides, array.shape, strict=True) if length > 1]
    return f"strides {tuple(used) if array.size else ()}"


def difference(double, real):
    """The first way in which two outcomes differ, or None."""
    if double.error != real.error:
        ours, theirs = (
            f"{each.error}: {each.message}" if each.error else "none" for each in (double, real)
        )
        return f"error is {ours} on the test double, and {theirs} on CuPy"
    if len(double.results) != len(real.results):
        return f"{len(double.results)} results on the test double, and {len(real.results)} on CuPy"
    for ours, theirs in zip(double.results, real.results, strict=True):
        for field, one, other in zip(Result._fields, ours, theirs, strict=True):
            if one != other:
                return f"{field} is {one} on the test double, and {other} on CuPy"
    return None
