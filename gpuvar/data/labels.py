"""Finding columns by what they are called."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuvar.data.values import tidy

_ITEMS_SHOWN = 10


class LabelIndex:
    """The columns of a frame or a file. Padding and letter case count only to settle a tie."""

    def __init__(self, labels: Sequence[Any]) -> None:
        self._labels = labels
        self.by_loose_label: dict[Any, list[int]] = defaultdict(list)
        for position, label in enumerate(labels):
            self.by_loose_label[loose(label)].append(position)

    def matches(self, label: Any) -> list[int]:
        alike = self.by_loose_label.get(loose(label), [])
        same = [at for at in alike if self._labels[at] == label]
        return same or [at for at in alike if tidy(self._labels[at]) == tidy(label)] or alike


def loose(label: Any) -> Any:
    return tidy(label).casefold() if isinstance(label, str) else label


def names_among(labels: Sequence[Any]) -> tuple[str, ...] | None:
    """The labels of a table's columns, if every one is a string."""
    named = labels and all(isinstance(label, str) for label in labels)
    return tuple(map(str, labels)) if named else None


def default_names(count: int) -> tuple[str, ...]:
    return tuple(f"x{position}" for position in range(count))


def refuse_repeats(labels: Sequence[Any]) -> None:
    if repeated := [label for label, count in Counter(labels).items() if count > 1]:
        raise ValueError(f"X has duplicated column names: {repeated}. Rename or drop them.")


def find_feature(feature: Any, labels: Sequence[Any]) -> int:
    """The position of a column given by label or by position."""
    if not isinstance(feature, bool | float):
        if feature in labels:
            return labels.index(feature)
        if isinstance(feature, int | np.integer) and 0 <= int(feature) < len(labels):
            return int(feature)
    raise ValueError(
        f"Unknown feature {feature!r}: give a position from 0 to {len(labels) - 1} "
        f"or one of the names {listed(labels)}."
    )


def listed(items: Sequence[object]) -> str:
    shown = ", ".join(map(repr, items[:_ITEMS_SHOWN]))
    return shown if len(items) <= _ITEMS_SHOWN else f"{shown} and {len(items) - _ITEMS_SHOWN} more"
