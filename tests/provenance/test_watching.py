"""Whatever a user's code imports or reads counts as its code, and nothing else does."""

import os
import pickle
import re
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from support import ROOT, hjdist_process, local_run, set_home, stored_trials, swept

import hjdist
from hjdist._api.objects import with_files
from hjdist._api.opening import load_campaign
from hjdist._cli.main import main
from hjdist._engine.executor import Order
from hjdist._engine.worker import execute
from hjdist._provenance import layout, snapshot
from hjdist._provenance.code_digest import module_digest
from hjdist._store.inputs import read_inputs
from hjdist._usercode.function import session_function
from hjdist._usercode.loading import reports

HEAD = """
import functools, glob, importlib, importlib.util, json, os, pickle, runpy, sys
from pathlib import Path
import numpy as np
HERE = Path(__file__).resolve().parent
"""
# The file that holds the value, then the top of the model, and the expression that gets the value in a trial.
WAYS = {
    "beside": ("study/helper.py", "import helper", "helper.VALUE"),
    "sys.path from the file": (
        "lib/helper.py",
        "sys.path.insert(0, str(HERE.parent / 'lib'))\nimport helper",
        "helper.VALUE",
    ),
    "sys.path, relative": ("lib/helper.py", "sys.path.append('../lib')\nfrom helper import VALUE", "VALUE"),
    "sys.path, absolute": ("lib/helper.py", "sys.path.append('TOP/lib')\nimport helper", "helper.VALUE"),
    "no __init__.py": ("study/lib/helper.py", "from lib import helper", "helper.VALUE"),
    "in a function": ("lib/helper.py", "sys.path.append(str(HERE / '../lib'))", "__import__('helper').VALUE"),
    "by its name": ("study/own/helper.py", "", "importlib.import_module('own.hel' + 'per').VALUE"),
    "by its path": (
        "lib/helper.py",
        "spec = importlib.util.spec_from_file_location('h', HERE / '../lib/helper.py')\n"
        "helper = importlib.util.module_from_spec(spec)\nspec.loader.exec_module(helper)",
        "helper.VALUE",
    ),
    "runpy": ("study/helper.py", "", "runpy.run_path(str(HERE / 'helper.py'))['VALUE']"),
    "table": ("study/t.txt", "", "np.loadtxt(HERE / 't.txt')"),
    "table at the top": ("study/data/t.txt", "VALUE = np.loadtxt(HERE / 'data/t.txt')", "VALUE"),
    "table, cached": ("study/t.txt", "load = functools.cache(lambda: float((HERE / 't.txt').read_text()))", "load()"),
    "table, outside": ("t.txt", "", "np.loadtxt(HERE.parent / 't.txt')"),
    "table, resolved": ("study/t.txt", "", "float((HERE / 't.txt').resolve().read_text())"),
    "table, relative": ("work/t.txt", "", "json.load(open('t.txt'))"),
    "table after chdir": ("study/t.txt", "os.chdir(HERE)", "np.loadtxt('t.txt')"),
    "table, absolute": ("far/t.txt", "", "np.fromfile('TOP/far/t.txt', sep=' ')[0]"),
    "glob": ("study/data/t.txt", "", "sum(np.loadtxt(file) for file in HERE.glob('data/*.txt'))"),
}
TRAVELLING = [way for way in WAYS if way not in ("table, absolute", "table, outside")]


@pytest.fixture(autouse=True)
def top(tmp_path, monkeypatch):
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "none")
    return tmp_path


def write(top, name, text):
    (top / name).parent.mkdir(parents=True, exist_ok=True)
    (top / name).write_text(str(text))


def model(top, value, before=""):
    text = f"{HEAD}{before}\n\ndef trial(scheme, rng):\n    return {{'x': {value}}}\n"
    write(top, "study/model.py", text.replace("TOP", top.as_posix()))
    return {"model": f"{top}/study/model.py:trial"}


def study(top, way, value):
    file, before, expression = WAYS[way]
    write(top, file, f"VALUE = {value}\n" if file.endswith(".py") else value)
    return model(top, expression, before)


def values(run):
    return run.trials["x"].to_pylist()


@pytest.mark.slow
@pytest.mark.parametrize("way", WAYS)
def test_an_edit_is_seen_and_undoing_it_brings_the_trials_back(top, way, capsys):
    assert values(local_run(top / "run", draws=2, **study(top, way, 1))) == [1] * 2
    assert values(local_run(top / "run", draws=3, **study(top, way, 1))) == [1] * 3 and stored_trials(top / "run") == 3
    capsys.readouterr()
    assert values(local_run(top / "run", draws=4, **study(top, way, 5))) == [5] * 4
    name = Path(WAYS[way][0]).name
    assert re.search(
        rf"{name}, which model.py:trial uses, has changed, so 3 trials.*--keep", capsys.readouterr().out, re.S
    )
    assert values(local_run(top / "run", draws=3, **study(top, way, 1))) == [1] * 3 and stored_trials(top / "run") == 7


@pytest.mark.parametrize("way", TRAVELLING)
def test_a_run_that_has_moved_needs_none_of_the_originals(top, way):
    local_run(top / "run", draws=2, **study(top, way, 7))
    moved = (top / "run").rename(top / "moved")
    shutil.rmtree(top / "study")
    (top / WAYS[way][0]).unlink(missing_ok=True)
    assert main(["verify", str(moved)]) == 0
    assert values(local_run(moved, **load_campaign(moved).settings() | {"draws": 3})) == [7] * 3
    assert stored_trials(moved) == 3


@pytest.mark.parametrize("way", [way for way in TRAVELLING if way != "glob"])
def test_a_worker_that_lacks_the_originals_is_sent_them(top, way):
    inputs = read_inputs(load_campaign(study(top, way, 7)))
    for _ in range(5):
        task = pickle.loads(pickle.dumps(inputs.sampler.task({}, ("default",), [0])))
        hidden = top.rename(top.with_name(f"{top.name}-hidden"))
        shutil.rmtree(layout._temporary_folder() / f"{task.code.snapshot.name}.files", ignore_errors=True)
        os.chdir("/")
        reports()
        rows = task.run()["default"]
        hidden.rename(top)
        if inputs.learn(reports()):
            break
    assert rows["x"].to_pylist() == [7]


@pytest.mark.slow
@pytest.mark.workers
def test_workers_report_what_only_some_draws_read(top):
    settings = model(top, "np.loadtxt(HERE / 't.txt') if rng.random() < 0.1 else 0") | {"draws": 60}
    for value in (1, 5):
        write(top, "study/t.txt", value)
        run = swept(top / "run", **settings)[0]
        assert set(values(run)) == {0, value} and run.trials.equals(local_run(top / f"new{value}", **settings).trials)
    assert {file.read_text() for file in (top / "run/inputs").rglob("t.txt")} == {"1", "5"}


def test_a_module_that_appears_is_a_change(top):
    settings = model(top, "importlib.util.find_spec('extra') is not None") | {"draws": 2}
    assert values(local_run(top / "run", **settings)) == [0, 0]
    write(top, "study/extra.py", "")
    assert values(local_run(top / "run", **settings)) == [1, 1]


def test_code_runs_in_its_own_folder(top):
    write(top, "study/data/deep/t.txt", 1)
    count = "sum(len(files) for _, _, files in os.walk(HERE / 'data'))"
    assert values(
        local_run(top / "run", draws=1, **model(top, f"{count} + (Path(__file__) == Path('TOP/study/model.py'))"))
    ) == [2]
    assert sorted(file.name for file in (top / "study").iterdir()) == ["data", "model.py"]


def test_a_folder_in_data_files_travels_and_a_new_file_there_is_a_change(top):
    settings = model(top, "len(os.listdir(HERE / 'data'))") | {"draws": 2, "data_files": [top / "study/data"]}
    for count in (1, 2):
        write(top, f"study/data/{count}.txt", "")
        assert values(local_run(top / "run", **settings)) == [count] * 2
    shutil.rmtree(top / "study")
    assert values(local_run(top / "run", **load_campaign(top / "run").settings() | {"draws": 3})) == [2] * 3


@pytest.mark.parametrize("is_function", [False, True])
def test_a_large_file_goes_only_to_a_worker_that_lacks_it(top, is_function):
    table = np.arange(2**17)
    settings = model(top, "TABLE[7]", "TABLE = np.load(HERE / 't.npy')")
    np.save(top / "study/t.npy", table)
    if is_function:
        (settings,) = with_files([{"model": lambda scheme, rng: {"x": table[7]}}], top / "pickled")
    inputs = read_inputs(load_campaign(settings))
    order = Order(inputs.sampler.task({}, ("default",), [0]), 60)
    assert len(pickle.dumps(order)) < table.nbytes / 100
    shutil.rmtree(top / "study")
    for digest in inputs.large_copies():
        (layout._temporary_folder() / digest).unlink(missing_ok=True)
    assert execute(pickle.dumps(order))[1].tables == {}
    done = execute(pickle.dumps(order._replace(large_copies=inputs.large_copies())))[1]
    assert done.tables["default"]["x"].to_pylist() == [7]


def test_trials_that_failed_for_want_of_a_table_are_computed_again_once_it_is_there(top):
    settings = model(top, "np.loadtxt(HERE / 't.txt')") | {"draws": 2}
    with pytest.raises(hjdist.HjdistError, match=re.escape(f"{top / 'study/t.txt'} not found")):
        local_run(top / "run", **settings)
    write(top, "study/t.txt", 3)
    assert values(local_run(top / "run", **settings)) == [3, 3]


WRITING = """
def cached(path):
    if not os.path.exists(path):
        with open(f"{path}.{os.getpid()}", "w") as file:
            file.write("4")
        os.replace(f"{path}.{os.getpid()}", path)
    return float(open(path).read())

def logged(path):
    with open(path, "a") as file:
        file.write("x")
    return 4 * bool(open(path).read())

def through_a_program(path):
    os.system(f"echo 4 > {path}")
    return float(open(path).read())

ON_IMPORT = cached(HERE / "top.txt")
"""


@pytest.mark.parametrize("path", ["HERE / 'made.txt'", "'made.txt'", "'TOP/made.txt'"])
@pytest.mark.parametrize("function", ["cached", "logged", "through_a_program"])
def test_files_that_the_code_writes_go_where_it_meant_and_do_not_count(top, function, path):
    settings = model(top, f"{function}({path}) + ON_IMPORT", WRITING)
    for draws in (2, 3, 4):
        assert values(local_run(top / "run", draws=draws, **settings)) == [8] * draws
        (made,) = top.rglob("made.txt")
        assert made.parent == {"H": top / "study", "m": top / "work", "T": top}[path.strip("'")[0]]
        if draws == 3:
            made.unlink()
            (top / "study/top.txt").unlink(missing_ok=True)
    assert stored_trials(top / "run") == 4


def test_a_file_past_the_size_limit_stays_where_it_is_and_is_known_by_its_digest(top, monkeypatch):
    monkeypatch.setattr(snapshot, "MAX_DATA_BYTES", 1)
    for value in (10, 50):
        assert values(local_run(top / "run", draws=2, **study(top, "table", value))) == [value] * 2
    assert not list((top / "run").rglob("t.txt"))


def test_an_edit_during_a_sweep_changes_nothing_or_stops_it(top):
    def run_after_an_edit(way):
        inputs = read_inputs(load_campaign(study(top, way, 1)))
        for value in (1, 5):
            study(top, way, value)
            reports()
            rows = inputs.sampler.task({}, ("default",), [0]).run()["default"]
            assert inputs.learn(reports())
        return rows["x"].to_pylist()

    assert (
        run_after_an_edit("in a function") == run_after_an_edit("table") == run_after_an_edit("table, relative") == [1]
    )
    with pytest.raises(hjdist.HjdistError, match=r"far.t\.txt, which has changed since the run began"):
        run_after_an_edit("table, absolute")


@pytest.mark.parametrize(
    ("key", "path"),
    [
        ("home/.secrets/key", "'TOP/home/.secrets/key'"),
        ("home/mosek/key", "Path.home() / 'mosek/key'"),
        (".key", "HERE / '../.key'"),
        (".key", "'../.key'"),
        ("key", "HERE / '../key'"),
        ("study/.key", "HERE / '.key'"),
        ("study/.git/key", "HERE / '.git/key'"),
        ("home/key", "HERE / 'link'"),
    ],
)
def test_a_file_that_could_be_a_key_counts_but_is_never_copied(top, monkeypatch, key, path):
    set_home(monkeypatch, top / "home")
    settings = model(top, f"len(open({path}).read())")
    if "link" in path:
        (top / "study/link").symlink_to(top / "home/key")
    for secret in ("DUMMY-SECRET", "DUMMY-SECRET-2"):
        write(top, key, secret)
        assert values(local_run(top / "run", draws=1, **settings)) == [len(secret)]
    assert not [file for file in (top / "run").rglob("*") if file.is_file() and b"DUMMY" in file.read_bytes()]


def test_a_home_folder_is_no_study_and_listing_a_folder_copies_nothing(top, monkeypatch):
    write(top, "study/licence", "1")
    write(top, "study/passwords", "DUMMY")
    settings = model(top, "np.loadtxt(HERE / 'licence') * bool(os.listdir(HERE))") | {"draws": 1}
    for home, copied in (("study", ["model.py"]), ("home", ["licence", "model.py"])):
        set_home(monkeypatch, top / home)
        local_run(top / f"run-{home}", **settings)
        assert sorted(file.name for file in top.glob(f"run-{home}/inputs/*/*/[!.]*")) == copied


def test_an_edit_of_a_module_during_a_sweep_leaves_the_code_in_its_folder(top):
    write(top, "study/unseen.txt", "3")
    inputs = read_inputs(load_campaign(model(top, "os.path.getsize(HERE / 'unseen.txt')")))
    model(top, "1 / 0")
    task = pickle.loads(pickle.dumps(inputs.sampler.task({}, ("default",), [0])))
    assert task.run()["default"]["x"].to_pylist() == [1]


def test_what_a_c_library_opens_counts_once_it_is_named(top):
    def store(value):
        with h5py.File(top / "study/t.h5", "w") as file:
            file["x"] = value

    settings = model(top, "h5py.File(HERE / 't.h5')['x'][()]", "import h5py") | {"draws": 2}
    store(1)
    assert values(local_run(top / "run", **settings)) == [1, 1]
    for value in (2, 3):
        (top / "study/t.h5").unlink()
        store(value)
        assert values(local_run(top / "run", data_files=[top / "study/t.h5"], **settings)) == [value] * 2


def test_a_data_file_renews_the_functions_in_whose_folder_it_lies(top, capsys):
    text = (ROOT / "examples/matched.py").read_text() + HEAD
    text += """
def scaled(channels, scenario):
    W, Q = matched(channels, scenario)
    return W * np.loadtxt(HERE / "t.txt"), Q
"""
    write(top, "study/mine.py", text)
    schemes = ["optimal", f"{ROOT}/examples/matched.py:matched", f"{top}/study/mine.py:scaled"]
    settings = {"schemes": schemes, "data_files": [top / "study/t.txt"]}
    for value in (1, 0.5):
        write(top, "study/t.txt", value)
        local_run(top / "run", draws=3, **settings)
    assert "so 3 trials of mine.py:scaled must" in capsys.readouterr().out and stored_trials(top / "run") == 12


PLAIN = """
import numpy as np
SHIFT = 1

def shifted(x):
    return x + SHIFT

def trial(scheme, rng):
    return {"x": shifted(rng.random())}
"""


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("import numpy", '"""A study."""\nimport numpy'),
        ("(x):\n", '(x):\n    """Shifts x."""\n'),
        ("rng):\n", "rng):  # one draw\n\n"),
        ("random())}\n", 'random())}\n\nif __name__ == "__main__":\n    import plots\n    print(trial("a", None))\n'),
        (
            "def trial",
            "import cvxpy as cp\nLIMIT = 3\n\ndef second(scheme, rng):\n    return cp.abs(LIMIT)\n\ndef trial",
        ),
        ("def trial", "import functools\n\n@functools.cache\ndef second(n=2): ...\n\ndef trial"),
    ],
)
def test_an_edit_that_cannot_change_a_result_costs_nothing(top, old, new):
    write(top, "plots.py", "raise SystemExit")
    for text in (PLAIN, PLAIN.replace(old, new)):
        write(top, "model.py", text)
        local_run(top / "run", model=f"{top}/model.py:trial", draws=3)
    assert text != PLAIN and stored_trials(top / "run") == 3
    assert [file.read_text() for file in (top / "run/inputs").rglob("model.py")] == [text]


@pytest.mark.parametrize(
    "text",
    [
        "RULES = []\n@RULES.append\ndef rule(): return {}\ndef trial(scheme, rng): return dict(x=RULES[0]())",
        "import sys\ndef ab(): return {}\ndef trial(s, r): return dict(x=getattr(sys.modules[__name__], 'a' + 'b')())",
        "def rule(): return {}\ndef trial(scheme, rng): return dict(x=eval('ru' + 'le()'))",
        "def rule(): '{}'\ndef trial(scheme, rng): return dict(x=int(rule.__doc__))",
        "X = []\nunused = X.append({})\ndef trial(scheme, rng): return dict(x=X[0])",
        "X = []\ndef unused(a=X.append({})): ...\ndef trial(scheme, rng): return dict(x=X[0])",
        "X = {}\ndef trial(scheme, rng):\n    import circle\n    return dict(x=circle.value())",
        "if __name__ == '__main__': X = 0\nelse: X = {}\ndef trial(scheme, rng): return dict(x=X)",
    ],
)
def test_an_edit_that_acts_by_a_back_way_is_seen(top, text):
    write(top, "circle.py", "import model\ndef value(): return model.X")
    for value in (1, 2):
        write(top, "model.py", text.format(value))
        assert values(local_run(top / "run", model=f"{top}/model.py:trial", draws=2)) == [value] * 2


def test_a_module_that_the_script_has_imported_is_not_taken_for_the_models(top, monkeypatch):
    write(top, "lib/shared_helper.py", "VALUE = 1")
    monkeypatch.syspath_prepend(top / "lib")
    ours = __import__("shared_helper")
    monkeypatch.setitem(sys.modules, "shared_helper", ours)
    write(top, "lib/shared_helper.py", "VALUE = 2")
    path = list(sys.path)
    assert values(local_run(top / "run", draws=1, **model(top, "shared_helper.VALUE", "import shared_helper"))) == [2]
    assert sys.modules["shared_helper"] is ours and "model" not in sys.modules
    assert sys.path == path and Path.cwd() == top / "work" and os.stat.__module__ == os.name


def test_a_model_that_calls_a_scheme_in_another_file_depends_on_it(top):
    settings = model(top, "hjdist.solve(hjdist.draw(1), f'{HERE}/mine.py:weaker').relay_power[0]", "import hjdist")
    scheme = "\ndef weaker(channels, scenario):\n    W, Q = matched(channels, scenario)\n    return W * {}, Q"
    for amplitude in (1, 0.5):
        write(top, "study/mine.py", (ROOT / "examples/matched.py").read_text() + scheme.format(amplitude))
        assert values(local_run(top / "run", draws=1, **settings)) == [pytest.approx(0.01 * amplitude**2)]


def test_a_thread_that_goes_on_writing_between_trials_fails_none(top):
    before = f"""
import itertools, pathlib, threading
def log():
    for number in itertools.count():
        if pathlib.Path({str(top)!r}, "enough").exists():
            return
        pathlib.Path({str(top)!r}, f"log-{{number % 500}}").write_text("")
threading.Thread(target=log, daemon=True).start()
"""
    try:
        run = local_run(top / "run", draws=300, **model(top, "__import__('time').sleep(0.001) or 1", before))
    finally:
        (top / "enough").touch()
    assert values(run) == [1] * 300


@pytest.mark.slow
def test_numbas_cache_is_used_and_is_never_of_another_version(top):
    text = """
import importlib, numba
@numba.njit(cache=True)
def own(): return {}
def trial(scheme, rng):
    lazy = importlib.import_module("lazy")
    x = own() + lazy.value()
    print("hits =", sum(own.stats.cache_hits.values()))
    return dict(x=x)
"""
    write(top, "lazy.py", "import numba\nfrom constants import A\n@numba.njit(cache=True)\ndef value(): return A")

    def replayed(own, constant):
        write(top, "model.py", text.format(own))
        write(top, "constants.py", f"A = {constant}")
        for file in ("model.py", "constants.py", "lazy.py"):
            os.utime(top / file, (0, 0))
        return values(local_run(top / "run", model=f"{top}/model.py:trial", draws=1))

    assert [replayed(1, 10), replayed(2, 10), replayed(2, 20)] == [[11], [12], [22]]
    said = [hjdist_process("replay", top / "run", "--scheme", "default", "--draw", 0).stdout for _ in range(2)]
    assert "x = 22.0" in said[1] and "hits = 1" in said[1]


@pytest.mark.slow
@pytest.mark.workers
def test_joblib_works_in_a_trial_from_another_folder_and_follows_an_edit(top):
    before = "import joblib, helper\ndef part(): return helper.VALUE"
    settings = model(top, "sum(joblib.Parallel(2)(joblib.delayed(part)() for _ in range(2)))", before)
    for value in (1, 5):
        write(top, "study/helper.py", f"VALUE = {value}")
        assert values(swept(top / "run", 1, draws=1, **settings)[0]) == [2 * value]


def test_other_versions_of_the_packages_that_it_imports_are_named(top):
    settings = model(top, "yaml.safe_load('1')", "import yaml") | {"draws": 2}
    local_run(top / "run", **settings)
    record = top / "run/run.json"
    assert '"PyYAML": "6' in record.read_text()
    record.write_text(record.read_text().replace('"PyYAML": "6', '"PyYAML": "5'))
    with pytest.warns(UserWarning, match=r"PyYAML 5\S+ \(now 6"):
        assert len(local_run(top / "run", **settings | {"draws": 3}).trials) == stored_trials(top / "run") == 3


SCRIPT = """
import sys
import numba, numpy as np
from numpy import log2
from numpy.random import rand
from scipy import stats
sys.path.insert(0, {tests!r})
from support import local_run
from hjdist._api.objects import with_files
from pathlib import Path

np.random.seed(int(sys.argv[1]))
LAW = stats.norm(0, {scale})

@numba.njit
def twice(x):
    return {factor} * x

@numba.vectorize
def halved(x):
    return x / 2

def trial(scheme, rng):
    {docstring}
    import helper
    return dict(x=LAW.rvs() + twice(log2(2.0)) + halved(2.0) + np.loadtxt("t.txt") + helper.VALUE + rand())

twice(1), halved(1.0), LAW.rvs(), LAW.mean()
run = local_run("run", **with_files([dict(model=trial)], Path(sys.argv[1]).absolute())[0], draws=3)
print(len(set(run.trials["x"].to_pylist())))
"""


@pytest.mark.slow
def test_a_function_of_a_script_resumes_whatever_libraries_it_uses(top):
    sessions = iter(range(100))

    def stored_after(table=1, helper=1, **edits):
        values = {"tests": str(ROOT / "tests"), "scale": 1, "factor": 2, "docstring": ""} | edits
        write(top, "work/script.py", SCRIPT.format(**values))
        write(top, "work/t.txt", table)
        write(top, "work/helper.py", f"VALUE = {helper}")
        said = subprocess.check_output([sys.executable, "-B", "script.py", str(next(sessions))], text=True)
        assert said.endswith("3\n")
        return stored_trials("run")

    assert [stored_after(), stored_after(docstring='"""One draw."""')] == [3, 3]
    assert [stored_after(scale=2), stored_after(factor=3), stored_after(table=2), stored_after(helper=2)] == [
        6,
        9,
        12,
        15,
    ]


@pytest.mark.parametrize(
    ("statement", "made"),
    [
        ("open('out/new.txt', 'a').close()", "work/out/new.txt"),
        ("open(HERE / 'out/new.txt', 'a').close()", "study/out/new.txt"),
        ("os.system('echo hi > new.txt')", "work/new.txt"),
        ("os.system('mkdir deep && echo hi > deep/new.txt')", "work/deep/new.txt"),
        ("__import__('h5py').File(HERE / 'new.h5', 'w').close()", "study/new.h5"),
    ],
)
def test_what_the_code_or_its_programs_write_lands_in_the_users_folders(top, statement, made):
    for name in ("work/t.txt", "work/out/old.txt", "study/out/old.txt"):
        write(top, name, 1)
    settings = model(top, f"({statement}, TABLE)[1]", "TABLE = float(np.loadtxt('t.txt'))")
    assert values(local_run(top / "run", draws=2, **settings)) == [1, 1]
    assert (top / made).is_file() and not (top / made).is_symlink()
    local_run(top / "run", draws=2, must_not_compute=True, **settings)


def test_a_folder_beside_the_code_can_be_removed(top):
    write(top, "study/scratch/old.txt", 1)
    clear = "import shutil\nOLD = HERE / 'scratch'\ndef clear():\n    shutil.rmtree(OLD)\n    OLD.mkdir()\n    return 1"
    assert values(local_run(top / "run", draws=3, **model(top, "clear()", clear))) == [1] * 3
    assert not (top / "study/scratch/old.txt").exists()


@pytest.mark.slow
def test_a_default_counts_by_its_value_wherever_that_comes_from(top):
    text = "import os\ndef trial(scheme, rng, *, level=float(os.environ['LEVEL'])):\n    return {'x': level}\n"
    write(top, "work/m.py", text)
    write(top, "work/c.yaml", "model: m.py:trial")
    for level in (1, 5):
        hjdist_process(
            "run", "c.yaml", "--out", "run", "--set", f"draws={level}", env=os.environ | {"LEVEL": str(level)}
        )
        assert values(hjdist.load("run")) == [level] * level


def test_a_value_that_is_kept_on_a_function_counts():
    def trial(scheme, rng):
        return {"x": trial.level}

    digests = []
    for level in (1, 5, 1):
        trial.level = level
        digests.append(session_function(trial).digest)
    assert digests[0] == digests[2] != digests[1]


def test_the_names_of_keywords_count():
    def digest(text):
        return session_function(eval(f"lambda scheme, rng: dict({text})")).digest

    assert digest("a=1, b=2") == digest("a=1,  b=2") != digest("b=1, a=2")


def test_the_digest_of_code_is_the_same_in_every_python():
    """Python 3.11, 3.12 and 3.13 all gave this value."""
    source = b"""
def label(row, width=5, *more, unit=u"dB"):
    return f"{row['a']!r:>{width}} {unit=} {f'{width:.{2}f}'}" "x" f'{"b"}', {**row, None: 0}, [], b"", -0.0
class Link(dict): size: int = 0
"""
    assert module_digest(source) == "cd0d68eac050504d" != module_digest(source.replace(b"!r", b"!s"))


@pytest.mark.parametrize(
    "statement",
    ["import config", "from config import NOISE; import config", "config = __import__('config')", "import late"],
)
def test_a_module_that_a_function_imports_in_its_body_has_what_the_script_has_set(top, monkeypatch, statement):
    write(top, "work/config.py", "NOISE = 1")
    write(top, "work/late.py", "import config")
    monkeypatch.syspath_prepend(top / "work")
    monkeypatch.setitem(sys.modules, "config", None)
    del sys.modules["config"]
    script = {"__name__": "__main__"}
    module = "late.config" if "late" in statement else "config"
    exec(f"def trial(scheme, rng):\n    {statement}\n    return dict(x={module}.NOISE)", script)
    for noise in (2, 3):
        __import__("config").NOISE = noise
        assert (
            values(local_run("run", draws=2, **with_files([{"model": script["trial"]}], top / "f")[0])) == [noise] * 2
        )
