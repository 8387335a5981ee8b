"""A measured table that dips is used as it is, and under errors by its least value over the inputs that can occur."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import local_run

import hjdist
from hjdist._relay.experiment.sampler import ChannelSampler
from hjdist._relay.system.channels import harvest_from, poorest_errors
from hjdist._relay.system.draws import perturb
from hjdist._relay.system.scenario import harvester_of

RISING = [[-10, -16], [0, -3], [10, 6], [20, 12]]
JAGGED = [[-20, -26], [-8, -10], [-5, -20], [-3, -6], [0, -15], [5, 0]]


def watts(dbm):
    return 10 ** ((np.asarray(dbm, float) - 30) / 10)


@settings(max_examples=60)
@given(st.lists(st.floats(-30, -10), min_size=2, max_size=8), st.none() | st.floats(-12, 0), st.floats(0, 0.01))
def test_the_sure_harvest_is_the_least_that_the_table_gives_within_reach(outputs, saturation, reach):
    inputs = np.arange(len(outputs)) - 10.0
    harvester = harvester_of(hjdist.Scenario(harvester=np.c_[inputs, outputs], saturation_dbm=saturation))
    for amplitude in np.linspace(0.001, 0.03, 12):
        powers = np.linspace(max(amplitude - reach, 0), amplitude + reach, 200) ** 2
        powers = np.r_[powers, np.clip(watts(inputs), powers[0], powers[-1])]
        measured = np.interp(np.minimum(powers, harvester.saturation), watts(inputs), watts(outputs), left=0)
        np.testing.assert_allclose(harvester.output(powers), measured, rtol=1e-12)
        assert harvester.output(harvester.poorest_input(amplitude, reach)) == pytest.approx(measured.min(), rel=1e-9)


@pytest.mark.parametrize("scheme", ["optimal", "robust-exact"])
def test_a_dip_beyond_every_input_changes_nothing(scheme):
    channels = hjdist.draw(10, antennas=1, eve_angle_deg=30)
    plain, dipping = (hjdist.solve(channels, scheme, harvester=table).rate for table in (RISING, [*RISING, [30, -12]]))
    np.testing.assert_allclose(dipping, plain, atol=1e-6)


@pytest.mark.parametrize("rectifier", ["summed", "per-antenna"])
def test_the_ceiling_holds_where_more_input_gives_less(rectifier):
    chosen = {"harvester": JAGGED, "rectifier": rectifier, "error_alice_helper": 0.05, "eve_angle_deg": 30}
    channels, scenario = hjdist.draw(6, errors=True, **chosen), hjdist.Scenario(**chosen)
    budget = hjdist.harvested_power(channels, scenario)
    for sample in range(100):
        actual = perturb(channels, 0, np.arange(6), np.full(6, sample))
        assert (budget <= harvest_from(actual.alice_helper, None, scenario)).all()
    errors = poorest_errors(channels, scenario)
    assert ((abs(errors) ** 2).sum(-1) <= channels.eps_alice_helper * (1 + 1e-12)).all()
    assert ((errors * channels.alice_helper.conj()).real > 0).any()  # some poorest input is a larger one
    poorest = harvest_from(channels.alice_helper + errors, None, scenario)
    assert (budget <= poorest * (1 + 1e-12)).all()

    solution = hjdist.solve(channels, "robust-exact")
    assert (solution.rate <= solution.rate_ceiling + 1e-9).all()
    if rectifier == "summed":
        np.testing.assert_allclose(poorest, budget, rtol=1e-9)
        assert not solution.open_gap.any()


def test_trials_that_were_stored_with_a_lowered_table_are_computed_again(tmp_path, monkeypatch):
    with monkeypatch.context() as earlier:
        earlier.setattr(ChannelSampler, "_model_version", lambda *_: "1")
        local_run(tmp_path / "rising", draws=2, harvester=RISING)
        local_run(tmp_path / "jagged", draws=2, harvester=JAGGED)
    local_run(tmp_path / "rising", draws=2, harvester=RISING, must_not_compute=True)
    with pytest.raises(AssertionError, match="trials to compute"):
        local_run(tmp_path / "jagged", draws=2, harvester=JAGGED, must_not_compute=True)
