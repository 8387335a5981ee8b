"""Every scheme on random scenarios far from the paper's: failures, overdrafts, open gaps and ceilings that are passed.

    python -m benchmarks.hard_draws [DRAWS [SCHEME ...]]

Each draw has a scenario of its own. Exits non-zero if a design fails, is over budget or passes a ceiling, or if over
0.1% of either optimum's draws are not certified.
"""

import sys
import time
from collections import Counter, defaultdict
from collections.abc import Iterator

import numpy as np

from hjdist._radio.model.channels import Channels
from hjdist._radio.model.draws import draw_channels
from hjdist._radio.model.scenario import Scenario
from hjdist._radio.model.score import OVERDRAFT_ALLOWED, score_design
from hjdist._radio.schemes.catalogue import SCHEMES
from hjdist._radio.schemes.ceiling import is_open
from hjdist._radio.schemes.options import Options
from hjdist._radio.schemes.reduced.certified import PACES
from hjdist._radio.schemes.solve import channels_seen, solve_batch

SCENARIOS = 20_000
COMMON = Scenario()
OPTIMA = {False: "optimal", True: "robust-exact"}  # by whether a scheme is judged under errors
ROUNDING = 1e-9  # of a rate, in bit/s/Hz


def random_scenario(index: int) -> Scenario:
    """N 1 to 8, K 0 to 8 and powers 0 to 50 dBm. Errors of 0.1% to 100% and distances of 1 m to 1 km are log-uniform."""
    random = np.random.default_rng(index)
    eve, legitimate = 10 ** random.uniform(-3, 0, 2)
    distances = {f"{who}_distance_m": 10 ** random.uniform(0, 3) for who in ("alice", "bob", "eve")}
    return Scenario(
        antennas=int(random.integers(1, 9)),
        helpers=int(random.integers(0, 9)),
        ps_dbm=random.uniform(0, 50),
        pr_dbm=random.uniform(0, 50),
        error_eve=eve,
        error_legitimate=legitimate,
        **distances,
    )


def batches(count: int) -> Iterator[tuple[np.ndarray, Channels]]:
    """The draws of each size, with their indices. Their powers go into the channels, so they share one scenario."""
    groups = defaultdict(list)
    for index in range(count):
        scenario = random_scenario(index)
        arrays = draw_channels(scenario, 0, np.array([index])).arrays()
        for name, array in arrays.items():
            link = name.removeprefix("eps_")
            gain = {"alice": scenario.ps_watts / COMMON.ps_watts, "relay": scenario.pr_watts / COMMON.pr_watts}
            arrays[name] = array * gain.get(link.partition("_")[0], 1) ** (0.5 if link == name else 1)
        groups[scenario.antennas, scenario.helpers].append((index, arrays))
    for group in groups.values():
        indices, draws = zip(*group, strict=True)
        yield np.array(indices), Channels(**{name: np.concatenate([d[name] for d in draws]) for name in draws[0]})


def main(count: int, names: list[str]) -> int:
    tally: dict[str, Counter[str]] = {name: Counter() for name in (*OPTIMA.values(), *names)}
    excess, overdraft, gaps = -np.inf, 0.0, dict.fromkeys(OPTIMA.values(), 0.0)
    for indices, channels in batches(count):
        fit = [name for name in tally if channels.antennas >= SCHEMES[name].min_antennas]
        results = solve_batch(fit, channels, COMMON, Options())
        for name, result in results.items():
            scheme = SCHEMES[name]
            judged = channels if scheme.robust else channels_seen(scheme, channels, COMMON)
            overdraft = max(overdraft, score_design(result.design, judged, COMMON).overdraft.max())
            over = result.rate - results[OPTIMA[scheme.robust]].rate_ceiling
            excess = np.nanmax([excess, *over])
            faults = {"failed": ~result.solved, "over a ceiling": over > ROUNDING}
            if scheme.has_ceiling:
                faults["not certified"] = is_open(result.rate, result.rate_ceiling, scheme.perfect_csi)
                gaps[name] = np.nanmax([gaps[name], *-over])
                paths = 0 if scheme.perfect_csi else len(PACES)
                tally[name].update(
                    {"with no rate": (result.rate == 0).sum(), "searched": (result.solves > paths).sum()}
                )
            tally[name].update({"draws": len(indices)} | {fault: rows.sum() for fault, rows in faults.items()})
            for fault, rows in faults.items():
                for row in np.flatnonzero(rows):
                    print(
                        f"draw {indices[row]}, {name}: {fault}, {result.rate[row]:.3g} {-over[row]:.2g} under; {result.detail[row][:60]}"
                    )
    for name, counts in tally.items():
        print(f"{name}: {', '.join(f'{number:,} {what}' for what, number in counts.items())}")
    print(f"largest gap in bit/s/Hz: {', '.join(f'{name} {gap:.1e}' for name, gap in gaps.items())}")
    print(f"largest rate less its ceiling: {excess:.1e} bit/s/Hz; largest relative overdraft: {overdraft:.1e}")
    print(f"{time.process_time():.0f} s of CPU")
    wrong = any(c["failed"] or c["over a ceiling"] or c["not certified"] > 1e-3 * count for c in tally.values())
    return int(wrong or overdraft > OVERDRAFT_ALLOWED)


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if sys.argv[1:] else SCENARIOS, sys.argv[2:] or list(SCHEMES)))
