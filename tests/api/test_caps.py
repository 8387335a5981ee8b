"""A cap on Eve's SINR for each draw."""

import numpy as np
import pytest

import hjdist
from hjdist._api import designing


@pytest.mark.parametrize("scheme", ["optimal", "isotropic", pytest.param("robust", marks=pytest.mark.slow)])
def test_each_draw_is_solved_under_its_own_cap(scheme, monkeypatch):
    monkeypatch.setattr(designing, "chunk_size", lambda _: 4)
    channels = hjdist.draw(6)
    caps = np.array([0, 1e-3, 0.02, 0.3, 1, 40])
    together = hjdist.solve(channels, scheme, gamma_e=caps)
    alone = [hjdist.solve(channels[draw], scheme, gamma_e=cap).gamma_b[0] for draw, cap in enumerate(caps)]
    assert together.gamma_e.tolist() == caps.tolist()
    assert together.gamma_b == pytest.approx(alone, rel=1e-6, abs=1e-9)


@pytest.mark.parametrize(
    ("caps", "message"),
    [([1, 2], "each of the 3 draws"), ([1, -2, 3], "from 0 up, not -2"), ([1, np.nan, 3], "not nan"), (1j, "real")],
)
def test_wrong_caps_are_refused(caps, message):
    with pytest.raises(hjdist.HjdistError, match=message):
        hjdist.solve(hjdist.draw(3), gamma_e=caps)
