"""Inputs that once left a gap open, each standing for its kind, and what must hold of any true optimum."""

import dataclasses

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from support import slow_except

import hjdist
from benchmarks import hard_draws
from benchmarks.networks import small_network
from hjdist._relay.system.channels import UNCERTAIN_LINKS

pytestmark = pytest.mark.filterwarnings("ignore:.*(call for a null|does nothing here)")


def certified(channels, scheme="robust-exact", **given):
    solution = hjdist.solve(channels, scheme, **given)
    assert (solution.open_gap == 0).all() and (solution.rate <= solution.rate_ceiling + 1e-9).all()
    return solution.rate


def test_eves_whose_channels_are_exact_while_bobs_are_not():
    sizes = {"eves": 3, "antennas": 4, "helpers": 1}
    rate = certified(hjdist.draw(12, errors=True, error_eve=0, error_legitimate=0.1, pr_dbm=30, **sizes))
    assert rate[0] > 5.4338  # a cell at the cap 0.01 reaches that much


@pytest.mark.parametrize("eves", [1, 2])
def test_eves_whose_place_is_unknown(eves):
    channels = hjdist.draw(8, errors=True, eves=eves, helpers=2)
    unknown = dataclasses.replace(channels, relay_eve=0 * channels.relay_eve, helper_eve=0 * channels.helper_eve)
    assert certified(unknown).max() > 0.5


def test_thermal_noise():
    certified(hjdist.draw(300, errors=True, noise_dbm=-114)[np.array([0, 116, 131, 173, 182])])


def test_a_relay_with_far_more_power_than_it_can_use():
    sizes = {"antennas": 4, "helpers": 5, "helper_antennas": 2, "eves": 2}
    places = {"bob_distance_m": 1, "eve_angle_deg": 180, "ps_dbm": 0, "noise_dbm": -104}
    channels = hjdist.draw(4, errors=True, seed=10, error_eve=0.5, error_legitimate=1e-4, **sizes, **places)[3]
    assert certified(channels, pr_dbm=45) == pytest.approx(certified(channels, pr_dbm=-10), abs=1e-5)


@pytest.mark.parametrize("sizes", [{"eves": 3}, {"eve_antennas": 3}, {"eves": 2, "antennas": 2}], ids=str)
def test_a_network_with_perfect_csi_at_130_db(sizes):
    certified(hjdist.draw(10, noise_dbm=-130, pr_dbm=40, **sizes), "optimal")


@pytest.mark.parametrize(
    "index",
    slow_except([403, 563, 899, 474, 600], 403, 474),
    ids=["no rate", "no rate and an exact Bob", "no rate and no Eve like Bob", "rounded duals", "a φ of nearly 0"],
)
def test_small_networks_with_strong_channels(index):
    scenario, channels = hard_draws.hard_draw(small_network(index), index)
    certified(channels, scenario=scenario)


@pytest.mark.slow
@settings(max_examples=20, phases=[Phase.generate])
@given(st.integers(0, 10**6), st.floats(1, 40), st.floats(0, 1))
def test_more_power_a_smaller_error_or_one_eve_fewer_never_lowers_the_optimum(index, decibels, share):
    scenario, channels = hard_draws.hard_draw(small_network(index), index)
    smaller = {f"eps_{link}": share * getattr(channels, f"eps_{link}") for link in UNCERTAIN_LINKS}
    fewer = {
        name: np.delete(array, 0, 2 if "helper" in name else 1)
        for name, array in channels.arrays().items()
        if "eve" in name
    }
    stronger = dataclasses.replace(scenario, pr_dbm=scenario.pr_dbm + decibels)
    alone = dataclasses.replace(channels, **fewer)
    for scheme in ("optimal", "robust-exact"):
        rate, rate_alone = (hjdist.solve(each, scheme, scenario=scenario).rate for each in (channels, alone))
        assert rate_alone >= rate - 1e-4
        assert hjdist.solve(channels, scheme, scenario=stronger).rate >= rate - 1e-4
        assert hjdist.solve(alone, scheme, scenario=stronger).rate >= rate_alone - 1e-4
        assert hjdist.solve(dataclasses.replace(channels, **smaller), scheme, scenario=scenario).rate >= rate - 1e-4
