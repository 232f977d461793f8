"""The matrix forms of the moments in `matched`."""

from typing import NamedTuple

from gpuvar.arrays import Array, namespace, ratio
from gpuvar.variance.matched import Moments


class Covariances(NamedTuple):
    moments: Moments
    between: Array
    within: Array
    """Both (items, items, outputs), with the fields of `moments` on their diagonals."""

    @classmethod
    def of(cls, values: Array) -> "Covariances":
        """`values` is (groups, group_size, items, outputs)."""
        deviations = values - values[0, 0]
        group_means = deviations.mean(axis=1)
        deviations -= group_means[:, None]
        within = _cross_products(deviations.reshape(-1, *values.shape[2:]))
        between = _cross_products(group_means - group_means.mean(axis=0))
        return cls(Moments.of(values), between, within / max(values.shape[1] - 1, 1))

    def as_moments(self) -> Moments:
        """The estimators are linear in `between` and `within`, so they apply entry by entry."""
        return self.moments._replace(between=self.between, within=self.within)


def _cross_products(deviations: Array) -> Array:
    xp = namespace(deviations)
    columns = [xp.ascontiguousarray(deviations[:, :, at]) for at in range(deviations.shape[2])]
    return xp.stack([column.T @ column for column in columns], axis=2)


def with_diagonal(matrices: Array, variances: Array) -> Array:
    """Positive semi-definite (items, items, outputs) `matrices`, rescaled to have the (items,
    outputs) `variances` on their diagonals. Their correlations stay."""
    xp = namespace(matrices)
    items = xp.arange(matrices.shape[1])
    scale = xp.sqrt(ratio(variances, matrices[items, items]))
    rescaled = matrices * (scale[:, None] * scale[None, :])
    rescaled[items, items] = variances
    return rescaled
