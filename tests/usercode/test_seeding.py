"""Code that takes its randomness from shared generators gets other numbers in each draw, and the same in each run."""

import random
import sys
import types
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, local_run, swept

from hjdist._usercode import loading
from hjdist._usercode.seeding import seed_global_generators

GENERATORS = {
    "numpy": ("np.random.seed(0)", "np.random.rand()"),
    "python": ("random.seed(0)", "random.random()"),
    "scipy": ("from scipy import stats\nnp.random.seed(0)\nLAW = stats.uniform()", "LAW.rvs()"),
    "a Generator": ("RNG = np.random.default_rng(0)", "RNG.random()"),
    "a RandomState": ("RNGS = {'fading': np.random.RandomState(0)}", "RNGS['fading'].rand()"),
    "a Random in an object": (
        "class Link:\n    def __init__(self): self.r = random.Random(0)\nLINK = Link()",
        "LINK.r.random()",
    ),
    "a default": ("def draw(rng=np.random.default_rng(0)): return rng.random()", "draw()"),
    "a helper imported late": ("", "__import__('seeder').np.random.rand()"),
    "a late helper's Generator": ("", "__import__('seeder').RNG.random()"),
    "a bound method": ("uniform = np.random.default_rng(0).random", "uniform()"),
    "a partial": ("import functools\nuniform = functools.partial(np.random.default_rng(0).uniform, 0, 1)", "uniform()"),
    "made on first use": (
        "RNGS = []\ndef draw():\n    RNGS[:] = RNGS or [np.random.default_rng(0)]\n    return RNGS[0].random()",
        "draw()",
    ),
    "cached": ("import functools\nmade = functools.cache(lambda: np.random.default_rng(0))", "made().random()"),
    "compiled": (
        "import numba\nnumba.njit(lambda: np.random.seed(0))()\ndraw = numba.njit(lambda: np.random.rand())",
        "draw()",
    ),
    "drawn on import": ("OFFSET = np.random.rand()", "OFFSET + np.random.rand()"),
}
FUNCTIONS = """
def trial(scheme, rng):
    return {{"x": {0}}}

def scheme(channels, scenario):
    return *matched(channels, scenario), {{"x": [{0} for _ in range(len(channels))]}}

def fading(scenario, rngs):
    channels = hjdist.draw(1, scenario=scenario)[np.zeros(len(rngs), int)]
    channels.relay_bob[:] *= np.array([[1 + {0}] for _ in rngs])
    return channels
"""
USES = {
    "model": ({"model": "mine.py:trial"}, "x"),
    "scheme": ({"schemes": "mine.py:scheme"}, "x"),
    "channels": ({"channels": "mine.py:fading"}, "rate"),
}


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("seeder.py").write_text("import numpy as np\nnp.random.seed(0)\nRNG = np.random.default_rng(0)")


def write(generator):
    top, expression = GENERATORS[generator]
    example = (ROOT / "examples/matched.py").read_text()
    Path("mine.py").write_text(f"{example}\nimport random\n{top}\n{FUNCTIONS.format(expression)}")


@pytest.mark.parametrize(
    "use", ["model", *(pytest.param(use, marks=pytest.mark.slow) for use in ("scheme", "channels"))]
)
@pytest.mark.parametrize("generator", GENERATORS)
def test_a_draw_follows_the_seed_and_its_index_alone(generator, use):
    write(generator)
    settings, column = USES[use]
    local_run("grown", draws=3, **settings)
    grown, whole = (local_run(name, draws=7, **settings).trials[column].to_pylist() for name in ("grown", "whole"))
    other = local_run("other", draws=7, seed=1, **settings).trials[column].to_pylist()
    assert grown == whole and len({*whole, *other}) == 14


@pytest.mark.workers
def test_workers_do_not_repeat_each_others_draws():
    write("numpy")
    two = swept(Path("two"), 2, model="mine.py:trial", draws=200)[0].trials
    assert len(set(two["x"].to_pylist())) == 200
    assert two.equals(local_run("here", model="mine.py:trial", draws=200).trials)


def test_the_scripts_own_generators_are_left_as_they_were():
    write("numpy")
    before = np.random.get_state()[1].tolist(), random.getstate()
    local_run("run", model="mine.py:trial", draws=2)
    assert (np.random.get_state()[1].tolist(), random.getstate()) == before


def test_a_scheme_that_a_model_solves_is_not_seeded_again():
    write("numpy")
    solved = "hjdist.solve(hjdist.draw(1), 'mine.py:scheme')"
    Path("outer.py").write_text(f"import hjdist\ndef trial(scheme, rng): return dict(x={solved}.metrics['x'][0])")
    assert len(set(local_run("run", model="outer.py:trial", draws=4).trials["x"].to_pylist())) == 4


def test_the_generators_give_unlike_numbers_and_pytorch_is_seeded_where_it_is_loaded(monkeypatch):
    seeds = []
    monkeypatch.setitem(sys.modules, "torch", types.SimpleNamespace(manual_seed=seeds.append))
    numbers = set()
    for draw in (0, 1, 0):
        seed_global_generators((), draw)
        numbers |= {np.random.rand(), random.random()}
    assert len(numbers) == 4 and seeds[0] == seeds[2] != seeds[1]


TORCH = """
import random as _random
_generator = _random.Random()
manual_seed = _generator.seed
get_rng_state = lambda: __import__("numpy").array(_generator.getstate()[1])
set_rng_state = lambda state: _generator.setstate((3, tuple(state.tolist()), None))
rand = lambda size: __import__("numpy").array(_generator.random())
"""


@pytest.mark.parametrize(
    "text",
    [
        "def trial(scheme, rng):\n    import torch\n    return dict(x=torch.rand(1).item())",
        "import torch\nWEIGHT = torch.rand(1).item()\ndef trial(scheme, rng): return dict(x=WEIGHT + rng.random())",
    ],
)
def test_pytorch_is_seeded_even_where_that_very_code_imports_it(tmp_path, monkeypatch, text):
    (tmp_path / "site-packages").mkdir()
    (tmp_path / "site-packages/torch.py").write_text(TORCH)
    monkeypatch.syspath_prepend(tmp_path / "site-packages")
    monkeypatch.setitem(sys.modules, "torch", None)
    Path("mine.py").write_text(text)
    runs = []
    for name in ("first", "second"):
        del sys.modules["torch"]
        loading._loaded.clear()
        runs.append(local_run(name, model="mine.py:trial", draws=3).trials["x"].to_pylist())
    assert runs[0] == runs[1] and len(set(runs[0])) == 3
