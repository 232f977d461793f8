"""A ridge regression whose blocks each have the penalty that makes the data most likely."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from gpuvar.arrays import Array, move, move_all
from gpuvar.first_stage.gam.basis import products
from gpuvar.first_stage.gam.observations import Observations

PENALTIES = np.geomspace(1e-7, 1e2, 46)
"""Over the number of rows."""
LEAST_NOISE, LEAST_SHARE = 1e-10, 0.25


class Offer(NamedTuple):
    """What a block of functions would add to a model."""

    factors: Sequence[Array]
    gram: np.ndarray
    cross: np.ndarray
    penalty: float
    evidence: float
    """The rise in the log marginal likelihood."""


class NormalEquations:
    """For a response of variance one. Block 0 is the constant."""

    has_link = False
    n_weak = 0
    """The last blocks, whose prior variance has a gamma prior that keeps it off zero (Chung et
    al., 2013). Finding no weak effect does not show that there is none."""

    def __init__(
        self,
        gram: np.ndarray,
        moment: np.ndarray,
        block_of: np.ndarray,
        n_rows: float,
        noise: float,
    ) -> None:
        self.gram, self.moment, self.block_of = gram, moment, block_of
        self.n_rows, self.noise = n_rows, noise
        self.penalties = np.append(n_rows * PENALTIES[0], np.full(block_of[-1], noise))
        self._refit()

    def tune(self, steps: int, least: float = PENALTIES[0]) -> None:
        """MacKay's fixed point: a block's prior variance is its squared size over its freedom."""
        low, high = self.n_rows * least, self.n_rows * PENALTIES[-1]
        for _ in range(steps):
            squares = np.bincount(self.block_of, self.coefficients**2)
            weak = slice(len(squares) - self.n_weak, None)
            squares[weak] += self.noise / self.penalties[weak]
            wanted = self.noise * self._freedom() / np.maximum(squares, 1e-200)
            self.penalties[1:] = np.clip(wanted, low, high)[1:]
            self._refit()

    def signal_to_noise(self) -> float:
        """In one row, for a response of mean zero."""
        return float(self.coefficients @ self.moment / (self.gram[0, 0] * self.noise))

    def sandwich_root(self, scores: np.ndarray) -> np.ndarray:
        """R, where R R' is the mean squared error of the coefficients:

            A^-1 (sum of s s' + noise * penalties) A^-1,

        over independent scores s. The second part is the bias that the penalties cause.
        """
        middle = scores @ scores.T
        middle += self._of_no_events(middle) if self.has_link else 0.0
        middle += np.diag(self.noise * self.penalties[self.block_of])
        values, axes = np.linalg.eigh(middle)
        return self.inverse @ (axes * np.sqrt(np.maximum(values, 0.0)))

    def _of_no_events(self, found: np.ndarray) -> np.ndarray:
        """Rows with no event have next to no residual. Where the scores' variance is `found` to be
        far below the model's own, that takes its place."""
        sizes, axes = np.linalg.eigh(self.noise * self.gram)
        axes, roots = axes[:, (kept := sizes > 1e-10 * sizes[-1])], np.sqrt(sizes[kept])
        shares, turns = np.linalg.eigh((axes / roots).T @ found @ (axes / roots))
        lacking = (axes * roots) @ turns * np.sqrt(np.maximum(1 - shares / LEAST_SHARE, 0.0))
        return lacking @ lacking.T

    def _freedom(self) -> np.ndarray:
        """Each block's effective number of coefficients."""
        used = 1 - self.penalties[self.block_of] * np.diag(self.inverse)
        return np.bincount(self.block_of, np.maximum(used, 0.0))

    def _refit(self) -> None:
        factor, failed = lapack.dpotrf(self.gram + np.diag(self.penalties[self.block_of]))
        if failed:
            raise FloatingPointError("debias=True could not fit its spline model to this table.")
        upper, _ = lapack.dpotri(factor)
        self.inverse = upper + np.triu(upper, 1).T
        self.coefficients = self.inverse @ self.moment


class Ridge(NormalEquations):
    """It holds its rows, so blocks can come and go.

    Designs are (functions, rows), in the rows' array library. They and the residuals are multiplied
    by the weights' roots.
    """

    def __init__(self, rows: Observations, most_functions: int = 1) -> None:
        root = np.sqrt(rows.weights)
        self.rows, (self.root, self.target) = rows, move_all((root, root * rows.response), rows.xp)
        self._room = rows.xp.empty((most_functions, len(root)))
        self._room[0], self.design = self.root, self._room[:1]
        self._products: dict[Hashable, tuple[np.ndarray, np.ndarray]] = {}
        gram, moment = np.array([[root @ root]]), np.array([root @ (root * rows.response)])
        super().__init__(gram, moment, np.zeros(1, np.int64), len(root), 1.0)

    def offer(self, factors: Sequence[Array], name: Hashable = None, mapper: Any = map) -> Offer:
        """Of every product of a function from each factor. The sums of a block with a `name` are
        kept, since they take most of the time. `mapper` takes the tiles of rows."""
        known, rows = self._products.get(name), self.rows
        unmet = self.design[len(known[1]) if known else 0 :]

        def sums(tile: slice) -> list[Array]:
            design, residuals = self._weighted(factors, tile), self.residuals[tile]
            # Where these functions live, the noise may be larger than elsewhere, or shared by rows.
            scores = rows.by_cluster(design * (self.root[tile] * residuals), tile).ravel()
            found = [design @ residuals, scores @ scores, unmet[:, tile] @ design.T]
            return found if known else [*found, design @ design.T]

        moment, squares, more, *own = rows.total(sums, mapper)
        gram, cross = (known[0], np.vstack([known[1], more])) if known else (own[0], more)
        if name is not None:
            self._products[name] = gram, cross
        information, axes = np.linalg.eigh(gram - cross.T @ self.inverse @ cross)
        information, scores = np.maximum(information, 0.0), moment @ axes
        noise = max(float(squares) / (np.trace(gram) or 1.0), self.noise)
        penalties = len(self.root) * PENALTIES[:, None]
        rises = scores**2 / (noise * (information + penalties)) - np.log1p(information / penalties)
        best = int(rises.sum(axis=1).argmax())
        return Offer(factors, gram, cross, penalties[best, 0], rises[best].sum() / 2)

    def add(self, offer: Offer) -> None:
        self.gram = np.block([[self.gram, offer.cross], [offer.cross.T, offer.gram]])
        added = self._room[len(self.design) : len(self.gram)]

        def fill(tile: slice) -> list[Array]:
            added[:, tile] = design = self._weighted(offer.factors, tile)
            return [design @ self.target[tile]]

        self.design = self._room[: len(self.gram)]
        self.moment = np.append(self.moment, *self.rows.total(fill, self.rows.mapper))
        self.block_of = np.append(self.block_of, np.full(len(offer.gram), len(self.penalties)))
        self.penalties = np.append(self.penalties, offer.penalty)
        self._refit()

    def drop(self, block: int) -> None:
        kept = self.block_of != block
        self.gram, first = self.gram[np.ix_(kept, kept)], int(kept.argmin())
        # In steps that do not overlap, which would take a copy of all the rest.
        step = int(np.sum(~kept))
        for at in range(first, len(self.gram), step):
            later = self.design[at + step : at + 2 * step]
            self._room[at : at + len(later)] = later
        self.design = self._room[: len(self.gram)]
        self.moment, self.block_of = self.moment[kept], self.block_of[kept]
        self.block_of -= self.block_of > block
        for name, (gram, cross) in self._products.items():
            self._products[name] = gram, cross[kept[: len(cross)]]
        self.penalties = np.delete(self.penalties, block)
        self._refit()

    def settle(self, steps: int, tolerance: float) -> None:
        """With a link, reweigh the rows until their predictions move by less than `tolerance`."""

    def evidence(self, block: int) -> float:
        """The fall in the log marginal likelihood if the block were dropped."""
        own = self.block_of == block
        covariance, coefficients = self.inverse[np.ix_(own, own)], self.coefficients[own]
        fit = coefficients @ np.linalg.solve(covariance, coefficients) / self.noise
        return float(fit + np.linalg.slogdet(covariance * self.penalties[block])[1]) / 2

    def error_root(self) -> np.ndarray:
        """A cluster's score uses its residuals as if it had been left out, so uneven noise,
        weights and clusters are allowed for. It is for rows on the host."""
        leverage = self.rows.by_cluster(((self.inverse @ self.design) * self.design).sum(axis=0))
        scores = self.rows.by_cluster(self.design * self.residuals)
        # A cluster's leverages add up to at most one in each of the directions that it spans.
        sizes = np.diff(self.rows.starts, append=len(self.root))
        scores = scores / np.maximum(1 - leverage / np.sqrt(sizes), 0.1)
        return self.sandwich_root(scores)

    def _weighted(self, factors: Sequence[Array], tile: slice) -> Array:
        first, *others = (each[:, tile] for each in factors)
        return products([first * self.root[tile], *others])

    def _refit(self) -> None:
        super()._refit()
        self.residuals = self.target - move(self.coefficients, self.rows.xp) @ self.design
        self.noise = self._noise()

    def _noise(self) -> float:
        """It includes the design effect of weights and clusters."""
        sums = self.rows.by_cluster(self.root * self.residuals)
        n_rows, used = len(self.root), self._freedom().sum()
        alone = float(self.residuals @ self.residuals) / max(n_rows - used, 1.0)
        together = float(sums @ sums) / n_rows / max(1 - used / len(sums), 0.25)
        return max(alone, together, LEAST_NOISE)
