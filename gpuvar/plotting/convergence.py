"""How an estimate settles as trees are added."""

from typing import TYPE_CHECKING, Any

import numpy as np

from gpuvar.arrays import Array, to_host
from gpuvar.data import row_labels
from gpuvar.ensemble.model import Model
from gpuvar.execution.protocol import RunSettings
from gpuvar.forests.base.estimator import MatchedEstimator
from gpuvar.forests.base.parameters import check_choice
from gpuvar.inference.quantities import AtPoints
from gpuvar.plotting.drawing import axes_or_new, draw_band, finish_axes
from gpuvar.plotting.inputs import choose_outputs, label_text
from gpuvar.variance.forest import ForestMoments
from gpuvar.variance.matched import Moments

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_CURVES = 10
STEPS = 100


def plot_convergence(
    forest: Any, X: Any, *, method: str = "pooled", output: Any = None, ax: "Axes | None" = None
) -> "Axes":
    """How the prediction at each row of `X`, and its standard error, settle as groups are added.

    Each curve ends at what `predict_interval` gives. The first stage of `debias` or of a causal
    forest stays as it was fitted. A survival forest's outputs are its periods, counted from 0.

    Parameters
    ----------
    forest : fitted gpuvar estimator
        The model.
    X : array or data frame of shape (points, features)
        A few points: there can be ten curves at most.
    method : {"pooled", "ms"}, default="pooled"
        "pooled" keeps the whole fit's calibration throughout. The band of "ms" closes where the
        variance is negative.
    output : label, optional
        One output or class. By default all are drawn, or the second of two classes.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    if not isinstance(forest, MatchedEstimator):
        raise TypeError(f"forest must be a gpuvar estimator; got {type(forest).__name__}.")
    check_choice("method", method, ("pooled", "ms"))
    model, family, points = forest._fitted(), forest._family, forest._encode(X)
    names = family.labels or tuple(range(forest.n_outputs_))
    n_points, of_classes = len(points), hasattr(forest, "classes_")
    chosen = choose_outputs(names, output, of_classes)
    if n_points * len(chosen) > MOST_CURVES:
        raise ValueError(
            f"{n_points:,} row(s) of X and {len(chosen)} output(s) make more than "
            f"{MOST_CURVES} curves. Pass fewer rows, or choose one output=."
        )
    n_trees, values, variances = _running(model, points, method, forest._settings())
    shape = (len(n_trees), n_points, len(names))
    values = family.public(values, "level").reshape(shape)
    errors = np.sqrt(family.public(variances, "variance").clip(0)).reshape(shape)
    ax, labels = axes_or_new(ax), row_labels(X)
    for row, label in enumerate(range(n_points) if labels is None else labels):
        for at in chosen:
            name = f"Row {label_text(label)}" + (
                f": {label_text(names[at])}" if len(names) > 1 else ""
            )
            value, error = values[:, row, at], errors[:, row, at]
            draw_band(ax, n_trees, value, value - error, value + error, label=name)
    ax.set(xscale="log", xlabel="Trees")
    ax.xaxis.set_major_formatter("{x:,.0f}")
    name = label_text(family.axis_label)
    name += "\n" if " " in name else " "  # That of an effect would run off the axis.
    return finish_axes(ax, f"{name}\N{PLUS-MINUS SIGN} one standard error")


def _running(
    model: Model, points: Array, method: str, settings: RunSettings
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The estimates from the first few groups, for more and more of them."""
    ensemble, at_points, grouped = model.ensemble, AtPoints(to_host(points)), []
    for at, forest in enumerate(ensemble.forests):
        values = to_host(ensemble.tree_values(points, settings, of_forest=at))
        grouped.append(values.reshape(forest.design.n_groups, -1, *values.shape[1:]))
    own, companion = grouped[0], grouped[-1]
    steps = np.geomspace(min(4, len(own)), len(own), STEPS)
    counts = np.unique(steps.round().astype(int))
    variance = ensemble.pooled_variance(settings)
    estimator = variance.at_points if method == "pooled" else variance.own.ms
    estimates = []
    for count in counts.tolist():
        # A companion forest grows in step.
        in_step = -(-count * len(companion) // len(own))
        moments = ForestMoments(Moments.of(own[:count]), Moments.of(companion[:in_step]))
        estimates.append(model.from_forest(at_points, estimator(moments), settings))
    values, variances = np.stack([(each.value, each.variance) for each in estimates], axis=1)
    return counts * own.shape[1], values, variances
