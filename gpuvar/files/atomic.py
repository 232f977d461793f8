"""Write a file so that it appears whole or not at all."""

import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from gpuvar.files.temporary import temporary_beside


def check_writable(path: str | os.PathLike[str]) -> Path:
    """Return the file that a write to `path` would replace, or raise an error saying why not."""
    # Resolving writes through a symbolic link, as open() does, and leaves the link in place.
    target = Path(os.path.realpath(path))
    if target.is_dir():
        raise IsADirectoryError(f"Cannot write {path}: it is a folder.")
    if os.path.exists(path) and not os.path.isfile(path):
        raise OSError(f"Cannot write {path}: it is not a regular file.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    if not os.access(target.parent, os.W_OK | os.X_OK):
        raise PermissionError(f"Cannot write {path}: the folder {target.parent} is read-only.")
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(f"Cannot write {path}: the file is read-only.")
    return target


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield an empty temporary file beside `path`, and rename it to `path` on success.

    The temporary name ends in ``.tmp``, so hand an open file to writers that choose a format
    from the name or append a suffix to it. On any failure `path` is left as it was.
    """
    target = check_writable(path)
    with temporary_beside(target) as temporary:
        # Not tempfile.mkstemp, whose files only their owner can read: this one follows the umask.
        temporary.touch(exist_ok=False)
        if target.exists():
            temporary.chmod(stat.S_IMODE(target.stat().st_mode))
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        os.replace(temporary, target)
