"""Designs for perfect CSI that are scored under errors fail, and a warning gives the cause and the remedy."""

import numpy as np
import pytest

import hjdist
from hjdist._cli.main import main
from hjdist._relay.files.channels import write_channels

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize(
    ("drawn", "scored", "cause"),
    [
        ({"error_legitimate": 0.1}, {}, "the channels were drawn with error_legitimate=0.1"),
        ({"error_eve": 0.2}, {}, "the channels were drawn with error_eve=0.2"),
        ({"errors": True}, {}, "the channels have error radii"),
        ({}, {"error_legitimate": 0.1}, "error_legitimate=0.1 was given"),
        ({}, {"scenario": hjdist.Scenario(error_eve=0.2)}, "error_eve=0.2 was given"),
    ],
    ids=str,
)
def test_the_warning_names_why_errors_count_and_its_remedy_works(drawn, scored, cause):
    channels = hjdist.draw(4, **drawn)
    best = hjdist.solve(channels)
    with pytest.warns(UserWarning, match=f"4 of 4 designs failed.*{cause}.*own_csi='perfect'") as caught:
        assert set(hjdist.score(channels, best.W, best.Q, **scored).status) == {"over-budget"}
    assert len(caught) == 1
    np.testing.assert_allclose(hjdist.score(channels, best.W, best.Q, own_csi="perfect").rate, best.rate, atol=1e-9)


def test_an_own_scheme_and_the_command_warn_too(tmp_path, capsys):
    channels = hjdist.draw(4, error_legitimate=0.1)
    best = hjdist.solve(channels)
    with pytest.warns(UserWarning, match="drawn with error_legitimate=0.1"):
        hjdist.solve(channels, lambda channels, scenario: (best.W, best.Q))

    files = [str(tmp_path / name) for name in ("channels.npz", "designs.npz")]
    write_channels(tmp_path / "channels.npz", hjdist.draw(4, errors=True))
    assert main(["solve", files[0], "--scheme=optimal", "--out", files[1]]) == 0
    assert main(["score", *files]) == 1
    assert "the channels have error radii" in capsys.readouterr().err
    assert main(["score", *files, "--set", "own_csi=perfect"]) == 0


def test_designs_that_are_meant_for_the_errors_get_no_warning():
    channels = hjdist.draw(4, error_legitimate=0.1)
    robust = hjdist.solve(channels, "robust-exact")
    np.testing.assert_allclose(hjdist.score(channels, robust.W, robust.Q).rate, robust.rate, atol=1e-6)
    best = hjdist.solve(channels)
    assert set(hjdist.score(channels, best.W, best.Q, own_csi="imperfect").status) == {"over-budget"}
