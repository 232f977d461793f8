"""Pictures of `Intervals`."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gpuvar.intervals import Intervals
from gpuvar.plotting.drawing import (
    axes_for_rows,
    axes_or_new,
    continuous_axis,
    draw_band,
    draw_bars,
    finish_axes,
    half_widths_of,
    label_rows,
    with_interval,
)
from gpuvar.plotting.inputs import (
    Output,
    as_table,
    holds_dates,
    index_of,
    is_effect,
    label_text,
    outputs_of,
    quantity_of,
    single_column,
)
from gpuvar.plotting.slots import Slots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

NAMES_AS_ROWS = range(9, 61)
"""Fewer long row labels can be slanted, and of more only some are shown."""


def plot_intervals(
    intervals: Intervals,
    observed: Any = None,
    *,
    output: Any = None,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """Predictions with error bars: against `observed` if it is given, else by row label.

    Of over 120 bars most are drawn faintly, and a few, evenly spread, at full strength.

    Parameters
    ----------
    intervals : Intervals
        Such as the result of `predict_interval`.
    observed : array of shape (points,) or (points, outputs), optional
        Each row's response or class, in the order of `intervals`.
    output : label, optional
        One output or class. By default all are drawn, or the second of two classes.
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
    seen = None if observed is None else as_table(observed, "observed", intervals)
    rows, label = index_of(intervals), with_interval(quantity_of(intervals, outputs), intervals)
    if seen is None and rows.inferred_type in ("string", "categorical", "mixed"):
        slots = Slots(rows)
        if slots.crowded and len(slots.texts) in NAMES_AS_ROWS:
            return finish_axes(
                slots.draw_down(ax, outputs, style), label, True, is_effect(intervals)
            )
    ax = axes_or_new(ax)
    if seen is not None:
        _against_observed(ax, intervals, outputs, seen, style)
    elif rows.dtype.kind == "f" or holds_dates(rows):
        x = continuous_axis(ax, rows)
        for each in outputs:
            draw_bars(ax, x, each, style)
    else:
        Slots(rows).draw_across(ax, outputs, style)
    return finish_axes(ax, label, zero_line=is_effect(intervals))


def plot_band(
    intervals: Intervals,
    x: Any = None,
    *,
    output: Any = None,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """A curve and its band along one feature; for categories, error bars.

    Categories that are too many or too long to stand side by side get a row each, largest first.

    Parameters
    ----------
    intervals : Intervals
        Such as the result of `partial_dependence`.
    x : array of shape (points,), optional
        Each row's value of the feature. By default `intervals.index`.
    output : label, optional
        One output or class. By default all are drawn, or the second of two classes.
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
    values = index_of(intervals) if x is None else single_column(as_table(x, "x", intervals), "x")
    label = with_interval(quantity_of(intervals, outputs), intervals)
    if values.dtype.kind in "iufm" or holds_dates(values):
        ax, order = axes_or_new(ax), np.flatnonzero(~values.isna())
        order = order[values[order].argsort()]
        along = continuous_axis(ax, values[order])
        for each in outputs:
            curve = (array[order] for array in (each.estimate, each.lower, each.upper))
            draw_band(ax, along, *curve, **{"label": each.label, **style})
        return finish_axes(ax, label, zero_line=is_effect(intervals))
    slots = Slots(values)
    if not slots.crowded:
        slots.draw_across(ax := axes_or_new(ax), outputs, style)
        return finish_axes(ax, label, zero_line=is_effect(intervals))
    if not getattr(values, "ordered", False):
        slots.sort_by(outputs[0].estimate)
    return finish_axes(slots.draw_down(ax, outputs, style), label, True, is_effect(intervals))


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
    if others or len(intervals.outputs or ()) > 1:
        raise ValueError("plot_importance takes the result of permutation_importance.")
    if top is not None and (not isinstance(top, int | np.integer) or top < 1):
        raise ValueError(f"top must be a positive integer or None; got top={top!r}.")
    order = np.argsort(-only.estimate, kind="stable")[:top]
    names = [label_text(name) for name in index_of(intervals)[order]]
    ax = axes_for_rows(ax, names)
    ax.axvline(0, color="0.6", linewidth=0.8)
    style = {"fmt": "o", "markersize": 5, "capsize": 3, **style}
    ax.errorbar(
        only.estimate[order], range(len(order)), xerr=half_widths_of(only)[:, order], **style
    )
    label_rows(ax, names)
    label = with_interval(
        label_text(intervals.comparison or "Rise in squared error when shuffled"), intervals
    )
    return finish_axes(ax, label, horizontal=True)


def _against_observed(
    ax: "Axes", intervals: Intervals, outputs: list[Output], seen: pd.DataFrame, style: Any
) -> None:
    names, width = intervals.outputs, seen.shape[1]
    if width == 1 and names and seen.iloc[:, 0].isin(names).all():
        classes = pd.CategoricalIndex(seen.iloc[:, 0], categories=names, name="Observed class")
        Slots(classes).draw_across(ax, outputs, style)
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
    ax.axline((middle, middle), slope=1, color="0.3", linewidth=0.8, linestyle="--", zorder=3)
    ax.set_xlabel("Observed")
