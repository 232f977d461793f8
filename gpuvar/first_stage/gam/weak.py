"""Effects that are too weak to stand alone. Those of a sort come in together, with one penalty.

They add a little to the fit, and stand in its error for the terms that the search left out.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import accumulate, combinations_with_replacement

import numpy as np

from gpuvar.first_stage.gam.basis import ColumnBasis, Term, n_functions

MOST_FACTORS, SMOOTH_RANK = 60, 2
MOST_DETAILS, ROUGH_RANK = 80, 10
MOST_CROSSED, ROWS_FOR_SIZE = 8, 4000
MOST_FUNCTIONS = MOST_FACTORS * SMOOTH_RANK + MOST_DETAILS + MOST_CROSSED * (MOST_CROSSED + 1) // 2


def trends(curves: Sequence[ColumnBasis]) -> list[Term]:
    """The first functions of every column, if there are not too many."""
    return [(each.first(SMOOTH_RANK),) for each in curves] if len(curves) <= MOST_FACTORS else []


def details(curves: Mapping[int, ColumnBasis], effects: Sequence[ColumnBasis]) -> list[Term]:
    """The other levels or bends of the columns with the largest `effects`."""
    rest = [curves[each.column] for each in effects if each.column in curves]
    rest = [each._replace(values=each.values[SMOOTH_RANK:]) for each in rest]
    terms: list[Term] = [(each,) for each in rest if each.rank]
    totals = accumulate(map(n_functions, terms))
    return [term for term, total in zip(terms, totals, strict=True) if total <= MOST_DETAILS]


def interactions(effects: Sequence[ColumnBasis]) -> list[Term]:
    """Products of the largest main effects, as in Tukey's test of additivity."""
    return list(combinations_with_replacement(effects[:MOST_CROSSED], 2)) if effects[1:] else []


def main_effects(
    terms: Sequence[Term], coefficients: np.ndarray, features: np.ndarray
) -> list[ColumnBasis]:
    """Each column's fitted curve, the largest first. Its size is the root of its size over that."""
    parts, starts = defaultdict(list), accumulate(map(n_functions, terms), initial=1)
    for (first, *others), start in zip(terms, starts, strict=False):
        if not others:
            parts[first.column].append((first, coefficients[start : start + first.rank]))
    found, some = [], features[:: -(-len(features) // ROWS_FOR_SIZE)]
    for column, own in parts.items():
        knots = np.unique(np.concatenate([curves.knots for curves, _ in own]))
        heights = np.sum([b @ curves.at(np.append(knots, np.nan)) for curves, b in own], axis=0)
        seen = ColumnBasis(column, knots, heights[None]).at(some[:, column])
        found.append((seen.std(), ColumnBasis(column, knots, heights[None] - seen.mean())))
    found.sort(key=lambda each: -each[0])
    return [
        curve._replace(values=curve.values / np.sqrt(size * found[0][0]))
        for size, curve in found
        if size > 1e-4 * found[0][0]
    ]
