"""From a user's parameters to a seed, a subsample size and a group size."""

from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

MAX_UNITS = 2**31 - 1
FEWEST_DEFAULT_GROUPS = 20


def is_integer(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def is_fraction(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, Integral) and 0 < float(value) <= 1


def check_integer(name: str, value: Any, low: int, high: int | None = None) -> int:
    if not is_integer(value) or value < low or (high is not None and value > high):
        span = f"of at least {low}" if high is None else f"from {low} to {high}"
        raise ValueError(f"{name} must be an integer {span}; got {name}={value!r}.")
    return int(value)


def resolve_seed(random_state: Any) -> int:
    if is_integer(random_state):
        return check_integer("random_state", random_state, 0, 2**64 - 1)
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**63))
    if random_state is None or isinstance(random_state, np.random.RandomState):
        return int(check_random_state(random_state).randint(2**63, dtype=np.uint64))
    raise ValueError(
        "random_state must be None, an integer, a Generator or a RandomState; "
        f"got random_state={random_state!r}."
    )


def share_of(fraction: float, total: int) -> int:
    """floor(fraction * total), not one short where the product rounds down, as 0.29 * 100 does."""
    return int(fraction * total * (1 + 1e-12))


def resolve_subsample_size(max_samples: Any, n: int, unit: str) -> int:
    if is_fraction(max_samples):
        k = max(1, share_of(max_samples, n))
    elif is_integer(max_samples) and max_samples >= 1:
        k = int(max_samples)
    else:
        raise ValueError(
            "max_samples must be a fraction between 0 and 1 or a positive count; "
            f"got max_samples={max_samples!r}."
        )
    if k >= n:
        raise ValueError(
            f"max_samples={max_samples!r} gives every tree all {n} {unit}. The variance is "
            "estimated from how trees on different subsamples differ, so no estimate exists. "
            f"Use fewer than {n}; max_samples=0.5 works best."
        )
    return k


def resolve_group_size(group_size: Any, n: int, k: int, n_trees: int | None = None) -> int:
    """M. The default is the largest that fits and still leaves enough groups among `n_trees`."""
    largest = n // k
    if group_size is None:
        if n_trees is None:
            return largest
        return min(largest, max(2, n_trees // FEWEST_DEFAULT_GROUPS))
    size = check_integer("group_size", group_size, min(2, largest))
    if size > largest:
        raise ValueError(
            f"group_size={size} disjoint subsamples of {k} do not fit in a sample of {n}; "
            f"the most is {largest}. Lower group_size or the subsample size."
        )
    return size
