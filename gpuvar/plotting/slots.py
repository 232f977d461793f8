"""Error bars over labels that are not numbers."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gpuvar.plotting.drawing import axes_for_rows, draw_bars, label_rows
from gpuvar.plotting.inputs import Output, label_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_TICKS = 30
CHARACTERS_ACROSS = 60
SLOT_WIDTH = 0.6
"""How much of the distance between two categories their bars may spread over."""


class Slots:
    """One for each distinct label. Bars that share a slot stand side by side."""

    def __init__(self, labels: pd.Index) -> None:
        self._codes, distinct = labels.to_flat_index().factorize(
            sort=isinstance(labels, pd.CategoricalIndex), use_na_sentinel=False
        )
        self.texts = [label_text(label) for label in distinct]
        self._title = label_text(tuple(filter(None, labels.names)))

    @property
    def crowded(self) -> bool:
        return _crowded(self.texts)

    def sort_by(self, values: np.ndarray) -> None:
        """Largest first."""
        order = np.argsort(-pd.Series(values).groupby(self._codes).mean().to_numpy(), kind="stable")
        self._codes, self.texts = np.argsort(order)[self._codes], [self.texts[at] for at in order]

    def draw_across(self, ax: "Axes", outputs: list[Output], style: dict[str, Any]) -> None:
        self._draw(ax, outputs, style, horizontal=False)
        count = len(self.texts)
        ticks = range(0, count, 1 if count <= MOST_TICKS else count // 10)
        texts = [self.texts[at] for at in ticks]
        slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
        ax.set_xticks(ticks, texts, **(slant if _crowded(texts) else {}))
        ax.set(xlim=(-0.5, count - 0.5), xlabel=self._title)

    def draw_down(self, ax: "Axes | None", outputs: list[Output], style: dict[str, Any]) -> "Axes":
        """A row for each slot, which leaves room for long labels."""
        ax = axes_for_rows(ax, self.texts)
        self._draw(ax, outputs, style, horizontal=True)
        label_rows(ax, self.texts)
        ax.set_ylabel(self._title)
        return ax

    def _draw(
        self, ax: "Axes", outputs: list[Output], style: dict[str, Any], horizontal: bool
    ) -> None:
        for turn, each in enumerate(outputs):
            slot = pd.Series(each.estimate).groupby(self._codes)
            within = (slot.rank(method="first") - 0.5) / slot.transform("size")
            shift = (turn + within.to_numpy()) / len(outputs) - 0.5
            places = self._codes + SLOT_WIDTH * shift
            draw_bars(ax, places, each, style, horizontal, room=SLOT_WIDTH / len(outputs))


def _crowded(texts: list[str]) -> bool:
    return len(texts) * max(map(len, texts)) > CHARACTERS_ACROSS
