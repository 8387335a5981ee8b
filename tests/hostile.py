"""A run whose names are markup of every kind, and whose own scheme fails now and then."""

import sys

from support import local_run

HOSTILE_NAME = """=1+1 <script>alert("x")</script> [/bold] $\\nope$ 'é' {{ 7*7 }}"""
HOSTILE_LABEL = "=$^$&b;[red].py:flaky" if sys.platform == "win32" else "=$^$<b>[red].py:flaky"  # a file's name
_FLAKY = """
import numpy as np

def flaky(channels, scenario):
    # It overspends on some draws, and on all of them from 40 dBm.
    h, b = channels.alice_relay, channels.relay_bob
    relay = b.conj()[:, :, None] * h.conj()[:, None, :]
    spent = scenario.ps_watts * (abs(relay @ h[:, :, None]) ** 2).sum((1, 2))
    spent += scenario.noise_watts("relay") * (abs(relay) ** 2).sum((1, 2))
    share = np.where((abs(h[:, 0]) > 1.3 * abs(h[:, 1])) | (scenario.ps_dbm >= 40), 2.0, 0.9)
    relay *= np.sqrt(share * scenario.pr_watts / spent)[:, None, None]
    return relay, np.zeros((len(h), scenario.helpers, scenario.antennas, scenario.antennas))
"""


def flaky_scheme(folder):
    """A user's scheme that fails on some draws, and whose label is markup of every kind."""
    (folder / HOSTILE_LABEL.partition(":")[0]).write_text(_FLAKY)
    return str(folder / HOSTILE_LABEL)


def hostile_run(folder, **settings):
    """Its scheme fails now and then, and always at the last point."""
    defaults = {"schemes": ["optimal", "no-jamming", flaky_scheme(folder)], "sweep": {"ps_dbm": [-10, 10, 25, 40]}}
    return local_run(folder / "runs" / "odd run", name=HOSTILE_NAME, **{"draws": 20} | defaults | settings)
