"""Functions and Channels that a script gives to `hjdist.run`."""

import functools
import os
import subprocess
import sys
import threading

import numpy as np
import pytest
from support import ROOT, hjdist_command, stored_trials

import hjdist
from hjdist._usercode.function import session_function

SCRIPT = """
import dataclasses, functools, sys
import numpy as np
import helpers
from hjdist._usercode.function import session_function
{padding}
NAMES, TABLE = {{"a", "b", "c", "d"}}, np.arange(3.0) * {table}

@dataclasses.dataclass
class Rule:
    power: float = {power}
    def of(self, x):
        return x**self.power

@functools.cache
def slow(n):
    return n + {cached}

def make(offset):
    def scheme(channels, scenario, *, share=0.5):
        return helpers.scale(TABLE) + Rule().of(2) + slow(len(NAMES)) + offset
    return scheme

slow(7)
print(session_function(make({offset})).digest)
"""


def test_a_digest_is_the_same_in_the_next_session_and_sees_every_edit(tmp_path):
    def digest(hash_seed="0", scale=1, **edits):
        values = {"padding": "", "table": 1, "power": 2, "cached": 0, "offset": 0} | edits
        (tmp_path / "script.py").write_text(SCRIPT.format(**values))
        (tmp_path / "helpers.py").write_text(f"def scale(x):\n    return {scale} * x\n")
        environment = os.environ | {"PYTHONHASHSEED": hash_seed, "PYTHONDONTWRITEBYTECODE": "1"}
        return subprocess.check_output([sys.executable, tmp_path / "script.py"], env=environment, text=True)

    first = digest()
    assert digest(hash_seed="1", padding="\n# more lines\nunused = 1\n") == first
    edited = {digest(**{name: 3}) for name in ("scale", "table", "power", "cached", "offset")}
    assert len(edited - {first}) == 5


@pytest.mark.slow
@pytest.mark.workers
def test_functions_and_channels_run_resume_and_verify_elsewhere(tmp_path, capsys):
    @functools.cache
    def amplitude(share):
        return share**0.5

    def weaker(channels, scenario, *, share=0.5):
        best = hjdist.solve(channels)
        return best.W * amplitude(share), best.Q

    channels = hjdist.draw(8, pr_dbm=20, seed=5)
    settings = {"schemes": ["optimal", weaker], "share": [0.25, 1], "out": tmp_path / "run", "tracking_uri": "none"}
    hjdist.run({"channels": channels[:5]}, **settings)
    run = hjdist.run({}, channels=channels, **settings)
    assert "9 trials to compute" in capsys.readouterr().out and stored_trials(tmp_path / "run") == 24
    rates = run.trials.to_pandas().query("scheme == 'weaker' and share == 1").rate
    np.testing.assert_allclose(rates, hjdist.solve(channels).rate, atol=1e-9)
    moved = (tmp_path / "run").rename(tmp_path / "moved")
    assert hjdist_command("verify", moved, cwd=ROOT / "docs").stdout.startswith("ok: 24 trials complete")


def test_a_model_may_be_a_function(tmp_path):
    run = hjdist.run(
        {"model": lambda scheme, rng, *, x=1.0: {"y": 2 * x}, "x": [1, 2], "draws": 2},
        out=tmp_path,
        tracking_uri="none",
        quiet=True,
    )
    assert run.curves["mean"].to_pylist() == [2, 4]


def test_a_function_that_cannot_travel_or_be_told_apart_is_named(tmp_path):
    lock = threading.Lock()

    def holds_a_lock(channels, scenario):
        return lock

    def robust(channels, scenario): ...

    with pytest.raises(hjdist.HjdistError, match="holds_a_lock cannot be sent to the workers"):
        session_function(holds_a_lock)
    with pytest.raises(hjdist.HjdistError, match="robust has the name of a built-in scheme"):
        hjdist.run({"schemes": [robust]}, out=tmp_path)
    with pytest.raises(hjdist.HjdistError, match="both be labelled 'lambda'"):
        hjdist.run({"schemes": [lambda a, b: 1, lambda a, b: 2]}, out=tmp_path)
