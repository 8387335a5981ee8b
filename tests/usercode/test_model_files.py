"""A model as a file of functions: `draw`, and one for each scheme."""

import importlib
import sys
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
from scipy.io import loadmat
from support import hjdist_command, local_run, rows_where, stored_trials

import hjdist
from hjdist._api.publishing import FullPublisher, Publisher
from hjdist._usercode import model_task

MODEL = """
import functools
from pathlib import Path
import numpy as np

@functools.cache
def geometry():
    return np.ones(2)

def draw(rng, *, size=3, power=1.0):
    return {"h": power * rng.normal(size=size) + np.random.rand(), "geometry": geometry()}

def proposed(system, rng, *, penalty=0.1):
    w = system["h"] * (1 + 1j) + rng.random()
    design = {"w": w, "W": np.outer(w, w.conj()), "on": system["h"] > 0, "rate": 3, "name": "x", "lost": None}
    return {"rate": system["h"].sum() - penalty, "far": system["geometry"].sum(), "design": design}

def clumsy_one(system, rng):
    total = system["h"].sum()
    system["h"][:] = 0
    system["geometry"][:] = 5
    return {"rate": total}
"""
SCHEMES = ["clumsy-one", "proposed"]


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(FullPublisher, "publish", Publisher.publish)
    Path("m.py").write_text(MODEL)


@pytest.fixture
def module(monkeypatch, tmp_path):
    Path("m.py").write_text(MODEL.replace(" + np.random.rand()", ""))
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module("m")
    del sys.modules["m"]


def run(folder="run", **settings):
    return local_run(folder, **{"model": "m.py", "schemes": SCHEMES, "draws": 4} | settings)


def column(result, name, scheme, **point):
    return [row[name] for row in rows_where(result.trials, scheme=scheme, **point)]


def test_all_schemes_get_the_same_system_and_none_can_change_it_for_another():
    result = run(penalty=0)
    assert column(result, "rate", "clumsy-one") == column(result, "rate", "proposed")
    assert set(column(result, "far", "proposed")) == {2} and len(set(column(result, "rate", "proposed"))) == 4


def test_a_parameter_of_one_scheme_leaves_the_others_alone():
    result = run(penalty=[0, 1, 2])
    assert stored_trials("run") == 3 * 4 + 4
    assert len({row["mean"] for row in rows_where(result.curves, scheme="clumsy-one")}) == 1
    run(penalty=5)
    assert stored_trials("run") == 4 * 4 + 4


@pytest.mark.parametrize(
    ("file", "old", "new", "renewed"),
    [
        ("m.py", "return total", "return 2 * total", ["clumsy-one"]),
        ("baseline.py", "* 1", "* 2", ["clumsy-one"]),
        ("table.txt", "1", "2", ["clumsy-one"]),
        ("m.py", "penalty=0.1", "penalty=0.2", ["proposed"]),
        ("m.py", "np.ones(2)", "np.ones(3)", SCHEMES),
        ("m.py", "def draw", "def unused(system, rng): ...\ndef draw", []),
    ],
)
@pytest.mark.parametrize("first_from", ["the file", "the run's copy"])
def test_an_edit_renews_only_the_schemes_that_it_reaches(file, old, new, renewed, first_from):
    helper = (
        "\nfrom baseline import same\ndef scaled(total):\n    return total * same(float(open('table.txt').read()))\n"
    )
    Path("m.py").write_text(MODEL.replace('"rate": total', '"rate": scaled(total)') + helper)
    Path("baseline.py").write_text("def same(value):\n    return value * 1")
    Path("table.txt").write_text("1")
    run(draws=2 if first_from == "the run's copy" else 4)
    hjdist_command("run", "run", "--set", "draws=4")
    Path(file).write_text(Path(file).read_text().replace(old, new))
    assert run().trials.equals(run("fresh").trials)
    superseded = [pq.read_table(part)["scheme"] for part in Path("run/superseded/trials").glob("*.parquet")]
    assert sorted({name for names in superseded for name in names.to_pylist()}) == renewed


def test_any_trial_is_two_lines_by_hand_and_its_design_is_stored_apart(module):
    result = run(size=[2, 3], seed=5)
    rng = hjdist.generator(3, seed=5)
    by_hand = module.proposed(module.draw(rng, size=2), rng)
    design = result.design("proposed", 3, size=2)
    assert by_hand["rate"] == column(result, "rate", "proposed", size=2)[3]
    assert design.keys() == by_hand["design"].keys() - {"lost"}
    for name, array in design.items():
        assert np.array_equal(array, by_hand["design"][name]) and array.dtype == np.array(by_hand["design"][name]).dtype
    assert not any("design" in name for name in pq.read_table("run/trials").column_names)
    for arguments, point, message in (
        (("clumsy-one", 0), {"size": 2}, "has no design"),
        (("proposed", 4), {"size": 2}, "draw must be from 0 to 3"),
        (("proposed", 0), {}, "'size' is swept over"),
    ):
        with pytest.raises(hjdist.HjdistError, match=message):
            result.design(*arguments, **point)
    with pytest.raises(hjdist.HjdistError, match="'draw'"):
        hjdist.generator(-1)


def test_a_design_follows_its_trial_through_edits():
    first = run().design("proposed", 1)["w"]
    Path("m.py").write_text(MODEL.replace("(1 + 1j)", "2"))
    assert not np.array_equal(run().design("proposed", 1)["w"], first)
    Path("m.py").write_text(MODEL)
    assert np.array_equal(run(must_not_compute=True).design("proposed", 1)["w"], first)
    Path("m.py").write_text(MODEL.replace("    design =", "    unused = 1\n    design ="))
    assert np.array_equal(run(keep=True, must_not_compute=True).design("proposed", 1)["w"], first)
    hjdist_command("clean", "run")
    assert len(pq.read_table("run/designs")) == 4 and hjdist_command("verify", "run").stdout.startswith("ok")


@pytest.mark.parametrize("design", ["{'w': object()}", "{'w': [[1], [1, 2]]}", "{'two words': 1}"])
def test_a_design_that_is_no_dict_of_arrays_is_refused(design):
    Path("m.py").write_text(MODEL.replace('"design": design', f'"design": {design}'))
    with pytest.raises(hjdist.HjdistError, match="in 'design' must be"):
        run()


def test_replay_writes_the_design_and_takes_any_setting():
    def replay(*words):
        return hjdist_command("replay", "run", "--scheme", "proposed", "--draw", 2, *words).stdout

    design = run(size=[2, 3]).design("proposed", 2, size=3)
    assert "The stored trial agrees." in replay("--set", "size=3", "--out", "t.npz")
    replay("--set", "size=3", "--out", "t.mat", "--stored")
    for arrays in (np.load("t.npz"), loadmat("t.mat")):
        assert np.array_equal(arrays["W"], design["W"]) and arrays["design_rate"] == 3
    for words in (["size=7"], ["size=3", "penalty=9"], ["size=3", "seed=1"]):
        assert "The run holds no such trial." in replay(*(each for word in words for each in ("--set", word)))
    assert "w: complex128 of shape (7,)" in replay("--set", "size=7")


def test_a_dry_run_counts_the_designs():
    Path("m.py").write_text(MODEL.replace('"name": "x"', '"big": rng.random(125_000)'))
    Path("c.yaml").write_text("model: m.py\nschemes: [proposed]\ndraws: 50\n")
    megabytes = float(hjdist_command("run", "c.yaml", "--dry-run").stdout.split("Disk:   about ")[1].split()[0])
    assert 49 < megabytes < 56


@pytest.mark.slow
@pytest.mark.parametrize("form", ["module", "functions"])
def test_it_works_from_python_and_an_edit_there_renews_one_scheme(module, form):
    def from_python():
        given = {"model": module, "schemes": SCHEMES}
        if form == "functions":
            given = {"model": module.draw, "schemes": [module.clumsy_one, module.proposed]}
        return hjdist.run({"draws": 4, "penalty": [0, 1]}, **given, out="objects", quiet=True)

    assert from_python().trials.equals(run(penalty=[0, 1]).trials)
    exec("def clumsy_one(system, rng): return {'rate': 7 + 0 * rng.random()}", vars(module))
    assert set(column(from_python(), "rate", "clumsy-one")) == {7} and stored_trials("objects/superseded") == 4
    assert "12 trials to compute" in hjdist_command("run", "objects", "--set", "draws=8").stdout


def test_it_works_in_batches():
    Path("m.py").write_text(
        "import numpy as np\n"
        "def draw(rngs): return np.array([rng.normal(size=2) for rng in rngs])\n"
        "def best(h, rngs): return {'rate': h.max(1), 'design': {'h': h}}\n"
    )
    result = run(schemes="best", draws=70)
    h = hjdist.generator(69).normal(size=2)
    assert column(result, "rate", "best")[69] == h.max() and np.array_equal(result.design("best", 69)["h"], h)


TIMED = """
from clock import now as clock
warm = []
def draw(rng):
    clock[0] += 100
    return rng.random()
def proposed(x, rng):
    clock[0] += 2 if warm else 50
    warm.append(1)
    return {"rate": x, "feasible": x > 0.5}
"""


def test_seconds_are_those_of_the_scheme_without_drawing_or_loading(monkeypatch):
    now = [0.0]
    monkeypatch.setitem(sys.modules, "clock", type(sys)("clock"))
    sys.modules["clock"].now = now
    monkeypatch.setattr(model_task, "time", type("Time", (), {"perf_counter": staticmethod(lambda: now[0])}))
    Path("m.py").write_text(TIMED)
    timed = run(schemes="proposed", metrics="seconds", draws=6)
    assert timed.trials["seconds"].to_pylist() == [2] * 6 and timed.curves["quantity"].to_pylist()[-1] == "seconds"
    assert "seconds" not in run(schemes="proposed", draws=6, must_not_compute=True).trials.column_names
    assert run("other", schemes="proposed") and run("other", schemes="proposed", metrics="seconds").trials["seconds"]


def test_one_function_for_all_schemes_can_be_timed_too_and_cannot_return_seconds_then():
    Path("t.py").write_text("def trial(scheme, rng): return {scheme: rng.random()}")
    assert all(run(model="t.py:trial", schemes="x", metrics="seconds").trials["seconds"].to_pylist())
    assert run(model="t.py:trial", schemes="seconds").curves["quantity"].to_pylist() == ["seconds"]
    with pytest.raises(hjdist.HjdistError, match="the metric 'seconds' has the name of a column"):
        run(model="t.py:trial", schemes="seconds", metrics="seconds")
