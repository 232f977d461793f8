"""Earlier variance estimators, for comparison. They assume independent subsamples."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

BASELINES = ("bm", "bm-cor", "ij")


def baseline_variance(values: Any, subsamples: Any, n: int, method: str) -> np.ndarray:
    """The variance of `values.mean(axis=0)` by the balanced method or the infinitesimal jackknife.

    These keep only the leading term of the variance, so they are biased unless k is much smaller
    than n. They are here to be compared with `matched_variance`.

    Parameters
    ----------
    values : array of shape (T, ...)
        A kernel's value on each of T independent subsamples.
    subsamples : int array of shape (T, k)
        The rows of each subsample, drawn without replacement.
    n : int
        The sample size.
    method : {"bm", "bm-cor", "ij"}
        The balanced method, its bias-corrected form, or the bias-corrected jackknife.

    Returns
    -------
    float64 array of shape (...)
        The variance. A bias-corrected one may be negative.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> data = rng.normal(size=100)
    >>> rows = np.array([rng.permutation(100)[:10] for _ in range(5000)])
    >>> round(float(baseline_variance(data[rows].mean(axis=1), rows, 100, "ij")), 2)
    0.01
    """
    if method not in BASELINES:
        raise ValueError(f"method must be one of {BASELINES}; got method={method!r}.")
    values, subsamples = np.asarray(values, dtype=np.float64), np.asarray(subsamples)
    membership = _membership(subsamples, n, len(values) if values.ndim else 0)
    n_trees, k = subsamples.shape
    centred = values.reshape(n_trees, -1) - values.reshape(n_trees, -1).mean(axis=0)
    spread = centred.var(axis=0, ddof=1)
    counts = membership.sum(axis=1)[:, None]
    sums = membership @ centred

    if method == "ij":
        shares = counts / n_trees
        monte_carlo = (shares * (1 - shares)).sum() * spread / n_trees
        variance = (((sums / n_trees) ** 2).sum(axis=0) - monte_carlo) / (1 - k / n) ** 2
        return variance.reshape(values.shape[1:])

    if not counts.all():
        raise ValueError(f"method={method!r} needs every row in some subsample; use more of them.")
    row_means = sums / counts
    if method == "bm":
        variance = k * k / n * row_means.var(axis=0, ddof=1) + spread / n_trees
    else:
        # A one-way analysis of variance, with each row's trees as a class.
        total = n_trees * k
        between = (counts * row_means**2).sum(axis=0)
        within = (k * (centred**2).sum(axis=0) - between) / (total - n)
        variance = k * k / n * (between - (n - 1) * within) / (total - (counts**2).sum() / total)
    return variance.reshape(values.shape[1:])


def _membership(subsamples: np.ndarray, n: int, n_trees: int) -> csr_array:
    """The sparse (n, T) matrix of which rows each subsample holds."""
    if subsamples.ndim != 2 or len(subsamples) != n_trees or n_trees < 2:
        raise ValueError(
            f"subsamples must have shape (T, k), with T >= 2 as in values ({n_trees}); "
            f"got shape {subsamples.shape}."
        )
    k = subsamples.shape[1]
    if not 0 < k < n:
        raise ValueError(f"Subsamples must have from 1 to n - 1 rows; got k={k} with n={n}.")
    if subsamples.dtype.kind not in "iu" or subsamples.min() < 0 or subsamples.max() >= n:
        raise ValueError(f"subsamples must hold integers from 0 to n - 1 = {n - 1}.")
    cells = (np.ones(subsamples.size), subsamples.ravel(), np.arange(n_trees + 1) * k)
    return csr_array(cells, shape=(n_trees, n)).T
