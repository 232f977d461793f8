"""The progress bar."""

import sys

from tqdm import tqdm

PATIENCE_SECONDS = 1.5


def progress_bar(action: str, n_trees: int, verbose: bool | str) -> tqdm:
    """With verbose="auto" it shows once work has gone on for a while and a person is watching."""
    automatic = verbose == "auto"
    return tqdm(
        desc=action,
        total=n_trees,
        unit=" trees",
        file=sys.stderr,
        disable=not (_watched() if automatic else verbose),
        delay=PATIENCE_SECONDS if automatic else 0,
        leave=not automatic,
    )


def _watched() -> bool:
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())
