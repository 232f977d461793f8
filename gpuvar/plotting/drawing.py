"""The marks and the axes that the plots share."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gpuvar.intervals import Intervals
from gpuvar.plotting.inputs import Output, holds_dates, label_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FEW_BARS = 40
MANY_BARS = 120
CLEAR_BARS = 25
"""Of more than MANY_BARS all fade, except this many at even steps of their order along the axis."""
BAND_OPACITY = 0.2
MOST_LABELLED_ROWS = 255
LONGEST_LINE = 45
INTERVAL_NAMES = {
    "confidence": "confidence interval",
    "prediction": "prediction interval",
    "function": "interval for the true function",
}


def axes_or_new(ax: "Axes | None", width: float = 6.4, height: float = 4.2) -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError('Plots need matplotlib: pip install "gpuvar[plot]"') from error
    return pyplot.subplots(figsize=(width, height), layout="constrained")[1]


def axes_for_rows(ax: "Axes | None", texts: list[str]) -> "Axes":
    """A new figure grows to hold a row for each text."""
    width = max(6.4, 5.2 + 0.08 * max(map(len, texts)))
    return axes_or_new(ax, width, 1.2 + 0.25 * min(len(texts), MOST_LABELLED_ROWS))


def label_rows(ax: "Axes", texts: list[str]) -> None:
    """From the top down."""
    step = -(-len(texts) // MOST_LABELLED_ROWS)
    ax.set_yticks(range(0, len(texts), step), texts[::step])
    ax.set_ylim(len(texts) - 0.5, -0.5)
    ax.grid(axis="y", color="0.92")
    ax.set_axisbelow(True)


def finish_axes(
    ax: "Axes", value_label: str, horizontal: bool = False, zero_line: bool = False
) -> "Axes":
    if zero_line:
        (ax.axvline if horizontal else ax.axhline)(0, color="0.6", linewidth=0.8, zorder=1)
    (ax.set_xlabel if horizontal else ax.set_ylabel)(value_label)
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    return ax


def draw_bars(
    ax: "Axes",
    at: Any,
    output: Output,
    style: dict[str, Any],
    horizontal: bool = False,
    room: float = 1.0,
) -> None:
    """`room` is the share of the axis that these bars have."""
    density = len(at) / room / MANY_BARS
    look: dict[str, Any] = {"markersize": 5, "capsize": 3}
    if len(at) > FEW_BARS:
        look = {"markersize": 3, "elinewidth": 0.8, "alpha": 0.7}
    fades = len(at) > MANY_BARS and "alpha" not in style
    if fades:
        look |= {"markersize": max(1.5, 3 * density**-0.2), "markeredgewidth": 0}
    look = {"fmt": "o", "label": output.label, **look, **style}
    if horizontal:
        drawn = ax.errorbar(output.estimate, at, xerr=half_widths_of(output), **look)
    else:
        drawn = ax.errorbar(at, output.estimate, yerr=half_widths_of(output), **look)
    if fades:
        opacity = np.full(len(at), max(0.01, 0.7 * density**-0.85))
        ranks = np.linspace(0, len(at) - 1, max(2, round(CLEAR_BARS * room))).astype(int)
        opacity[np.argsort(at, kind="stable")[ranks]] = 0.9
        opacity[0] = 0.9  # The legend copies the first.
        bars = drawn.lines[2][0]
        colors = np.tile(bars.get_edgecolor()[0], (len(at), 1))
        colors[:, 3] = opacity
        bars.set(alpha=None, color=colors)


def draw_band(ax: "Axes", x: Any, estimate: Any, lower: Any, upper: Any, **style: Any) -> None:
    (line,) = ax.plot(x, estimate, **style)
    ax.fill_between(x, lower, upper, color=line.get_color(), alpha=BAND_OPACITY, linewidth=0)


def half_widths_of(output: Output) -> np.ndarray:
    # Rounding can leave a limit a hair on the wrong side, which matplotlib refuses.
    return np.abs([output.estimate - output.lower, output.upper - output.estimate])


def continuous_axis(ax: "Axes", values: pd.Index) -> Any:
    """Numbers, dates or durations as matplotlib takes them. Also prepares the x axis."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    ax.set_xlabel(label_text(values.name))
    if holds_dates(values):
        dates = values.to_timestamp() if isinstance(values, pd.PeriodIndex) else values
        locator = AutoDateLocator()
        ax.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
        return pd.DatetimeIndex(dates).tz_localize(None).to_numpy()
    if values.dtype.kind == "m":
        unit = "days" if abs(values).max() >= pd.Timedelta(days=2) else "seconds"
        ax.set_xlabel(f"{label_text(values.name)} ({unit})".strip())
        values = values / pd.Timedelta(1, unit)
    return values.to_numpy(dtype=float, na_value=np.nan)


def with_interval(quantity: str, intervals: Intervals) -> str:
    """The label of the axis that the limits lie along."""
    name = INTERVAL_NAMES[intervals.kind]
    if intervals.comparison or quantity == "Quantile":
        name, quantity = name.replace("function", "value"), quantity.replace(": ", ":\n", 1)
    limits = f"with {100 * intervals.level:g}% {name}"
    return quantity + (",\n" if len(quantity + limits) > LONGEST_LINE else ", ") + limits
