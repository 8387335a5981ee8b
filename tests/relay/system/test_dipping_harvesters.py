"""A measured table that dips gives way to the highest curve under it that never falls, and says so once."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import local_run

import hjdist
from hjdist._cli.main import main
from hjdist._relay.system.scenario import harvester_of

DIPS = [[-10, -16], [0, -3], [8, 4.02], [9, 4.0], [10, 4.01]]
LOWERED = "by at most 0.02 dB (0.459%), at the input 8 dBm"


def watts(dbm):
    return 10 ** ((np.asarray(dbm, float) - 30) / 10)


def said(function, *arguments, **keywords):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        function(*arguments, **keywords)
    return [str(each.message) for each in caught if issubclass(each.category, UserWarning)]


@settings(max_examples=60, derandomize=True)
@given(st.lists(st.floats(-30, -10), min_size=2, max_size=8), st.none() | st.floats(-12, 0))
def test_the_curve_is_the_least_that_the_table_gives_from_each_input_on(outputs, saturation):
    inputs = np.arange(len(outputs)) - 10.0
    harvester = harvester_of(hjdist.Scenario(harvester=np.c_[inputs, outputs], saturation_dbm=saturation))
    powers = np.sort(np.r_[watts(inputs), np.linspace(0, 2e-3, 500)])
    measured = np.interp(np.minimum(powers, harvester.saturation), watts(inputs), watts(outputs), left=0)
    wanted = np.array([measured[index:].min() for index in range(len(powers))])
    np.testing.assert_allclose(harvester.output(powers), wanted, rtol=1e-12)
    most = 10 * np.log10((measured[wanted > 0] / wanted[wanted > 0]).max(initial=1))
    assert harvester.lowering()[0] == pytest.approx(most, abs=1e-9)


def silent_helpers(channels, scenario):
    hjdist.harvested_power(channels, scenario)
    return np.zeros((len(channels), 3, 3)), np.zeros((len(channels), 5, 3, 3))


def test_python_says_it_once_wherever_the_harvest_counts():
    assert said(hjdist.draw, 3, harvester=DIPS) == []
    channels = hjdist.draw(3, harvester=DIPS)
    scenario = hjdist.Scenario(harvester=DIPS)
    designs = silent_helpers(channels, hjdist.Scenario())
    for messages in (
        said(hjdist.solve, channels),
        said(hjdist.solve, hjdist.draw(3), scenario=scenario),
        said(hjdist.solve, channels, silent_helpers),
        said(hjdist.score, channels, *designs),
        said(hjdist.harvested_power, channels, scenario),
    ):
        assert [LOWERED in message for message in messages] == [True]
    assert said(hjdist.solve, channels, "no-jamming") == []
    assert said(hjdist.solve, channels, saturation_dbm=7) == []
    assert said(hjdist.solve, channels, harvester=DIPS[:3]) == []


def test_a_campaign_and_a_command_say_it_once(tmp_path, capsys):
    sweep = {"harvester": ["linear", DIPS], "ps_dbm": [30, 40], "saturation_dbm": [8.5, 20]}
    assert [LOWERED in message for message in said(local_run, tmp_path / "run", draws=2, **sweep)] == [True]
    channels = str(tmp_path / "channels.npz")
    assert (
        main(
            [
                "channels",
                "rate-vs-pr",
                "--set=draws=2",
                "--set=antennas=3",
                f"--set=harvester={DIPS}",
                "--out",
                channels,
            ]
        )
        == 0
    )
    assert main(["solve", channels, "--scheme=optimal", "--out", str(tmp_path / "designs.npz")]) == 0
    assert capsys.readouterr().err.count(LOWERED) == 1
    assert [LOWERED in message for message in said(local_run, tmp_path / "file", channels=channels)] == [True]
