"""How an estimate settles as trees are added."""

from typing import TYPE_CHECKING, Any

import numpy as np

from gpuvar.arrays import to_host
from gpuvar.plotting.drawing import axes_or_new, draw_band, finish_axes
from gpuvar.plotting.inputs import (
    choose_outputs,
    label_text,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_CURVES = 10


def plot_convergence(
    forest: Any, X: Any, *, method: str = "pooled", output: Any = None, ax: "Axes | None" = None
) -> "Axes":
    """How the prediction at each row of `X`, and its standard error, settle as groups are added.

    Each curve ends at what `predict_interval` gives. `method` is "pooled", which keeps the whole
    fit's calibration throughout, or "ms", whose band closes where the variance is negative.
    `output` names one output or class; by default all are drawn, or the second of two classes.
    """
    from gpuvar.data import row_labels
    from gpuvar.estimators.core import MatchedEstimator
    from gpuvar.estimators.parameters import check_choice

    if not isinstance(forest, MatchedEstimator):
        raise TypeError(f"forest must be a gpuvar estimator; got {type(forest).__name__}.")
    check_choice("method", method, ("pooled", "ms"))
    ensemble, points = forest._fitted(), forest._encode(X)
    classes = getattr(forest, "classes_", ())
    names = forest._output_names() or range(forest.n_outputs_)
    chosen = [1] if output is None and len(classes) == 2 else choose_outputs(names, output)
    if len(points) * len(chosen) > MOST_CURVES:
        raise ValueError(
            f"{len(points):,} row(s) of X and {len(chosen)} output(s) make more than "
            f"{MOST_CURVES} curves. Pass fewer rows, or choose one output=."
        )
    ax = axes_or_new(ax)
    n_trees, values, variances = _running_estimates(ensemble, points, method, forest._pace())
    shape = (len(n_trees), len(points), len(names))
    values = forest._public_outputs(values, "level").reshape(shape)
    errors = np.sqrt(forest._public_outputs(variances, "variance").clip(0)).reshape(shape)
    labels = row_labels(X)
    for row, label in enumerate(range(len(points)) if labels is None else labels):
        for at in chosen:
            name = f"Row {label_text(label)}" + (
                f": {label_text(names[at])}" if len(names) > 1 else ""
            )
            value, error = values[:, row, at], errors[:, row, at]
            draw_band(ax, n_trees, value, value - error, value + error, label=name)
    ax.set(xscale="log", xlabel="Trees")
    ax.xaxis.set_major_formatter("{x:,.0f}")
    return finish_axes(ax, "Prediction \N{PLUS-MINUS SIGN} one standard error")


def _running_estimates(
    ensemble: Any, points: Any, method: str, pace: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Counts of trees, and the value and variance from that many: (counts, points, outputs)."""
    from gpuvar.ensemble.functionals import Predictions
    from gpuvar.ensemble.statistics import TreeValues
    from gpuvar.variance.matched import Moments

    def grouped(grove: Any) -> np.ndarray:
        trees = to_host(grove.reduce([TreeValues(Predictions(points))], pace)[0])
        return trees.reshape(grove.design.n_groups, -1, *trees.shape[1:])

    own = grouped(ensemble.forest)
    other = own if ensemble.companion is None else grouped(ensemble.companion)
    counts = np.unique(np.geomspace(min(4, len(own)), len(own), 100).round().astype(int))
    estimator = ensemble.pooled_at_points if method == "pooled" else ensemble.carry
    estimates = []
    for count in counts.tolist():
        # Where k > n/2 the variance comes from a companion forest, which grows in step.
        in_step = -(-count * len(other) // len(own))
        reading = ensemble.reading(Moments.of(own[:count]), Moments.of(other[:in_step]))
        estimates.append(estimator(reading))
    values, variances = np.stack([(each.value, each.variance) for each in estimates], axis=1)
    return counts * own.shape[1], values, variances
