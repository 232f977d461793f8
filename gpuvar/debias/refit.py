"""Fitting a spline's coefficients again on every row, where the table is, a run at a time."""

from collections.abc import Iterator
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from gpuvar.arrays import Array, move, namespace, to_host
from gpuvar.debias.basis import n_functions
from gpuvar.debias.evaluation import Splines, runs, tile_size
from gpuvar.debias.ridge import LEAST_NOISE, NormalEquations
from gpuvar.debias.search import MOST_FUNCTIONS
from gpuvar.debias.spline import Spline
from gpuvar.debias.trend import FOLDS
from gpuvar.engines.pools import device_memory
from gpuvar.trees.training import CELLS_PER_FETCH, TrainingSet

MOST_BATCHES = 1000 * FOLDS
"""Units are dealt into batches, which are independent and so can stand for them in a sandwich."""
TUNING_STEPS = 20
LEAST_PENALTY = 1e-12
"""Over the number of rows. With little noise, a larger one would bias the fit beyond its error."""


class _Run(NamedTuple):
    """Rows of one fold. The arrays are multiplied by the roots of the rows' weights."""

    fold: int
    design: Array
    """(functions, rows)."""
    residuals: Array
    batches: np.ndarray
    """Of each row, in order and without gaps."""

    def add_scores(self, total: Array, count: int) -> None:
        """Each batch's sum of residual times function, for the first `count` functions."""
        xp, ends = namespace(self.design), np.flatnonzero(np.diff(self.batches, append=-1))
        so_far = xp.cumsum(self.design[:count] * self.residuals, axis=1)[:, move(ends, xp)]
        first, stop = int(self.batches[0]), int(self.batches[-1]) + 1
        total[:, first:stop] += so_far
        total[:, first + 1 : stop] -= so_far[:, :-1]


class Folds:
    """The sampled rows by fold, and in a fold by batch."""

    def __init__(self, training: TrainingSet, rank_of_unit: np.ndarray) -> None:
        self._training, self.n_batches = training, min(len(rank_of_unit), MOST_BATCHES)
        in_batch = rank_of_unit.astype(np.int64) * self.n_batches // len(rank_of_unit)
        # The last place is for the rows of weight zero, whose unit is -1.
        batch_of_unit = np.append(in_batch, -1).astype(np.int16)
        self._batches = batch_of_unit[training.units.of_rows(training.n_rows)]
        self.of_row = (self._batches.astype(np.int32) * FOLDS // self.n_batches).astype(np.int8)
        self._order = np.argsort(self._batches, kind="stable")[-training.units.n_rows :]
        weights = training.relative_weights
        self._roots = None if weights is None else np.sqrt(weights / weights[self._order].mean())

    def runs(self, splines: list[Spline], output: int) -> Iterator[_Run]:
        """With the residuals of each fold's spline."""
        training, folds = self._training, self.of_row[self._order]
        for fold, spline in enumerate(splines):
            own, alone = self._order[folds == fold], Splines([spline])
            for part in runs(len(own), CELLS_PER_FETCH // len(training.n_levels) + 1):
                xp = namespace(features := training.features_at(rows := own[part]))
                response = move(training.response_at(rows)[:, output], xp)
                roots = None if self._roots is None else move(self._roots[rows], xp)
                for at in runs(len(rows), tile_size(xp, len(spline.coefficients))):
                    (values,), design = alone.with_functions(features[at])
                    residuals = response[at] - values
                    if roots is not None:
                        design, residuals = design * roots[at], residuals * roots[at]
                    yield _Run(fold, design, residuals, self._batches[rows[at]])


def refitted(spline: Spline, training: TrainingSet, output: int, folds: Folds) -> Splines:
    """One spline without each fold. All have the error of the fit to every row."""
    response, spline = training.sampled(training.response)[:, output], _with_spare_terms(spline)
    xp, size, n_rows = namespace(response), len(spline.coefficients), len(response)
    scale = float(response.max() - response.min()) and float(response.var()) ** 0.5
    if not scale:
        return Splines([spline] * FOLDS)
    with device_memory(xp):
        grams, pulls = xp.zeros((FOLDS, size, size)), xp.zeros((FOLDS, size))
        totals, squares = xp.zeros((1, folds.n_batches)), xp.zeros(1)
        for run in folds.runs([spline] * FOLDS, output):
            grams[run.fold] += run.design @ run.design.T
            pulls[run.fold] += run.design @ run.residuals
            squares += run.residuals @ run.residuals
            run.add_scores(totals, 1)
        grams, pulls, totals, squares = map(to_host, (grams, pulls, totals, squares))
    # About the old constant, which the penalty must not pull to zero.
    constant = np.eye(1, size)[0] * spline.coefficients[0]
    moments = (grams @ (spline.coefficients - constant) + pulls) / scale
    # The noise includes the design effect of weights and clusters.
    noise = max(max(squares[0], np.vdot(totals, totals)) / n_rows / scale**2, LEAST_NOISE)
    sizes = [1, *map(n_functions, spline.terms)]
    block_of = np.repeat(np.arange(len(sizes)), sizes)
    whole = NormalEquations(grams.sum(axis=0), moments.sum(axis=0), block_of, n_rows, noise)
    whole.tune(TUNING_STEPS, LEAST_PENALTY)
    penalised = whole.gram + np.diag(whole.penalties[block_of])
    solved = np.linalg.solve(penalised - grams, (whole.moment - moments)[..., None])[..., 0]
    splines = [spline._replace(coefficients=constant + scale * each) for each in solved]
    with device_memory(xp):
        scores = xp.zeros((size, folds.n_batches))
        for run in folds.runs(splines, output):
            run.add_scores(scores, size)
        root = scale * whole.sandwich_root(to_host(scores) / scale)
    return Splines(each._replace(error_root=root) for each in splines)


def _with_spare_terms(spline: Spline) -> Spline:
    totals = accumulate(map(n_functions, spline.spare_terms), initial=len(spline.coefficients))
    sizes = [next(totals), *(total for total in totals if total <= MOST_FUNCTIONS)]
    terms, extra = [*spline.terms, *spline.spare_terms[: len(sizes) - 1]], (0, sizes[-1] - sizes[0])
    return Spline(terms, np.pad(spline.coefficients, extra), np.pad(spline.error_root, extra))
