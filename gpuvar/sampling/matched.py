"""Matched groups for callers who bring their own kernel."""

from typing import Any

import numpy as np

from gpuvar.memory import require_memory
from gpuvar.sampling.design import Design
from gpuvar.sampling.sizes import MAX_UNITS, check_integer, resolve_group_size, resolve_seed

INDICES_PER_BATCH = 1 << 18


def matched_design(n: int, k: int, n_groups: int, group_size: Any, random_state: Any) -> Design:
    n = check_integer("n", n, 2, MAX_UNITS)
    k = check_integer("k", k, 1)
    if 2 * k > n:
        raise ValueError(f"Two disjoint subsamples need k <= n/2; got k={k} with n={n}.")
    n_groups = check_integer("n_groups", n_groups, 1)
    return Design(n, k, resolve_group_size(group_size, n, k), n_groups, resolve_seed(random_state))


def batches(design: Design) -> list[range]:
    step = max(1, INDICES_PER_BATCH // (design.group_size * design.k))
    return [range(design.n_groups)[at : at + step] for at in range(0, design.n_groups, step)]


def matched_samples(
    n: int, k: int, n_groups: int, group_size: int | None = None, random_state: Any = None
) -> np.ndarray:
    """Draw independent groups of disjoint subsamples.

    Parameters
    ----------
    n, k : int
        The sample size and the subsample size, with k <= n/2.
    n_groups : int
        The number of groups, B.
    group_size : int, optional
        Subsamples in a group, M, from 2 to n // k (the default).
    random_state : int, Generator or RandomState, optional
        A forest with the same integer seed and sizes grows on these very groups.

    Returns
    -------
    ndarray of int32, shape (B, M, k)

    Examples
    --------
    >>> matched_samples(10, 3, n_groups=4, random_state=0).shape
    (4, 3, 3)
    """
    design = matched_design(n, k, n_groups, group_size, random_state)
    require_memory(4 * design.n_trees * design.k, "The index tensor", "Lower n_groups.")
    indices = np.empty((design.n_groups, design.group_size, design.k), np.int32)
    for groups in batches(design):
        indices[groups.start : groups.stop] = design.draw(groups)
    return indices
