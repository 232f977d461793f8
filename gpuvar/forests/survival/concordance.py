"""Harrell's concordance index, without forming the pairs."""

import numpy as np


def concordance(
    happened: np.ndarray, time: np.ndarray, risk: np.ndarray, ties: np.ndarray | None = None
) -> float:
    """Of the pairs in which one row is known to have had its event first, the proportion in which
    that row has the higher risk. Tied risks count half, as do rows with one value of `ties`."""
    # A row that is censored at the time of an event has outlived it.
    exits, ranks = 2 * _ranks(time) + ~happened, _ranks(risk)
    pairs, agreeing = _count(happened, exits, ranks)
    if not pairs:
        raise ValueError("Concordance is undefined: no row of y outlives another's event.")
    if ties is not None and (sizes := np.bincount(group := _ranks(ties))).max() > 1:
        # With the groups end to end, no pair from two groups agrees.
        apart = (_ranks(group * 2 * len(risk) + each) for each in (exits, ranks))
        within, own = _count(happened, *apart)
        within -= float(np.bincount(group, happened) @ (len(risk) - np.cumsum(sizes)))
        agreeing += within / 2 - own
    return float(agreeing / pairs)


def _ranks(values: np.ndarray) -> np.ndarray:
    return np.unique(values, return_inverse=True)[1]


def _count(happened: np.ndarray, exits: np.ndarray, ranks: np.ndarray) -> tuple[float, float]:
    """The pairs, and those that agree."""
    count = len(ranks)
    pairs = agreeing = 0.0
    # Each pair is met once: at the highest bit in which its two exits differ.
    for bit in range(int(exits.max()).bit_length()):
        is_later, family = (exits >> bit) & 1 == 1, (exits >> (bit + 1)) * count
        later, earlier = np.sort((family + ranks)[is_later]), happened & ~is_later
        first, below, up_to, last = (
            int(np.searchsorted(later, family[earlier] + rank).sum())
            for rank in (0, ranks[earlier], ranks[earlier] + 1, count)
        )
        pairs += last - first
        agreeing += (below + up_to) / 2 - first
    return pairs, agreeing
