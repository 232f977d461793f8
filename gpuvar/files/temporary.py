"""Temporary files and folders that do not outlive the process, even if it is told to end."""

import secrets
import shutil
import signal
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

# By default these end Python at once, without running any `finally`.
_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
_in_use: set[Path] = set()


def temporary_beside(target: Path) -> AbstractContextManager[Path]:
    """An unused hidden name in the folder of `target`. Whatever gets that name is removed."""
    return removed_afterwards(target.with_name(f".{target.name[:40]}.{secrets.token_hex(6)}.tmp"))


@contextmanager
def removed_afterwards(path: Path) -> Iterator[Path]:
    # Only the main thread may set a handler, and a program's own is left alone.
    is_main = threading.current_thread() is threading.main_thread()
    caught = [each for each in _SIGNALS if is_main and signal.getsignal(each) == signal.SIG_DFL]
    _in_use.add(path)
    try:
        for each in caught:
            signal.signal(each, _clean_up_and_end)
        yield path
    finally:
        _remove(path)
        _in_use.discard(path)
        for each in caught:
            signal.signal(each, signal.SIG_DFL)


def _clean_up_and_end(number: int, _frame: object) -> None:
    try:
        for path in list(_in_use):
            _remove(path)
    finally:
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)
    raise SystemExit(128 + number)  # a container's first process outlives the default action


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)
