"""The paper's smoothed estimator, MS-s. Like MS, it may be negative."""

from gpuvar.arrays import Array, move
from gpuvar.ensemble import score
from gpuvar.ensemble.model import Ensemble
from gpuvar.ensemble.plan import NEIGHBOURS
from gpuvar.execution.protocol import RunSettings
from gpuvar.memory import require_room_for_result
from gpuvar.variance.estimate import Estimate
from gpuvar.variance.smoothing import N_NEIGHBOURS, neighbourhoods
from gpuvar.warn import is_news, warn


def warn_if_negative(estimate: Estimate, method: str) -> None:
    if (
        method != "pooled"
        and (negative := int((estimate.variance < 0).sum()))
        and is_news("negative variances")
    ):
        warn(
            f"{negative} of {estimate.variance.size} variances from method={method!r} were "
            "negative and are clipped to zero. Use 10,000 trees or more, or method='pooled'."
        )


def smoothed(ensemble: Ensemble, points: Array, settings: RunSettings) -> Estimate:
    xp, training = ensemble.forest.xp, ensemble.training
    features = training.all_features()
    if features.dtype == object:
        raise ValueError("method='ms-smooth' needs numeric features here; use 'pooled' or 'ms'.")
    count = 1 + N_NEIGHBOURS
    require_room_for_result(
        xp, 3 * count * points.nbytes, "method='ms-smooth'", "Pass fewer points at a time."
    )
    around = neighbourhoods(
        move(points, xp),
        move(training.sampled(features), xp),
        training.n_levels,
        ensemble.plan.seed(NEIGHBOURS),
    )
    moments = score.point_moments(ensemble, around.reshape(-1, points.shape[1]), settings)
    each = ensemble.matched_variance(settings).ms(moments)
    value, variance, error = (
        array.reshape(len(points), count, -1)
        for array in (each.value, each.variance, each.variance_error)
    )
    # The error is an upper bound: it takes the neighbours' errors to move together.
    return Estimate(value[:, 0], variance.mean(axis=1), error.mean(axis=1))
