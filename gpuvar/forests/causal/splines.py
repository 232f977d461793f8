"""GAMs for the outcome and for the effects, whose terms are chosen apart and fitted together.

A model for each arm would give the effect the errors of both. Here the arms share all but the
terms that the data show to differ, so a simple effect stays simple under a complex outcome.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from gpuvar.engines.pools import device_memory
from gpuvar.engines.protocol import Engine
from gpuvar.first_stage.gam.basis import Term, n_functions, products
from gpuvar.first_stage.gam.ridge import PENALTIES, Ridge
from gpuvar.first_stage.gam.search import choose_terms
from gpuvar.first_stage.gam.spline import Spline, standardise
from gpuvar.first_stage.sample import Sample, engine_for_samples
from gpuvar.trees.training import TrainingSet

FEWEST_UNITS = 16
"""With fewer, no term is looked for."""
TUNING_STEPS = 8
NO_ERROR = np.zeros((1, 1))
"""For a spline of which only the values are used."""


class Columns(NamedTuple):
    """Those of a table, and where terms in them are searched for."""

    n_levels: np.ndarray
    engine: Engine

    @classmethod
    def of(cls, training: TrainingSet, engine: Engine) -> "Columns":
        return cls(training.n_levels, engine_for_samples(training, engine))


class _Block(NamedTuple):
    """Terms that share a penalty."""

    terms: list[Term]
    penalty: float


class _Found(NamedTuple):
    blocks: list[_Block]
    spline: Spline


def spline_of(sample: Sample, response: np.ndarray, columns: Columns) -> Spline:
    return _search(sample, response, columns).spline


def of_arms(
    sample: Sample, y: np.ndarray, arm: np.ndarray, n_arms: int, columns: Columns
) -> list[Spline]:
    """The mean outcome in arm 0, and then each other arm's effect."""
    members = [arm == at for at in range(n_arms)]
    largest = int(np.argmax([each.sum() for each in members]))
    shared = _search(sample.where(members[largest]), y[members[largest]], columns)
    left, others = y - _values(shared.spline, sample), [a for a in range(n_arms) if a != largest]
    own = [_search(sample.where(members[a]), left[members[a]], columns).blocks for a in others]
    joint = _Joint(sample, y, shared.blocks, [1.0 * members[a] for a in others], own)
    # Each arm's mean, as a sum of the joint model's parts.
    means = np.c_[np.ones(n_arms), np.eye(n_arms)[:, others]]
    return [joint.spline(each) for each in (means[0], *(means[1:] - means[0]))]


def of_continuous(
    sample: Sample, y: np.ndarray, excess: np.ndarray, columns: Columns
) -> list[Spline]:
    """The mean outcome, and the effect. `excess` is the treatment's residual, and is not 0."""
    shared, size = _search(sample, y, columns), np.sqrt(np.mean(excess**2))
    weighted = sample._replace(weights=sample.weights * (excess / size) ** 2)
    own = _search(weighted, (y - _values(shared.spline, sample)) / excess, columns)
    joint = _Joint(sample, y, shared.blocks, [excess / size], [own.blocks])
    return [joint.spline(np.array(each)) for each in ([1, 0], [0, 1 / size])]


def _search(sample: Sample, response: np.ndarray, columns: Columns) -> _Found:
    if len(np.unique(sample.units)) < FEWEST_UNITS:
        mean = np.average(response, weights=sample.weights) if len(response) else 0.0
        return _Found([], Spline([], np.array([mean]), NO_ERROR))
    rows, centre, scale = standardise(sample.observed(response))
    with device_memory(xp := columns.engine.xp):
        terms, model, _ = choose_terms(rows._replace(xp=xp), columns.n_levels)
    blocks = [_Block([], penalty) for penalty in model.penalties[1:]]
    for term, last in zip(terms, np.cumsum(list(map(n_functions, terms))), strict=True):
        blocks[model.block_of[last] - 1].terms.append(term)
    coefficients = scale * model.coefficients
    coefficients[0] += centre
    return _Found(blocks, Spline(terms, coefficients, NO_ERROR))


def _functions(terms: list[Term], sample: Sample) -> np.ndarray:
    """(functions, rows)."""
    found = [products([c.at(sample.features[:, c.column]) for c in term]) for term in terms]
    return np.vstack([np.empty((0, len(sample.rows))), *found])


def _values(spline: Spline, sample: Sample) -> np.ndarray:
    return spline.coefficients[0] + spline.coefficients[1:] @ _functions(spline.terms, sample)


class _Joint(Ridge):
    """y as a shared part, plus a part times each multiplier. Block 0 has the parts' constants."""

    def __init__(
        self,
        sample: Sample,
        y: np.ndarray,
        shared: list[_Block],
        multipliers: list[np.ndarray],
        own: list[list[_Block]],
    ) -> None:
        rows, self._centre, self._scale = standardise(sample.observed(y))
        super().__init__(rows)
        # A term that one arm showed may be common to all, so it is offered as that too.
        shared = shared + [block for blocks in own for block in blocks if len(block.terms) == 1]
        parts = list(zip([np.ones(len(y)), *multipliers], [shared, *own], strict=True))
        self._terms = [[term for block in blocks for term in block.terms] for _, blocks in parts]
        designs, owners = [np.stack([times for times, _ in parts])], [-1] * len(parts)
        penalties = [len(y) * PENALTIES[0]]
        for at, (times, blocks) in enumerate(parts):
            for block in blocks:
                designs.append(times * _functions(block.terms, sample))
                owners += [at] * len(designs[-1])
                penalties.append(block.penalty)
        self._owners, self.penalties = np.array(owners), np.array(penalties)
        self.block_of = np.repeat(np.arange(len(designs)), list(map(len, designs)))
        self.design = np.vstack(designs) * self.root
        self.gram, self.moment = self.design @ self.design.T, self.design @ self.target
        self._refit()
        self.tune(TUNING_STEPS)
        self._with_errors = self._scale * np.c_[self.coefficients, self.error_root()]

    def spline(self, amounts: np.ndarray) -> Spline:
        """The sum of the parts, each times its amount."""
        used, whole = np.flatnonzero(amounts), self._with_errors
        own = [amounts[at] * whole[self._owners == at] for at in used]
        found = np.vstack([amounts @ whole[: len(amounts)], *own])
        found[0, 0] += amounts[0] * self._centre
        square_root = NO_ERROR if amounts[0] else qr(found[:, 1:].T, mode="r")[0][: len(found)].T
        terms = [term for at in used for term in self._terms[at]]
        return Spline(terms, found[:, 0].copy(), np.ascontiguousarray(square_root))
