"""One tree's rows, recoded into what cuML accepts. Only here does a tree read the response."""

from typing import NamedTuple

import numpy as np

from gpuvar.arrays import Array, move, namespace, ratio, to_host
from gpuvar.engines.cuml.table import MISSING_HIGH, MISSING_LOW, CodedTable
from gpuvar.engines.device import constant
from gpuvar.trees.arithmetic import GAIN_MASK, OFF_GRID, RESPONSE_BITS, SUM_BITS
from gpuvar.trees.format import ABSENT_LEVEL


class Response(NamedTuple):
    """A subsample's response, rescaled by its own range, so that cuML never sees its units."""

    shares: Array
    """Device float64 (rows, outputs) in [0, 1]."""
    weights: Array | None
    """Device float64 per row, the largest being 1."""
    fixed: Array
    """Device uint64 (rows, outputs + 1): weighted shares, then the weight, in fixed point. Atomic
    sums of integers do not depend on their order."""
    low: np.ndarray
    span: np.ndarray

    @classmethod
    def of(cls, table: CodedTable, rows: Array) -> "Response":
        xp = namespace(rows)
        values = table.response[rows]
        low = values.min(axis=0)
        span = values.max(axis=0) - low
        shares = ratio(values - low, span)
        unit = np.floor(OFF_GRID * 2.0 ** min(RESPONSE_BITS, SUM_BITS - len(rows).bit_length()))
        weights, mass = None, xp.full((len(rows), 1), unit)
        if table.weights is not None:
            weights = table.weights[rows]
            mass = xp.maximum(xp.floor(weights / weights.max() * unit + 0.5), 1.0)[:, None]
            weights = mass[:, 0] / unit
        fixed = xp.concatenate([shares * mass + 0.5, mass], axis=1).astype(np.uint64)
        return cls(shares, weights, fixed, to_host(low), to_host(span))

    @property
    def importance(self) -> np.ndarray:
        """Each output's span, as a share of the widest."""
        return ratio(self.span, self.span.max())

    def totals(self, labels: Array, count: int) -> np.ndarray:
        """Host (count, outputs + 1): the sums of `fixed` over the rows with each label."""
        xp = namespace(labels)
        sums = xp.zeros((count, self.fixed.shape[1]), dtype=np.uint64)
        xp.add.at(sums, labels, self.fixed)
        return to_host(sums).astype(np.float64)


def recode(table: CodedTable, rows: Array, response: Response) -> tuple[Array, np.ndarray]:
    """The device int16 columns that cuML splits, twins last, and the tree's ranks of all levels."""
    xp = namespace(rows)
    codes = table.codes[rows]
    all_ranks = [np.empty(0, np.uint8)]
    for column in np.flatnonzero(table.n_levels).tolist():
        n_levels = int(table.n_levels[column])
        levels = xp.minimum(codes[:, column], n_levels).astype(np.int32)
        ranks = _rank_levels(response.totals(levels, n_levels + 1)[:-1], response.importance)
        codes[:, column] = move(np.append(ranks, MISSING_HIGH).astype(np.int16), xp)[levels]
        all_ranks.append(ranks)
    if len(table.twinned):
        twins = codes[:, constant(table.twinned)]
        twins = xp.where(twins == MISSING_HIGH, MISSING_LOW, twins).astype(np.int16)
        codes = xp.concatenate([codes, twins], axis=1)
    return codes, np.concatenate(all_ranks)


def _rank_levels(totals: np.ndarray, importance: np.ndarray) -> np.ndarray:
    """Order levels by their mean in the output that differs most between them."""
    ranks = np.full(len(totals), ABSENT_LEVEL, np.uint8)
    seen = np.flatnonzero(totals[:, -1])
    if len(seen):
        sums, weights = totals[seen, :-1], totals[seen, -1:]
        means = sums / weights
        deviations = (means - sums.sum(axis=0) / weights.sum()) * importance
        telling = _coarse((deviations * deviations * weights).sum(axis=0)).argmax()
        ranks[seen[np.argsort(_coarse(means[:, telling]), kind="stable")]] = np.arange(len(seen))
    return ranks


def _coarse(values: np.ndarray) -> np.ndarray:
    """Integers in the same order, on which values that differ only by rounding tie."""
    return np.ascontiguousarray(values).view(np.int64) & GAIN_MASK
