"""The paper's CDF comparison under each reading of its text. `python -m benchmarks.results reading` runs it.

It designs in this process, since a campaign does not keep the designs that the last reading changes.
"""

import dataclasses
import sys

import numpy as np

from hjdist._relay.schemes.options import Options
from hjdist._relay.schemes.solve import solve_batch
from hjdist._relay.system.design import within_harvest
from hjdist._relay.system.draws import draw_channels, perturb
from hjdist._relay.system.scenario import Scenario
from hjdist._relay.system.score import achieved_rate
from hjdist._util.arrays import Array

CHANNELS, SAMPLES, PROBABILITY = 40, 100, 0.03
SCENARIO = Scenario(pr_dbm=20, error_legitimate=0.02)  # as in the campaign rate-cdf
_LINEAR = Options(grid="linear")
# With perfect CSI the objective has one peak, so a grid that ends past its best cell picks what the whole one picks.
_SHORT_LINEAR = dataclasses.replace(_LINEAR, grid_max=3)
_SCHEMES = ("robust", "robust-no-jamming", "non-robust")


def measure(channel: int) -> dict[tuple[str, str, str], float]:
    """One actual channel's outage values by search, scheme and quantity, with a design for each sampled estimate."""
    draws = np.full(SAMPLES, channel)
    actual = draw_channels(SCENARIO, 0, draws)
    estimates = perturb(actual, 0, draws, np.arange(SAMPLES))
    found = {}
    for scheme in _SCHEMES:
        for search, options in (("log", Options()), ("linear", _SHORT_LINEAR if scheme == "non-robust" else _LINEAR)):
            designed = solve_batch([scheme], estimates, SCENARIO, options)[scheme]
            if not designed.solved.all() or (options is _SHORT_LINEAR and designed.gamma_e.max() >= options.grid_max):
                sys.exit(f"'{scheme}' failed on channel {channel}, or its {search} grid ended too soon.")
            found[search, scheme, "bound"] = _outage(designed.bound)
            found[search, scheme, "achieved"] = _outage(achieved_rate(designed.design, actual, SCENARIO))
            if options is _SHORT_LINEAR:
                at_zero = designed.gamma_e == 0
                silenced = within_harvest(designed.design, np.where(at_zero, 0, np.inf)[:, None])
                found[search, scheme, "silenced"] = _outage(achieved_rate(silenced, actual, SCENARIO))
                found[search, scheme, "share at 0"] = at_zero.mean()
    return found


def _outage(rates: Array) -> float:
    return float(np.quantile(rates, PROBABILITY, method="lower"))
