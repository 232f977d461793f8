"""Warnings that point at the caller's line, however deep they are raised."""

import sys
import warnings
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

from gpuvar.messages import printable

# A pipeline or a search calls us on the user's behalf, through scikit-learn and joblib.
_NOT_THE_CALLER = frozenset({"gpuvar", "sklearn", "joblib", "contextlib"})
_reported: ContextVar[set[Hashable]] = ContextVar("reported")
_record: ContextVar[tuple[list[str], bool]] = ContextVar("record")


@contextmanager
def each_cause_once() -> Iterator[None]:
    """For work in chunks, each of which would repeat a warning with its own counts and examples."""
    token = _reported.set(set())
    try:
        yield
    finally:
        _reported.reset(token)


def is_news(cause: Hashable) -> bool:
    """False if this cause has already been met within `each_cause_once`."""
    reported = _reported.get(set())
    is_new = cause not in reported
    reported.add(cause)
    return is_new


@contextmanager
def recorded(silently: bool = False) -> Iterator[list[str]]:
    """The messages of the warnings within, each once, whether or not a filter hides them."""
    messages: list[str] = []
    token = _record.set((messages, silently))
    try:
        yield messages
    finally:
        _record.reset(token)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    message = printable(message)
    messages, is_silent = _record.get(([], False))
    if message not in messages:
        messages.append(message)
    if is_silent:
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and _package_of(frame) in _NOT_THE_CALLER:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def _package_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__")).partition(".")[0]
