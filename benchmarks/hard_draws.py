"""Every scheme on random scenarios far from the paper's: failures, overdrafts, open gaps and ceilings that are passed.

    python -m benchmarks.hard_draws [DRAWS [SCHEME ...]]

Each draw has a scenario of its own, and many have very little noise, radii of 0 or estimates of 0. Exits non-zero if a
design fails, is over budget or passes a ceiling, or if over 0.1% of either optimum's draws are not certified.
"""

import dataclasses
import sys
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from hjdist._relay.schemes.catalogue import SCHEMES
from hjdist._relay.schemes.designed import Designed
from hjdist._relay.schemes.global_optimum import PATHS
from hjdist._relay.schemes.options import Options
from hjdist._relay.schemes.solve import channels_seen, solve_batch
from hjdist._relay.system.channels import UNCERTAIN_LINKS, Channels, sizes_of
from hjdist._relay.system.draws import draw_channels
from hjdist._relay.system.scenario import Scenario
from hjdist._relay.system.score import OVERDRAFT_ALLOWED, score_design
from hjdist._util.arrays import Array

SCENARIOS = 20_000
ALL_SCHEMES = tuple(SCHEMES)
COMMON = Scenario()
OPTIMA = {False: "optimal", True: "robust-exact"}  # by whether a scheme is judged under errors
ROUNDING = 1e-9  # of a rate, in bit/s/Hz


def random_scenario(index: int) -> Scenario:
    """N 1 to 8, K 0 to 8, powers 0 to 50 dBm, and log-uniform errors of 0.1% to 100% and distances of 1 m to 1 km."""
    random = np.random.default_rng(index)
    eve, legitimate = 10 ** random.uniform(-3, 0, 2)
    to_alice, to_bob, to_eve = 10 ** random.uniform(0, 3, 3)
    return Scenario(
        antennas=int(random.integers(1, 9)),
        helpers=int(random.integers(0, 9)),
        ps_dbm=random.uniform(0, 50),
        pr_dbm=random.uniform(0, 50),
        error_eve=eve,
        error_legitimate=legitimate,
        alice_distance_m=to_alice,
        bob_distance_m=to_bob,
        eve_distance_m=to_eve,
    )


def hard_draw(scenario: Scenario, index: int) -> tuple[Scenario, Channels]:
    """A draw of this scenario, with each of three hardships a quarter of the time, so that they come alone and mixed.

    They are noise of −130 to −50 dBm, radii of 0, and estimates of 0 for the links to the Eves, whose radii stay.
    """
    random = np.random.default_rng([index, 1])
    is_quiet, has_exact_links, has_unknown_eves = random.random(3) < 0.25
    if is_quiet:
        scenario = dataclasses.replace(scenario, noise_dbm=random.uniform(-130, -50))
    arrays = draw_channels(scenario, 0, np.array([index])).arrays()

    def some_of(link: str) -> Array:
        """None of a link's balls, about half of them, or all."""
        return random.random(arrays[f"eps_{link}"].shape) < random.choice([0, 0.5, 1])

    for link in UNCERTAIN_LINKS if has_exact_links else ():
        arrays[f"eps_{link}"][some_of(link)] = 0
    for link in ("relay_eve", "helper_eve") if has_unknown_eves else ():
        arrays[link][some_of(link)] = 0
    return scenario, Channels(**arrays, settings={})


def batches(count: int, scenarios: Callable[[int], Scenario] = random_scenario) -> Iterator[tuple[Array, Channels]]:
    """The draws of each size, with their indices. Their powers and noise go into the channels, to suit COMMON."""
    groups = defaultdict(list)
    for index in range(count):
        scenario, channels = hard_draw(scenarios(index), index)
        gains = {"alice": scenario.ps_watts / COMMON.ps_watts, "relay": scenario.pr_watts / COMMON.pr_watts}
        quieter = COMMON.noise_watts("bob") / scenario.noise_watts("bob")
        arrays = channels.arrays()
        for name, array in arrays.items():
            link = name.removeprefix("eps_")
            gain = gains.get(link.partition("_")[0], 1) * (1 if link == "alice_helper" else quieter)
            arrays[name] = array * gain ** (0.5 if link == name else 1)
        groups[tuple(sizes_of(channels).values())].append((index, arrays))
    for group in groups.values():
        indices, draws = zip(*group, strict=True)
        joined = {name: np.concatenate([draw[name] for draw in draws]) for name in draws[0]}
        yield np.array(indices), Channels(**joined, settings={})


def common_scenario(channels: Channels) -> Scenario:
    """COMMON, with the sizes of these channels."""
    sizes: dict[str, Any] = sizes_of(channels)
    return dataclasses.replace(COMMON, **sizes)


@dataclasses.dataclass
class Survey:
    counts: dict[str, Counter[str]] = dataclasses.field(default_factory=lambda: defaultdict(Counter))  # by scheme
    largest: dict[str, float] = dataclasses.field(default_factory=dict)
    faults: list[str] = dataclasses.field(default_factory=list)

    def add(self, name: str, indices: Array, channels: Channels, result: Designed, ceiling: Array) -> None:
        scheme, excess = SCHEMES[name], result.rate - ceiling
        judged = channels if scheme.robust else channels_seen(scheme, channels, COMMON)
        overdraft = score_design(result.design, judged, common_scenario(channels)).overdraft
        sizes = {"rate less its ceiling, in bit/s/Hz": excess, "relative overdraft": overdraft}
        facts = {"draws": np.ones(len(indices), bool)}
        faults = {
            "failed": ~result.solved,
            "over a ceiling": excess > ROUNDING,
            "over budget": overdraft > OVERDRAFT_ALLOWED,
        }
        if scheme.has_ceiling:
            paths = 0 if scheme.perfect_csi and channels.eves == 1 else PATHS
            facts |= {"with no rate": result.rate == 0, "searched": result.solves > paths}
            facts |= {"with a second path": result.solves > 1} if paths else {}
            faults["not certified"] = result.open_gap > 0
            sizes[f"gap of {name}, in bit/s/Hz"] = -excess
        self.counts[name].update({what: int(rows.sum()) for what, rows in (facts | faults).items()})
        for what, values in sizes.items():
            self.largest[what] = np.fmax.reduce(values, initial=self.largest.get(what, -np.inf))
        self.faults += [
            f"draw {indices[row]}, {name}: {fault}, with the rate {result.rate[row]:.3g}, "
            f"{-excess[row]:.2g} under the ceiling. {result.detail[row]}"
            for fault, rows in faults.items()
            for row in np.flatnonzero(rows)
        ]

    @property
    def passed(self) -> bool:
        return not any(
            count["failed"] + count["over a ceiling"] + count["over budget"]
            or count["not certified"] > 1e-3 * count["draws"]
            for count in self.counts.values()
        )


def survey(count: int, names: Sequence[str], scenarios: Callable[[int], Scenario] = random_scenario) -> Survey:
    found = Survey()
    for indices, channels in batches(count, scenarios):
        wanted = dict.fromkeys((*OPTIMA.values(), *names))
        least = {name: max(SCHEMES[name].min_antennas, SCHEMES[name].min_helper_antennas) for name in wanted}
        fit = [name for name in wanted if channels.antennas >= least[name]]
        results = solve_batch(fit, channels, common_scenario(channels), Options())
        for name, result in results.items():
            found.add(name, indices, channels, result, results[OPTIMA[SCHEMES[name].robust]].rate_ceiling)
    return found


def main(count: int, names: Sequence[str], scenarios: Callable[[int], Scenario] = random_scenario) -> int:
    found = survey(count, names, scenarios)
    for fault in found.faults:
        print(fault)
    for name, counts in found.counts.items():
        print(f"{name}: {', '.join(f'{number:,} {what}' for what, number in counts.items())}")
    for what, size in found.largest.items():
        print(f"largest {what}: {size:.1e}")
    return int(not found.passed)


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if sys.argv[1:] else SCENARIOS, sys.argv[2:] or ALL_SCHEMES))
