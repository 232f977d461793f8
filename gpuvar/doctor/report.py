"""The lines of the report."""

import traceback
from pathlib import Path

FRAMES_SHOWN = 4


class WrongResultError(Exception):
    """The work ran, and gave other numbers than it should."""


def say(subject: str, finding: str) -> None:
    print(f"{subject:<14}{finding}", flush=True)


def say_error(job: str, error: Exception) -> None:
    if isinstance(error, WrongResultError):
        say("WRONG", f"{job}: {error}")
        return
    say("FAILED", f"{job}: {type(error).__name__}: {error}")
    for frame in traceback.extract_tb(error.__traceback__)[-FRAMES_SHOWN:]:
        # Without the folders above, which may name the user.
        say("", f"in {'/'.join(Path(frame.filename).parts[-2:])}:{frame.lineno}, {frame.name}")
