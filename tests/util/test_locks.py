"""The kernel's locks, against real processes."""

import errno
import os
import shutil
import subprocess
import sys

import pytest

from hjdist._util import locks
from hjdist._util.errors import HjdistError
from hjdist._util.locks import locked, turn_at


@pytest.mark.linux  # Windows lets nobody read a locked file
def test_the_holder_is_named_and_its_lock_ends_when_it_is_killed(tmp_path):
    script = (
        "import sys, pathlib; from hjdist._util.locks import locked\n"
        "with locked(pathlib.Path(sys.argv[1])): print(flush=True); input()"
    )
    with subprocess.Popen([sys.executable, "-c", script, tmp_path], stdin=-1, stdout=-1) as holder:
        holder.stdout.readline()
        with pytest.raises(HjdistError, match=f"process {holder.pid} on .* is writing to"), locked(tmp_path):
            pass
        holder.kill()
    with locked(tmp_path):
        assert f"process {os.getpid()} " in (tmp_path / ".lock").read_text()


def test_the_first_releases_flock_and_ours_exclude_each_other(tmp_path):
    fcntl = pytest.importorskip("fcntl")
    with (tmp_path / ".lock").open("w") as theirs:
        with locked(tmp_path), pytest.raises(BlockingIOError):
            fcntl.flock(theirs, fcntl.LOCK_EX | fcntl.LOCK_NB)
        fcntl.flock(theirs, fcntl.LOCK_EX | fcntl.LOCK_NB)
        with pytest.raises(HjdistError, match="is writing to"), locked(tmp_path):
            pass


@pytest.mark.parametrize("lock", [locked, turn_at])
@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK])
def test_a_file_system_without_locks_is_explained(tmp_path, monkeypatch, lock, number):
    def refuse(*_, **__):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    with pytest.raises(HjdistError, match="has no locks"), lock(tmp_path / "run"):
        pass


def test_a_folder_that_cannot_be_made_is_explained(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(HjdistError, match="cannot write to"), locked(tmp_path / "file" / "run"):
        pass


def test_waiting_for_a_turn_is_given_up(tmp_path, monkeypatch):
    monkeypatch.setattr(locks, "_LONGEST_WAIT_S", 0.2)
    first, second = turn_at(tmp_path / "mlflow.db"), turn_at(tmp_path / "mlflow.db")
    with first, pytest.raises(HjdistError, match="another process has been writing"), second:
        pass
    with turn_at(tmp_path / "mlflow.db"):
        assert [file.name for file in tmp_path.iterdir()] == [".mlflow.db.lock"]


@pytest.mark.linux
@pytest.mark.parametrize("host", ["this machine", "another"])
def test_a_writer_is_found_where_locks_hold_only_within_one_machine(tmp_path, monkeypatch, host):
    script = (
        "import filelock, socket, sys, pathlib; from hjdist._util.locks import locked\n"
        "filelock.lock_descriptor = lambda *_, **__: True\n"
    )
    script += "socket.gethostname = lambda: 'node-7'\n" if host == "another" else ""
    script += "with locked(pathlib.Path(sys.argv[1])): print(flush=True); input()"
    with subprocess.Popen([sys.executable, "-c", script, tmp_path / "run"], stdin=-1, stdout=-1) as holder:
        holder.stdout.readline()
        assert locks.is_locked(tmp_path / "run")
        with pytest.raises(HjdistError, match=f"process {holder.pid} on .* is writing to"), locked(tmp_path / "run"):
            pass
        with locked(shutil.copytree(tmp_path / "run", tmp_path / "copy")):
            pass
        holder.kill()
    monkeypatch.setattr(locks, "_SILENCE_S", 0.5)
    with locked(tmp_path / "run"):
        assert f"process {os.getpid()} " in (tmp_path / "run/.lock").read_text()
    assert not locks.is_locked(tmp_path / "run")
