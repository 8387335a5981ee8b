"""Sizes that are refused, and the warning for a null that is deeper than double precision can hold."""

import warnings

import numpy as np
import pytest
from support import hjdist_command, judged

import hjdist
from hjdist._api.opening import load_campaign
from hjdist._store.inputs import read_inputs

DEEP = "dB deep"


def unit_variance():
    random = np.random.default_rng(0)
    shapes = dict.fromkeys(("alice_relay", "relay_bob", "relay_eve"), (10, 3))
    shapes |= dict.fromkeys(("alice_helper", "helper_bob", "helper_eve"), (10, 5, 3))
    return hjdist.Channels(
        **{link: random.normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5 for link, shape in shapes.items()}
    )


@pytest.mark.parametrize(
    ("scheme", "noise_dbm", "warns"),
    [
        ("optimal", -60, False),
        ("optimal", -90, True),
        ("optimal", -120, True),
        ("zero-forcing", -176, True),
        ("no-jamming", -176, False),
        ("no-jamming", -250, True),
    ],
)
def test_solve_warns_where_the_matrices_lose_the_rate_and_only_there(scheme, noise_dbm, warns):
    channels, scenario = unit_variance(), hjdist.Scenario(noise_dbm=noise_dbm)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solution = hjdist.solve(channels, scheme, scenario=scenario)
    assert sum(DEEP in str(warning.message) for warning in caught) == warns
    scored = hjdist.score(channels, solution.W, solution.Q, scenario=scenario)
    assert (abs(solution.rate - scored.rate).max() > 1e-4) == warns


@pytest.mark.filterwarnings("error")
def test_an_error_ball_leaves_no_deep_null():
    channels, scenario = unit_variance()[:2], hjdist.Scenario(noise_dbm=-120)
    radii = {
        f"eps_{link}": 0.01 * (abs(array) ** 2).sum(-1)
        for link, array in channels.arrays().items()
        if link != "alice_relay"
    }
    channels = hjdist.Channels(**channels.arrays(), **radii)
    solution = hjdist.solve(channels, "non-robust", scenario=scenario)
    np.testing.assert_allclose(solution.rate, judged(channels, scenario, solution.W, solution.Q)[0], atol=1e-4)


def test_the_command_warns(tmp_path):
    np.savez(tmp_path / "unit.npz", **unit_variance().arrays())
    words = ["solve", "unit.npz", "--scheme", "optimal", "--set", "noise_dbm=-120", "--out", "designs.npz"]
    result = hjdist_command(*words, cwd=tmp_path)
    assert "warning: these channels call for a null" in result.stdout + result.stderr


@pytest.mark.parametrize("from_file", [True, False])
@pytest.mark.parametrize(("lowest", "count"), [(-60, 0), (-176, 1)])
def test_a_campaign_warns_once(tmp_path, from_file, lowest, count):
    np.savez(tmp_path / "unit.npz", **unit_variance().arrays())
    settings = {"schemes": ["optimal", "isotropic"], "sweep": {"noise_dbm": [-50, lowest, lowest + 1]}}
    settings |= {"channels": str(tmp_path / "unit.npz")} if from_file else {"reference_gain_db": 0}
    assert sum(DEEP in warning for warning in read_inputs(load_campaign(settings)).warnings) == count


def test_helpers_whose_matrices_no_machine_could_hold_are_refused_at_once(tmp_path):
    size = ["--set", "antennas=1024", "--set", "helpers=1024"]
    for command in (["run"], ["run", "--dry-run"], ["channels", "rate-vs-pr", "--out", "h.npz"]):
        assert "take 16 GiB" in hjdist_command(*command, *size, expect=2, cwd=tmp_path).stderr
    with pytest.raises(hjdist.HjdistError, match="Lower 'helpers' to 128"):
        hjdist.draw(antennas=1024, helpers=1024)
    assert hjdist.solve(hjdist.draw(1, antennas=1024, helpers=128)).rate > 0
