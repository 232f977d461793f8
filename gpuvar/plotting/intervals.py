"""Pictures of `Intervals`."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gpuvar.intervals import Intervals
from gpuvar.plotting.drawing import (
    axes_or_new,
    continuous_axis,
    draw_band,
    draw_bars,
    finish_axes,
    level_text,
    reach_of,
)
from gpuvar.plotting.inputs import (
    Output,
    as_table,
    holds_dates,
    index_of,
    label_text,
    outputs_of,
    single_column,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_TICKS = 30
SLOT_WIDTH = 0.6
"""How much of the distance between two categories their bars may spread over."""


def plot_intervals(
    intervals: Intervals,
    observed: Any = None,
    *,
    output: Any = None,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """Predictions with error bars: against `observed` if it is given, else by row label.

    Parameters
    ----------
    intervals : Intervals
        Such as the result of `predict_interval`.
    observed : array of shape (points,) or (points, outputs), optional
        Each row's response or class, in the order of `intervals`.
    output : label, optional
        One output or class. By default all are drawn.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.
    **style
        Passed to `Axes.errorbar`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    outputs = outputs_of(intervals, output)
    seen = None if observed is None else as_table(observed, "observed", len(intervals))
    ax = axes_or_new(ax)
    rows = index_of(intervals)
    if seen is not None:
        _against_observed(ax, intervals, outputs, seen, style)
    elif rows.dtype.kind == "f" or holds_dates(rows):
        x = continuous_axis(ax, rows)
        for each in outputs:
            draw_bars(ax, x, each, style)
    else:
        _bars_in_slots(ax, rows, outputs, style)
    return finish_axes(ax, f"Prediction, with {level_text(intervals)} interval")


def plot_band(
    intervals: Intervals,
    x: Any = None,
    *,
    output: Any = None,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """A curve and its band along one feature; for categories, error bars.

    Parameters
    ----------
    intervals : Intervals
        Such as the result of `partial_dependence`.
    x : array of shape (points,), optional
        Each row's value of the feature. By default `intervals.index`.
    output : label, optional
        One output or class. By default all are drawn.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.
    **style
        Passed to `Axes.plot`, or for categories to `Axes.errorbar`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    outputs = outputs_of(intervals, output)
    values = (
        index_of(intervals) if x is None else single_column(as_table(x, "x", len(intervals)), "x")
    )
    ax = axes_or_new(ax)
    if values.dtype.kind in "iufm" or holds_dates(values):
        order = np.flatnonzero(~values.isna())
        order = order[values[order].argsort()]
        along = continuous_axis(ax, values[order])
        for each in outputs:
            curve = (array[order] for array in (each.estimate, each.lower, each.upper))
            draw_band(ax, along, *curve, **{"label": each.label, **style})
    else:
        _bars_in_slots(ax, values, outputs, style)
    return finish_axes(ax, f"Prediction, with {level_text(intervals)} interval")


def plot_importance(
    intervals: Intervals, *, top: int | None = 20, ax: "Axes | None" = None, **style: Any
) -> "Axes":
    """Features by their permutation importance, largest first.

    Parameters
    ----------
    intervals : Intervals
        The result of `permutation_importance`.
    top : int or None, default=20
        How many features to draw. None draws them all.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.
    **style
        Passed to `Axes.errorbar`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    only, *others = outputs_of(intervals, None)
    if others:
        raise ValueError("plot_importance takes the result of permutation_importance.")
    if top is not None and (not isinstance(top, int | np.integer) or top < 1):
        raise ValueError(f"top must be a positive integer or None; got top={top!r}.")
    order = np.argsort(-only.estimate, kind="stable")[:top]
    ax = axes_or_new(ax, height=1.2 + 0.28 * len(order))
    ax.axvline(0, color="0.6", linewidth=0.8)
    slots = np.arange(len(order))
    style = {"fmt": "o", "markersize": 5, "capsize": 3, **style}
    ax.errorbar(only.estimate[order], slots, xerr=reach_of(only)[:, order], **style)
    ax.set_yticks(slots, [label_text(name) for name in index_of(intervals)[order]])
    ax.set_ylim(len(order) - 0.5, -0.5)
    ax.set_xlabel(f"Rise in squared error when shuffled, with {level_text(intervals)} interval")
    return finish_axes(ax, "")


def _against_observed(
    ax: "Axes", intervals: Intervals, outputs: list[Output], seen: pd.DataFrame, style: Any
) -> None:
    names, width = intervals.outputs, seen.shape[1]
    if width == 1 and names and seen.iloc[:, 0].isin(names).all():
        classes = pd.CategoricalIndex(seen.iloc[:, 0], categories=names, name="Observed class")
        _bars_in_slots(ax, classes, outputs, style)
        return
    n_outputs = int(np.prod(intervals.estimate.shape[1:]))
    if width not in (len(outputs), n_outputs):
        raise ValueError(f"observed has {width} column(s), but there are {n_outputs} output(s).")
    if names and set(seen.columns) == set(names):
        seen = seen[list(names)]
    try:
        numbers = seen.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"observed must hold numbers, or the model's classes: {error}") from None
    for each in outputs:
        draw_bars(ax, numbers[:, each.position if width > 1 else 0], each, style)
    middle = float(np.mean(outputs[0].estimate))
    ax.axline((middle, middle), slope=1, color="0.5", linewidth=0.8, linestyle="--", zorder=1)
    ax.set_xlabel("Observed")


def _bars_in_slots(ax: "Axes", labels: pd.Index, outputs: list[Output], style: Any) -> None:
    """One slot for each distinct label. Bars that share a slot stand side by side."""
    codes, distinct = labels.to_flat_index().factorize(
        sort=isinstance(labels, pd.CategoricalIndex), use_na_sentinel=False
    )
    for turn, each in enumerate(outputs):
        slot = pd.Series(each.estimate).groupby(codes)
        within = (slot.rank(method="first") - 0.5) / slot.transform("size")
        shift = (turn + within.to_numpy()) / len(outputs) - 0.5
        draw_bars(ax, codes + SLOT_WIDTH * shift, each, style)
    step = 1 if len(distinct) <= MOST_TICKS else len(distinct) // 10
    ticks = np.arange(0, len(distinct), step)
    texts = [label_text(label) for label in distinct[ticks]]
    crowded = len(texts) * max(map(len, texts)) > 60
    slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(ticks, texts, **(slant if crowded else {}))
    ax.set(xlim=(-0.5, len(distinct) - 0.5), xlabel=label_text(tuple(filter(None, labels.names))))
