"""The fan plot of quantiles."""

from typing import TYPE_CHECKING, Any

import numpy as np

from gpuvar.forests.means.quantiles.results import Quantiles
from gpuvar.intervals import Intervals
from gpuvar.plotting.drawing import (
    axes_or_new,
    continuous_axis,
    finish_axes,
    half_widths_of,
    with_interval,
)
from gpuvar.plotting.inputs import as_table, holds_dates, index_of, outputs_of, single_column

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BARS_ON_A_CURVE = 8
OUTER_OPACITY, INNER_OPACITY = 0.1, 0.45


def plot_quantiles(
    quantiles: Intervals, x: Any = None, *, ax: "Axes | None" = None, **style: Any
) -> "Axes":
    """A fan of quantile curves along one feature, darkest at the median.

    Bars at a few points of each curve show its confidence intervals.

    Parameters
    ----------
    quantiles : Intervals
        From `predict_quantiles`, at points that differ in one feature.
    x : array of shape (points,), optional
        Each row's value of that feature: numbers or dates. By default `quantiles.index`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.
    **style
        Passed to `Axes.plot`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    if not isinstance(quantiles, Quantiles):
        raise TypeError(
            f"quantiles must be the result of predict_quantiles; got {type(quantiles).__name__}."
        )
    shares = np.array(quantiles.outputs)
    values = index_of(quantiles) if x is None else single_column(as_table(x, "x", quantiles), "x")
    if not (values.dtype.kind in "iufm" or holds_dates(values)) or values.nunique() < 2:
        raise ValueError(
            "A fan needs x to hold two or more numbers or dates. For categories or for one point, "
            "use plot_intervals."
        )
    ax, order = axes_or_new(ax), np.flatnonzero(~values.isna())
    style = _spelled_out(style)
    order = order[values[order].argsort()]
    along = continuous_axis(ax, values[order])
    curves = sorted(outputs_of(quantiles, None), key=lambda each: shares[each.position])
    for at, curve in enumerate(curves):
        share, estimate = shares[curve.position], curve.estimate[order]
        (line,) = ax.plot(along, estimate, **{"linewidth": 2 if share == 0.5 else 1, **style})
        color = line.get_color()
        style = style | {"color": color, "label": None}
        if at:
            under = curves[at - 1]
            central = 1 - abs(share + shares[under.position] - 1)
            opacity = OUTER_OPACITY + (INNER_OPACITY - OUTER_OPACITY) * central
            shade: dict[str, Any] = {"color": color, "alpha": opacity, "linewidth": 0}
            ax.fill_between(along, under.estimate[order], estimate, **shade)
        # Each curve has its bars at places of its own, so that they do not overlap.
        steps = (np.arange(BARS_ON_A_CURVE) + (at + 0.5) / len(curves)) / BARS_ON_A_CURVE
        bars = np.unique((steps * len(order)).astype(int))
        half_widths = half_widths_of(curve)[:, order[bars]]
        look: dict[str, Any] = {"color": "0.15", "elinewidth": 0.8, "capsize": 2, "markersize": 2.5}
        ax.errorbar(along[bars], estimate[bars], half_widths, fmt="o", **look)
    _name_curves(ax, np.sort(shares), [each.estimate[order[-1]] for each in curves])
    ax.margins(x=0.01)
    return finish_axes(ax, with_interval("Quantile", quantiles))


def _spelled_out(style: dict[str, Any]) -> dict[str, Any]:
    """matplotlib refuses "lw" beside "linewidth"."""
    from matplotlib import cbook, lines

    return cbook.normalize_kwargs(style, lines.Line2D)


def _name_curves(ax: "Axes", shares: np.ndarray, ends: list[float]) -> None:
    """Beside their right ends, moved up where those coincide."""
    low, high = ax.get_ylim()
    height = -np.inf
    for share, end in zip(shares, ends, strict=True):
        height = max(end, height + 0.045 * (high - low))
        place: dict[str, Any] = {"xytext": (4, 0), "textcoords": "offset points", "va": "center"}
        ax.annotate(f"{100 * share:g}%", (1, height), xycoords=ax.get_yaxis_transform(), **place)
