"""Stacking weights: how much of a prediction to keep, judged on rows that it never saw."""

from typing import NamedTuple, cast

import numpy as np
from scipy.optimize import minimize, nnls
from scipy.special import erfcx, expit, logit, softmax

from gpuvar.arrays import to_host
from gpuvar.ensemble.auxiliary import smaller_copy
from gpuvar.ensemble.model import Ensemble, Points
from gpuvar.ensemble.plan import SPLINES
from gpuvar.execution.progress import STAGES
from gpuvar.execution.protocol import Request, Runner, RunSettings
from gpuvar.first_stage.sample import Sample
from gpuvar.sampling.generator import substream
from gpuvar.variance import constants
from gpuvar.variance.clusters import cluster_variance
from gpuvar.variance.matched import join

SLOPES = np.linspace(0, 1.5, 151)
"""Above one, because GAMs and forests both understate what they find."""
# Priors, as the log of each slope's chance.
EVEN = np.zeros(len(SLOPES))
DOUBTFUL = -2 * SLOPES
TRUSTING = np.where(np.isclose(SLOPES, 1), np.log(len(SLOPES)), 0.0)
"""Half of it is on a slope of one."""
FEWEST_PAIRS_IN_A_COPY, MOST_PAIRS_IN_A_COPY, LEAF_ROWS_IN_A_COPY = 2, 8, 2000
"""Trees with large leaves are steady, so a few will do."""
CHEAP_UNITS = 400_000
"""In one tree of each pair, taken together. So many are kept whatever their leaves."""


def _slope(
    products: np.ndarray, squares: np.ndarray, shares: np.ndarray, units: np.ndarray
) -> tuple[float, float]:
    """Least squares, from each row's x y and x x. With its cluster-robust variance."""
    influence = shares / (shares @ squares)
    best = float(influence @ products)
    return best, cluster_variance(influence * (products - best * squares), units)


def unseen_by_copies(
    ensemble: Ensemble, most_rows: int, settings: RunSettings
) -> tuple[Sample, np.ndarray]:
    """A sample, and its (2, rows, outputs) predictions out of bag by two small copies of a forest.

    They are weighed in its place, so that it can be sized before it is grown, and grown only once.
    """
    STAGES.debug("stacking")
    seed, leaf = ensemble.plan.seed(SPLINES), ensemble.job.rules.min_samples_leaf
    wanted = max(LEAF_ROWS_IN_A_COPY // leaf, CHEAP_UNITS // ensemble.plan.forest.k)
    n_pairs = int(np.clip(wanted, FEWEST_PAIRS_IN_A_COPY, MOST_PAIRS_IN_A_COPY))
    sample = Sample.of(ensemble.training, most_rows, seed // 2)
    statistics = ensemble.statistics(Points(sample.features, sample.rows, sample.units))
    copies = (smaller_copy(ensemble, n_pairs, substream(seed, at)) for at in (1, 2))
    # In one call, so that the sample goes to each worker once.
    requests = [Request(each.plan.forest, statistics) for each in copies]
    found = cast(Runner, ensemble.runner).stream(requests, settings)
    return sample, np.stack([to_host(join(each).mean) for each in found])


class ForestWeight(NamedTuple):
    """Of a forest beside a GAM."""

    fitted: float
    shrunk: float
    """Zero if the fitted weight is within one standard error of that."""
    gain: float
    found: float
    found_error: float
    """The covariance of its correction with what the GAM leaves, and the standard error of that."""

    @classmethod
    def of(
        cls, rows: Sample, y: np.ndarray, gam: np.ndarray, on_residuals: bool, *forests: np.ndarray
    ) -> "ForestWeight":
        """Two independent forests stand for an infinite one: their product has no noise in it."""
        parts = [each if on_residuals else each - gam for each in forests]
        shares, squares = rows.weights / rows.weights.sum(), parts[0] * parts[-1]
        if (size := shares @ squares) <= 0:
            return cls(0.0, 0.0, 0.0, 0.0, 0.0)
        best, variance = _slope(np.mean(parts, 0) * (y - gam), squares, shares, rows.units)
        fitted = float(np.clip(best, 0, SLOPES[-1] if on_residuals else 1.0))
        shrunk = float(max(fitted - variance / fitted, 0)) if fitted else 0.0
        gain = fitted * (2 * best - fitted) * size
        return cls(fitted, shrunk, gain, best * size, variance**0.5 * size)

    @property
    def is_certain(self) -> bool:
        """Two standard errors above zero."""
        return self.shrunk > 0.75 * self.fitted

    def missed(self, believed: float) -> float:
        """The squared error that neither stage takes away, beside what the GAM has `believed`.

        `found` is noisy, and so gives way to its posterior mean under an exponential prior.
        """
        if not (self.found_error and (usual := constants.USUAL_LACK_OF_FIT * believed)):
            return 0.0
        z = self.found / self.found_error - self.found_error / usual
        # The mean of a normal variable, given that it is positive.
        positive = z + np.sqrt(2 / np.pi) / erfcx(-z / np.sqrt(2)) if z > -1e4 else -1 / z
        return constants.LACK_OF_FIT * max(1 - self.fitted, 0.0) * self.found_error * positive


class Line(NamedTuple):
    """A linear recalibration of one prediction."""

    intercept: float
    slope: float

    @classmethod
    def through(
        cls,
        predicted: np.ndarray,
        observed: np.ndarray,
        weights: np.ndarray,
        units: np.ndarray,
        prior: np.ndarray = EVEN,
    ) -> "Line":
        """The slope is its posterior mean. Rows of unit -1 are left out."""
        if not (kept := units >= 0).any():
            return cls(0.0, float(softmax(prior) @ SLOPES))
        shares = weights[kept] / weights[kept].sum()
        centres = [shares @ each[kept] for each in (predicted, observed)]
        x, y = predicted[kept] - centres[0], observed[kept] - centres[1]
        log_posterior = prior
        # A constant varies by its rounding, which is no evidence.
        if shares @ x**2 > 1e-18 * (shares @ y**2):
            best, variance = _slope(x * y, x * x, shares, units[kept])
            log_posterior = log_posterior - (SLOPES - best) ** 2 / max(2 * variance, 1e-12)
        slope = float(softmax(log_posterior) @ SLOPES)
        return cls(float(centres[1] - slope * centres[0]), slope)

    def at(self, predicted: np.ndarray) -> np.ndarray:
        return self.intercept + self.slope * predicted


def stacked_mean(
    y: np.ndarray, gam: np.ndarray, forest: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """No slope is negative: with no signal, a prediction that leaves its row out slopes so."""
    parts, mean = np.c_[gam, forest], np.average(y, weights=weights)
    parts, root = parts - np.average(parts, axis=0, weights=weights), np.sqrt(weights)
    return mean + parts @ nnls(root[:, None] * parts, root * (y - mean))[0]


def stacked_probability(
    flags: np.ndarray, gam: np.ndarray, forest: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """The same in log odds, which a straight GAM may follow as it is, or as probabilities."""
    mean = np.average(flags, weights=weights)
    odds = [logit(np.clip(each, mean / 10, 1 - (1 - mean) / 10)) for each in (gam, forest)]
    parts = np.c_[4 * gam, *odds]
    parts = np.c_[np.ones(len(flags)), parts - np.average(parts, axis=0, weights=weights)]
    shares, penalty = weights / weights.sum(), np.array([0, 1, 1, 1]) / np.count_nonzero(weights)

    def loss(slopes: np.ndarray) -> tuple[float, np.ndarray]:
        line = parts @ slopes
        value = shares @ (np.logaddexp(0, line) - flags * line) + penalty @ slopes**2 / 2
        return value, (shares * (expit(line) - flags)) @ parts + penalty * slopes

    start, bounds = np.array([logit(mean), 0, 0, 0]), [(None, None), *[(0, None)] * 3]
    options = {"ftol": 0, "gtol": 1e-11}
    best = minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return expit(parts @ best.x)
