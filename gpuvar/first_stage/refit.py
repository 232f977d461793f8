"""Fitting a GAM's coefficients again on every row, from sums that are taken where the table is."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from gpuvar.arrays import Array, move, namespace
from gpuvar.execution.rows import RowStatistic, Where, sum_over_rows
from gpuvar.first_stage.gam.basis import n_functions
from gpuvar.first_stage.gam.evaluation import Splines, runs, tile_size
from gpuvar.first_stage.gam.irls import LONGEST_STEP
from gpuvar.first_stage.gam.observations import sums_of_runs
from gpuvar.first_stage.gam.ridge import LEAST_NOISE, NormalEquations
from gpuvar.first_stage.gam.search import MOST_FUNCTIONS
from gpuvar.first_stage.gam.spline import Spline
from gpuvar.first_stage.sample import FOLDS, by_row, random_ranks
from gpuvar.trees.training import TrainingSet
from gpuvar.variance.links import Link

MOST_BATCHES = 200 * FOLDS
"""A standard error from so many is good to 2%."""
TUNING_STEPS = 20
LEAST_PENALTY = 1e-12
"""Over the number of rows. With little noise, a larger one would bias the fit beyond its error."""
MOST_NEWTON_STEPS, SETTLED = 20, 0.03
"""The root mean square of a step that can be the last. It leaves an error of about its square."""


class Batches(NamedTuple):
    """Units are dealt into batches, which are independent and so can stand for them in a sandwich
    variance. A fold is a run of batches."""

    n_batches: int
    of_row: np.ndarray
    """-1 for a row of no weight."""

    @classmethod
    def of(cls, training: TrainingSet, seed: int) -> "Batches":
        ranks = random_ranks(training.units.count, seed).astype(np.int64)
        count = min(len(ranks), MOST_BATCHES)
        return cls(count, by_row(training, (ranks * count // len(ranks)).astype(np.int16)))

    @property
    def folds(self) -> np.ndarray:
        return (self.of_row.astype(np.int32) * FOLDS // self.n_batches).astype(np.int8)


@dataclass
class _Scores(RowStatistic):
    """Each batch's sum of residual times basis function, under its own fold's GAM."""

    by_fold: list[Splines]
    size: int
    n_batches: int
    link: Link | None

    def of_rows(self, features: Array, *columns: Any) -> list[Array]:
        scores = namespace(features).zeros((self.size, self.n_batches))
        for _, design, residuals, batches in self.tiles(features, *columns):
            _add_by_batch(scores, design * residuals, batches)
        return [scores]

    def tiles(
        self, features: Array, y: Array, weights: np.ndarray | None, batches: np.ndarray
    ) -> Iterator[tuple[int, Array, Array, np.ndarray]]:
        """Rows of one fold, in order of batch. The (functions, rows) design and the residuals are
        multiplied by the roots of the weights."""
        xp, order = namespace(features), np.argsort(batches, kind="stable")
        folds, y = Batches(self.n_batches, batches[order]).folds, move(y, xp)
        for fold, gam in enumerate(self.by_fold):
            rows = move(own := order[folds == fold], xp)
            given = None if weights is None else move(weights[own], xp)
            for at in runs(len(own), tile_size(xp, self.size)):
                (predictor,), design = gam.with_functions(features[rows[at]])
                own_y, link = y[rows[at]], self.link
                residuals, working = (
                    link.working(own_y, predictor) if link else (own_y - predictor, None)
                )
                for each in (working, None if given is None else given[at]):
                    if each is not None:
                        design, residuals = design * (roots := xp.sqrt(each)), residuals * roots
                yield fold, design, residuals, batches[own[at]]


class _NormalSums(_Scores):
    """By fold, X'X and X'r; by batch, the sum of the residuals; and the sum of their squares."""

    def of_rows(self, features: Array, *columns: Any) -> list[Array]:
        xp, size = namespace(features), self.size
        grams, moments = xp.zeros((FOLDS, size, size)), xp.zeros((FOLDS, size))
        totals, squares = xp.zeros((1, self.n_batches)), xp.zeros(1)
        for fold, design, residuals, batches in self.tiles(features, *columns):
            grams[fold] += design @ design.T
            moments[fold] += design @ residuals
            squares += residuals @ residuals
            _add_by_batch(totals, design[:1] * residuals, batches)
        return [grams, moments, totals, squares]


def refitted(
    spline: Spline,
    training: TrainingSet,
    output: int,
    batches: Batches,
    where: Where,
    link: Link | None = None,
    points: np.ndarray | None = None,
    least_dispersion: float = 0.0,
) -> Splines:
    """One GAM without each fold. All have the error of the fit to every row.

    With a `link`, no step moves the prediction at any of the `points` far.
    """
    response = training.sampled(training.response)[:, output]
    spline, block_of = _with_spare_terms(spline)
    scale = float(response.max() - response.min()) and float(response.var()) ** 0.5
    if not (scale := 1.0 if link else scale):
        return Splines([spline] * FOLDS)
    size, weights = len(spline.coefficients), training.relative_weights
    weights = None if weights is None else weights / training.sampled(weights).mean()
    columns = training.response[:, output], weights, batches.of_row
    for _ in range(MOST_NEWTON_STEPS if link else 1):
        sums = _NormalSums([Splines([spline])] * FOLDS, size, batches.n_batches, link)
        grams, moments, totals, squares = sum_over_rows(training, sums, columns, where)
        # About the old constant, which the penalty must not pull to zero.
        constant = np.eye(1, size)[0] * spline.coefficients[0]
        start = spline.coefficients - constant
        moments = (grams @ start + moments) / scale
        # The noise includes the design effect of weights and clusters.
        weight = grams[:, 0, 0].sum()
        least = max(squares[0] / weight / scale**2, LEAST_NOISE)
        least = max(link.least_dispersion, least_dispersion) if link else least
        noise = max(np.vdot(totals, totals) / weight / scale**2, least) or LEAST_NOISE
        whole = NormalEquations(grams.sum(axis=0), moments.sum(axis=0), block_of, weight, noise)
        whole.n_weak, whole.has_link = len(spline.weak_blocks), link is not None
        whole.tune(TUNING_STEPS, LEAST_PENALTY)
        step = scale * whole.coefficients - start
        if not link or step @ whole.gram @ step < SETTLED**2 * weight:
            break
        moves = Splines([spline._replace(coefficients=step)]).values(points)
        step *= LONGEST_STEP / max(np.abs(moves).max(), LONGEST_STEP)
        spline = spline._replace(coefficients=spline.coefficients + step)
    penalised = whole.gram + np.diag(whole.penalties[block_of])
    solved = np.linalg.solve(penalised - grams, (whole.moment - moments)[..., None])[..., 0]
    splines = [spline._replace(coefficients=constant + scale * each) for each in solved]
    by_batch = _Scores([Splines([each]) for each in splines], size, batches.n_batches, link)
    (scores,) = sum_over_rows(training, by_batch, columns, where)
    root = scale * whole.sandwich_root(scores / scale)
    return Splines(each._replace(error_root=root) for each in splines)


def _add_by_batch(totals: Array, terms: Array, batches: np.ndarray) -> None:
    """The columns of `terms` are in order of batch."""
    starts = np.flatnonzero(np.diff(batches, prepend=-1))
    own = move(batches[starts].astype(np.int64), namespace(terms))
    totals[:, own] += sums_of_runs(terms, starts)


def _with_spare_terms(spline: Spline) -> tuple[Spline, np.ndarray]:
    """They come first, as the weak effects must stay last. With each coefficient's block."""
    n_weak = sum(spline.weak_blocks)
    totals = accumulate(map(n_functions, spline.spare_terms), initial=len(spline.coefficients))
    spare = [
        t
        for t, total in zip(spline.spare_terms, [*totals][1:], strict=True)
        if total <= MOST_FUNCTIONS
    ]
    terms, extra = [*spare, *spline.terms], np.zeros(sum(map(n_functions, spare)))
    sizes = [1, *map(n_functions, terms)]
    block_of = np.repeat(np.arange(len(sizes)), sizes)[: sum(sizes) - n_weak]
    weak = np.repeat(np.arange(len(spline.weak_blocks)), np.array(spline.weak_blocks, int))
    coefficients = np.insert(spline.coefficients, 1, extra)
    wider = Spline(terms, coefficients, np.zeros((len(coefficients),) * 2), (), spline.weak_blocks)
    return wider, np.append(block_of, block_of[-1] + 1 + weak)
