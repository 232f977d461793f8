"""The picture of a targeting curve."""

from typing import TYPE_CHECKING, Any

from gpuvar.forests.causal.targeting import SHARES
from gpuvar.intervals import Intervals
from gpuvar.plotting.intervals import plot_band

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_targeting(
    curve: Intervals, *, output: Any = None, ax: "Axes | None" = None, **style: Any
) -> "Axes":
    """The gain from treating the top share first. Where the band is above zero, targeting pays.

    Parameters
    ----------
    curve : Intervals
        The result of `targeting_curve`.
    output : label, optional
        One arm. By default all are drawn.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.
    **style
        Passed to `Axes.plot`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    if not isinstance(curve, Intervals) or getattr(curve.index, "name", None) != SHARES.name:
        raise ValueError("plot_targeting takes the result of targeting_curve.")
    ax = plot_band(curve, output=output, ax=ax, **style)
    ax.set(xlim=(0, 1), xlabel="Share treated, highest priority first")
    ax.xaxis.set_major_formatter("{x:.0%}")
    return ax
