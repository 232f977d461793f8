"""Words for messages. Everything that the command says goes to standard error."""

import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

_CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


def printable(text: str) -> str:
    """With what would steer a terminal, or break a line, written out as in Python."""
    return _CONTROLS.sub(lambda found: repr(found[0])[1:-1], text)


def say(message: str) -> None:
    line = " ".join(filter(None, map(str.strip, message.splitlines())))
    print(f"gpuvar: {printable(line)}", file=sys.stderr, flush=True)


def show(report: object) -> None:
    print(report, file=sys.stderr, flush=True)


def quoted(text: str) -> str:
    """Text from a file, made short and printable for a message."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def describe_error(error: BaseException) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    if isinstance(error, MemoryError) and not str(error):
        return "Out of memory."
    return str(error) or type(error).__name__


@contextmanager
def warnings_as_lines() -> Iterator[None]:
    """Show each warning once, without the source line that means nothing to a user."""
    shown = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            say(f"warning: {message}")

    with warnings.catch_warnings():
        warnings.filterwarnings("always", category=UserWarning, append=True)
        warnings.showwarning = show
        yield
