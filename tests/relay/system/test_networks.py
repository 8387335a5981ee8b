"""Several Eves, their placement, harvesters and Gaussian errors, before anything is optimised."""

import dataclasses
import hashlib
import json

import numpy as np
import pytest
from scipy import stats
from support import ROOT, judged, local_run

import hjdist
from hjdist import HjdistError, Scenario
from hjdist._api.opening import load_campaign
from hjdist._relay.system.channels import LINKS, without_errors
from hjdist._relay.system.draws import design_errors, group_positions, perturb, placement_keys

TABLE = [[-10, -16], [0, -3], [10, 6]]


def power(vectors):
    return (abs(vectors) ** 2).sum(-1)


def any_design(channels, scenario):
    """W and Q of full rank, within their budgets."""
    rng = np.random.default_rng(0)

    def normal(*shape):
        return rng.normal(size=shape) + 1j * rng.normal(size=shape)

    relay = normal(len(channels), channels.antennas, channels.antennas)
    relay += 2e4 * np.einsum("di,dj->dij", channels.relay_bob.conj(), channels.alice_relay.conj()) * 10
    spent = scenario.ps_watts * power(np.einsum("dij,dj->di", relay, channels.alice_relay))
    spent += scenario.noise_watts("relay") * power(relay).sum(-1)
    roots = normal(*channels.alice_helper.shape, channels.helper_antennas)
    roots *= np.sqrt(0.9 * hjdist.harvested_power(channels, scenario) / power(roots).sum(-1))[..., None, None]
    return relay * np.sqrt(0.9 * scenario.pr_watts / spent)[:, None, None], roots @ roots.conj().swapaxes(-1, -2)


def helper_hearing(dbm):
    """One helper, whose antennas receive these powers from 1 W."""
    relay, helper = np.ones((1, 1)), np.sqrt(10 ** (np.array([[dbm]], float) / 10 - 3))
    return hjdist.Channels(**{link: helper if "helper" in link else relay for link in LINKS})


def test_further_eves_and_antennas_leave_the_earlier_channels_as_they_were():
    one, few = hjdist.draw(6, errors=True), hjdist.draw(6, errors=True, eves=3)
    many = hjdist.draw(6, errors=True, eves=5, eve_antennas=2)
    for name in ("relay_eve", "eps_relay_eve"):
        np.testing.assert_array_equal(getattr(few, name)[:, 0], getattr(one, name))
        np.testing.assert_array_equal(getattr(many, name)[:, :3, 0], getattr(few, name))
    np.testing.assert_array_equal(many.helper_eve[:, :, :3, 0], few.helper_eve)
    np.testing.assert_array_equal(many.helper_bob, one.helper_bob)
    moved = [perturb(each, 0, np.arange(6), np.arange(6)).helper_eve for each in (one, few)]
    np.testing.assert_array_equal(moved[1][:, :, 0], moved[0])
    np.testing.assert_array_equal(hjdist.draw(6, helper_antennas=2).helper_eve, one.helper_eve[..., :2])


def test_every_antenna_of_every_eve_fades_on_its_own_and_shares_her_shadowing():
    sizes = {"eves": 2, "eve_antennas": 2, "helpers": 2, "antennas": 2}
    channels = hjdist.draw(10_000, shadowing_db=0, rician_factor=0, **sizes)
    entries = np.c_[channels.relay_eve.reshape(10_000, -1), channels.helper_eve.reshape(10_000, -1)].view(float)
    assert abs(np.corrcoef(entries.T) - np.eye(48)).max() < 0.05
    eps = hjdist.draw(3, errors=True, **sizes).eps_relay_eve
    assert (eps[..., 0] == eps[..., 1]).all() and (eps[:, 0] != eps[:, 1]).all()


def test_an_eves_array_sees_one_plane_wave_in_line_of_sight():
    (matrix,) = hjdist.draw(1, eve_antennas=3, rician_factor=1e9).relay_eve[0]
    steps = np.arange(3) - np.arange(3)[:, None]
    np.testing.assert_allclose(matrix / matrix[0, 0], np.exp(1j * np.pi * np.sin(np.radians(330)) * steps), atol=1e-3)


@pytest.mark.parametrize(
    ("settings", "bearings"),
    [
        ({}, [0, 0, 0]),
        ({"eve_arc_deg": 90}, [0, 45, 90]),
        ({"eve_arc_deg": -90}, [0, -45, -90]),
        ({"eve_arc_deg": 300}, [0, 120, 240]),
        ({"eve_positions_m": [[0, 5], [-5, 0], [5, 0], [1, 1]]}, [90, 180, 0]),
    ],
)
def test_eves_stand_where_they_are_put(settings, bearings):
    positions = group_positions(Scenario(eves=3, eve_angle_deg=0, **settings), "eve")
    np.testing.assert_allclose(positions, [5 * np.exp(1j * np.radians(bearings))], atol=1e-12)


def test_coordinates_give_the_channels_of_the_same_places_on_an_arc():
    given = hjdist.draw(3, helpers=2, helper_positions_m=[[-3, 0], [-5, 2]], eve_positions_m="0:4")
    on_arc = hjdist.draw(3, helpers=2, helper_arc_deg=90, eve_angle_deg=90, eve_distance_m=4)
    for link in LINKS:
        np.testing.assert_allclose(getattr(given, link), getattr(on_arc, link), rtol=1e-9)


def test_a_random_placement_is_even_over_its_region_and_decides_the_path_loss():
    scenario = Scenario(
        eves=2, eve_placement="random", eve_inner_distance_m=2, eve_angle_deg=30, eve_arc_deg=60, shadowing_db=0
    )
    positions = group_positions(scenario, "eve", placement_keys(0, np.arange(2000)))
    shares = (abs(positions) ** 2 - 4) / 21, (np.degrees(np.angle(positions)) - 30) / 60
    assert all(stats.kstest(share.ravel(), "uniform").pvalue > 0.01 for share in shares)
    assert abs(np.corrcoef(np.c_[shares].T) - np.eye(4)).max() < 0.08
    eps = hjdist.draw(20, errors=True, scenario=scenario).eps_relay_eve
    np.testing.assert_allclose(eps, 0.1 * 1.5e-3 / abs(positions[:20]) ** 2)


@pytest.mark.parametrize(
    ("settings", "received", "watts"),
    [
        ({"harvester": "logistic"}, [10 * np.log10(14)], 0.012 * (1 - np.exp(-2.1))),
        ({"harvester": "logistic", "logistic_max_mw": 5}, [40], 0.005),
        ({"harvester": TABLE}, [-10.1], 0),
        ({"harvester": TABLE}, [10 * np.log10(5.5)], (10**-0.3 + 10**0.6) / 2e3),
        ({"harvester": TABLE}, [30], 10**0.6 / 1e3),
        ({"saturation_dbm": 0}, [10], 5e-4),
        ({"sensitivity_dbm": -8}, [-10, -10], 1e-4),
        ({"sensitivity_dbm": -8, "rectifier": "per-antenna"}, [-10, -10], 0),
        ({"saturation_dbm": 0, "rectifier": "per-antenna"}, [10, -10], 5.5e-4),
    ],
)
def test_harvesters_give_their_curves(settings, received, watts):
    assert hjdist.harvested_power(helper_hearing(received), Scenario(**settings)) == pytest.approx(watts, rel=1e-9)


@pytest.mark.parametrize("settings", [{"harvester": "logistic"}, {"sensitivity_dbm": -11.5}, {"harvester": TABLE}])
def test_the_certain_harvest_of_separate_rectifiers_is_safe_and_nearly_reached(settings):
    scenario = Scenario(rectifier="per-antenna", ps_dbm=36, helper_antennas=2, error_legitimate=0.05, **settings)
    channels = hjdist.draw(20, errors=True, scenario=scenario)
    sizes, radius = abs(channels.alice_helper), np.sqrt(channels.eps_alice_helper)[..., None]
    least = np.inf
    for angle in np.linspace(0, np.pi / 2, 60):
        shrunk = np.maximum(sizes - radius * [np.cos(angle), np.sin(angle)], 0)
        actual = dataclasses.replace(without_errors(channels), alice_helper=shrunk)
        least = np.minimum(least, hjdist.harvested_power(actual, scenario))
    certain = hjdist.harvested_power(channels, scenario)
    assert (certain <= least * (1 + 1e-12)).all() and certain.sum() > 0.97 * least.sum()


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"harvester": "-10:-16 0:3"}, "gives out 3 dBm for 0 dBm"),
        ({"harvester": "0:-3 -10:-16"}, "rising inputs"),
        ({"harvester": "logistic", "logistic_slope_per_mw": 1.5, "logistic_midpoint_mw": 2.2}, "times what it takes"),
        ({"harvester": ["linear", "-10:-16 0:3", "logistic"]}, "gives out 3 dBm"),
        ({"harvester": "logistik"}, "must be linear, logistic, or pairs of numbers"),
        ({"harvester": [[0, "nan"], [1, 0]]}, "pairs of numbers"),
        ({"sensitivity_dbm": 0, "saturation_dbm": [-1, 5]}, "must not exceed"),
        ({"eve_positions_m": [4, 3]}, "pairs of numbers such as"),
        ({"eve_positions_m": "4:3 5:1", "eves": [1, 3]}, "'eves' is 3, but 'eve_positions_m' places only 2"),
        ({"helper_placement": "random", "helper_inner_radius_m": 3}, "no room"),
        ({"schemes": ["zero-forcing"], "helper_antennas": [1, 2]}, "'helper_antennas' is 1"),
        ({"schemes": [f"{ROOT}/examples/matched.py:matched"], "eve_antennas": 2, "error_samples": 3}, "no exact worst"),
    ],
)
def test_what_cannot_be_is_refused_before_the_run(settings, words):
    with pytest.raises(HjdistError, match=words):
        load_campaign(settings)


@pytest.mark.parametrize(
    "written", ["[[-10, -16], [0, -3]]", "[[-10,-16],[0,-3]]", "-10:-16 0:-3", "'-10:-16; 0.0:-3'", "{-10: -16, 0: -3}"]
)
def test_a_table_is_one_value_however_it_is_written(written, tmp_path):
    file = tmp_path / "campaign.yaml"
    file.write_text(f"harvester: {written}\n")
    assert load_campaign(file).values["harvester"] == "-10:-16 0:-3"
    file.write_text(f"harvester:\n  - Linear\n  - {written}\n")
    assert load_campaign(file).sweep == {"harvester": ("linear", "-10:-16 0:-3")}


def test_tables_on_the_command_line():
    campaign = load_campaign("quickstart", ["harvester=linear,-10:-16 0:-3", "eve_positions_m=[[4,3]]"])
    assert campaign.sweep["harvester"] == ("linear", "-10:-16 0:-3") and campaign.values["eve_positions_m"] == "4:3"


def test_spare_positions_are_pointed_out():
    with pytest.warns(UserWarning, match="lists 2 positions, but 'eves' is 1"):
        hjdist.draw(1, eve_positions_m="4:3 5:1")


def test_gaussian_errors_have_the_mean_square_of_the_radius():
    channels = hjdist.draw(4000, errors=True, helpers=1, helper_antennas=2, eves=2)
    moved = perturb(channels, 0, np.arange(4000), np.zeros(4000, int), "gaussian")
    for link, antennas in (("relay_eve", 3), ("helper_bob", 2)):
        unit = np.sqrt(getattr(channels, f"eps_{link}") / (2 * antennas))[..., None]
        errors = (getattr(moved, link) - getattr(channels, link)) / unit
        assert stats.kstest(errors.view(float).ravel(), "norm").pvalue > 0.01


def test_no_trial_meets_the_errors_that_a_scheme_designs_with():
    channels = dataclasses.replace(hjdist.draw(2000), eps_relay_bob=np.ones(2000))
    own = design_errors("relay_bob", 1, 1, 3, np.arange(2000), "ball").reshape(2000, 3)
    for draws, samples in ((np.arange(2000), np.zeros(2000, int)), (np.zeros(2000, int), np.arange(2000))):
        met = perturb(channels, 0, draws, samples).relay_bob - channels.relay_bob
        assert abs(np.corrcoef(own.real.T, met.real.T)[:3, 3:]).max() < 0.08


@pytest.mark.parametrize(
    ("errors", "settings"),
    [
        (False, {"eves": 3, "helper_antennas": 1}),
        (False, {"eves": 2, "eve_antennas": 3, "helper_antennas": 2}),
        (False, {"eves": 3, "eves_collude": True, "helpers": 0}),
        (True, {"eves": 3, "helper_antennas": 2, "harvester": "logistic"}),
    ],
)
def test_the_scorer_agrees_with_the_judge(errors, settings):
    scenario = Scenario(ps_dbm=40, eve_distance_m=25, **settings)
    channels = hjdist.draw(4, errors=errors, scenario=scenario)
    matrices = any_design(channels, scenario)
    rate = hjdist.score(channels, *matrices).rate
    assert rate.max() > 0.1
    np.testing.assert_allclose(rate, judged(channels, scenario, *matrices)[0], atol=1e-8)


@pytest.mark.parametrize("settings", [{"eve_antennas": 2}, {"eves": 2, "eves_collude": True}])
def test_no_worst_case_is_made_up_for_combined_antennas(settings):
    channels = hjdist.draw(2, errors=True, **settings)
    with pytest.raises(HjdistError, match="no exact worst case"):
        hjdist.score(channels, *any_design(channels, Scenario()))


def test_the_default_draws_and_errors_are_those_of_the_first_release():
    channels = hjdist.draw(50, errors=True, seed=3)
    moved = perturb(channels, 3, np.arange(50), np.arange(50))
    parts = np.concatenate(
        [array.ravel().view(float) for each in (channels, moved) for array in each.arrays().values()]
    )
    # Single precision, since another processor may round differently.
    assert hashlib.sha256(parts.astype(np.float32).tobytes()).hexdigest()[:16] == "37d4000aa9f0afb8"


def test_a_run_from_before_a_setting_had_its_default(tmp_path, capsys):
    local_run(tmp_path, draws=2)
    record = json.loads((tmp_path / "run.json").read_text())
    del record["deciding"]["harvester"]
    (tmp_path / "run.json").write_text(json.dumps(record))
    local_run(tmp_path, draws=3, harvester="logistic")
    assert "harvester was linear, and is now logistic" in capsys.readouterr().out
    assert len(local_run(tmp_path, draws=2, must_not_compute=True).trials) == 2
