"""A ridge regression under a link function, by iteratively reweighted least squares."""

import numpy as np

from gpuvar.arrays import Array, move, move_all
from gpuvar.first_stage.gam.observations import Observations
from gpuvar.first_stage.gam.ridge import LEAST_NOISE, Ridge

LONGEST_STEP = 2.0
"""Of a row's linear predictor. Newton's method overshoots where a mean is far too low."""
CONSTANT_PRIOR = 10.0
"""The variance of the constant about `Observations.offset`. It holds a fold with no events."""


class WorkingRidge(Ridge):
    """The response is that of the link's expansion about each row's `_predictor`."""

    has_link = True

    def __init__(self, rows: Observations, most_functions: int) -> None:
        assert rows.link is not None
        self._link, self._predictor = rows.link, rows.xp.zeros(len(rows.weights))
        self._y, self._weights = move_all((rows.response, rows.weights), rows.xp)
        residuals, slope = self._link.working(rows.response, np.array([rows.offset]))
        self._usual_slope = float(slope[0])
        super().__init__(rows._replace(response=residuals), most_functions)
        self.penalties[0] = self.noise / CONSTANT_PRIOR
        self._refit()

    def settle(self, steps: int, tolerance: float) -> None:
        xp = self.rows.xp
        for _ in range(steps):
            change = move(self.coefficients, xp) @ self.design / self.root - self._predictor
            if float((moved := change * self.root) @ moved) < tolerance**2 * self.gram[0, 0]:
                return
            self._predictor += change.clip(-LONGEST_STEP, LONGEST_STEP)
            residuals, slopes = self._link.working(self._y, self.rows.offset + self._predictor)
            root = xp.sqrt(self._weights * slopes / self._usual_slope)
            self._reweigh(root, root * (self._predictor + residuals))
            self.tune(1)

    def _reweigh(self, root: Array, target: Array) -> None:
        factor, self.root, self.target = root / self.root, root, target

        def sums(tile: slice) -> list[Array]:
            design = self.design[:, tile]
            design *= factor[tile]
            return [design @ design.T, design @ target[tile]]

        self.gram, self.moment = self.rows.total(sums, self.rows.mapper)
        self._products.clear()
        self._refit()

    def _noise(self) -> float:
        """A ratio of sums. Pearson's statistic would hang on the few least expected events."""
        sums, total = self.rows.by_cluster(self.root * self.residuals), self.gram[0, 0]
        found = float(sums @ sums) / total / max(1 - self._freedom().sum() / len(sums), 0.25)
        least = self._link.least_dispersion * float((self._weights * self.root) @ self.root) / total
        return max(found, max(least, self.rows.least_dispersion) / self._usual_slope, LEAST_NOISE)
