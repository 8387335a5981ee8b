"""Parameters, generators and metrics of users' schemes, and their own channel functions."""

import re
import runpy
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
from support import ROOT, local_run, stored_trials, swept

import hjdist
from hjdist._api.opening import load_campaign
from hjdist._cli.main import main
from hjdist._usercode.parameters import CHANNEL_STREAM, SCHEME_STREAM, draw_generator

STUDY = ROOT / "examples/study.py"
MINE = (
    (ROOT / "examples/matched.py").read_text()
    + """

def split(channels, scenario, *, share=0.5, rngs):
    W, Q = matched(channels, scenario)
    return W * np.sqrt(share), Q, {"coin": [rng.random() for rng in rngs], "signed": np.full(len(W), -share)}

def other(channels, scenario, share=0.25):
    W, Q = matched(channels, scenario)
    return W * np.sqrt(share), Q

def elsewhere(scenario, rngs, *, correlation=0.0):
    return hjdist.draw(rngs, scenario=scenario)
"""
)


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text(MINE)


def column(run, scheme, name, **point):
    rows = run.trials.to_pylist()
    return np.array([row[name] for row in rows if row["scheme"] == scheme and point.items() <= row.items()], float)


def coins(draws, seed=0):
    return [draw_generator(seed, SCHEME_STREAM, draw).random() for draw in range(draws)]


@pytest.mark.slow
def test_a_parameter_is_swept_and_a_scheme_without_it_is_computed_once(capsys):
    settings = {"schemes": ["optimal", "mine.py:split"], "draws": 6, "metrics": "relay_power_w", "pr_dbm": [10, 20]}
    run = local_run("run", share=[0.1, 0.4, 1], **settings)
    assert stored_trials("run") == len(run.trials) == 6 * 2 * (1 + 3)
    for share in (0.1, 0.4, 1):
        np.testing.assert_allclose(column(run, "mine.py:split", "relay_power_w", share=share, pr_dbm=20), 0.1 * share)
    flat = run.curves.to_pandas().query("scheme == 'optimal' and quantity == 'rate' and pr_dbm == 10")
    assert list(flat.share) == [0.1, 0.4, 1] and set(flat["mean"]) == {hjdist.solve(hjdist.draw(6)).rate.mean()}
    gap = hjdist.compare(run).to_pandas().query("share == 0.4 and pr_dbm == 10").difference.item()
    assert gap == pytest.approx(column(run, "mine.py:split", "rate", share=0.4, pr_dbm=10).mean() - flat["mean"].max())

    for words in ("verify run", "status run", "replay run --scheme optimal --draw 1 --set pr_dbm=10"):
        assert main(words.split()) == 0
    assert re.search(r"ok: 48 trials complete.*optimal +12 +0 +0", capsys.readouterr().out, re.DOTALL)
    assert len(pq.read_table("run/trials", columns=["share", "coin"])) == 48

    local_run("run", share=[0.1, 0.7], **settings)
    fixed = local_run("run", **settings)
    assert stored_trials("run") == 48 + 12 + 12 and fixed.settings["share"] == 0.5
    assert set(column(local_run("run", share=0.3, **settings), "mine.py:split", "signed")) == {-0.3}


def test_schemes_keep_their_own_defaults_until_a_shared_parameter_is_set():
    settings = {"schemes": ["mine.py:split", "mine.py:other"], "draws": 2, "metrics": ["relay_power_w"]}
    for given, expected in (({}, [0.25, 0.5]), ({"share": 0.5}, [0.5, 0.5])):
        powers = local_run("run", **settings, **given).trials["relay_power_w"].to_numpy()
        np.testing.assert_allclose(powers, np.repeat(expected, 2) * 0.01)


def test_a_parameter_may_change_its_kind_with_an_edit():
    for default, values in (("1", [0, 1]), ("1.0", [0.5, 1])):
        Path("mine.py").write_text(MINE.replace("share=0.5", f"share={default}"))
        run = local_run("run", schemes=["optimal", "mine.py:split"], draws=2, share=values)
        assert run.trials["share"].drop_null().unique().to_pylist() == values


def test_generators_follow_the_seed_and_the_draw_alone():
    settings = {"schemes": ["mine.py:split"], "draws": 40, "seed": 3, "ps_dbm": [10, 30]}
    one, two = (swept(Path(str(workers)), workers, **settings)[0] for workers in (1, 2))
    assert one.trials.equals(two.trials) and one.trials["coin"].to_pylist() == 2 * coins(40, seed=3)
    assert draw_generator(3, CHANNEL_STREAM, 0).random() != coins(1, seed=3)[0]

    solution = hjdist.solve(hjdist.draw(40, seed=3), "mine.py:split", share=0.2)
    assert solution.metrics["coin"].tolist() == coins(40, seed=3)
    assert solution.relay_power == pytest.approx([0.002] * 40)
    np.savez("channels.npz", **hjdist.draw(4).arrays())
    command = "solve channels.npz --scheme mine.py:split --set share=0.3 --set seed=9 --out w.npz"
    assert main(command.split()) == 0
    assert (np.load("w.npz")["coin"].tolist(), np.load("w.npz")["signed"][0]) == (coins(4, seed=9), -0.3)


def test_returned_numbers_are_summarised_like_the_rate():
    run = local_run("run", schemes=["optimal", "mine.py:split"], draws=30)
    for table in (run.curves, run.outage, run.cdf):
        rows = table.to_pandas()
        assert set(rows[rows.quantity.isin(["coin", "signed"])].scheme) == {"mine.py:split"}
    means = {row["quantity"]: row["mean"] for row in run.curves.to_pylist() if row["scheme"] == "mine.py:split"}
    assert (means["coin"], means["signed"]) == (pytest.approx(np.mean(coins(30))), -0.5)


@pytest.mark.parametrize("errors", [False, True])
def test_the_built_in_metrics_are_those_of_the_design(errors):
    names = "bob_rate,eve_rate,relay_power_w,jamming_power_w,harvested_power_w,energy_efficiency,seconds"
    run = local_run("run", schemes=["optimal", "non-robust"], draws=5, metrics=names)
    scheme, channels = "non-robust" if errors else "optimal", hjdist.draw(5, errors=errors)
    solution = hjdist.solve(channels, scheme)
    relay = np.linalg.norm(solution.W @ channels.alice_relay[..., None], axis=(1, 2)) ** 2
    relay += 1e-8 * np.linalg.norm(solution.W, axis=(1, 2)) ** 2
    expected = {
        "bob_rate": np.log2(1 + solution.sinr_bob) / 2,
        "eve_rate": np.log2(1 + solution.sinr_eve) / 2,
        "relay_power_w": relay,
        "jamming_power_w": np.einsum("dkii->d", solution.Q).real,
        "harvested_power_w": hjdist.harvested_power(channels, hjdist.Scenario()).sum(1),
        "energy_efficiency": solution.rate / (1 + relay),
    }
    for name, values in expected.items():
        np.testing.assert_allclose(column(run, scheme, name), values, rtol=1e-8, err_msg=name)
    assert (column(run, scheme, "seconds") > 0).all() and main(["verify", "run"]) == 0


def test_a_metric_is_added_to_a_finished_run():
    settings = {"schemes": ["optimal", "mine.py:split"], "draws": 6, "search": "grid"}
    before = swept(Path("run"), **settings)[0].trials
    cells = pq.read_table("run/cells")
    assert "eve_rate" not in before.column_names
    run, printed = swept(Path("run"), metrics=["eve_rate", "seconds"], **settings)
    assert "12 trials to compute" in printed and run.trials.select(before.column_names).equals(before)
    assert run.trials["eve_rate"].null_count == 0 and len(pq.read_table("run/trials")) == 12
    assert len(pq.read_table("run/cells")) == len(cells)
    assert column(run, "optimal", "seconds").sum() > sum(cells["seconds"].to_pylist())
    fewer, printed = swept(Path("run"), **settings)
    assert "to compute" not in printed and fewer.trials.equals(before)


@pytest.mark.slow
def test_own_channels_have_parameters_and_are_shared_by_the_schemes(capsys):
    study = runpy.run_path(str(STUDY))
    settings = {"channels": f"{STUDY}:fading", "schemes": ["optimal", f"{STUDY}:limited"], "draws": 5, "antennas": 4}
    run = local_run("run", correlation=[0, 0.9], leak=0.2, metrics="eve_rate", **settings)
    for correlation in (0, 0.9):
        rngs = [draw_generator(0, CHANNEL_STREAM, draw) for draw in range(5)]
        channels = study["fading"](hjdist.Scenario(antennas=4), rngs, correlation=correlation)
        np.testing.assert_array_equal(
            column(run, "optimal", "rate", correlation=correlation), hjdist.solve(channels).rate
        )
        # The best beam leans towards Eve as far as the limit lets it.
        overlap = abs(np.vecdot(study["unit"](channels.relay_bob), study["unit"](channels.relay_eve)))
        gain = np.cos(np.maximum(np.arccos(0.2) - np.arccos(overlap), 0)) ** 2
        np.testing.assert_allclose(
            column(run, "study.py:limited", "bob_gain", correlation=correlation), gain, atol=1e-6
        )
    assert main(["verify", "run"]) == 0
    assert main(["channels", "run", "--set", "correlation=0.9", "--out", "h.npz"]) == 0
    np.testing.assert_array_equal(hjdist.read_channels("h.npz").helper_eve, channels.helper_eve)

    with pytest.warns(UserWarning, match=r"does not use scenario\.eve_distance_m"):
        local_run("far", eve_distance_m=9, **settings)
    other = settings | {"channels": "mine.py:elsewhere", "correlation": [0, 0.9]}
    assert local_run("run", **other).trials.equals(local_run("new", **other).trials)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("def f(scenario, rngs): return hjdist.draw(len(rngs), antennas=2)", r"wrong shape.*\(3, 5, 2\).*\(3, 5, 3\)"),
        ("def f(scenario, rngs): return hjdist.draw(1)", "wrong shape"),
        ("def f(scenario, rngs): return hjdist.draw(len(rngs))", "other channels when it is called again"),
        ("def f(scenario, rngs): return hjdist.draw(len(rngs)).arrays()", "must return an hjdist.Channels, not dict"),
        ("def f(scenario, rngs): return 1 / 0", r"ZeroDivisionError.*bad\.py, line 2"),
        ("def f(scenario): ...", "must take the parameter 'rngs'"),
        ("def f(scenario, rngs, *, seed=1): ...", "'seed' of bad.py:f clashes with the setting 'seed'"),
    ],
)
def test_a_bad_channel_function_is_named_before_the_run(body, message):
    Path("bad.py").write_text(f"import hjdist\n{body}")
    with pytest.raises(hjdist.HjdistError, match=message):
        local_run("run", channels="bad.py:f")
    assert not Path("run").exists()


def test_bad_parameters_and_metrics_are_named():
    def run(signature="", result="", **settings):
        body = f"\ndef f(channels, scenario{signature}):\n    return *matched(channels, scenario), {result}"
        Path("mine.py").write_text(MINE + body)
        return swept(Path("run"), schemes="mine.py:f", draws=9, **settings)

    for arguments, settings, message in (
        ((", *, share=0.3",), {"shaer": 1}, "Did you mean 'share'"),
        ((", *, rate=0.3",), {"rate": [1, 2]}, "'rate' names a column"),
        ((), {"metrics": "eve_rat"}, "Did you mean 'eve_rate'"),
        (("", "{'steps': [1, 2, 3]}"), {}, r"'steps' has the wrong length: its shape is \(3,\)"),
        (("", "{'rate': np.ones(len(channels))}"), {}, "'rate' has the name of a column"),
        (("", "[1]"), {}, "a dict of metrics"),
    ):
        with pytest.raises(hjdist.HjdistError, match=message):
            run(*arguments, **settings)
    with pytest.raises(hjdist.HjdistError, match="a dict of metrics"):
        hjdist.solve(hjdist.draw(2), "mine.py:f")


@pytest.mark.parametrize(
    ("name", "setting"),
    [("eta", "eta"), ("seed", "seed"), ("solver", "solver"), ("n", "antennas"), ("K", "helpers"), ("Ps", "ps_dbm")],
)
@pytest.mark.parametrize("marker", ["", "*, "])
def test_a_parameter_with_any_spelling_of_a_setting_must_be_renamed(name, setting, marker):
    Path("mine.py").write_text(f"{MINE}\ndef f(channels, scenario, {marker}{name}=1): ...")
    message = f"the parameter '{name}' of (mine.py:)?f clashes with the setting '{setting}'. Rename it."
    with pytest.raises(hjdist.HjdistError, match=message):
        local_run("run", schemes="mine.py:f")
    with pytest.raises(hjdist.HjdistError, match=message):
        hjdist.solve(hjdist.draw(1), "mine.py:f")


@pytest.mark.slow
@pytest.mark.parametrize("defaults", [("None", "'zf'"), ("True", "2"), ("(1, 2)", "1.5")])
def test_one_name_with_defaults_of_two_kinds_is_refused_only_when_it_is_set(defaults):
    text = MINE
    for name, default in zip("fg", defaults, strict=True):
        text += f"\ndef {name}(channels, scenario, init={default}):\n    assert init == {default}"
        text += "\n    return matched(channels, scenario)"
    Path("mine.py").write_text(text)
    settings = {"schemes": ["mine.py:f", "mine.py:g"], "draws": 2}
    assert local_run("run", **settings).trials["status"].to_pylist() == ["ok"] * 4
    assert len(local_run("run", **settings | {"draws": 3}).trials) == 6 and main(["verify", "run"]) == 0
    with pytest.raises(hjdist.HjdistError, match=r"py:f and a parameter of mine\.py:g, but of two kinds"):
        local_run("run", init=1, **settings)


@pytest.mark.parametrize(
    ("default", "other"),
    [("''", "a"), ("' '", ""), ("10**18", 5), ("-(10**30)", 5), ("2**63 - 1", 5), ("(1, 2)", [3]), ("1e999", 5.0)],
)
def test_unusual_defaults_are_kept_and_can_be_set(default, other):
    result = f"{{'kept': [x == {default}] * len(channels)}}"
    scheme = f"def f(channels, scenario, x={default}):\n    return *matched(channels, scenario), {result}"
    Path("mine.py").write_text(
        f"{MINE}\n{scheme}\ndef trial(scheme, rng, x={default}): return {{'kept': x == {default}}}"
    )
    for settings in ({"schemes": "mine.py:f"}, {"model": "mine.py:trial"}):
        assert local_run("run", draws=2, **settings).trials["kept"].to_pylist() == [1, 1]
        assert main(["verify", "run"]) == 0
        assert local_run("run", draws=2, x=other, **settings).trials["kept"].to_pylist() == [0, 0]


def test_a_scheme_that_does_not_import_explains_its_unknown_parameter():
    Path("mine.py").write_text("import a_missing_package\n" + MINE)
    with pytest.raises(hjdist.HjdistError, match=r"unknown setting 'share'.*a_missing_package"):
        load_campaign({"schemes": "mine.py:split", "share": 1})


def test_an_edit_to_the_channels_file_renews_every_scheme_and_its_cells():
    settings = {"schemes": ["optimal"], "channels": "study.py:fading", "draws": 3, "search": "grid"}
    Path("study.py").write_text(STUDY.read_text())
    before = swept(Path("run"), **settings)[0].trials
    Path("study.py").write_text(STUDY.read_text().replace("5**2", "6**2"))
    after, printed = swept(Path("run"), **settings)
    assert "optimal gets its channels from a file that has changed" in printed
    assert after.trials.equals(local_run("new", **settings).trials) and not after.trials.equals(before)
    assert sorted(pq.read_table("run/superseded/trials")["rate"].to_pylist()) == sorted(before["rate"].to_pylist())


@pytest.mark.parametrize(("scheme", "name"), [("mine.py:other", "share"), ("robust-outage", "outage_target")])
def test_solving_a_replayed_trial_names_the_parameter_that_it_had(scheme, name):
    run = local_run("run", schemes=[scheme], draws=1, **{name: 0.2})
    assert main(["replay", "run", "--scheme", scheme.removeprefix("mine.py:"), "--draw", "0", "--out", "t.npz"]) == 0
    with pytest.warns(UserWarning, match=f"had '{name}' at 0.2"):
        hjdist.solve(hjdist.read_channels("t.npz"), scheme)
    again = hjdist.solve(hjdist.read_channels("t.npz"), scheme, **{name: 0.2})
    assert again.rate[0] == pytest.approx(run.trials["rate"][0].as_py())
