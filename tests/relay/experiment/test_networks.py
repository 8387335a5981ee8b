"""Users' functions, replay and the pictures, with several Eves and unequal arrays."""

import numpy as np
import pytest
from support import local_run, opened

import hjdist
from hjdist._api.opening import load_campaign
from hjdist._cli.main import main

SIZES = {"eves": 2, "eve_antennas": 2, "helpers": 2, "helper_antennas": 2, "draws": 2}
MINE = """
import hjdist

def copied(channels, scenario):
    assert channels.helper_eve.shape[1:] == (2, 2, 2, 2) and scenario.eves == 2
    best = hjdist.solve(channels, "isotropic")
    return best.W, best.Q

def fading(scenario, rngs):
    draws = [hjdist.draw(1, scenario=scenario, seed=int(rng.integers(99))).arrays() for rng in rngs]
    return hjdist.Channels(**{name: [draw[name][0] for draw in draws] for name in draws[0]})

def one_eve(scenario, rngs):
    return hjdist.draw(len(rngs), helpers=2, helper_antennas=2)
"""


def geometry(**settings):
    campaign = load_campaign(settings)
    return campaign.experiment.illustrator.geometry(campaign)


def test_own_schemes_and_channel_functions_have_the_networks_shapes(tmp_path):
    mine = tmp_path / "mine.py"
    mine.write_text(MINE)
    run = local_run(tmp_path / "run", schemes=["isotropic", f"{mine}:copied"], channels=f"{mine}:fading", **SIZES)
    built_in, own = (group.rate.to_numpy() for _, group in run.trials.to_pandas().groupby("scheme"))
    assert own.max() > 0
    np.testing.assert_allclose(own, built_in, atol=1e-9)
    with pytest.raises(hjdist.HjdistError, match=r"relay_eve is \(3, 3\), and must be \(3, 2, 2, 3\)"):
        local_run(tmp_path / "other", channels=f"{mine}:one_eve", **SIZES)


def test_a_replayed_trial_scores_again_and_its_patterns_point_at_that_draws_eves(tmp_path, capsys):
    in_sight = {"rician_factor": 1e9, "helper_rician_factor": 1e9, "eve_placement": "random", "antennas": 5}
    run, out = local_run(tmp_path / "run", **SIZES, **in_sight, helper_placement="random"), str(tmp_path / "one.npz")
    words = ["--scheme", "optimal", "--draw", "1", "--out", out, "--figure", str(tmp_path / "p.png")]
    assert main(["replay", str(run.folder), *words]) == 0 and main(["score", out, out]) == 0
    assert capsys.readouterr().out.count(f"mean rate {run.trials['rate'][1].as_py():.4f}") == 2
    campaign = opened(run).campaign
    for panel in campaign.experiment.illustrator.pattern_maker(campaign, {})(np.load(out)).panels:
        watts = 10 ** (next(iter(panel.levels.values())) / 10)
        assert [bearing.name for bearing in panel.bearings] == ["Bob", "Eve", "Eve"]
        for bearing in panel.bearings:
            on_curve = np.interp(bearing.angle % (2 * np.pi), panel.angles, watts)
            assert 10 ** (bearing.level / 10) == pytest.approx(on_curve, abs=0.01 * watts.max())


def test_the_geometry_shows_every_eve_and_a_random_region():
    eves = geometry(eves=[1, 3], eve_positions_m=[[4, 3], [5, 0], [4, -3]]).places[-1]
    assert eves.positions.tolist() == [4 + 3j] and eves.swept.tolist() == [4 - 3j, 5]
    assert "stand at one place" in geometry(eves=[1, 3]).caption
    found = geometry(eves=2, eve_placement="random", eve_inner_distance_m=3, shadowing_db=0)
    eves, eps = (
        found.places[-1],
        hjdist.draw(1, errors=True, eves=2, eve_placement="random", eve_inner_distance_m=3, shadowing_db=0),
    )
    np.testing.assert_allclose(1.5e-4 / abs(eves.positions) ** 2, eps.eps_relay_eve[0])
    assert len(eves.swept) > 50 and (abs(abs(eves.swept) - 4) <= 1).all() and "placed anew" in found.caption


def test_a_campaign_samples_the_errors_by_its_law(tmp_path):
    common = {"schemes": ["robust-exact"], "error_protocol": "fixed-estimate", "error_samples": 300, "draws": 2}
    trials = local_run(tmp_path, error_law=["ball", "gaussian"], antennas=2, helpers=0, **common).trials.to_pandas()
    under = (trials.achieved < trials.rate - 1e-9).groupby(trials.error_law, observed=True).sum()
    assert under["ball"] == 0 < under["gaussian"]


def test_what_is_not_defined_is_refused_in_a_sweep_of_many_settings():
    angles = [f"{place}_angle_deg" for place in ("alice", "bob", "eve", "helper")]
    powers = [f"{name}_dbm" for name in ("ps", "pr", "noise_relay", "noise_bob", "noise_eve", "sensitivity")]
    sweep = {"eves": [1, 2]} | {name: [-20, -10] for name in (*angles, *powers)}
    with pytest.raises(hjdist.HjdistError, match="only for one Eve"):
        load_campaign({"schemes": ["robust"], "sweep": sweep})


def test_samples_that_would_fill_a_workers_memory_are_refused():
    with pytest.raises(hjdist.HjdistError, match=r"4\.2 GB in each worker"):
        load_campaign({"schemes": ["robust-outage"], "eves": 8, "antennas": 8, "outage_target": [0.1, 0.001]})


def test_a_saturation_that_is_never_reached_changes_no_budget_under_errors():
    channels, limited = hjdist.draw(50, errors=True), hjdist.Scenario(rectifier="per-antenna", saturation_dbm=60)
    np.testing.assert_allclose(*(hjdist.harvested_power(channels, each) for each in (limited, hjdist.Scenario())))


def test_layouts_that_differ_in_a_sign_have_names_of_their_own(tmp_path):
    local_run(tmp_path, draws=3, sweep={"ps_dbm": [20, 30], "eve_positions_m": ["4:3", "4:-3", "4.3:0"]})
    assert main(["export", str(tmp_path)]) == 0
    header = (tmp_path / "export/curves.csv").read_text().splitlines()[0].split(",")
    assert {f"rate_optimal_eve_positions_m_{name}" for name in ("4_3", "4_m3", "4p3_0")} < set(header)
