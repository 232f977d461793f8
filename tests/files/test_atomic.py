import os
import signal
import stat
import subprocess
import sys

import pytest

from gpuvar.files.atomic import atomic_path


def test_the_file_appears_only_on_success(tmp_path):
    target = tmp_path / "out.txt"
    with atomic_path(target) as temporary:
        temporary.write_text("new")
        assert not target.exists()
    assert target.read_text() == "new"
    assert list(tmp_path.iterdir()) == [target]


@pytest.mark.parametrize("failure", [ValueError, KeyboardInterrupt])
def test_a_failure_keeps_the_old_file_and_leaves_nothing_behind(tmp_path, failure):
    target = tmp_path / "out.txt"
    target.write_text("old")

    def write_half():
        with atomic_path(target) as temporary:
            temporary.write_text("half")
            raise failure

    with pytest.raises(failure):
        write_half()
    assert target.read_text() == "old"
    assert list(tmp_path.iterdir()) == [target]


def test_a_new_file_has_the_permissions_of_an_ordinary_one(tmp_path):
    (tmp_path / "ordinary").write_text("")
    with atomic_path(tmp_path / "atomic"):
        pass
    assert (tmp_path / "atomic").stat().st_mode == (tmp_path / "ordinary").stat().st_mode


def test_replacing_keeps_permissions_and_links(tmp_path):
    target, link = tmp_path / "private", tmp_path / "link"
    target.write_text("old")
    target.chmod(0o600)
    link.symlink_to(target)
    with atomic_path(link) as temporary:
        temporary.write_text("new")
    assert link.is_symlink()
    assert target.read_text() == "new"
    assert stat.S_IMODE(target.stat().st_mode) == 0o600


@pytest.mark.parametrize(
    ("name", "message"),
    [("nowhere/out", "nowhere does not exist"), (".", "is a folder"), ("pipe", "not a regular")],
)
def test_an_impossible_path_is_explained(tmp_path, name, message):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(OSError, match=message), atomic_path(tmp_path / name):
        pass


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGHUP])
def test_a_signal_to_end_leaves_nothing(tmp_path, ending):
    script = (
        "import signal, sys; from gpuvar.files.atomic import atomic_path\n"
        f"signal.signal({ending.value}, signal.SIG_DFL)\n"
        f"with atomic_path(sys.argv[1]): signal.raise_signal({ending.value})"
    )
    done = subprocess.run([sys.executable, "-c", script, tmp_path / "out"], check=False)
    assert done.returncode == -ending
    assert not list(tmp_path.iterdir())


def test_a_programs_own_signal_handler_is_left_alone(tmp_path):
    earlier = signal.signal(signal.SIGTERM, print)
    try:
        with atomic_path(tmp_path / "out"):
            assert signal.getsignal(signal.SIGTERM) is print
    finally:
        signal.signal(signal.SIGTERM, earlier)
    with atomic_path(tmp_path / "out"):
        pass
    assert signal.getsignal(signal.SIGTERM) == earlier
