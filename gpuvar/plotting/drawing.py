"""The marks and the axes that the plots share."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gpuvar.intervals import Intervals
from gpuvar.plotting.inputs import Output, holds_dates, label_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FEW_BARS = 40
BAND_OPACITY = 0.2


def axes_or_new(ax: "Axes | None", height: float = 4.2) -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError('Plots need matplotlib: pip install "gpuvar[plot]"') from error
    return pyplot.subplots(figsize=(6.4, height), layout="constrained")[1]


def finish_axes(ax: "Axes", y_label: str) -> "Axes":
    ax.set_ylabel(y_label)
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    return ax


def draw_bars(ax: "Axes", x: Any, output: Output, style: dict[str, Any]) -> None:
    few = {"markersize": 5, "capsize": 3}
    many = {"markersize": 3, "elinewidth": 0.8, "alpha": 0.7}
    look = {"fmt": "o", "label": output.label, **(few if len(x) <= FEW_BARS else many), **style}
    ax.errorbar(x, output.estimate, yerr=reach_of(output), **look)


def draw_band(ax: "Axes", x: Any, estimate: Any, lower: Any, upper: Any, **style: Any) -> None:
    (line,) = ax.plot(x, estimate, **style)
    ax.fill_between(x, lower, upper, color=line.get_color(), alpha=BAND_OPACITY, linewidth=0)


def reach_of(output: Output) -> np.ndarray:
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


def level_text(intervals: Intervals) -> str:
    return f"{100 * intervals.level:g}%"
