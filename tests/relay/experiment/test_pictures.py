"""The scenario's geometry in the report, and the patterns that `hjdist replay` draws."""

import re

import numpy as np
import pytest
from support import ROOT, local_run, opened

import hjdist
from hjdist._api.opening import load_campaign
from hjdist._cli.main import main
from hjdist._relay.files.channels import write_channels
from hjdist._report.page import Part, geometry_drawing, report_page
from hjdist._report.patterns import draw_patterns
from hjdist._report.view import View

IN_SIGHT = {"rician_factor": 1e9, "helper_rician_factor": 1e9, "antennas": 4, "helpers": 2, "draws": 1}


def geometry(**settings):
    campaign = load_campaign(settings)
    return campaign.experiment.illustrator.geometry(campaign)


def replay(run, scheme, *words):
    return main(["replay", str(run.folder), "--scheme", scheme, "--draw", "0", *map(str, words)])


def test_everyone_stands_where_the_settings_say():
    found = geometry(helpers=2, bob_angle_deg=90, bob_distance_m=3, eve_angle_deg=[0, 270, 360])
    places = {place.name: (place.positions.tolist(), place.swept.tolist()) for place in found.places}
    assert places == {
        "Helpers": ([-3, -7], []),
        "Relay": ([0], []),
        "Alice": ([-5], []),
        "Bob": ([3j], []),
        "Eve": ([5], [-5j]),
    }
    drawing = geometry_drawing(found)
    dots = {place["name"]: np.array(place["dots"][0]) for place in drawing["places"]}
    metre, words = drawing["ruler"]
    assert words == "1 m" and dots["Bob"] - dots["Relay"] == pytest.approx([0, -3 * metre], abs=0.3)
    assert dots["Eve"] - dots["Relay"] == pytest.approx([5 * metre, 0], abs=0.3)


@pytest.mark.parametrize(("helpers", "dots"), [(0, 4), ([0, 3], 7)])
def test_the_report_draws_it(tmp_path, helpers, dots):
    page = report_page([Part("", View(opened(local_run(tmp_path, draws=1, helpers=helpers))))], "run")
    assert page.count("<circle") == dots and {"Alice", "Relay", "Bob", "Eve"} <= set(re.findall(r"(\w+)</text>", page))


def test_in_line_of_sight_the_curves_pass_through_what_is_received(tmp_path):
    run = local_run(tmp_path / "run", schemes=["zero-forcing"], **IN_SIGHT)
    assert replay(run, "zero-forcing", "--out", tmp_path / "t.npz", "--figure", tmp_path / "p.pdf") == 0
    assert b"/MediaBox [ 0 0 252 " in (tmp_path / "p.pdf").read_bytes()
    campaign, arrays = opened(run).campaign, np.load(tmp_path / "t.npz")
    relay, *helpers = campaign.experiment.illustrator.pattern_maker(campaign, {})(arrays).panels
    for panel in (relay, *helpers):
        levels, (bob, eve) = next(iter(panel.levels.values())), panel.bearings
        wanted, shunned = (bob, eve) if panel is relay else (eve, bob)
        assert np.interp(wanted.angle % (2 * np.pi), panel.angles, levels) == pytest.approx(wanted.level, abs=0.05)
        assert shunned.level < wanted.level - 20
    # All of the relay's 10 dBm goes Bob's way, with the gain of four antennas.
    assert np.degrees(relay.bearings[0].angle) == pytest.approx(30)
    assert relay.bearings[0].level == pytest.approx(10 + 10 * np.log10(4), abs=0.05)


def test_a_silent_helper_is_called_that(tmp_path):
    run = local_run(tmp_path / "run", schemes=["no-jamming"], **IN_SIGHT)
    replay(run, "no-jamming", "--out", tmp_path / "t.npz")
    campaign = opened(run).campaign
    figure = draw_patterns(campaign.experiment.illustrator.pattern_maker(campaign, {})(np.load(tmp_path / "t.npz")), "")
    assert [axes.get_title() for axes in figure.axes] == ["Relay (dBm)", "Helper 1 (silent)", "Helper 2 (silent)"]


def test_own_channels_and_models_have_no_geometry(tmp_path, capsys):
    write_channels(tmp_path / "h.npz", hjdist.draw(2))
    assert geometry(channels=tmp_path / "h.npz") is None
    from_file = local_run(tmp_path / "file", channels=tmp_path / "h.npz")
    model = local_run(tmp_path / "model", model=f"{ROOT}/examples/wiretap.py:trial", schemes=["matched"], draws=1)
    for run, scheme, name, cause in (
        (from_file, "optimal", "p.png", "your own 'channels'"),
        (model, "matched", "p.png", "cannot draw its beams"),
        (from_file, "optimal", "p.doc", "End the name in .pdf"),
    ):
        assert replay(run, scheme, "--figure", tmp_path / name) == 2
        assert cause in capsys.readouterr().err and not (tmp_path / name).exists()
