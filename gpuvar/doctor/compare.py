"""How near a GPU's results must be to the CPU engine's."""

from collections.abc import Callable

import numpy as np

from gpuvar.arrays import to_host
from gpuvar.doctor.report import WrongResultError
from gpuvar.intervals import Intervals

TOLERANCE = 1e-6
"""A device adds in another order, so the last digits may differ."""
ROUNDING_STEPS = 256
"""Far from zero, the spacing of floats is itself over the tolerance."""
LARGEST_GAP = {"cuda": TOLERANCE, "cuml": 2.0}
"""In Monte Carlo errors. cuML draws other features, so about 1 is expected of it."""
LARGEST_SPREAD_RATIO = 1.2


def require_same(intervals_of: Callable[[str], Intervals]) -> None:
    require_same_intervals(intervals_of("cuda"), intervals_of("cpu"))


def require_same_intervals(found: Intervals, expected: Intervals) -> None:
    ours, theirs = _parts(found), _parts(expected)
    width = theirs["widths"].mean()
    allowed = TOLERANCE * width + ROUNDING_STEPS * np.spacing(np.abs(theirs["estimates"]).max())
    errors = {name: np.abs(ours[name] - theirs[name]).max() for name in theirs}
    wrong = [
        f"{name} are off by up to {error / width:.2g}"
        for name, error in errors.items()
        if not error <= allowed
    ]
    if wrong:
        raise WrongResultError(f"{', '.join(wrong)} of cpu's mean width")


def require_close(found: np.ndarray, expected: np.ndarray) -> None:
    error = np.max(np.abs(found - expected)) / np.std(expected)
    if not error < TOLERANCE:
        raise WrongResultError(f"results are off by up to {error:.2g} of their spread")


def require_like_trees(engine: str, found: np.ndarray, expected: np.ndarray) -> str:
    """Says how alike two forests' (trees, points) predictions are."""
    variance = expected.var(axis=0).mean()
    differences = found.mean(axis=0) - expected.mean(axis=0)
    gap = np.sqrt(np.mean(differences**2) / (variance / len(expected)))
    spread = np.sqrt(found.var(axis=0).mean() / variance)
    finding = (
        f"{gap:.2f} Monte Carlo errors from cpu, with {spread:.2f} times its spread between trees"
    )
    if not (
        gap <= LARGEST_GAP[engine] and 1 / LARGEST_SPREAD_RATIO < spread < LARGEST_SPREAD_RATIO
    ):
        raise WrongResultError(finding)
    return finding


def widths(intervals: Intervals) -> np.ndarray:
    return np.asarray(to_host(intervals.upper) - to_host(intervals.lower))


def _parts(intervals: Intervals) -> dict[str, np.ndarray]:
    return {
        "estimates": to_host(intervals.estimate),
        "widths": widths(intervals),
        "upper limits": to_host(intervals.upper),
    }
