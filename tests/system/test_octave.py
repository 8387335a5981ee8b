"""The docs' round trip through MATLAB, run in Octave."""

import re
import subprocess

import numpy as np
import pytest
from support import ROOT, needs

import hjdist
from hjdist._cli.main import main

# examples/matched.py, at half its power.
MY_SCHEME = """
function [W, Q] = my_scheme(h0, bob, eve, hk, helper_bob, helper_eve)
    W = sqrt(0.005 / (norm(h0)^2 + 1e-7)) * conj(bob) * h0' / norm(bob) / norm(h0);
    for k = 1:size(hk, 2)
        beam = conj(helper_eve(:, k)) / norm(helper_eve(:, k));
        Q(:, :, k) = 0.25 * norm(hk(:, k))^2 * (beam * beam');
    end
end
"""


@pytest.mark.parametrize(("draws", "helpers"), [(6, 5), (3, 3)])
def test_the_round_trip(draws, helpers, tmp_path, monkeypatch):
    needs("octave-cli")
    monkeypatch.chdir(tmp_path)
    (snippet,) = re.findall(r"^```matlab\n(.*?)^```", (ROOT / "docs/channel-files.md").read_text(), re.M | re.S)
    (tmp_path / "campaign.yaml").write_text(f"draws: {draws}\nhelpers: {helpers}\nnoise_dbm: -40\n")
    (tmp_path / "my_scheme.m").write_text(MY_SCHEME)
    (tmp_path / "trip.m").write_text(
        snippet + "save -v7 workspace.mat alice_* relay_* helper_* *_axes hjdist_settings\n"
    )
    assert main(["channels", "campaign.yaml", "--out", "channels.mat"]) == 0
    result = subprocess.run(["octave-cli", "--norc", "--no-history", "trip.m"], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr

    channels = hjdist.draw(draws, helpers=helpers, noise_dbm=-40)
    matched = hjdist.solve(channels, f"{ROOT}/examples/matched.py:matched")
    expected = hjdist.score(channels, matched.W / np.sqrt(2), matched.Q / 2).rate
    assert expected.max() > 0
    for file in ("channels.mat", "workspace.mat"):
        assert main(["score", file, "designs.mat", "--out", "scores.npz"]) == 0
        np.testing.assert_allclose(np.load("scores.npz")["rate"], expected, atol=1e-9)
