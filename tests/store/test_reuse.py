"""Stored trials are used wherever they still apply, kept across edits that change nothing, and deleted on request."""

import shlex
from pathlib import Path

import pyarrow.parquet as pq
import pytest
from support import ROOT, local_run, stored_trials

import hjdist
from hjdist._cli.main import main

MODEL = """
def trial(scheme, rng, *, share=0.5, gain=1, law="flat"):
    x = rng.random() * share * gain
    if scheme == "b":
        x = 2 * x
    return {"x": x}
"""
BRANCH = '    if scheme == "c":\n        x = 3 * x\n    return'
SETTINGS = {"model": "mine.py:trial", "schemes": ["a", "b"], "draws": 30, "share": [0.25, 0.5]}


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "none")
    Path("mine.py").write_text(MODEL)
    Path("c.yaml").write_text("".join(f"{name}: {value}\n" for name, value in SETTINGS.items()))


def command(capsys, line, expect=0):
    capsys.readouterr()
    code = main(shlex.split(line))
    printed = "".join(capsys.readouterr())
    assert code == expect, printed
    return printed


def assert_as_fresh(run, settings):
    fresh = local_run(f"fresh-{len(list(Path().glob('fresh-*')))}", **settings)
    assert run.trials.equals(fresh.trials) and run.curves.equals(fresh.curves)
    ours, theirs = (pq.read_table(each.folder / "trials").to_pandas() for each in (run, fresh))
    order = [*run.settings["sweep"], "scheme", "draw"]
    ours = ours.sort_values(order, ignore_index=True).sort_index(axis=1)
    assert ours.equals(theirs.sort_values(order, ignore_index=True).sort_index(axis=1))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("base", "name", "values"),
    [
        ({"model": "mine.py:trial"}, "share", [0.3, 0.5, 0.7]),
        ({"model": "mine.py:trial", "gain": [1, 2]}, "law", ["steep", "flat", "odd"]),
        ({"schemes": ["optimal", "isotropic"], "search": "grid"}, "ps_dbm", [20, 30, 40]),
        ({"schemes": ["optimal", "robust-outage"]}, "outage_target", [0.1, 0.05, 0.2]),
        ({"schemes": ["optimal", "non-robust"], "error_samples": 2}, "error_eve", [0.2, 0.1, 0.3]),
    ],
)
def test_a_setting_moves_between_fixed_and_swept(base, name, values):
    """The second value is the default."""
    base = base | {"draws": 3}
    local_run("run", **base, **{name: values[:2]})
    for change in ({name: values[0]}, {}, {name: values[1::-1]}, {name: values[1]}):
        assert_as_fresh(local_run("run", must_not_compute=True, **base, **change), base | change)
    local_run("run", **base, **{name: values[2]})
    assert_as_fresh(local_run("run", must_not_compute=True, **base, **{name: values}), base | {name: values})


def test_a_setting_renews_only_the_schemes_that_it_acts_on():
    base = {"schemes": ["optimal", f"{ROOT}/examples/matched.py:matched"], "draws": 3}
    local_run("run", **base)
    with pytest.warns(UserWarning, match="does nothing"):
        local_run("run", error_protocol="fixed-estimate", must_not_compute=True, **base)
    assert_as_fresh(local_run("run", method="reduced", **base), base | {"method": "reduced"})
    assert stored_trials("run") == 9


def test_what_changed_and_what_it_costs_is_said_first_and_status_and_clean_know_the_rest(capsys):
    local_run("runs/c", **SETTINGS)
    Path("mine.py").write_text(MODEL.replace("2 * x", "4 * x"))
    said = command(capsys, "run c.yaml --dry-run --set draws=40")
    assert said.startswith("mine.py:trial has changed, so 120 trials of a, b must be computed again.\n")
    assert "--keep" in said and "160 trials to compute" in said and stored_trials("runs/c/superseded") == 0

    edited = local_run("runs/c", **SETTINGS).trials
    assert "120 superseded trials (a 60, b 60)" in command(capsys, "status runs/c")
    assert "Deleted 120 superseded trials" in command(capsys, "clean runs/c")
    assert "superseded" not in command(capsys, "status runs/c") and hjdist.load("runs/c").trials.equals(edited)
    assert len(list(Path("runs/c/inputs").rglob("mine.py"))) == 1 and command(capsys, "verify runs/c").startswith("ok")
    assert "is not a run" in command(capsys, "clean nowhere", expect=2) and not Path("nowhere").exists()


def test_keep_takes_a_new_branch_and_the_edit_can_still_be_undone(capsys):
    local_run("runs/c", **SETTINGS)
    Path("mine.py").write_text(MODEL.replace("    return", BRANCH))
    said = command(capsys, "run c.yaml --keep --set schemes=a,b,c")
    assert "a: a sample of 20 came out the same, so 60 trials can stay" in said and "60 trials to compute" in said
    assert_as_fresh(hjdist.load("runs/c"), SETTINGS | {"schemes": ["a", "b", "c"]})
    assert "to compute" not in command(capsys, "run c.yaml --set schemes=a,b,c") and stored_trials("runs/c") == 180
    Path("mine.py").write_text(MODEL)
    local_run("runs/c", must_not_compute=True, **SETTINGS)
    assert "nothing to do" in command(capsys, "run c.yaml --keep")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("new", "message"),
    [
        ("x = 2.000001 * x", r"b at share=0.25, draw \d+ had \S+ for x, and now has"),
        ("x = 2 * x + (share == 0.5)", "b at share=0.5, draw"),
        ("x = 1 / 0", r"now fails \(error: ZeroDivisionError"),
        ("return {'x': 2 * x, 'y': 1}", "had no value for y, and now has 1.0"),
        ("return {'y': 2 * x}", r"had \S+ for x, and now has no value"),
    ],
)
def test_keep_names_the_schemes_that_differ_and_keeps_the_others(new, message):
    before = local_run("run", **SETTINGS).trials
    Path("mine.py").write_text(MODEL.replace("x = 2 * x", new))
    with pytest.raises(hjdist.HjdistError, match=message) as refusal:
        hjdist.run(SETTINGS, out="run", keep=True)
    assert "a at" not in str(refusal.value) and hjdist.load("run").trials.equals(before)
    assert_as_fresh(local_run("run", **SETTINGS), SETTINGS)
    assert stored_trials("run") == 180


def test_keep_reaches_past_a_run_of_a_mistaken_edit(capsys):
    before = local_run("runs/c", **SETTINGS).trials
    Path("mine.py").write_text(MODEL.replace("rng.random()", "rng.normal()"))
    local_run("runs/c", **SETTINGS | {"draws": 2})
    assert "cannot be kept" in command(capsys, "run c.yaml --keep", expect=2)
    Path("mine.py").write_text(MODEL.replace("    return", BRANCH))
    assert local_run("runs/c", keep=True, must_not_compute=True, **SETTINGS).trials.equals(before)


def test_kept_trials_still_depend_on_the_files_that_they_read():
    reading = MODEL.replace("* gain", "* float(open('t').read())")
    Path("t").write_text("1")
    for text in (reading, reading.replace("    return", BRANCH)):
        Path("mine.py").write_text(text)
        local_run("run", keep=True, **SETTINGS)
    assert stored_trials("run") == 120
    Path("t").write_text("5")
    assert_as_fresh(local_run("run", **SETTINGS), SETTINGS)


def test_keep_serves_an_own_scheme_and_a_batch_job(capsys):
    Path("mine.py").write_text((ROOT / "examples/matched.py").read_text())
    settings = {"schemes": "mine.py:matched", "draws": 4, "metrics": "seconds"}
    local_run("run", **settings)
    Path("mine.py").write_text(Path("mine.py").read_text().replace("return W, Q", "return 1 * W, Q"))
    Path("c.yaml").write_text("".join(f"{name}: {value}\n" for name, value in settings.items()))
    assert "4 trials can stay" in command(capsys, "slurm c.yaml --out run --array 2 --keep")
    local_run("run", must_not_compute=True, **settings)
    assert "neither --dry-run nor --shard" in command(capsys, "run c.yaml --keep --shard 0/2", expect=2)


@pytest.mark.linux
@pytest.mark.parametrize("name", ["run-12:05", "a:b/c?d#e%20 f"])
def test_a_folders_name_is_never_read_as_an_address(capsys, name):
    out = shlex.quote(name)
    command(capsys, f"run c.yaml --out {out} --tracking-uri sqlite:///mlflow.db")
    said = command(capsys, f"run c.yaml --out {out} --set draws=31")
    assert "4 trials to compute" in said and "damaged" not in said and len(hjdist.load(name).curves) == 4
    for word in ("verify", "export", "status", "compare", "clean"):
        command(capsys, f"{word} {out}")


def test_an_address_is_refused_as_a_folder(capsys):
    with pytest.raises(SystemExit):
        main(["run", "c.yaml", "--out", "s3://bucket/run"])
    assert "s3://bucket/run is an address" in capsys.readouterr().err
    for out in ("gs://bucket/run", Path("s3://bucket/run")):
        with pytest.raises(hjdist.HjdistError, match="is an address"):
            hjdist.run(SETTINGS, out=out)
    assert sorted(file.name for file in Path().iterdir()) == ["c.yaml", "mine.py"]


def test_verify_says_in_words_that_a_trial_now_fails_or_lacks_a_value(capsys, monkeypatch):
    Path("mine.py").write_text("import os\ndef trial(s, rng): return {'x': 1} | eval(os.environ['MORE'])")
    monkeypatch.setenv("MORE", "{'y': 2}")
    local_run("run", model="mine.py:trial", draws=2)
    for more, message in (("{}", "had 2.0 for y, and now has no value"), ("1 / 0", "now fails (error: ZeroDiv")):
        monkeypatch.setenv("MORE", more)
        said = command(capsys, "verify run", expect=1)
        assert message in said and "nan" not in said


def test_keep_does_not_mistake_one_point_for_another_after_a_default_has_changed(capsys):
    settings = SETTINGS | {"share": [0.25, 0.5, 0.75]}
    local_run("run", **settings)
    Path("mine.py").write_text(MODEL.replace("share=0.5", "share=0.75"))
    assert_as_fresh(local_run("run", keep=True, **settings), settings)
    assert capsys.readouterr().out.count("so 30 trials can stay") == 2


def test_fewer_draws_are_named_as_the_change(tmp_path, capsys):
    local_run(tmp_path, draws=12)
    local_run(tmp_path, draws=4)
    assert "draws was 12, and is now 4" in capsys.readouterr().out
