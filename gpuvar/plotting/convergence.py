"""How an estimate settles as trees are added."""

from typing import TYPE_CHECKING, Any

from gpuvar.data import row_labels
from gpuvar.estimators.convergence import convergence
from gpuvar.plotting.drawing import axes_or_new, draw_band, finish_axes
from gpuvar.plotting.inputs import choose_outputs, label_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_CURVES = 10


def plot_convergence(
    forest: Any, X: Any, *, method: str = "pooled", output: Any = None, ax: "Axes | None" = None
) -> "Axes":
    """How the prediction at each row of `X`, and its standard error, settle as groups are added.

    Each curve ends at what `predict_interval` gives.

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
    n_trees, values, errors, names = convergence(forest, X, method, MOST_CURVES)
    of_classes = hasattr(forest, "classes_")
    chosen = choose_outputs(names, output, of_classes)
    n_points = values.shape[1]
    if n_points * len(chosen) > MOST_CURVES:
        raise ValueError(
            f"{n_points:,} row(s) of X and {len(chosen)} output(s) make more than "
            f"{MOST_CURVES} curves. Pass fewer rows, or choose one output=."
        )
    ax = axes_or_new(ax)
    labels = row_labels(X)
    for row, label in enumerate(range(n_points) if labels is None else labels):
        for at in chosen:
            name = f"Row {label_text(label)}" + (
                f": {label_text(names[at])}" if len(names) > 1 else ""
            )
            value, error = values[:, row, at], errors[:, row, at]
            draw_band(ax, n_trees, value, value - error, value + error, label=name)
    ax.set(xscale="log", xlabel="Trees")
    ax.xaxis.set_major_formatter("{x:,.0f}")
    quantity = "Probability" if of_classes else "Prediction"
    return finish_axes(ax, f"{quantity} \N{PLUS-MINUS SIGN} one standard error")
