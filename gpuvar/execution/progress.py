"""The progress bar."""

import logging
import sys

from tqdm import tqdm

PATIENCE_SECONDS = 1.5
LONG_SECONDS = 180
MANY_TREES = 1000
FEWER_TREES = 'n_estimators="auto" is often several times faster'


class _Bar(tqdm):
    advice = ""

    def update(self, n: float | None = 1) -> bool | None:
        shown = super().update(n)
        if (
            shown
            and self.advice
            and self.format_dict["elapsed"] * self.total > LONG_SECONDS * self.n
        ):
            self.set_postfix_str(self.advice)
            self.advice = ""
        return shown


STAGES = logging.getLogger("gpuvar.stages")
"""At the level DEBUG, it gets the name of each stage of a fit as that begins."""


def progress_bar(
    action: str,
    n_trees: int | None,
    verbose: bool | str,
    may_shrink: bool = False,
    unit: str = "trees",
) -> tqdm:
    """With verbose="auto" it shows once work has gone on for a while and a person is watching.

    `may_shrink` says that the trees are being grown, and that the user chose their number.
    """
    automatic = verbose == "auto"
    bar = _Bar(
        desc=action,
        total=n_trees,
        unit=f" {unit}",
        file=sys.stderr,
        disable=not (_watched() if automatic else verbose),
        delay=PATIENCE_SECONDS if automatic else 0,
        leave=not automatic,
    )
    bar.advice = FEWER_TREES if may_shrink and (n_trees or 0) >= MANY_TREES else ""
    return bar


def _watched() -> bool:
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())
