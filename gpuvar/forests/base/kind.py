"""What a kind of forest declares. `gpuvar --help` reads it, so it imports nothing slow."""

import argparse
from typing import Any, NamedTuple

Flags = dict[str, dict[str, Any]]
"""By name, each with its arguments to argparse."""


class ForestKind(NamedTuple):
    package: str
    """Its module `command` has a `TASK`, which runs it from the shell."""
    description: str
    public: dict[str, str]
    """What `gpuvar` exports, and the module of the package that has each."""
    chosen_by: tuple[str, ...]
    """Giving just these of the `columns` chooses this kind."""
    columns: Flags
    """They say how to read its outcome. Those with a "metavar" name its columns."""
    parameters: Flags
    """Of its estimators, beyond those of every forest."""
    results: Flags

    @property
    def flags(self) -> Flags:
        return self.columns | self.parameters | self.results


COLUMN_OR_NUMBER = "COL|NUMBER"
TARGET: Flags = {"target": {"action": "append", "metavar": "COLS", "help": "what to predict"}}
DEBIAS: Flags = {
    "debias": {
        "action": argparse.BooleanOptionalAction,
        "help": "fit a GAM first, so that intervals aim at the true mean or probability",
    }
}
METHOD: Flags = {
    "method": {
        "choices": ["pooled", "ms", "ms-smooth"],
        "default": "pooled",
        "help": "the variance estimator (default: pooled)",
    }
}
