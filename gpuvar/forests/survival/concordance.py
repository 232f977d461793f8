"""Harrell's concordance index, without forming the pairs."""

import numpy as np


def concordance(happened: np.ndarray, time: np.ndarray, risk: np.ndarray) -> float:
    """Of the pairs in which one row is known to have had its event first, the share in which that
    row has the higher risk. Tied risks count half."""
    # A row that is censored at the time of an event has outlived it.
    exits = 2 * np.unique(time, return_inverse=True)[1] + ~happened
    ranks, count = np.unique(risk, return_inverse=True)[1], len(risk)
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
    if not pairs:
        raise ValueError("Concordance is undefined: no row of y outlives another's event.")
    return agreeing / pairs
