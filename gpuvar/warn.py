"""Warnings that point at the caller's line, however deep they are raised."""

import sys
import warnings
from types import FrameType

# A pipeline or a search calls us on the user's behalf, through scikit-learn and joblib.
_NOT_THE_CALLER = frozenset({"gpuvar", "sklearn", "joblib", "contextlib"})


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and _package_of(frame) in _NOT_THE_CALLER:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def _package_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__")).partition(".")[0]
