"""The cache of compiled code, tried in fresh processes on a small package."""

import json
import os
import subprocess
import sys

import pytest
from support import ROOT

from hjdist._sdp.compiling import compiled

IMPORT = "from hjdist._sdp.compiling import compiled, inlined\n"
FILES = {
    "__init__.py": "",
    "constants.py": "STEP = 1\n",
    "inner.py": f"{IMPORT}from .constants import STEP\n@inlined\ndef step(x):\n    return x + STEP\n",
    "outer.py": f"{IMPORT}from toy import inner\n@compiled(nogil=True)\ndef twice(x):\n    return 2 * inner.step(x)\n",
}


@pytest.fixture
def toy(tmp_path):
    (tmp_path / "toy").mkdir()
    for name, text in FILES.items():
        (tmp_path / "toy" / name).write_text(text)
    return tmp_path / "toy"


def start(toy, argument="1", **variables):
    code = f"from toy.outer import twice; print([twice({argument}), len(twice.stats.cache_hits)])"
    environment = os.environ | {"PYTHONPATH": str(ROOT), "NUMBA_CACHE_DIR": "", "XDG_CACHE_HOME": "", **variables}
    command = [sys.executable, "-B", "-c", code]
    return subprocess.Popen(command, cwd=toy.parent, env=environment, stdout=subprocess.PIPE)


def answer(process):
    """The function's value, and whether its code came from the disk."""
    return tuple(json.loads(process.communicate(timeout=120)[0]))


def halve(x):
    return x / 2


def test_options_reach_numba():
    def ratio(a, b):
        return a / b

    assert compiled(ratio).targetoptions["error_model"] == "numpy"
    assert compiled(error_model="python")(ratio).targetoptions["error_model"] == "python"


def test_compiled_code_comes_back_from_the_disk(monkeypatch, tmp_path):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    first, second = compiled(halve), compiled(halve)
    assert (first(3.0), second(3.0)) == (1.5, 1.5)
    assert (len(first.stats.cache_hits), len(second.stats.cache_hits)) == (0, 1)


def test_a_function_takes_no_options_from_the_first_caller_that_is_compiled(monkeypatch, tmp_path):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    callee = compiled(halve)
    assert compiled(fastmath=True, forceinline=True)(lambda x: callee(x))(3.0) == 1.5
    (code,) = callee.inspect_llvm().values()
    assert "alwaysinline" not in code and " fast " not in code


@pytest.mark.slow
def test_a_change_in_another_file_or_a_damaged_file_renews_the_code(toy):
    assert answer(start(toy)) == (4, False)
    (toy / "constants.py").write_text("STEP = 2\n")
    assert answer(start(toy)) == (6, False)
    (only,) = toy.glob("__pycache__/*")
    only.write_bytes(only.read_bytes()[:100])
    assert answer(start(toy)) == (6, False)
    assert answer(start(toy)) == (6, True)


@pytest.mark.slow
def test_simultaneous_writers_with_other_processors_and_signatures_keep_their_own_code(toy):
    kinds = [("1", {}), ("0.25", {}), ("1", {"NUMBA_CPU_NAME": "generic"})]
    for cached in (False, True):
        processes = [start(toy, argument, **variables) for argument, variables in kinds]
        assert [answer(process) for process in processes] == [(4, cached), (2.5, cached), (4, cached)]
    assert len(list(toy.glob("__pycache__/*"))) == 3


@pytest.mark.slow
def test_a_closed_installation_caches_at_home_and_a_closed_home_nowhere(toy, tmp_path):
    (toy / "__pycache__").touch()  # unlike a folder's mode, this stops root too
    assert answer(start(toy, HOME=os.devnull)) == (4, False)
    assert answer(start(toy, HOME=str(tmp_path))) == (4, False)
    assert answer(start(toy, HOME=str(tmp_path))) == (4, True)


BEAMS = """
import sys, numpy as np, hjdist
from examples.study import best_beam
if sys.argv[1] == "after networks":
    hjdist.solve(hjdist.draw(2, eves=2))
links = np.random.default_rng(0).normal(size=(20, 2, 10)).view(complex)
print(np.array([best_beam(bob, eve, 0.1) for bob, eve in links]).tobytes().hex())
"""


@pytest.mark.slow
def test_an_answer_has_the_same_bits_whatever_was_loaded_before():
    """The solver of the networks holds copies of the same routines."""
    commands = [[sys.executable, "-c", BEAMS, when] for when in ("first", "after networks")]
    first, later = (subprocess.check_output(command, cwd=ROOT) for command in commands)
    assert first == later and len(first) > 3200
