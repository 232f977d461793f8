"""Choosing a spline's terms. Each must raise the evidence by more than a search does by chance."""

from collections.abc import Iterable, Iterator, Mapping
from math import log, prod
from typing import Any, Literal, NamedTuple, TypeAlias, TypeVar

import numpy as np

from gpuvar.arrays import Array, move, namespace, ratio, to_host
from gpuvar.first_stage.gam import weak
from gpuvar.first_stage.gam.basis import (
    ColumnBasis,
    Term,
    column_bases,
    indicator,
    n_functions,
    products,
    step,
)
from gpuvar.first_stage.gam.irls import WorkingRidge
from gpuvar.first_stage.gam.observations import Observations
from gpuvar.first_stage.gam.ridge import Offer, Ridge

ROUNDS = 10
MOST_FUNCTIONS = 500
SHORTLIST = 8
"""Of each sort of term, in each round: those that a rough score picks get an exact one."""
SCREENING_RANK, SCREENING_LEVELS = 3, 8
RANK_IN_PRODUCTS = {2: 6, 3: 4}
MOST_FACTORS, FEW_FACTORS = 60, 20
"""With few, a product may be of two columns that do nothing alone."""
FEWEST_BESIDE_A_STEP = 5
TUNING_STEPS = 4
ROUGHLY, CLOSELY = (3, 0.1), (15, 0.02)
"""The most steps of reweighting, and their tolerance: in each round, and at the end."""
ROUNDS_OF_HOPE = 2
"""All later rounds together seldom gain as much as this many times the last one."""

Factor: TypeAlias = tuple[int, str | float]
"""A column, and the name of a shape or the place of a step or a category."""
Purpose: TypeAlias = Literal["nuisance", "fit", "refit"]
"""The last two get terms for single categories, and more weak effects. A refit to every row pays
for each function, and so gets fewer of those, unless the signal is so faint that most effects
are weak."""
FAINT = 0.05
Key = TypeVar("Key")


class Candidate(NamedTuple):
    factors: tuple[Factor, ...]
    price: float
    """In evidence. It grows with the log of the number of terms that this one was picked from."""


def choose_terms(
    rows: Observations, n_levels: np.ndarray, rival: float = np.inf, purpose: Purpose = "nuisance"
) -> tuple[list[Term], Ridge, list[Term]]:
    """The last are spare terms, which more rows may be able to use. The search gives up once it
    cannot hope to reach the mean squared error of a `rival`."""
    search = _Search(rows, n_levels, is_final := purpose != "nuisance")
    for at in range(ROUNDS):
        before = search.model.noise
        if not search.extend(with_products=at > 0) and at > 0:
            break
        search.prune()
        if at > 0 and search.model.noise - rival > ROUNDS_OF_HOPE * (before - search.model.noise):
            return [search.term(each.factors) for each in search.chosen], search.model, []
    terms = [search.term(each.factors) for each in search.chosen]
    terms += search.add_weak(weak.trends([search.curves[factor] for factor in search.screens]))
    if is_final:
        effects = weak.main_effects(terms, search.model.coefficients, rows.features)
        if purpose == "fit" or search.model.signal_to_noise() < FAINT:
            terms += search.add_weak(search.details(effects))
        terms += search.add_weak(weak.interactions(effects), must_help=purpose == "refit")
    search.model.settle(*CLOSELY)
    return terms, search.model, search.spare_terms()


class _Search:
    def __init__(self, rows: Observations, n_levels: np.ndarray, is_final: bool) -> None:
        self.n_levels, self.is_final = n_levels, is_final
        self.rows, self.features = rows, np.asfortranarray(rows.features)
        kind = Ridge if rows.link is None else WorkingRidge
        self.model = kind(rows, MOST_FUNCTIONS + weak.MOST_FUNCTIONS)
        self._columns = move(self.features.T, rows.xp)
        self.curves: dict[Factor, ColumnBasis] = {}
        self.screens: dict[Factor, Array] = {}
        self.orders: dict[int, np.ndarray] = {}

        def of_column(column: int) -> tuple[dict[str, ColumnBasis], dict[Factor, Array], Any]:
            values, is_category = self.features[:, column], n_levels[column] > 0
            shapes = column_bases(column, values, is_category)
            rank = SCREENING_LEVELS if is_category else SCREENING_RANK
            screens: dict[Factor, Array] = {
                (column, shape): _standardised(curves.first(rank).at(self._columns[column]))
                for shape, curves in shapes.items()
                if shape in ("smooth", "missing")
            }
            order = np.argsort(values)[: np.isfinite(values).sum()] if "line" in shapes else None
            return shapes, screens, order

        found = rows.mapper(of_column, range(len(n_levels)))
        for column, (shapes, screens, order) in enumerate(found):
            self.curves |= {(column, shape): curves for shape, curves in shapes.items()}
            self.screens |= screens
            if order is not None:
                self.orders[column] = order
        self.chosen: list[Candidate] = []
        self.tried: set[tuple[Factor, ...]] = set()
        self._values: dict[Factor, Array] = {}

    def term(self, factors: tuple[Factor, ...]) -> Term:
        rank = RANK_IN_PRODUCTS.get(len(factors), MOST_FUNCTIONS)
        return tuple(self.curves[factor].first(rank) for factor in factors)

    def extend(self, with_products: bool) -> bool:
        """Whether any term was added."""
        gradient, before = self.model.root * self.model.residuals, len(self.chosen)
        used = {column for each in self.chosen for column, _ in each.factors}
        candidates = [*self._main_effects(gradient, used), *self._steps(to_host(gradient))]
        if self.is_final:
            candidates += self._levels(to_host(gradient), to_host(self.model.root) ** 2)
        if with_products:
            candidates += self._products(gradient, used)
        fresh = [each for each in candidates if each.factors not in self.tried and self._fits(each)]
        self._evaluate(factor for each in fresh for factor in each.factors)
        offers = zip(fresh, self.rows.mapper(self._offer, fresh), strict=True)
        gains = {each: offer.evidence - each.price for each, offer in offers}
        for candidate in _best(gains, sum(gain > 0 for gain in gains.values())):
            # Those added before it may have taken its evidence.
            if (
                self._fits(candidate)
                and (offer := self._offer(candidate, self.rows.mapper)).evidence > candidate.price
            ):
                self.model.add(offer)
                self.chosen.append(candidate)
                self.tried.add(candidate.factors)
        return len(self.chosen) > before

    def prune(self) -> None:
        """Drop the terms that later ones have made needless."""
        self.model.settle(*ROUGHLY)
        self.model.tune(TUNING_STEPS)
        while self.chosen:
            blocks = enumerate(self.chosen, start=1)
            spare = [self.model.evidence(block) - each.price / 2 for block, each in blocks]
            if min(spare) > 0:
                break
            weakest = int(np.argmin(spare))
            self.model.drop(1 + weakest)
            del self.chosen[weakest]
            self.model.tune(1)

    def add_weak(self, terms: list[Term], must_help: bool = False) -> list[Term]:
        """As one block."""

        def functions(term: Term) -> Array:
            return products([each.at(self._columns[each.column]) for each in term])

        if terms:
            rows = self.rows
            values = rows.xp.concatenate([*rows.mapper(functions, terms)])
            offer = self.model.offer([values], None, rows.mapper)
            if must_help and offer.evidence < 1:
                return []
            self.model.add(offer)
            self.model.n_weak += self.is_final
        self.model.tune(TUNING_STEPS)
        return terms

    def details(self, effects: list[ColumnBasis]) -> list[Term]:
        taken = {each.factors for each in self.chosen}
        finest = {
            column: curves.first(weak.ROUGH_RANK) if shape == "rough" else curves
            for (column, shape), curves in self.curves.items()
            if shape == ("smooth" if self.n_levels[column] else "rough")
            and ((column, shape),) not in taken
        }
        return weak.details(finest, effects)

    def spare_terms(self) -> list[Term]:
        """The other curves of the columns that matter."""
        taken = {each.factors for each in self.chosen}
        used = dict.fromkeys(column for each in self.chosen for column, _ in each.factors)
        shapes = [(column, shape) for shape in ("smooth", "rough") for column in used]
        return [self.term((f,)) for f in shapes if f in self.curves and (f,) not in taken]

    def _evaluate(self, factors: Iterable[Factor]) -> None:
        new = [each for each in dict.fromkeys(factors) if each not in self._values]
        values = self.rows.mapper(lambda each: self.curves[each].at(self._columns[each[0]]), new)
        self._values.update(zip(new, values, strict=True))

    def _fits(self, candidate: Candidate) -> bool:
        return len(self.model.gram) + n_functions(self.term(candidate.factors)) <= MOST_FUNCTIONS

    def _offer(self, candidate: Candidate, mapper: Any = map) -> Offer:
        pairs = zip(candidate.factors, self.term(candidate.factors), strict=True)
        factors = [self._values[factor][: curves.rank] for factor, curves in pairs]
        return self.model.offer(factors, candidate.factors, mapper)

    def _main_effects(self, gradient: Array, used: set[int]) -> Iterator[Candidate]:
        scores = {
            factor: np.sum(to_host(screen @ gradient) ** 2)
            for factor, screen in self.screens.items()
        }
        columns = used | {column for column, _ in _best(scores, 2 * SHORTLIST)}
        for column, shape in self.curves:
            if column in columns and isinstance(shape, str):
                rivals = 1 if column in used else self.features.shape[1]
                yield Candidate(((column, shape),), 1 + log(rivals) / 2)

    def _steps(self, gradient: np.ndarray) -> Iterator[Candidate]:
        """Each column's best cut, as a stump would find it."""

        def best_cut(column: int) -> dict[tuple[int, float, float], float]:
            order = self.orders[column]
            values, left = self.features[order, column], np.arange(1, len(order))
            sums = np.cumsum(gradient[order] - gradient[order].mean())[:-1]
            roomy = np.minimum(left, left[::-1]) >= FEWEST_BESIDE_A_STEP
            if (allowed := roomy & (values[1:] > values[:-1])).any():
                gains = np.where(allowed, sums**2 / (left * left[::-1]) * len(order), -1.0)
                cut = int(gains.argmax())
                return {(column, values[cut], values[cut + 1]): gains[cut]}
            return {}

        scores = {k: v for each in self.rows.mapper(best_cut, self.orders) for k, v in each.items()}
        for column, below, above in _best(scores, SHORTLIST):
            self.curves[column, below] = step(column, below, above, self.features[:, column])
            yield Candidate(((column, below),), 3 + log(len(self.orders)))

    def _levels(self, gradient: np.ndarray, weights: np.ndarray) -> Iterator[Candidate]:
        """One category that stands out. A penalty for all of its column's would hide it."""
        scores: dict[tuple[int, float], float] = {}
        for column in np.flatnonzero(self.n_levels > 2).tolist():
            count = self.n_levels[column]
            codes = np.nan_to_num(self.features[:, column], nan=count).astype(np.int64)
            sizes, sums, totals = (
                np.bincount(codes, w, count)[:count] for w in (None, gradient, weights)
            )
            is_roomy = np.minimum(sizes, len(codes) - sizes) >= FEWEST_BESIDE_A_STEP
            scores |= {
                (column, 1.0 * at): sums[at] ** 2 / totals[at] for at in np.flatnonzero(is_roomy)
            }
        for column, code in _best(scores, SHORTLIST // 2):
            self.curves[column, code] = indicator(column, code, self.features[:, column])
            yield Candidate(((column, code),), 1 + 0.75 * log(len(scores)))

    def _products(self, gradient: Array, used: set[int]) -> Iterator[Candidate]:
        """Pairs of factors, and chosen pairs with a third."""
        smooth = sorted(self.screens, key=lambda factor: factor[0] not in used)[:MOST_FACTORS]
        steps = [f for each in self.chosen for f in each.factors if not isinstance(f[1], str)]
        screens = {f: self.screens[f] for f in smooth} | {f: self._values[f] for f in steps}
        if len(screens) < 2:
            return
        ranks, xp = np.array(list(map(len, screens.values()))), self.rows.xp
        stems: dict[tuple[Factor, ...], list[Array]] = {
            (factor,): [screen]
            for factor, screen in screens.items()
            if factor[0] in used or len(screens) <= FEW_FACTORS
        }
        for pair, _ in self.chosen:
            if len(pair) == 2 and screens.keys() >= set(pair):
                stems[pair] = [screens[factor][:2] for factor in pair]
        if not stems:
            return

        def sums(tile: slice) -> list[Array]:
            pool = xp.concatenate([each[:, tile] for each in screens.values()])
            parts = [products([each[:, tile] for each in stem]) for stem in stems.values()]
            gradients = xp.concatenate(parts) * gradient[tile]
            return [gradients @ pool.T, (gradients * gradients) @ (pool * pool).T]

        totals, squares = self.rows.total(sums, self.rows.mapper)
        sizes = np.cumsum([prod(map(len, each)) for each in stems.values()])
        scores: dict[int, dict[tuple[Factor, ...], float]] = {2: {}, 3: {}}
        for stem, own in zip(stems, np.split(ratio(totals**2, squares), sizes[:-1]), strict=True):
            chi_squared = np.add.reduceat(own.sum(axis=0), np.cumsum(ranks) - ranks)
            degrees = ranks * len(own)
            found = scores[len(stem) + 1]
            for factor, score in zip(screens, (chi_squared - degrees) / degrees**0.5, strict=True):
                whole = tuple(sorted((*stem, factor), key=lambda factor: factor[0]))
                if len(dict(whole)) == len(whole) and whole not in self.tried:
                    found[whole] = max(score, found.get(whole, -np.inf))
        for order, found in scores.items():
            for whole in _best(found, SHORTLIST):
                among_used = len(used) ** order / order if used >= dict(whole).keys() else np.inf
                yield Candidate(whole, 1 + 0.75 * log(min(len(found), among_used)))


def _best(scores: Mapping[Key, float], count: int) -> list[Key]:
    return sorted(scores, key=scores.__getitem__, reverse=True)[:count]


def _standardised(functions: Array) -> Array:
    squares = (functions * functions).mean(axis=1, keepdims=True)
    return ratio(functions, namespace(functions).sqrt(squares))
