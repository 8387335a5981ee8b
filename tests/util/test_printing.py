"""What a command prints to a reader that has gone, to one that lacks letters, and while a solver is compiled."""

import io
import os
import subprocess
import sys

import pytest
from support import wait_until

from hjdist._engine.progress import show_compiling
from hjdist._util import printing
from hjdist._util.printing import COMPILE_SIGN, COMPILING, compiling, plain_console

KERNEL = """
from hjdist._sdp.compiling import compiled

@compiled
def inner(x):
    return x + 1

@compiled
def outer(x):
    return inner(x)
"""


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_a_letter_that_the_stream_lacks_is_a_question_mark():
    stream = io.TextIOWrapper(io.BytesIO(), "cp1252", newline="")
    plain_console(stream=stream).print("γ ±1")
    assert stream.buffer.getvalue() == b"? \xb11\n"


@pytest.mark.slow
def test_a_run_whose_reader_has_gone_still_draws_its_figures(tmp_path):
    (tmp_path / "c.yaml").write_text("schemes: no-jamming\ndraws: 5\n")
    reading, writing = os.pipe()
    os.close(reading)
    command = [sys.executable, "-m", "hjdist", "run", "c.yaml"]
    done = subprocess.run(command, cwd=tmp_path, stdout=writing, stderr=subprocess.PIPE, timeout=300)
    os.close(writing)
    assert (done.returncode, done.stderr) == (0, b"") and (tmp_path / "runs/c/figures/main.pdf").exists()


@pytest.mark.parametrize("kind", [io.StringIO, Terminal])
def test_a_command_shows_that_one_of_its_processes_compiles(monkeypatch, kind):
    monkeypatch.delenv(COMPILE_SIGN)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(printing, "BEAT_SECONDS", 0.01)
    stream = kind()
    with show_compiling(plain_console(stream=stream)), compiling():
        wait_until(lambda: COMPILING in stream.getvalue(), "it is shown", 30)
    assert stream.getvalue() == COMPILING + "\n" if kind is io.StringIO else f" {COMPILING}" in stream.getvalue()


@pytest.mark.slow
def test_a_plain_call_says_once_that_it_compiles_and_nothing_the_next_time(tmp_path, monkeypatch):
    monkeypatch.delenv(COMPILE_SIGN)
    (tmp_path / "kernel.py").write_text(KERNEL)
    command = [sys.executable, "-c", "from kernel import outer; print(outer(1), outer(1.0))"]
    runs = [subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300) for _ in range(2)]
    assert [(each.stdout, each.stderr) for each in runs] == [("2 2.0\n", COMPILING + "\n"), ("2 2.0\n", "")]
