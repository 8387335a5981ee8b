"""Users' schemes and designs: how they are loaded, and how each flaw is counted."""

import numpy as np
import pytest
from support import ROOT, judged

import hjdist
from hjdist._relay.schemes.own import own_scheme

EXAMPLE = ROOT / "examples/matched.py"


@pytest.mark.parametrize("errors", [False, True])
def test_the_example_is_short_and_uses_every_budget_exactly(errors):
    channels = hjdist.draw(4, errors=errors)
    solution = hjdist.solve(channels, f"{EXAMPLE}:matched")
    np.testing.assert_allclose(solution.rate, judged(channels, hjdist.Scenario(), solution.W, solution.Q)[0], atol=1e-8)
    np.testing.assert_allclose(solution.helper_power, hjdist.harvested_power(channels, hjdist.Scenario()))
    np.testing.assert_allclose(solution.relay_power, 0.01)
    assert len(EXAMPLE.read_text().splitlines()) < 30


def test_each_flaw_fails_only_its_own_draw():
    channels = hjdist.draw(7)
    best = hjdist.solve(channels)
    relay, jamming = best.W.copy(), best.Q.copy()
    relay[0] *= 1.006
    jamming[1, 2] *= 1.011
    jamming[2, 0] *= -1
    jamming[3, 0, 0, 1] += 1e-4
    relay[4, 0, 0] = np.nan
    relay[5] *= 1 + 1e-7
    scored = hjdist.score(channels, relay, jamming)
    assert list(scored.status) == ["over-budget"] * 2 + ["invalid"] * 3 + ["ok"] * 2
    np.testing.assert_allclose(scored.rate, [np.nan] * 5 + list(best.rate[5:]), atol=1e-9)


def test_a_function_cannot_change_the_channels_that_it_is_scored_on():
    def deafen_eve(channels, scenario):
        channels.relay_eve[:] = 0
        best = hjdist.solve(channels, scenario=scenario)
        return best.W, best.Q

    channels = hjdist.draw(5)
    assert (hjdist.solve(channels, deafen_eve).rate < hjdist.solve(channels).rate).all()
    assert "must have shape (1, 3, 3)" in hjdist.solve(channels, lambda *_: (1, 2)).detail[0]


def test_a_package_beside_the_file_travels_with_it_and_counts_as_its_code(tmp_path):
    (tmp_path / "lib").mkdir()
    (tmp_path / "lib/__init__.py").write_text("from .constants import SHARE\n")
    source = (
        "from lib import SHARE\nassert __file__.endswith('my.v2.py')\ndef f(channels, scenario):\n    return SHARE\n"
    )
    (tmp_path / "my.v2.py").write_text(source)
    schemes = []
    for share in (1, 2):
        (tmp_path / "lib/constants.py").write_text(f"SHARE = {share}\n")
        schemes.append(own_scheme(f"{tmp_path}/my.v2.py:f"))
    (tmp_path / "lib/constants.py").unlink()
    assert schemes[0].digest != schemes[1].digest
    for share, scheme in enumerate(schemes, 1):
        with scheme.loaded() as function:
            assert function(None, None) == share


def test_all_of_an_installed_schemes_package_counts_as_its_code(tmp_path, monkeypatch):
    for name, text in {
        "theirs/__init__.py": "",
        "theirs/schemes.py": "from theirs.constants import SHARE\ndef f(channels, scenario): ...\n",
        "theirs/constants.py": "SHARE = 1\n",
        "theirs-1.dist-info/METADATA": "Name: theirs\nVersion: 1\n",
        "theirs-1.dist-info/entry_points.txt": "[hjdist.schemes]\ntheirs = theirs.schemes:f\n",
    }.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    before = own_scheme("theirs").digest
    (tmp_path / "theirs/constants.py").write_text("SHARE = 2\n")
    assert own_scheme("theirs").digest != before


@pytest.mark.parametrize(
    ("text", "message"),
    [("def f(:\n", r"mine\.py, line 1"), ("\nimport nothing_of_the_kind\n", r"ModuleNotFoundError.*mine\.py, line 2")],
)
def test_a_file_that_does_not_import_is_named_with_its_line(tmp_path, text, message):
    (tmp_path / "mine.py").write_text(text)
    with pytest.raises(hjdist.HjdistError, match=message):
        hjdist.solve(hjdist.draw(1), f"{tmp_path}/mine.py:f")


def test_channels_are_read_from_a_file_and_bad_ones_in_memory_are_named(tmp_path):
    arrays = hjdist.draw(4).arrays()
    np.savez(tmp_path / "mine.npz", **{name: array.T for name, array in arrays.items()})
    channels = hjdist.read_channels(tmp_path / "mine.npz", channel_axes="antennas,helpers,draws")
    np.testing.assert_array_equal(channels.helper_eve, arrays["helper_eve"])
    channels.helper_eve[3, 1, 2] = np.nan
    with pytest.raises(hjdist.HjdistError, match=r"helper_eve\[3, 1, 2\] is \(nan"):
        hjdist.solve(channels)
