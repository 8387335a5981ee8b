"""Every setting that is given acts, or warns. Over the whole table of settings, at every entry point."""

import dataclasses
import pickle
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, local_run

import hjdist
from hjdist._api.designing import SCORE_SETTINGS, SOLVE_SETTINGS
from hjdist._api.opening import load_campaign, load_paper
from hjdist._campaign.settings import Role, settings_of
from hjdist._cli.main import main
from hjdist._relay.experiment.settings import SETTINGS
from hjdist._store.inputs import read_inputs

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
MATCHED = f"{ROOT}/examples/matched.py:matched"
SCENARIO = list(settings_of(hjdist.Scenario))
# Values that show in a result wherever the setting acts at all. The others follow from the declarations.
CHOSEN = {
    "seed": 1,
    "max_draws": 77,
    "error_samples": 3,
    "own_csi": "imperfect",
    "channel_axes": "antennas,helpers,draws",
    "channel_names": "relay_bob=relay_eve,relay_eve=relay_bob",
    "method": "reduced",
    "solver": "scs",
    "grid_max": 0.5,
    "grid_step": 0.03,
    "grid_tolerance": 0.5,
    "gamma_e_max": 1e-3,
    "helper_antennas": 2,
    "harvester": "-20:-26 20:14",
    "eves": 2,
    "outage_target": 0.4,
    "eve_antennas": 2,
    "eves_collude": True,
    "sensitivity_dbm": -4,
    "saturation_dbm": -10,
    "logistic_midpoint_mw": 20,
    "eve_arc_deg": 40,
    "helper_arc_deg": 90,
    "helper_positions_m": "-3:0 -4:1 -4:-1 -6:1 -6:-1",
    "eve_positions_m": "3:-1",
}


def other_value(name):
    if name in CHOSEN:
        return CHOSEN[name]
    setting = SETTINGS[name]
    if setting.choices:
        return setting.choices[1]
    if setting.kind == "integer":
        return setting.default - 1
    if setting.unit == "dBm":
        return (setting.default or -50) - 3
    return 0.7 * (setting.default or 0.3)


def assert_each_acts_or_warns(compute, names, context):
    """`compute` takes settings, and returns a result and its warnings. A setting that acts must not warn either."""
    before, _ = compute(context)
    for name in (name for name in names if name not in context):
        try:
            after, said = compute(context | {name: other_value(name)})
        except hjdist.HjdistError as error:
            assert name in str(error) or name.startswith("channel_")
            continue
        warned = any(text.startswith(f"'{name}' does nothing here: ") for text in said)
        assert warned == same(before, after), (name, said)


def same(one, other):
    def equal(a, b):
        a, b = np.asarray(a), np.asarray(b)
        if a.size == b.size == 0:
            return True
        if a.shape != b.shape or a.dtype.kind not in "fc":
            return np.array_equal(a, b)
        return np.allclose(a, b, rtol=1e-12, atol=0, equal_nan=True)

    return all(map(equal, one, other))


def heard(function, *arguments, **settings):
    with warnings.catch_warnings(record=True, action="always") as caught:
        return function(*arguments, **settings), [str(each.message) for each in caught]


def outcome(solution):
    return solution.sinr_bob, solution.sinr_eve, solution.gamma_e, solution.solver


def bare(channels):
    return hjdist.Channels(**channels.arrays())


@pytest.mark.parametrize(
    "context",
    [
        {},
        {"helpers": 0},
        {"antennas": 1},
        {"rician_factor": 0},
        {"path_loss_exponent": 0},
        {"noise_relay_dbm": -40, "noise_bob_dbm": -40, "noise_eve_dbm": -40},
        {"error_relay_eve": 0.2, "error_helper_eve": 0.2},
        {"harvester": "logistic", "helper_placement": "random", "eve_placement": "random"},
        {"sensitivity_dbm": -12, "eve_positions_m": "4:3"},
    ],
    ids=str,
)
def test_draw(context):
    def compute(settings):
        channels, said = heard(hjdist.draw, 4, **settings)
        law = channels.settings["error_law"]  # which a campaign on these channels would sample
        return (*channels.arrays().values(), law, *outcome(hjdist.solve(channels, "non-robust"))), said

    assert_each_acts_or_warns(compute, [*SCENARIO, "seed"], context)


@pytest.mark.parametrize(
    ("scheme", "drawn", "context"),
    [
        ("optimal", {}, {}),
        ("optimal", {"helpers": 0}, {"method": "closed-form"}),
        ("optimal", {}, {"search": "grid", "method": "reduced"}),
        ("optimal", {}, {"grid": "linear", "grid_max": 0.1, "search": "grid", "method": "reduced"}),
        ("optimal", {}, {"gamma_e": 0.1, "method": "reduced"}),
        ("no-jamming", {}, {"noise_relay_dbm": -40, "noise_bob_dbm": -60, "noise_eve_dbm": -30}),
        ("non-robust", {}, {}),
        ("non-robust", {"helpers": 0}, {}),
        ("non-robust", {"errors": True}, {}),
        ("robust", {}, {"method": "reduced", "solver": "builtin"}),
        ("robust-outage", {}, {"method": "reduced", "solver": "builtin"}),
        ("optimal", {"eves": 2, "helpers": 1}, {"method": "reduced", "solver": "builtin"}),
        (MATCHED, {}, {}),
        (MATCHED, {"errors": True}, {"own_csi": "perfect"}),
    ],
    ids=lambda value: Path(str(value)).name,
)
def test_solve(scheme, drawn, context):
    channels = hjdist.draw(3, **drawn)

    def compute(settings):
        solution, said = heard(hjdist.solve, channels, scheme, **settings)
        return outcome(solution), said

    repeated = {name for name in SOLVE_SETTINGS if name in drawn and drawn[name] == other_value(name)}  # and so silent
    assert_each_acts_or_warns(compute, [name for name in SOLVE_SETTINGS if name not in repeated], context)


@pytest.mark.parametrize("as_scenario", [False, True])
@pytest.mark.parametrize("errors", [False, True])
def test_score(errors, as_scenario):
    channels = bare(hjdist.draw(3, errors=errors))
    designs = hjdist.solve(channels, MATCHED)

    def compute(settings):
        given = {"scenario": hjdist.Scenario(**settings)} if as_scenario else settings
        solution, said = heard(hjdist.score, channels, designs.W, 0.75 * designs.Q, **given)
        return outcome(solution), said

    names = SCENARIO if as_scenario else SCORE_SETTINGS
    # With radii, own_csi=imperfect is what auto chooses.
    assert_each_acts_or_warns(compute, [name for name in names if name != "own_csi" or not errors], {})


@pytest.mark.parametrize("command", ["solve", "score"])
def test_the_commands(command, tmp_path, capsys):
    channels = hjdist.draw(4)
    designs = hjdist.solve(channels, MATCHED)
    np.savez(tmp_path / "channels.npz", **channels.arrays())
    np.savez(tmp_path / "designs.npz", W=designs.W, Q=designs.Q)
    second = ["--scheme", "optimal"] if command == "solve" else [str(tmp_path / "designs.npz")]

    def compute(settings):
        words = [f"--set={name}={value}" for name, value in settings.items()]
        code = main([command, str(tmp_path / "channels.npz"), *second, "--out", str(tmp_path / "out.npz"), *words])
        said = capsys.readouterr().err
        if code == 2:
            raise hjdist.HjdistError(said)
        with np.load(tmp_path / "out.npz") as out:
            return [out[name] for name in ("sinr_bob", "sinr_eve", "solver")], re.findall("warning: (.*)", said)

    assert_each_acts_or_warns(compute, SOLVE_SETTINGS if command == "solve" else SCORE_SETTINGS, {})


@pytest.mark.slow
@pytest.mark.parametrize(
    "context",
    [
        {"schemes": ["optimal"]},
        {"schemes": ["no-jamming"], "ps_dbm": 50},
        {"schemes": ["non-robust"], "sweep": {"helpers": [0, 2]}, "helpers": None},
        {"schemes": ["non-robust"], "error_samples": 2, "channels": "radii"},
        {"schemes": ["non-robust"], "channels": "plain"},
        {"schemes": [MATCHED], "helpers": 0},
    ],
    ids=lambda context: "-".join(context),
)
def test_campaigns(context, tmp_path):
    if "channels" in context:
        np.savez(tmp_path / "mine.npz", **hjdist.draw(4, errors=context["channels"] == "radii").arrays())
        context = context | {"channels": str(tmp_path / "mine.npz")}

    def compute(settings):
        inputs = read_inputs(load_campaign({name: value for name, value in settings.items() if value is not None}))
        columns = []
        for point, scheme in inputs.campaign.series():
            table = inputs.sampler.task(point, (scheme.label,), range(3)).run()[scheme.label]
            columns += [table[name].to_numpy() for name in ("rate", "achieved", "gamma_e", "error_sample", "solver")]
        return columns, inputs.warnings

    names = [name for name in (*SETTINGS, "seed", "max_draws") if name not in ("channels", "metrics")]
    assert_each_acts_or_warns(compute, names, context | {"draws": 4})


@pytest.mark.slow
def test_the_campaigns_that_ship_give_no_warning():
    for file in (*ROOT.glob("hjdist/campaigns/*.yaml"), *ROOT.glob("examples/**/*.yaml")):
        assert not any(read_inputs(figure).warnings for figure in load_paper(file).figures.values()), file


def test_the_settings_of_a_run_can_be_given_again_without_a_warning(tmp_path):
    run = local_run(tmp_path, draws=2, ps_dbm=[0, 10])
    assert not read_inputs(load_campaign(run.settings)).warnings


def test_max_draws_needs_a_target_in_an_own_model_too():
    campaign = load_campaign(ROOT / "examples/wiretap.yaml", {"max_draws": 10**6})
    assert "'max_draws' does nothing" in read_inputs(campaign).warnings[0]


def test_read_channels_says_that_it_has_other_antennas(tmp_path):
    np.savez(tmp_path / "mine.npz", **hjdist.draw(4).arrays())
    with pytest.warns(UserWarning, match="'antennas' does nothing here.*3 antennas"):
        hjdist.read_channels(tmp_path / "mine.npz", antennas=7)


def test_drawn_channels_remember_their_settings_and_repeating_them_is_silent():
    settings = {"ps_dbm": 0, "pr_dbm": 30}
    channels = hjdist.draw(10, **settings)
    for kept in (channels, channels[:10], dataclasses.replace(channels), pickle.loads(pickle.dumps(channels))):
        assert hjdist.solve(kept).rate.mean() == pytest.approx(1.4433, abs=1e-4)
    assert hjdist.solve(channels, ps_dbm=30, pr_dbm=10).rate.mean() == pytest.approx(2.8309, abs=1e-4)
    assert hjdist.solve(channels, scenario=hjdist.Scenario()).rate.mean() == pytest.approx(2.8309, abs=1e-4)

    replaced = ("noise_dbm", "error_eve", "error_legitimate", "eta", "helper_positions_m", "eve_positions_m")
    settings = {name: other_value(name) for name in SCENARIO if name not in replaced}
    settings |= {"sensitivity_dbm": -20, "harvester": "logistic", "helper_placement": "random"}
    channels = hjdist.draw(2, errors=True, **settings)
    hjdist.solve(channels, **settings)
    hjdist.solve(channels, scenario=hjdist.Scenario(**settings))


def test_an_error_ratio_means_the_same_wherever_it_is_given():
    plain, remembering = hjdist.draw(10), hjdist.draw(10, error_eve=0.3)
    best = hjdist.solve(plain, "robust-exact", error_eve=0.3)
    assert best.rate.mean() < 2.071 - 0.1  # the rate at the default ratio
    for solution in (
        hjdist.solve(remembering, "robust-exact"),
        hjdist.score(plain, best.W, best.Q, error_eve=0.3),
        hjdist.score(plain, best.W, best.Q, scenario=hjdist.Scenario(error_eve=0.3)),
        hjdist.score(remembering, best.W, best.Q),
    ):
        np.testing.assert_allclose(solution.rate, best.rate, atol=1e-8)


def test_an_own_scheme_sees_the_channels_as_its_campaign_does(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import hjdist\n"
        "def best(channels, scenario):\n"
        "    best = hjdist.solve(channels, scenario=scenario)\n"
        "    assert abs(hjdist.score(channels, best.W, best.Q, scenario=scenario).rate - best.rate).max() < 1e-9\n"
        "    return best.W, best.Q\n"
    )
    np.savez(tmp_path / "mine.npz", **hjdist.draw(4, errors=True).arrays())
    settings = {"eve_distance_m": 2, "error_eve": 0.3, "channels": tmp_path / "mine.npz"}
    run, said = heard(local_run, tmp_path / "run", schemes=[f"{tmp_path}/mine.py:best"], **settings)
    assert sorted(text.split("'")[1] for text in said) == ["error_eve", "eve_distance_m"]
    assert run.trials["detail"].to_pylist() == [""] * 4


@pytest.mark.parametrize(("suffix", "version"), [("npz", "7"), ("mat", "7"), ("mat", "7.3")])
def test_our_files_carry_their_settings(suffix, version, tmp_path, capsys, monkeypatch):
    def printed(*words):
        assert main([*words, "--mat-version", version]) == 0
        out, err = capsys.readouterr()
        assert not err
        return out

    monkeypatch.chdir(tmp_path)
    Path("noisy.yaml").write_text("noise_dbm: -40\ndraws: 20\n")
    channels, designs = f"channels.{suffix}", f"designs.{suffix}"
    printed("channels", "noisy.yaml", "--out", channels)
    for words in (("solve", channels, "--scheme", "optimal", "--out", designs), ("score", channels, designs)):
        text = printed(*words)
        assert "mean rate 1.2720" in text and "ps_dbm=30, pr_dbm=10, noise_dbm=-40" in text
    solved = printed("solve", channels, "--scheme", "optimal", "--out", designs, "--set", "pr_dbm=20")
    assert "pr_dbm=20" in solved and printed("score", channels, designs) == solved
    with pytest.raises(hjdist.HjdistError, match="Set 'pr_dbm' in the campaign"):
        read_inputs(load_campaign({"channels": channels, "schemes": [designs]}))
    (warning,) = read_inputs(load_campaign({"channels": channels, "schemes": [designs], "pr_dbm": 10})).warnings
    assert "was made with 'pr_dbm' at 20.0, but is scored at 10.0" in warning

    for folder, given, rate in (("carried", {}, 1.2720), ("overridden", {"noise_dbm": -50}, 2.7408)):
        run = local_run(tmp_path / folder, channels=channels, **given)
        assert run.curves["mean"][0].as_py() == pytest.approx(rate, abs=1e-4)
        again = read_inputs(load_campaign(tmp_path / folder))
        assert again.campaign.values["noise_dbm"] == run.settings["noise_dbm"] and not again.warnings
    replayed = printed("replay", "carried", "--scheme", "optimal", "--draw", "3", "--out", f"one.{suffix}")
    assert printed("score", f"one.{suffix}", f"one.{suffix}").splitlines()[0] in replayed


def test_the_channels_command_leaves_out_a_swept_power_and_warns_of_what_it_cannot_use(tmp_path, capsys):
    assert main(["channels", "quickstart", "--out", str(tmp_path / "c.npz"), "--set", "method=full"]) == 0
    out, err = capsys.readouterr()
    assert "except the swept ps_dbm" in out and err.startswith("warning: 'method' does nothing here")
    carried = hjdist.read_channels(tmp_path / "c.npz").settings
    assert {name for name, each in SETTINGS.items() if each.role == Role.CONDITIONS} - set(carried) == {"ps_dbm"}


@pytest.mark.parametrize("text", ["{", "[1]", '{"eta": 7}'])
def test_damaged_settings_in_a_file_are_an_error(text, tmp_path):
    np.savez(tmp_path / "mine.npz", **hjdist.draw(4).arrays(), hjdist_settings=text)
    with pytest.raises(hjdist.HjdistError, match=r"cannot read hjdist_settings.*remove it"):
        hjdist.read_channels(tmp_path / "mine.npz")


@pytest.mark.filterwarnings("error")
def test_a_level_that_is_rounded_to_nearly_0_db_acts():
    assert hjdist.solve(hjdist.draw(1), ps_dbm=-2.2e-16).rate[0] > 0
