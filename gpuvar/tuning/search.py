"""The search: one setting at a time, for as long as the loss falls."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from gpuvar.tuning.trials import CERTAIN, CLEAR, GROWTH, Setting, Trials

FEATURE_SHARES = (0.25, 0.5, 1.0)
COARSE = 4
"""Leaves first grow by this factor, and are then doubled or halved."""
TIE, NEGLIGIBLE = 0.001, 0.003
"""As shares of the loss."""
TIE_IN_SIGNAL = 0.1
"""As a share of all that the trees gain. Where that is faint, any share of the loss is more."""
MANY_LEVELS, MOST_LIMITS = 16, 3


def best_setting(trials: Trials, given: Setting, rows_per_tree: int) -> Setting:
    """For trees of `rows_per_tree`, which may be more than those of the trials."""
    ladder = list(_larger_leaves(given, trials.rows_to_split))
    # A large table of noise is found out on every other step, from the cheapest.
    steps = ladder[-3::-2]
    if trials.is_large and steps and all(_adds_nothing(trials, s, ladder[-1]) for s in steps):
        return ladder[-1]
    best, passed_a_peak = _climb(trials, given, ladder)
    if (
        ladder
        and not passed_a_peak
        and all(_adds_nothing(trials, each, ladder[-1]) for each in [given, *ladder])
    ):
        return ladder[-1]
    best = _best_of(trials, best, _fewer_categories(best, trials.n_levels))
    best = _best_of(trials, best, _other_features(best, len(trials.n_levels)))
    while (nearby := _best_of(trials, best, _nearby_leaves(best, trials.rows_to_split))) != best:
        best = nearby
    best = _best_of(trials, given, [best])
    if best.rules.min_samples_leaf <= given.rules.min_samples_leaf:
        return _largest_as_good(trials, best, ladder) if trials.is_large else best
    leaf = _largest_as_good(trials, best, ladder).rules.min_samples_leaf
    return _with_leaves(best, round(leaf * (rows_per_tree / trials.rows_per_tree) ** GROWTH))


def _best_of(trials: Trials, start: Setting, others: list[Setting]) -> Setting:
    """`start`, unless another is clearly better. A choice that swings with the sample would add
    variance that no interval holds."""
    gains = dict(zip(others, trials.gains(others, start), strict=True))
    clear = {other: gain for other, (gain, error) in gains.items() if gain > CLEAR * error}
    return max(clear, key=clear.__getitem__, default=start)


def _climb(trials: Trials, best: Setting, steps: Iterable[Setting]) -> tuple[Setting, bool]:
    """The loss of small leaves is noisy, so only a certain rise ends the climb."""
    for step in steps:
        gain, error = trials.gain(step, best)
        if gain < -CERTAIN * error:
            return best, True
        best = step if gain > CLEAR * error else best
    return best, False


def _adds_nothing(trials: Trials, finer: Setting, coarsest: Setting) -> bool:
    """On a large table of noise, such as the residuals of a good first stage, deep trees would stay
    by chance, and at a high price."""
    gain, error = trials.gain(finer, coarsest)
    if gain > CERTAIN * error:
        return False
    is_worse = trials.is_large and gain < -CERTAIN * error
    return is_worse or max(gain, error) < NEGLIGIBLE * trials.losses(finer).mean()


def _largest_as_good(trials: Trials, best: Setting, ladder: list[Setting]) -> Setting:
    """Larger leaves give narrower intervals from fewer trees, so they win a sure tie."""
    signal = trials.gain(best, ladder[-1])[0] if ladder else np.inf
    found, tie = best, min(TIE * trials.losses(best).mean(), TIE_IN_SIGNAL * abs(signal))
    while 4 * _leaf_size(found) <= trials.rows_to_split:
        gain, error = trials.gain(larger := _with_leaves(best, 2 * _leaf_size(found)), best)
        if error > 2 * tie or -gain > min(error, tie):
            break
        found = larger
    return found


def _larger_leaves(start: Setting, n_rows: int) -> Iterator[Setting]:
    size = _leaf_size(start)
    while 2 * (size := COARSE * size) <= n_rows:
        yield _with_leaves(start, size)


def _nearby_leaves(start: Setting, n_rows: int) -> list[Setting]:
    size = _leaf_size(start)
    sizes = sorted({max(size // 2, 1), size, 2 * size})
    return [_with_leaves(start, each) for each in sizes if 2 * each <= n_rows]


def _other_features(start: Setting, n_columns: int) -> list[Setting]:
    counts = sorted({max(1, int(share * n_columns)) for share in FEATURE_SHARES})
    return [start._replace(rules=start.rules._replace(max_features=each)) for each in counts]


def _fewer_categories(start: Setting, n_levels: Any) -> list[Setting]:
    """A tree orders a column's levels by its own responses. Where they are many and say nothing,
    that order is noise which looks like a strong signal."""
    limit = start.max_categories or max(n_levels)
    counts = sorted({int(count) for count in n_levels if MANY_LEVELS <= count <= limit})
    limits = counts[:1] + counts[1:][1 - MOST_LIMITS :]
    return [start._replace(max_categories=count - 1) for count in limits]


def _leaf_size(setting: Setting) -> int:
    return max(setting.rules.min_samples_leaf, setting.rules.min_samples_split // 2)


def _with_leaves(start: Setting, size: int) -> Setting:
    rules = start.rules._replace(min_samples_split=2 * size, min_samples_leaf=size)
    return start._replace(rules=rules)
