"""Step plots of survival curves."""

from typing import TYPE_CHECKING, Any

import numpy as np

from gpuvar.arrays import to_host
from gpuvar.curves import Curves
from gpuvar.intervals import Intervals
from gpuvar.plotting.drawing import BAND_OPACITY, axes_or_new, finish_axes
from gpuvar.plotting.inputs import as_table, index_of, label_text, single_column

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_BANDS = 10
FEWEST_STEPS = 6
"""Between fewer times, steps would show a curve where nothing was estimated."""


def plot_survival(
    curves: Intervals, labels: Any = None, *, ax: "Axes | None" = None, **style: Any
) -> "Axes":
    """Survival curves, or their differences, as steps with their bands.

    At fewer than six times they are points with bars. More than ten curves are drawn thinly,
    without bands or a legend.

    Parameters
    ----------
    curves : Intervals
        From `predict_survival` or `contrast` of a `MatchedSurvivalForest`.
    labels : array of shape (points,), optional
        Each curve's name in the legend. By default `curves.index`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.
    **style
        Passed to `Axes.step`, or for points to `Axes.plot`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    if not isinstance(curves, Curves):
        raise TypeError(
            "curves must be the result of a survival forest's predict_survival or contrast; "
            f"got {type(curves).__name__}."
        )
    names = index_of(curves)
    if labels is not None:
        names = single_column(as_table(labels, "labels", curves), "labels")
    times, order = np.unique(np.array(curves.outputs), return_index=True)
    if len(times) < 2:
        raise ValueError("A curve needs at least 2 times. Leave out `times` for the whole of it.")
    ax, few = axes_or_new(ax), len(curves) <= MOST_BANDS
    named = few and (labels is not None or len(curves) > 1)
    look = {} if few else {"color": "C0", "linewidth": 0.6, "alpha": 0.4}
    estimates, lowers, uppers = (
        to_host(each)[:, order] for each in (curves.estimate, curves.lower, curves.upper)
    )
    as_points = len(times) < FEWEST_STEPS
    if times[0] == 0 and not as_points:
        # A curve is certain at time 0 alone, and not for the whole of its first step.
        lowers[:, 0], uppers[:, 0] = lowers[:, :2].min(axis=1), uppers[:, :2].max(axis=1)
    for at, (name, estimate) in enumerate(zip(names, estimates, strict=True)):
        label, lower, upper = label_text(name) if named else None, lowers[at], uppers[at]
        if as_points:
            # Side by side, so that no bar hides another.
            places = times + few * (at - (len(curves) - 1) / 2) * np.ptp(times) / 100
            points = {"marker": "o" if few else ".", "linestyle": "", "label": label}
            (line,) = ax.plot(places, estimate, **{**points, **look, **style})
            if few:
                ax.vlines(places, lower, upper, color=line.get_color())
            continue
        (line,) = ax.step(times, estimate, **{"where": "post", "label": label, **look, **style})
        if few:
            shade: dict[str, Any] = {
                "color": line.get_color(),
                "alpha": BAND_OPACITY,
                "linewidth": 0,
            }
            ax.fill_between(times, lower, upper, step="post", **shade)
    if curves.is_difference:
        ax.axhline(0, color="0.6", linewidth=0.8, zorder=0)
    else:
        ax.set_ylim(0, 1.02)
    ax.set_xlabel("Time")
    ax.margins(x=0.05 * as_points)
    return finish_axes(ax, f"{curves.quantity},\nwith {curves.band}" if few else curves.quantity)
