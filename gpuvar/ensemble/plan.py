"""Which designs a fit grows."""

from dataclasses import dataclass
from typing import Any

from gpuvar.sampling.design import Design, Units
from gpuvar.sampling.generator import substream
from gpuvar.sampling.sizes import (
    check_integer,
    resolve_group_size,
    resolve_seed,
    resolve_subsample_size,
)
from gpuvar.variance.forest import Source

LARGE_SUBSAMPLE = ("scaled", "bootstrap")
MOST_TREES = 10**8
AUTO = "auto"
PROVISIONAL_TREES = 1000
"""Stands for "auto" until a pilot has decided. It sets that pilot's size and picks the engine."""

# Counters in the seed's stream. A design uses 0 and 1 for its groups and its trees.
COMPANION, ANCHORS, PILOTS, NEIGHBOURS, RESIDUALS, SPLINES, KINDS_OWN, TUNING = range(2, 10)


@dataclass(frozen=True)
class Plan:
    forest: Design
    companion: Design | None
    """Where k > n/2, the trees that supply the variance: matched at n/2, or bootstrap draws."""

    @classmethod
    def of_pairs(cls, n_units: int, k: int, n_groups: int, seed: int) -> "Plan":
        """For an auxiliary forest, on subsamples of k units or of half, whichever is smaller."""
        return cls(Design(n_units, min(k, n_units // 2), 2, n_groups, seed), None)

    def seed(self, purpose: int) -> int:
        return substream(self.forest.seed, purpose)

    @property
    def designs(self) -> list[Design]:
        return [self.forest] if self.companion is None else [self.forest, self.companion]

    @property
    def source(self) -> Source:
        if self.companion is None:
            return "own"
        return "bootstrap" if self.companion.with_replacement else "scaled"


def plan_ensemble(
    units: Units,
    n_estimators: Any,
    max_samples: Any,
    group_size: Any,
    large_subsample: str,
    random_state: Any,
) -> Plan:
    n = units.count
    if n < 2:
        what = "sample" if units.starts is None else "cluster"
        raise ValueError(
            f"A variance needs at least 2 {what}s (of positive weight); got {n} {what}."
        )
    if isinstance(n_estimators, str) and n_estimators != AUTO:
        raise ValueError(f"n_estimators must be a count or 'auto'; got {n_estimators=}.")
    given = PROVISIONAL_TREES if isinstance(n_estimators, str) else n_estimators
    n_trees = check_integer("n_estimators", given, 1, MOST_TREES)
    k = resolve_subsample_size(max_samples, n, "rows" if units.starts is None else "clusters")
    size = resolve_group_size(group_size, n, k, n_trees)
    seed = resolve_seed(random_state)
    if size > 1:
        return Plan(Design(n, k, size, -(-n_trees // size), seed), None)

    n_trees = max(n_trees, 2)
    other_seed = substream(seed, COMPANION)
    if large_subsample == "bootstrap":
        companion = Design(n, k, 1, n_trees, other_seed, with_replacement=True)
    else:
        companion = Design(n, n // 2, 2, max(2, -(-n_trees // 2)), other_seed)
    return Plan(Design(n, k, 1, n_trees, seed), companion)
