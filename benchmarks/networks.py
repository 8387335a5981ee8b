"""The schemes for networks: their speed for `make bench`, and three longer checks that exit non-zero where they fail.

python -m benchmarks.networks survey [NETWORKS]     failures, overdrafts and open gaps on random networks
python -m benchmarks.networks small [NETWORKS]      the same on small networks, which are quick enough for 20,000
python -m benchmarks.networks outage [CHANNELS]     robust-outage against every other scheme, on fresh errors
"""

import dataclasses
import sys
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import hjdist
from benchmarks import hard_draws
from benchmarks.baseline import ROBUST, baseline
from benchmarks.designs import designing, speed_up
from benchmarks.measure import Row, best_seconds
from hjdist._relay.schemes.catalogue import SCHEMES
from hjdist._relay.schemes.options import Options
from hjdist._relay.schemes.solve import channels_seen, solve_batch
from hjdist._relay.system.draws import draw_channels, perturb
from hjdist._relay.system.score import OVERDRAFT_ALLOWED, achieved_rate, score_design

_ROUNDING = 1e-9  # of a rate, in bit/s/Hz
_OUTAGE, _FRESH_SAMPLES = 0.03, 1000


def network_rows(folder: Path) -> Iterator[Row]:
    for scheme, sizes, words, target, cell, draws in (
        ("optimal", {"eves": 4}, "4 Eves", 30, "optimal", 500),
        ("optimal", {"eve_antennas": 3}, "an Eve with 3 antennas", 30, "optimal", 500),
        ("robust-exact", {"eves": 3}, "3 Eves", 50, "robust-sdr", 100),
    ):
        seconds = best_seconds(designing(scheme, draws, **sizes))[0] / draws
        yield speed_up(f"`{scheme}` with {words}, scored and certified", target, baseline(cell), seconds)
    for what, limit, calls in (
        (
            "`robust-outage` against `robust-exact`",
            20,
            [designing(name, 500) for name in ("robust-exact", "robust-outage")],
        ),
        (
            "`optimal` with 4 Eves, 64 antennas against 8",
            3,
            [designing("optimal", 50, eves=4, antennas=n) for n in (8, 64)],
        ),
    ):
        first, second = best_seconds(*calls)
        yield Row(what, f"at most {limit}×", f"{second / first:.1f}×", second / first <= limit)


def random_network(index: int) -> hjdist.Scenario:
    """M 2 to 8 with Ne 1, or M 1 to 8 with Ne 2 to 4; a quarter collude. N and Nh 1 to 8, K 0 to 8, powers 0 to 50 dBm.

    The distances of 1 m to 100 m and the errors of 0.1% to 100% are log-uniform. The Eves stand at random in a disc.
    """
    random = np.random.default_rng(index)
    eve_antennas = int(random.integers(1, 5))
    eve, legitimate = 10 ** random.uniform(-3, 0, 2)
    to_alice, to_bob, to_eve = 10 ** random.uniform(0, 2, 3)
    return hjdist.Scenario(
        eves=int(random.integers(2 if eve_antennas == 1 else 1, 9)),
        eve_antennas=eve_antennas,
        eves_collude=bool(random.random() < 0.25),
        antennas=int(random.integers(1, 9)),
        helper_antennas=int(random.integers(1, 9)),
        helpers=int(random.integers(0, 9)),
        ps_dbm=random.uniform(0, 50),
        pr_dbm=random.uniform(0, 50),
        error_eve=eve,
        error_legitimate=legitimate,
        alice_distance_m=to_alice,
        bob_distance_m=to_bob,
        eve_distance_m=to_eve,
        eve_placement="random",
    )


def survey(count: int = 2000) -> bool:
    """`optimal` on each network, and `robust-exact` with its Eves apart and one antenna each."""
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    for index in range(count):
        whole = random_network(index)
        apart = dataclasses.replace(whole, eves=max(whole.eves, 2), eve_antennas=1, eves_collude=False)
        for name, drawn in (("optimal", whole), ("robust-exact", apart)):
            scenario, channels = hard_draws.hard_draw(drawn, index)
            channels = channels_seen(SCHEMES[name], channels, scenario)
            result = solve_batch([name], channels, scenario, Options())[name]
            rate, gap = result.rate[0], result.rate_ceiling[0] - result.rate[0]
            faults = {
                "failed": not result.solved[0],
                "over budget": score_design(result.design, channels, scenario).overdraft[0] > OVERDRAFT_ALLOWED,
                "over the ceiling": gap < -_ROUNDING,
                "not certified": result.open_gap[0] > 0,
            }
            facts = {"networks": True, "with no rate": rate == 0, "with more than one path": result.solves[0] > 1}
            counts[name].update({what: int(holds) for what, holds in (facts | faults).items()})
            for fault in filter(faults.get, faults):
                print(f"network {index}, {name}: {fault}, with the rate {rate:.3g} and the gap {gap:.2g}", flush=True)
    for name, found in counts.items():
        print(f"{name}: {', '.join(f'{number:,} {what}' for what, number in found.items())}")
    return not any(
        found["failed"] + found["over budget"] + found["over the ceiling"] or found["not certified"] > 0.01 * count
        for found in counts.values()
    )


def small_network(index: int) -> hjdist.Scenario:
    """`random_network` with 2 or 3 Eves, apart and of one antenna each, N 1 to 4, Nh 1 to 3 and K 0 to 3."""
    drawn = np.random.default_rng([index, 2]).integers([2, 1, 1, 0], [4, 5, 4, 4]).tolist()
    sizes = dict(zip(("eves", "antennas", "helper_antennas", "helpers"), drawn, strict=True))
    return dataclasses.replace(random_network(index), eve_antennas=1, eves_collude=False, **sizes)


def small(count: int = hard_draws.SCENARIOS) -> bool:
    return not hard_draws.main(count, (), small_network)


def outage(count: int = 500) -> bool:
    """The mean over channels of each channel's 3% outage rate, at the errors of rate-cdf."""
    names, leads = [name for name, scheme in SCHEMES.items() if scheme.robust], []
    print(
        f"| Pr, dBm | {' | '.join(names)} | its `bound` | its least lead |", "|---" * (len(names) + 3) + "|", sep="\n"
    )
    for pr_dbm in (0, 10, 20, 30):
        scenario = dataclasses.replace(ROBUST, pr_dbm=pr_dbm)
        channels = draw_channels(scenario, 0, np.arange(count))
        results = solve_batch(names, channels, scenario, Options(outage_target=_OUTAGE))
        rates = {name: np.empty(count) for name in names}
        for draw in range(count):
            rows = np.full(_FRESH_SAMPLES, draw)
            actual = perturb(channels[rows], 0, rows, np.arange(_FRESH_SAMPLES))
            for name, result in results.items():
                achieved = achieved_rate(result.design[rows], actual, scenario)
                rates[name][draw] = np.quantile(achieved, _OUTAGE, method="lower") if result.solved[draw] else np.nan
        lead = min((rates["robust-outage"] - rates[name] for name in names if name != "robust-outage"), key=np.mean)
        means = [*(each.mean() for each in rates.values()), results["robust-outage"].bound.mean()]
        interval = f"{lead.mean():.3f} ± {1.96 * lead.std(ddof=1) / np.sqrt(count):.3f}"
        print(f"| {pr_dbm} | {' | '.join(f'{mean:.3f}' for mean in means)} | {interval} |", flush=True)
        leads.append(lead.mean() >= 0 and np.isfinite(means).all())
    return all(leads)


if __name__ == "__main__":
    if sys.argv[1:2] not in (["survey"], ["small"], ["outage"]):
        sys.exit(__doc__)
    sys.exit(not {"survey": survey, "small": small, "outage": outage}[sys.argv[1]](*map(int, sys.argv[2:])))
