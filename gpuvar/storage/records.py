"""Reading JSON that came from a file, and so cannot be trusted."""

from typing import Any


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
