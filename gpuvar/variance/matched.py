"""The Matched Sample estimator, from moments that merge across tiles, threads and workers.

With Vh the mean within-group sample variance and Vs the sample variance of all T = BM values, the
paper's estimate is Vh - (T - 1)/T Vs. It is computed in the equal form with less cancellation,
Vh/M - mean((group mean - overall mean)^2).
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gpuvar.arrays import Array, is_device_array, namespace, ratio

Summary = TypeVar("Summary", bound=Any)


class Moments(NamedTuple):
    """What is kept of (groups, group_size, ...) values. The arrays have the trailing shape."""

    n_groups: int
    group_size: int
    mean: Array
    between: Array
    """The sum of squared deviations of the group means."""
    within: Array
    """The sum of the groups' sample variances."""
    within_norm: Array
    """The root of the sum of their squares, which tells how well Vh is known."""
    moment_ratio: Array
    """The trees' third central moment over their second. The third alone would overflow."""

    @classmethod
    def of(cls, values: Array) -> "Moments":
        xp = namespace(values)
        n_groups, size = values.shape[:2]
        shape = values.shape[2:]
        flat, width = as_columns(values), math.prod(shape)
        # Deviations from one value are exactly zero for a constant, whatever its size.
        origin = flat[0, 0].astype(np.float64)
        deviations = flat - origin
        group_means = deviations.sum(axis=1)
        group_means /= size
        deviations -= group_means[:, None]
        # Fresh memory costs more than arithmetic, so spent arrays are written over.
        squares = xp.multiply(deviations, deviations, out=None if size > 2 else deviations)
        variances = squares.sum(axis=1)
        if size > 2:
            variances /= size - 1
        within = variances.sum(axis=0)
        mean = group_means.sum(axis=0) / n_groups
        group_means -= mean
        # A group adds M m^3 + 3 m sum(d^2) + sum(d^3) to the cubes. In a pair the last is zero.
        cubes = group_means * group_means
        between = cubes.sum(axis=0)
        scale = ratio(1.0, size * between + (size - 1) * within)
        if size > 2:
            squares *= scale
            squares *= deviations
        spare = deviations.reshape(-1)[: variances.size].reshape(variances.shape)
        cubes += xp.multiply(variances, 3 * (size - 1) / size, out=spare)
        group_means *= size * scale
        cubes *= group_means
        if size > 2:
            cubes += squares.sum(axis=1)
        variances *= ratio(1.0, within)
        variances *= variances
        norm = within * xp.sqrt(variances.sum(axis=0))
        fields = (origin + mean, between, within, norm, cubes.sum(axis=0))
        return cls(n_groups, size, *(field[:width].reshape(shape) for field in fields))

    def merge(self, other: "Moments") -> "Moments":
        n_groups = self.n_groups + other.n_groups
        share = other.n_groups / n_groups
        gap = other.mean - self.mean
        return Moments(
            n_groups,
            self.group_size,
            self.mean + gap * share,
            self.between + other.between + gap * gap * (self.n_groups * share),
            self.within + other.within,
            namespace(gap).hypot(self.within_norm, other.within_norm),
            joint_moment_ratio(self, other, self.n_trees / (self.n_trees + other.n_trees), gap),
        )

    def moments(self, whole: Any = None) -> "Moments":
        """What `RatioSums` has to work out."""
        return self

    def select(self, index: Any) -> "Moments":
        return Moments(self.n_groups, self.group_size, *(array[index] for array in self[2:]))

    @property
    def n_trees(self) -> int:
        return self.n_groups * self.group_size

    @property
    def tree_variance(self) -> Array:
        """Vh: the variance of one tree over data sets."""
        return self.within / self.n_groups

    @property
    def squares(self) -> Array:
        return (self.group_size - 1) * self.within + self.group_size * self.between

    @property
    def spread(self) -> Array:
        """Vs: the sample variance of all trees."""
        return self.squares / (self.n_trees - 1)

    @property
    def matched_variance(self) -> Array:
        return (self.within / self.group_size - self.between) / self.n_groups


def joint_moment_ratio(first: Any, second: Any, first_share: Array, gap: Array) -> Array:
    """That of two sets of trees together, where the second's mean is higher by `gap`."""
    second_share = 1 - first_share
    mine, theirs, apart = first.squares, second.squares, gap * gap * (first.n_trees * second_share)
    scale = ratio(1.0, mine + theirs + apart)
    return (
        mine * scale * (first.moment_ratio - 3 * second_share * gap)
        + theirs * scale * (second.moment_ratio + 3 * first_share * gap)
        + apart * scale * (first_share - second_share) * gap
    )


def skewness(moments: Any) -> Array:
    """Of the trees' values."""
    return ratio(moments.moment_ratio, namespace(moments.moment_ratio).sqrt(moments.spread))


def as_columns(values: Array) -> Array:
    """(groups, group_size, columns), with at least two columns.

    NumPy sums a lone column in another order, and a point must not notice being alone.
    """
    xp = namespace(values)
    flat = xp.ascontiguousarray(values).reshape(*values.shape[:2], -1)
    return flat if flat.shape[2] > 1 else xp.concatenate([flat, flat], axis=2)


def join(tiles: Sequence[Summary]) -> Summary:
    """Summaries of the same trees at successive runs of points, as one."""
    first = tiles[0]
    if len(tiles) == 1 or isinstance(first, int):
        return first
    if isinstance(first, tuple):
        return type(first)(*map(join, zip(*tiles, strict=True)))
    return namespace(first).concatenate(tiles)


def matched_variance(values: Any) -> Array:
    """The unbiased Matched Sample estimate of the variance of `values.mean(axis=(0, 1))`.

    Parameters
    ----------
    values : NumPy or CuPy array of shape (B, M, ...)
        A kernel's value on each of M disjoint subsamples, in B independent groups.

    Returns
    -------
    float64 array of shape (...), in the same library. Being unbiased, it may be negative.

    Examples
    --------
    >>> data = np.arange(10.0)
    >>> bool(np.isclose(matched_variance(data.reshape(1, 10)), data.var(ddof=1) / 10))
    True
    """
    array = values if is_device_array(values) else np.asarray(values)
    if array.dtype.kind not in "biuf":
        raise ValueError(f"values must be real numbers; got dtype {array.dtype}.")
    if array.ndim < 2 or array.shape[0] < 1 or array.shape[1] < 2:
        raise ValueError(
            "values must have shape (B, M, ...) with B >= 1 groups of M >= 2 subsamples; "
            f"got shape {array.shape}."
        )
    xp = namespace(array)
    if not xp.isfinite(array).all():
        raise ValueError("values must be finite, but holds NaN or infinity.")
    if array.size == 0:
        return xp.zeros(array.shape[2:])
    return Moments.of(array).matched_variance
