"""Pictures of intervals. Each function draws on `ax`, or on a new figure, and returns the Axes."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from gpuvar.arrays import to_host
from gpuvar.data.series import is_from
from gpuvar.data.tables import materialize
from gpuvar.intervals import Intervals

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_TICKS = 30
MOST_CURVES = 10
FEW_BARS = 40
BAND_OPACITY = 0.2
SLOT_WIDTH = 0.6
"""How much of the distance between two categories their bars may spread over."""


class _Output(NamedTuple):
    position: int
    label: str | None
    estimate: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def plot_intervals(
    intervals: Intervals,
    observed: Any = None,
    *,
    output: Any = None,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """Predictions with error bars: against `observed` if it is given, else by row label.

    `observed` holds each row's response or class, in the order of `intervals`. `output` names one
    output or class; by default all are drawn. `style` goes to `Axes.errorbar`.
    """
    outputs = _outputs(intervals, output)
    seen = None if observed is None else _table(observed, "observed", len(intervals))
    ax = _axes(ax)
    rows = _index(intervals)
    if seen is not None:
        _against_observed(ax, intervals, outputs, seen, style)
    elif rows.dtype.kind == "f" or _holds_dates(rows):
        x = _continuous(ax, rows)
        for each in outputs:
            _bars(ax, x, each, style)
    else:
        _bars_in_slots(ax, rows, outputs, style)
    return _finish(ax, f"Prediction, with {_percent(intervals)} interval")


def plot_band(
    intervals: Intervals,
    x: Any = None,
    *,
    output: Any = None,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """A curve and its band along one feature; for categories, error bars.

    `x` holds each row's value of the feature. It defaults to `intervals.index`, which is the grid
    of `partial_dependence`. `output` names one output or class; by default all are drawn. `style`
    goes to `Axes.plot`, or for categories to `Axes.errorbar`.
    """
    outputs = _outputs(intervals, output)
    values = _index(intervals) if x is None else _column(_table(x, "x", len(intervals)), "x")
    ax = _axes(ax)
    if values.dtype.kind in "iufm" or _holds_dates(values):
        order = np.flatnonzero(~values.isna())
        order = order[values[order].argsort()]
        along = _continuous(ax, values[order])
        for each in outputs:
            curve = (array[order] for array in (each.estimate, each.lower, each.upper))
            _band(ax, along, *curve, **{"label": each.label, **style})
    else:
        _bars_in_slots(ax, values, outputs, style)
    return _finish(ax, f"Prediction, with {_percent(intervals)} interval")


def plot_importance(
    intervals: Intervals, *, top: int | None = 20, ax: "Axes | None" = None, **style: Any
) -> "Axes":
    """The `top` features of `permutation_importance`, largest first. None draws them all.

    `style` goes to `Axes.errorbar`.
    """
    only, *others = _outputs(intervals, None)
    if others:
        raise ValueError("plot_importance takes the result of permutation_importance.")
    if top is not None and (not isinstance(top, int | np.integer) or top < 1):
        raise ValueError(f"top must be a positive integer or None; got top={top!r}.")
    order = np.argsort(-only.estimate, kind="stable")[:top]
    ax = _axes(ax, height=1.2 + 0.28 * len(order))
    ax.axvline(0, color="0.6", linewidth=0.8)
    slots = np.arange(len(order))
    style = {"fmt": "o", "markersize": 5, "capsize": 3, **style}
    ax.errorbar(only.estimate[order], slots, xerr=_reach(only)[:, order], **style)
    ax.set_yticks(slots, [_text(name) for name in _index(intervals)[order]])
    ax.set_ylim(len(order) - 0.5, -0.5)
    ax.set_xlabel(f"Rise in squared error when shuffled, with {_percent(intervals)} interval")
    return _finish(ax, "")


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
    chosen = [1] if output is None and len(classes) == 2 else _choose(names, output)
    if len(points) * len(chosen) > MOST_CURVES:
        raise ValueError(
            f"{len(points):,} row(s) of X and {len(chosen)} output(s) make more than "
            f"{MOST_CURVES} curves. Pass fewer rows, or choose one output=."
        )
    ax = _axes(ax)
    n_trees, values, variances = _running_estimates(ensemble, points, method, forest._pace())
    shape = (len(n_trees), len(points), len(names))
    values = forest._public_outputs(values, "level").reshape(shape)
    errors = np.sqrt(forest._public_outputs(variances, "variance").clip(0)).reshape(shape)
    labels = row_labels(X)
    for row, label in enumerate(range(len(points)) if labels is None else labels):
        for at in chosen:
            name = f"Row {_text(label)}" + (f": {_text(names[at])}" if len(names) > 1 else "")
            value, error = values[:, row, at], errors[:, row, at]
            _band(ax, n_trees, value, value - error, value + error, label=name)
    ax.set(xscale="log", xlabel="Trees")
    ax.xaxis.set_major_formatter("{x:,.0f}")
    return _finish(ax, "Prediction \N{PLUS-MINUS SIGN} one standard error")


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


def _against_observed(
    ax: "Axes", intervals: Intervals, outputs: list[_Output], seen: pd.DataFrame, style: Any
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
        _bars(ax, numbers[:, each.position if width > 1 else 0], each, style)
    middle = float(np.mean(outputs[0].estimate))
    ax.axline((middle, middle), slope=1, color="0.5", linewidth=0.8, linestyle="--", zorder=1)
    ax.set_xlabel("Observed")


def _bars_in_slots(ax: "Axes", labels: pd.Index, outputs: list[_Output], style: Any) -> None:
    """One slot for each distinct label. Bars that share a slot stand side by side."""
    codes, distinct = labels.to_flat_index().factorize(
        sort=isinstance(labels, pd.CategoricalIndex), use_na_sentinel=False
    )
    for turn, each in enumerate(outputs):
        slot = pd.Series(each.estimate).groupby(codes)
        within = (slot.rank(method="first") - 0.5) / slot.transform("size")
        shift = (turn + within.to_numpy()) / len(outputs) - 0.5
        _bars(ax, codes + SLOT_WIDTH * shift, each, style)
    step = 1 if len(distinct) <= MOST_TICKS else len(distinct) // 10
    ticks = np.arange(0, len(distinct), step)
    texts = [_text(label) for label in distinct[ticks]]
    crowded = len(texts) * max(map(len, texts)) > 60
    slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(ticks, texts, **(slant if crowded else {}))
    ax.set(xlim=(-0.5, len(distinct) - 0.5), xlabel=_text(tuple(filter(None, labels.names))))


def _bars(ax: "Axes", x: Any, output: _Output, style: dict[str, Any]) -> None:
    few = {"markersize": 5, "capsize": 3}
    many = {"markersize": 3, "elinewidth": 0.8, "alpha": 0.7}
    look = {"fmt": "o", "label": output.label, **(few if len(x) <= FEW_BARS else many), **style}
    ax.errorbar(x, output.estimate, yerr=_reach(output), **look)


def _band(ax: "Axes", x: Any, estimate: Any, lower: Any, upper: Any, **style: Any) -> None:
    (line,) = ax.plot(x, estimate, **style)
    ax.fill_between(x, lower, upper, color=line.get_color(), alpha=BAND_OPACITY, linewidth=0)


def _reach(output: _Output) -> np.ndarray:
    # Rounding can leave a limit a hair on the wrong side, which matplotlib refuses.
    return np.abs([output.estimate - output.lower, output.upper - output.estimate])


def _continuous(ax: "Axes", values: pd.Index) -> Any:
    """Numbers, dates or durations as matplotlib takes them. Also prepares the x axis."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    ax.set_xlabel(_text(values.name))
    if _holds_dates(values):
        dates = values.to_timestamp() if isinstance(values, pd.PeriodIndex) else values
        locator = AutoDateLocator()
        ax.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
        return pd.DatetimeIndex(dates).tz_localize(None).to_numpy()
    if values.dtype.kind == "m":
        unit = "days" if abs(values).max() >= pd.Timedelta(days=2) else "seconds"
        ax.set_xlabel(f"{_text(values.name)} ({unit})".strip())
        values = values / pd.Timedelta(1, unit)
    return values.to_numpy(dtype=float, na_value=np.nan)


def _holds_dates(values: pd.Index) -> bool:
    return values.inferred_type in ("datetime64", "datetime", "date", "period")


def _outputs(intervals: Intervals, output: Any) -> list[_Output]:
    if not isinstance(intervals, Intervals):
        raise TypeError(f"intervals must be a gpuvar.Intervals; got {type(intervals).__name__}.")
    if not len(intervals):
        raise ValueError("There are no intervals to draw.")
    fields = (intervals.estimate, intervals.lower, intervals.upper)
    arrays = np.stack([to_host(array).reshape(len(intervals), -1) for array in fields])
    names = intervals.outputs or range(arrays.shape[2])
    return [
        _Output(at, _text(names[at]) if len(names) > 1 else None, *arrays[:, :, at])
        for at in _choose(names, output)
    ]


def _choose(names: Sequence[Any], output: Any) -> list[int]:
    if output is not None and output not in names:
        raise ValueError(f"output must be one of {list(names)}; got output={output!r}.")
    return list(range(len(names))) if output is None else [names.index(output)]


def _table(values: Any, argument: str, count: int) -> pd.DataFrame:
    source = materialize(values, argument)
    if len(source.shape) not in (1, 2) or len(source) != count:
        raise ValueError(f"{argument} must have {count} rows, but has shape {source.shape}.")
    if is_from(source, "cudf", "DataFrame", "Series"):
        source = source.to_pandas()
    if isinstance(source, pd.Series):
        return source.to_frame(source.name)
    if isinstance(source, pd.DataFrame):
        return source
    names = getattr(source, "columns", None) or [getattr(source, "name", None)]
    cells = to_host(source).reshape(count, -1)
    return pd.DataFrame(cells, columns=names if len(names) == cells.shape[1] else None)


def _column(table: pd.DataFrame, argument: str) -> pd.Index:
    if table.shape[1] != 1:
        raise ValueError(f"{argument} must be one column, but has {table.shape[1]}.")
    return pd.Index(table.iloc[:, 0].infer_objects())


def _index(intervals: Intervals) -> pd.Index:
    return pd.RangeIndex(len(intervals)) if intervals.index is None else intervals.index


def _percent(intervals: Intervals) -> str:
    return f"{100 * intervals.level:g}%"


def _text(label: Any) -> str:
    parts = label if isinstance(label, tuple) else () if label is None else (label,)
    # Two dollar signs would start a formula.
    return ", ".join(map(str, parts)).replace("$", r"\$")


def _axes(ax: "Axes | None", height: float = 4.2) -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError('Plots need matplotlib: pip install "gpuvar[plot]"') from error
    return pyplot.subplots(figsize=(6.4, height), layout="constrained")[1]


def _finish(ax: "Axes", y_label: str) -> "Axes":
    ax.set_ylabel(y_label)
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    return ax
