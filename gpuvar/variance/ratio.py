"""Moments of the trees' influences on a ratio of averages, in one pass over the trees.

With leaf ratios v and denominators d, the estimate is R = mean(d v) / D, where D = mean(d), and a
tree's influence is z = (d / D) (v - R). R is not known until the last tree is in. So each sum of
powers of z is kept as a polynomial in a shift of R, and merging moves both to their joint R.
"""

from typing import NamedTuple

import numpy as np

from gpuvar.arrays import Array, namespace, ratio
from gpuvar.variance import constants
from gpuvar.variance.matched import Moments, as_columns
from gpuvar.variance.out_of_bag import PartialMoments


class RatioSums(NamedTuple):
    """The arrays are (points, outputs). A polynomial has a further axis, lowest power first."""

    n_groups: int
    group_size: int
    mean: Array
    """R."""
    weight: Array
    """D."""
    unit: Array
    """The size of v - R. Polynomials are in this unit, so fourth powers cannot overflow."""
    between: Array
    """The sum of the squares of the groups' mean z."""
    within: Array
    """The sum of the groups' sample variances."""
    within_squares: Array
    """The sum of their squares."""
    cubes: Array
    """The sum of the cubes of z."""

    @classmethod
    def of(cls, ratios: Array, weights: Array) -> "RatioSums":
        """`ratios` is (groups, group_size, points, outputs), and `weights` broadcasts to that."""
        xp = namespace(ratios)
        n_groups, size, *shape = ratios.shape
        v, d = as_columns(ratios), as_columns(xp.broadcast_to(weights, ratios.shape))
        weight = d.sum(axis=1).sum(axis=0) / (n_groups * size)
        share = d * ratio(1.0, weight)
        # Deviations from a tree that counts are exactly zero for a constant.
        width = v.shape[2]
        origin = v.reshape(-1, width)[d.reshape(-1, width).argmax(axis=0), xp.arange(width)]
        gaps = (v - origin) * (d > 0)
        shift = (share * gaps).sum(axis=1).sum(axis=0) / (n_groups * size)
        unit = xp.abs(gaps).max(axis=(0, 1))
        z = share * (gaps - shift) * ratio(1.0, unit)

        group_z, group_share = z.sum(axis=1) / size, share.sum(axis=1) / size
        between = _square(group_z, group_share)
        deviations = _square(z - group_z[:, None], share - group_share[:, None])
        a, b, c = (term.sum(axis=1) / max(size - 1, 1) for term in deviations)
        squares = (a * a, 2 * a * b, 2 * a * c + b * b, 2 * b * c, c * c)
        zz, ss = z * z, share * share
        powers = ((1, zz, z), (-3, zz, share), (3, ss, z), (-1, ss, share))
        cubes = [factor * (square * third).sum(axis=1) for factor, square, third in powers]
        polynomials = (
            xp.stack([term.sum(axis=0) for term in terms], axis=1)
            for terms in (between, (a, b, c), squares, cubes)
        )
        fields = (origin + shift, weight, unit, *polynomials)
        count = int(np.prod(shape))
        return cls(n_groups, size, *(f[:count].reshape(*shape, *f.shape[1:]) for f in fields))

    def merge(self, other: "RatioSums") -> "RatioSums":
        xp = namespace(self.mean)
        n_groups = self.n_groups + other.n_groups
        mine, theirs = (each.weight * (each.n_groups / n_groups) for each in (self, other))
        weight, gap = mine + theirs, other.mean - self.mean
        mean = xp.where(
            mine >= theirs,
            self.mean + gap * ratio(theirs, weight),
            other.mean - gap * ratio(mine, weight),
        )
        apart = xp.abs(gap) * (xp.minimum(mine, theirs) > 0)
        unit = xp.maximum(xp.maximum(self.unit, other.unit), apart)
        pairs = zip(*(each._about(mean, weight, unit) for each in (self, other)), strict=True)
        return RatioSums(n_groups, self.group_size, mean, weight, unit, *(a + b for a, b in pairs))

    def moments(self, whole: "RatioSums | None" = None) -> Moments:
        """Of R + z, where R and D are those of the `whole` that these trees are part of.

        Heavy trees pull R towards themselves and so shrink their own z. That takes a multiple
        of mean(z d / D) off the `moment_ratio`, which is about the whole's R.
        """
        xp, whole = namespace(self.mean), self if whole is None else whole
        *sums, cubes = self._about(whole.mean, whole.weight, whole.unit)
        between, within, squares = (xp.maximum(each[..., 0], 0.0) for each in sums)
        offset = (self.mean - whole.mean) * ratio(self.weight, whole.weight)
        scale, size = whole.unit * whole.unit, self.group_size
        total = (size - 1) * sums[1] + size * sums[0]
        moment_ratio = ratio(cubes[..., 0], total[..., 0]) + constants.WEIGHT_SKEWNESS * total[
            ..., 1
        ] / (self.n_groups * size)
        return Moments(
            self.n_groups,
            self.group_size,
            whole.mean + offset,
            xp.maximum(between * scale - self.n_groups * offset * offset, 0.0),
            within * scale,
            xp.sqrt(squares) * scale,
            moment_ratio * whole.unit,
        )

    @property
    def averages(self) -> Array:
        """(points, outputs + 1): R, then D."""
        return namespace(self.mean).concatenate([self.mean, self.weight[..., :1]], axis=-1)

    def _about(self, mean: Array, weight: Array, unit: Array) -> list[Array]:
        scale, shrink = ratio(self.weight, weight), ratio(self.unit, unit)
        shift = ratio((mean - self.mean) * (self.weight > 0), unit)
        polynomials = (self.between, self.within, self.within_squares, self.cubes)
        return [_moved(each, scale, shrink, shift) for each in polynomials]


def _square(z: Array, share: Array) -> tuple[Array, Array, Array]:
    """The coefficients of (z - shift * share)^2."""
    return z * z, -2 * z * share, share * share


def _moved(polynomial: Array, scale: Array, shrink: Array, shift: Array) -> Array:
    """The same sum, for the influences scale * (shrink * z - shift * share)."""
    degree = polynomial.shape[-1] - 1
    terms = [polynomial[..., power] for power in range(degree + 1)]
    for step in range(degree):
        terms = [term * scale for term in terms]
        terms[: degree - step] = [term * shrink for term in terms[: degree - step]]
    # Horner's rule, once for each coefficient.
    for lowest in range(degree):
        for power in range(degree - 1, lowest - 1, -1):
            terms[power] = terms[power] + shift * terms[power + 1]
    return namespace(polynomial).stack(terms, axis=-1)


class PartialRatioSums(NamedTuple):
    """Over a different subset of the trees at each point: the others have a denominator of zero."""

    n_trees: Array
    """(points, 1)."""
    sums: RatioSums

    @classmethod
    def of(cls, ratios: Array, weights: Array, included: Array) -> "PartialRatioSums":
        mask = included[:, :, None].astype(np.float64)
        return cls(mask.sum(axis=0), RatioSums.of(ratios[:, None], (weights * mask)[:, None]))

    def merge(self, other: "PartialRatioSums") -> "PartialRatioSums":
        return PartialRatioSums(self.n_trees + other.n_trees, self.sums.merge(other.sums))

    def moments(self) -> PartialMoments:
        # D was a mean over all the trees, and should be one over those included.
        moments, share = self.sums.moments(), self.n_trees / self.sums.n_groups
        squares = moments.between * share**2
        return PartialMoments(self.n_trees, self.sums.mean, squares, moments.moment_ratio * share)
