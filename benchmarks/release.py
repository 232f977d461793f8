"""Running one function on this checkout and on an earlier commit, each in its own process."""

import os
import pickle
import subprocess
import sys
import tarfile
from collections.abc import Callable
from io import BytesIO
from pathlib import Path
from typing import Any

import cloudpickle

LAST_RELEASE = "ec8ae3e"
ROOT = Path(__file__).parents[1]
SERVE = """
import pickle, sys, warnings
warnings.simplefilter("ignore")
while sys.stdin.buffer.peek(1):
    function, arguments = pickle.load(sys.stdin.buffer)
    pickle.dump(function(*arguments), sys.stdout.buffer)
    sys.stdout.flush()
"""


class Version:
    """A process that imports gpuvar, and these benchmarks' designs, from one commit."""

    def __init__(self, commit: str | None = None) -> None:
        folder = ROOT if commit is None else ROOT / "benchmarks" / "runs" / commit
        if not (folder / "tests").exists():
            command = ["git", "archive", str(commit), "gpuvar", "benchmarks", "tests"]
            archive = subprocess.run(command, cwd=ROOT, check=True, capture_output=True).stdout
            with tarfile.open(fileobj=BytesIO(archive)) as files:
                files.extractall(folder, filter="data")
        self._process = subprocess.Popen(
            [sys.executable, "-c", SERVE],
            cwd=folder,
            env={**os.environ, "PYTHONPATH": str(folder)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )

    def __call__(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """`function` must be defined in the script being run, so that it travels by value."""
        cloudpickle.dump((function, arguments), self._process.stdin)
        self._process.stdin.flush()
        return pickle.load(self._process.stdout)

    def __enter__(self) -> "Version":
        return self

    def __exit__(self, *error: object) -> None:
        self._process.communicate()
