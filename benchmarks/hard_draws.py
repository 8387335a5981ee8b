"""Every robust scheme on random scenarios far from the paper's: failures, overdrafts and gaps.

    python -m benchmarks.hard_draws [SCENARIOS]

Exits non-zero if a design is over budget, more than 0.1% of the scenarios have a failure, or `robust-exact` lies more
than 1e-3 bit/s/Hz under another scheme's true worst case.
"""

import sys
from collections import Counter

import numpy as np

from hjdist._radio.model.draws import draw_channels
from hjdist._radio.model.scenario import Scenario
from hjdist._radio.model.score import OVERDRAFT_ALLOWED, score_design
from hjdist._radio.schemes.catalogue import SCHEMES
from hjdist._radio.schemes.options import Options
from hjdist._radio.schemes.solve import solve_batch

SCENARIOS = 2000
ROBUST = [name for name, scheme in SCHEMES.items() if scheme.robust]


def random_scenario(index: int) -> Scenario:
    """N 2 to 8, K 0 to 8, powers 0 to 50 dBm, and both error ratios log-uniform from 0.1% to 60%."""
    random = np.random.default_rng(index)
    eve, legitimate = np.exp(random.uniform(np.log(1e-3), np.log(0.6), 2))
    return Scenario(
        antennas=int(random.integers(2, 9)),
        helpers=int(random.integers(0, 9)),
        ps_dbm=random.uniform(0, 50),
        pr_dbm=random.uniform(0, 50),
        error_eve=eve,
        error_legitimate=legitimate,
    )


def main(count: int) -> int:
    failed, overdraft, beaten, gap = 0, 0.0, 0.0, 0.0
    solvers: Counter[str] = Counter()
    for index in range(count):
        scenario = random_scenario(index)
        channels = draw_channels(scenario, 0, np.array([index]))
        results = solve_batch(ROBUST, channels, scenario, Options())
        solvers.update(result.solver[0] for result in results.values())
        overdraft = max(overdraft, *(score_design(r.design, channels, scenario).overdraft[0] for r in results.values()))
        if causes := {name: result.detail[0] for name, result in results.items() if not result.solved[0]}:
            failed += 1
            print(f"scenario {index}: {causes}")
            continue
        exact = results["robust-exact"]
        beaten = max(beaten, *(result.rate[0] - exact.rate[0] for result in results.values()))
        gap = max(gap, exact.bound[0] - exact.rate[0])
    print(f"{count} scenarios, {failed} with a failure; designs by solver: {dict(solvers)}")
    print(f"largest relative overdraft: {overdraft:.1e}")
    print(f"robust-exact under another scheme's worst case by at most {beaten:.1e} bit/s/Hz")
    print(f"robust-exact under its own bound by at most {gap:.1e} bit/s/Hz")
    return int(overdraft > OVERDRAFT_ALLOWED or failed > 1e-3 * count or beaten > 1e-3)


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if sys.argv[1:] else SCENARIOS))
