"""Intervals for a U-statistic with any kernel."""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from math import comb
from typing import Any

import numpy as np

from gpuvar.arrays import is_device_array, move, namespace, to_host
from gpuvar.data.tables import library_of
from gpuvar.forests.base.parameters import check_level
from gpuvar.intervals import Intervals, intervals_from
from gpuvar.sampling.matched import batches, matched_design
from gpuvar.sampling.sizes import FEWEST_DEFAULT_GROUPS, check_integer
from gpuvar.variance.complete import all_subsamples, complete_variance
from gpuvar.variance.estimate import Estimate
from gpuvar.variance.matched import Moments
from gpuvar.warn import warn

DEFAULT_EVALUATIONS = 50_000
DEFAULT_MOST_GROUPS = 2000
MOST_COMPLETE_EVALUATIONS = 5_000_000
MOST_COMPLETE_STEPS = 500_000_000


def u_statistic(
    kernel: Callable[[Any], Any],
    data: Any,
    k: int,
    *,
    level: float = 0.95,
    complete: bool | None = None,
    n_groups: int | None = None,
    group_size: int | None = None,
    random_state: Any = None,
) -> Intervals:
    """The mean of `kernel` over subsamples of k rows, with an interval for its expectation.

    Parameters
    ----------
    kernel : callable
        Takes k rows of `data`, and returns a number or a vector. For the complete statistic it
        must not depend on their order.
    data : array, Series or data frame
        Independent rows, at least 2k of them.
    k : int
    level : float
    complete : bool, optional
        Enumerate every subsample, or draw matched groups. By default it enumerates if there are
        at most 50,000 subsamples and neither `n_groups` nor `group_size` is given.
    n_groups, group_size, random_state
        As in `matched_samples`. By default 20 to 2,000 groups, for about 50,000 evaluations.

    Returns
    -------
    Intervals, in the shape of the kernel's value. The variance estimate is unbiased; where it is
    negative it is clipped to zero, with a warning.

    Examples
    --------
    >>> result = u_statistic(np.mean, np.arange(10.0), k=3)
    >>> print(round(float(result.estimate), 4), round(float(result.std) ** 2, 4))
    4.5 0.9167
    """
    level = check_level(level)
    if not callable(kernel):
        raise TypeError(f"kernel must be callable; got kernel={kernel!r}.")
    if not (hasattr(data, "iloc") or hasattr(data, "schema") or is_device_array(data)):
        data = np.asarray(data)
    rows, n = getattr(data, "iloc", data), data.shape[0] if data.shape else 0
    design = matched_design(n, k, 1, group_size, random_state)
    if complete is None:
        chosen = n_groups is not None or group_size is not None
        complete = not chosen and k < 20 and comb(n, design.k) <= DEFAULT_EVALUATIONS

    def evaluate(subsamples: np.ndarray) -> np.ndarray:
        return _checked(
            [kernel(rows[each]) for each in move(subsamples, namespace(data))], subsamples
        )

    if complete:
        _require_enumerable(n, design.k)
        subsamples = all_subsamples(n, design.k)
        values = evaluate(subsamples)
        mean = values.mean(axis=0)
        variance = complete_variance(values.reshape(len(values), -1), subsamples, n)
        variance = variance.reshape(mean.shape)
    else:
        if n_groups is None:
            wanted = DEFAULT_EVALUATIONS // design.group_size
            n_groups = min(max(wanted, FEWEST_DEFAULT_GROUPS), DEFAULT_MOST_GROUPS)
        design = replace(design, n_groups=check_integer("n_groups", n_groups, 1))
        parts = (evaluate(design.draw(groups).reshape(-1, design.k)) for groups in batches(design))
        moments = reduce(
            Moments.merge,
            (Moments.of(part.reshape(-1, design.group_size, *part.shape[1:])) for part in parts),
        )
        mean, variance = moments.mean, moments.matched_variance

    if (variance < 0).any():
        warn("The variance estimate is negative and is clipped to zero. More groups may help.")
    limits = Estimate(np.asarray(mean), variance, None).limits(level)
    return intervals_from(limits, level, library_of(data))


def _require_enumerable(n: int, k: int) -> None:
    if k >= 20 or comb(n, k) > min(MOST_COMPLETE_EVALUATIONS, MOST_COMPLETE_STEPS >> k):
        raise ValueError(
            f"complete=True cannot enumerate all subsamples of k={k} from {n} rows; "
            "use complete=False."
        )


def _checked(results: list[Any], subsamples: np.ndarray) -> np.ndarray:
    try:
        values = np.array([to_host(result) for result in results], dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError("kernel must return numbers, in the same shape every time.") from error
    finite = np.isfinite(values).reshape(len(values), -1).all(axis=1)
    if not finite.all():
        raise ValueError(f"kernel returned NaN or infinity on rows {subsamples[finite.argmin()]}.")
    return values
