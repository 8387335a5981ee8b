"""Channels in, scored designs out, for the built-in schemes."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from hjdist._radio.model.channels import Channels, harvested_power, with_errors, without_errors
from hjdist._radio.model.design import within_harvest
from hjdist._radio.model.scenario import Scenario
from hjdist._radio.model.score import OVERDRAFT_ALLOWED, score_design
from hjdist._radio.schemes.catalogue import SCHEMES, Scheme, method_of, problem_of
from hjdist._radio.schemes.closed_form import solve_closed_form
from hjdist._radio.schemes.options import Options
from hjdist._radio.schemes.planes import reduce_channels
from hjdist._radio.schemes.sdp import SdpBatch
from hjdist._radio.schemes.search import Outcome, adaptive_search, grid_search
from hjdist._radio.schemes.solution import OK, Designed, replace_draws, scored, shortfall
from hjdist._radio.solvers.attempts import choose_solver

CERTIFIED_GAP = 1e-6  # bit/s/Hz


def solve_batch(
    names: Sequence[str],
    channels: Channels,
    scenario: Scenario,
    options: Options,
    gamma_e: float | None = None,
    outcomes: Sequence[Outcome] | None = None,
) -> dict[str, Designed]:
    """Each scheme's designs. Schemes with the same problem share its solves.

    `gamma_e` fixes the cap. `outcomes` gives the result of each draw's search, where the cluster has run it already.
    """
    groups: dict[str, list[Scheme]] = {}
    for name in names:
        groups.setdefault(problem_of(SCHEMES[name], options), []).append(SCHEMES[name])
    results: dict[str, Designed] = {}
    for problem, schemes in groups.items():
        seen = channels_seen(schemes[0], channels, scenario)
        if not schemes[0].perfect_csi:
            results |= _by_sdp(schemes, seen, scenario, options, gamma_e, outcomes)
            continue
        # With perfect CSI a problem has one design, whichever scheme asked for it.
        plain = SCHEMES[problem]
        if method_of(plain, options) == "closed-form":
            designed = _by_closed_form(plain, seen, scenario, options, gamma_e)
        else:
            designed = _by_sdp([plain], seen, scenario, options, gamma_e, outcomes)[problem]
        for scheme in schemes:
            results[scheme.name] = _under_errors(designed, channels, scenario) if scheme.robust else designed
    for designed in results.values():
        unscored = np.flatnonzero(~designed.solved)
        designed.fail(unscored[designed.status[unscored] == OK], "unsolved", "the design's score is not finite")
    return results


def channels_seen(scheme: Scheme, channels: Channels, scenario: Scenario) -> Channels:
    """The channels as the scheme's optimisation takes them."""
    return without_errors(channels) if scheme.perfect_csi else with_errors(channels, scenario)


def sdp_batch(scheme: Scheme, seen: Channels, scenario: Scenario, options: Options) -> SdpBatch:
    method = "full" if options.method == "full" else "reduced"
    solver = choose_solver(options.solver, method, scheme.perfect_csi)
    return SdpBatch(problem_of(scheme, options), method, solver, seen, scenario)


def _by_sdp(
    schemes: Sequence[Scheme],
    seen: Channels,
    scenario: Scenario,
    options: Options,
    gamma_e: float | None,
    outcomes: Sequence[Outcome] | None,
) -> dict[str, Designed]:
    batch = sdp_batch(schemes[0], seen, scenario, options)
    problems = [batch.problem(draw) for draw in range(len(seen))]

    def find_cap(draw: int) -> Outcome:
        if gamma_e is not None:
            cell = batch.cell(draw, problems[draw], gamma_e)
            return Outcome(cell, 1, cell.status != OK)
        search = (grid_search if options.on_grid else adaptive_search)(schemes[0].problem, options)
        while caps := search.next_caps():
            if options.on_grid:
                # As on a cluster, no cell starts from what another one found.
                search.cells += [batch.cell(draw, batch.problem(draw), cap) for cap in caps]
            else:
                search.cells.append(batch.cell(draw, problems[draw], caps[0]))
        return search.outcome()

    found = outcomes or [find_cap(draw) for draw in range(len(seen))]
    return {scheme.name: batch.recover(scheme, problems, found, seen) for scheme in schemes}


def _by_closed_form(
    scheme: Scheme, seen: Channels, scenario: Scenario, options: Options, gamma_e: float | None
) -> Designed:
    """The closed form where its design meets its bound, and the SDP for the other draws."""
    design, bob, eve = solve_closed_form(scheme.problem, reduce_channels(seen, scenario), gamma_e)
    score = score_design(design, seen, scenario)
    designed = scored(design, score, bob, eve, "closed-form")
    certified = (shortfall(designed) <= CERTIFIED_GAP) & (score.overdraft <= OVERDRAFT_ALLOWED)
    if gamma_e is not None:
        certified &= abs(score.sinr_bob - bob) <= CERTIFIED_GAP * (1 + bob)
    if certified.all():
        return designed
    rest = np.flatnonzero(~certified)
    return replace_draws(designed, rest, _by_sdp([scheme], seen[rest], scenario, options, gamma_e, None)[scheme.name])


def _under_errors(designed: Designed, channels: Channels, scenario: Scenario) -> Designed:
    """A design made for the estimate, cut to what each helper is sure to harvest and scored at its worst."""
    uncertain = with_errors(channels, scenario)
    design = within_harvest(designed.design, harvested_power(uncertain, scenario))
    score = score_design(design, uncertain, scenario)
    worst = {name: np.where(designed.solved, getattr(score, name), np.nan) for name in ("rate", "sinr_bob", "sinr_eve")}
    copies = {name: values.copy() for name, values in designed.columns().items()}
    return dataclasses.replace(designed, design=design, **(copies | worst))


def chunk_size(scenario: Scenario, *, matrices: bool = False) -> int:
    """Draws to work on at once: enough to hide NumPy's overhead, and few enough to keep the arrays small."""
    entries = (scenario.helpers + 1) * scenario.antennas * (scenario.antennas if matrices else 1)
    return max(min(2048, 2**20 // entries), 1)
