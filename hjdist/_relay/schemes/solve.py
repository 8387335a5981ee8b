"""Run the built-in schemes: choose each one's method, and turn channels into scored designs."""

import dataclasses
import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from hjdist._campaign.experiment import OK
from hjdist._relay.schemes.catalogue import SCHEMES, Scheme, method_of, problem_solved
from hjdist._relay.schemes.ceiling import Proof, closed_form_ceiling, is_open, open_gap
from hjdist._relay.schemes.designed import Designed, keep_better, replace_draws, scored, shortfall
from hjdist._relay.schemes.global_optimum import certified_designs
from hjdist._relay.schemes.options import Options
from hjdist._relay.schemes.outage import outage_designs
from hjdist._relay.schemes.own import ROUNDING
from hjdist._relay.schemes.plane_reduction import Reduction, reduce_channels
from hjdist._relay.schemes.problem import DirectProblem, OutageProblem, Problem, Recovery, SdpProblem
from hjdist._relay.schemes.sdp_batch import SdpBatch
from hjdist._relay.schemes.search import Outcome, Search, grid_caps
from hjdist._relay.system.channels import (
    Channels,
    harvested_power,
    has_safe_budgets,
    poorest_errors,
    with_errors,
    without_errors,
)
from hjdist._relay.system.design import within_budgets, within_harvest
from hjdist._relay.system.scenario import Scenario, antennas_at_helper, is_network
from hjdist._relay.system.score import OVERDRAFT_ALLOWED, score_design
from hjdist._sdp.solver_choice import choose_solver
from hjdist._util.arrays import Array
from hjdist._util.errors import HjdistError

CERTIFIED_GAP = 1e-6  # bit/s/Hz


def solve_batch(
    names: Sequence[str],
    channels: Channels,
    scenario: Scenario,
    options: Options,
    gamma_e: float | Array | None = None,
    outcomes: Sequence[Outcome] | None = None,
) -> dict[str, Designed]:
    """Return each scheme's designs. Schemes with the same problem share its solves.

    `gamma_e` fixes the cap, or each draw's. `outcomes` gives the result of each draw's search, if it has been run.
    """
    gamma_e = None if gamma_e is None else np.full(len(channels), gamma_e, float)
    groups: dict[Problem, list[Scheme]] = {}
    for name in names:
        groups.setdefault(problem_solved(SCHEMES[name], options), []).append(SCHEMES[name])
    results: dict[str, Designed] = {}
    for problem, schemes in groups.items():
        seen = channels_seen(schemes[0], channels, scenario)
        by_recovery = {scheme.recovery: scheme for scheme in schemes}
        if isinstance(problem, DirectProblem):
            found = dict.fromkeys(by_recovery, _by_formula(problem, seen, scenario, gamma_e))
        elif isinstance(problem, OutageProblem):
            found = dict.fromkeys(by_recovery, _for_outage(problem, seen, scenario, options, gamma_e))
        elif gamma_e is None and _follows_paths(problem, scenario, options):
            found = dict.fromkeys(by_recovery, _by_paths(schemes[0], seen, scenario, options))
        elif method_of(schemes[0], options) == "closed-form" and not is_network(scenario):
            found = {
                recovery: _by_closed_form(scheme, seen, scenario, options, gamma_e)
                for recovery, scheme in by_recovery.items()
            }
        else:
            found = _by_sdp(list(by_recovery.values()), seen, scenario, options, gamma_e, outcomes)
        for scheme in schemes:
            designed = _with_ceiling(found[scheme.recovery], scheme, seen, scenario)
            if scheme.has_ceiling and gamma_e is None:
                gaps = open_gap(designed.rate, designed.rate_ceiling, scheme.perfect_csi)
                designed = dataclasses.replace(designed, open_gap=gaps)
            results[scheme.name] = _under_errors(designed, channels, scenario) if scheme.ignores_errors else designed
    for designed in results.values():
        if len(unscored := np.flatnonzero(np.isnan(designed.rate))):
            designed.fail(unscored[designed.status[unscored] == OK], "unsolved", "the design's score is not finite")
    return results


def channels_seen(scheme: Scheme, channels: Channels, scenario: Scenario) -> Channels:
    """Return the channels as the scheme's optimisation takes them."""
    return without_errors(channels) if scheme.perfect_csi else with_errors(channels, scenario)


def sdp_batch(scheme: Scheme, seen: Channels, scenario: Scenario, options: Options) -> SdpBatch:
    method = "full" if options.method == "full" else "reduced"
    solver = choose_solver(options.solver, method, scheme.perfect_csi and not is_network(scenario))
    return SdpBatch(_sdp_problem(scheme, options), method, solver, seen, scenario)


def has_cells(scheme: Scheme, options: Options) -> bool:
    """Say whether the scheme's search runs as the cells of a grid, which can be spread over tasks."""
    return options.on_grid and isinstance(scheme.problem, SdpProblem)


def cap_search(scheme: Scheme, options: Options) -> Search:
    """Return a new search for one draw's best cap: from the options' grid, or else from the problem's typical cap."""
    problem = _sdp_problem(scheme, options)
    limit = (options.gamma_e_max if problem.ends_at_gamma_e_max else None) or math.inf
    if options.on_grid:
        return Search(grid_caps(options), options.grid_tolerance if options.grid == "log" else None, limit)
    return Search([problem.accuracy.first_cap], problem.accuracy.search_tolerance, limit)


def _sdp_problem(scheme: Scheme, options: Options) -> SdpProblem:
    problem = problem_solved(scheme, options)
    if not isinstance(problem, SdpProblem):
        raise TypeError(f"the scheme '{scheme.name}' has no SDP")
    return problem


def _by_formula(problem: DirectProblem, seen: Channels, scenario: Scenario, gamma_e: Array | None) -> Designed:
    if gamma_e is not None:
        raise HjdistError(f"'{problem.name}' has no cap on Eve's SINR to fix. Leave it out.")
    design = problem.design(seen, scenario)
    overdraft = score_design(design, seen, scenario).overdraft
    design = within_budgets(design, harvested_power(seen, scenario), scenario)
    score = score_design(design, seen, scenario)
    designed = scored(design, score, score.sinr_bob, score.sinr_eve, "closed-form")
    designed.bound[:] = np.nan
    designed.fail(overdraft > ROUNDING, "over-budget", "the relay or a helper spends more than its budget")
    return designed


def _for_outage(
    problem: OutageProblem, seen: Channels, scenario: Scenario, options: Options, gamma_e: Array | None
) -> Designed:
    if gamma_e is not None:
        raise HjdistError(f"'{problem.name}' tries several designs, so it has no one cap to fix. Leave it out.")

    def solve(inner: SdpProblem, channels: Channels) -> Designed:
        # The built-in solver has no perfect-CSI SDP for one Eve, who has a closed form.
        usable = dataclasses.replace(options, solver="auto") if options.solver == "builtin" else options
        return solve_batch([inner.name], channels, scenario, usable)[inner.name]

    return outage_designs(problem, solve, seen, scenario, options.outage_target)


def _by_paths(scheme: Scheme, seen: Channels, scenario: Scenario, options: Options) -> Designed:
    problem = _sdp_problem(scheme, options)
    designed = _search_where_open(certified_designs(problem, seen, scenario), scheme, seen, scenario, options)
    if not problem.is_optimum:  # it reports no ceiling, so a wide gap must show in another way
        wide = designed.rate_ceiling - designed.rate > problem.accuracy.allowed_gap
        designed.fail(wide, "gap", "the best design found lies far under the proven limit on the rate")
    return designed


def _by_sdp(
    schemes: Sequence[Scheme],
    seen: Channels,
    scenario: Scenario,
    options: Options,
    gamma_e: Array | None,
    outcomes: Sequence[Outcome] | None,
) -> dict[Recovery, Designed]:
    """Run one search for each draw, and from it the designs of each of these schemes, which share a problem."""
    batch = sdp_batch(schemes[0], seen, scenario, options)
    draws = range(len(seen))
    new_search = partial(cap_search, schemes[0], options)
    if not outcomes and gamma_e is not None:
        cells = batch.cells(draws, gamma_e.tolist(), searching=True)
        outcomes = [Outcome(cell, 1, cell.status != OK) for cell in cells]
    elif not outcomes and batch.problems.together and not options.on_grid:
        from hjdist._relay.schemes.compiled_search import search_together

        outcomes = search_together(batch, new_search)
    elif not outcomes:
        outcomes = list(batch.finish({draw: new_search() for draw in draws}, on_grid=options.on_grid).values())
    return {scheme.recovery: batch.recover(scheme.recovery, outcomes) for scheme in schemes}


def _by_closed_form(
    scheme: Scheme, seen: Channels, scenario: Scenario, options: Options, gamma_e: Array | None
) -> Designed:
    """Use the closed form where its design meets its bound, and the SDP for the other draws."""
    problem = _sdp_problem(scheme, options)
    reduction = reduce_channels(seen, scenario)
    assert problem.closed_form is not None, "check_scheme refuses this method"
    design, bob, eve, price = problem.closed_form(reduction, gamma_e)
    score = score_design(design, seen, scenario)
    designed = scored(design, score, bob, eve, "closed-form")
    met = (shortfall(designed) <= CERTIFIED_GAP) & (score.overdraft <= OVERDRAFT_ALLOWED)
    if gamma_e is not None:
        met &= abs(score.sinr_bob - bob) <= CERTIFIED_GAP * (1 + bob)
    if len(rest := np.flatnonzero(~met)):
        by_sdp = _by_sdp([scheme], seen[rest], scenario, options, None if gamma_e is None else gamma_e[rest], None)
        designed = replace_draws(designed, rest, by_sdp[scheme.recovery])
    if gamma_e is not None or not problem.is_optimum:
        return designed
    _prove_by_price(designed, reduction, price)
    return _search_where_open(designed, scheme, seen, scenario, options, among=met)


def _prove_by_price(designed: Designed, reduction: Reduction, price: Array) -> None:
    designed.rate_ceiling, weights = closed_form_ceiling(reduction, price)
    designed.proofs = (Proof(np.arange(len(price)), weights),)


def _follows_paths(problem: SdpProblem, scenario: Scenario, options: Options) -> bool:
    """Say whether whole paths of the built-in solver take the place of a search over the caps."""
    has_paths = is_network(scenario) or (problem.is_optimum and not problem.closed_form)
    return has_paths and options.method != "full" and options.solver in ("auto", "builtin") and not options.on_grid


def _search_where_open(
    designed: Designed, scheme: Scheme, seen: Channels, scenario: Scenario, options: Options, among: Array | bool = True
) -> Designed:
    """Try the search on the draws that are not certified."""
    if len(rest := np.flatnonzero(is_open(designed.rate, designed.rate_ceiling, scheme.perfect_csi) & among)):
        by_sdp = _by_sdp([scheme], seen[rest], scenario, options, None, None)
        designed = keep_better(designed, rest, by_sdp[scheme.recovery])
    return designed


def _with_ceiling(designed: Designed, scheme: Scheme, seen: Channels, scenario: Scenario) -> Designed:
    """Give the designs their ceiling. It holds for every design, so any method can take that of the quickest."""
    problem = scheme.problem
    if not scheme.has_ceiling or not isinstance(problem, SdpProblem):
        return dataclasses.replace(designed, rate_ceiling=np.full(len(seen), np.nan), proofs=())
    if has_safe_budgets(seen, scenario):
        # A design may spend more than the safe budget, but not more than it harvests on any one channel in the ball.
        poorest = seen.alice_helper + poorest_errors(seen, scenario)
        seen = dataclasses.replace(seen, alice_helper=poorest, eps_alice_helper=None)
        designed.proofs = ()
    if not designed.proofs and problem.closed_form and not is_network(scenario):
        reduction = reduce_channels(seen, scenario)
        _prove_by_price(designed, reduction, problem.closed_form(reduction, None)[3])
    elif not designed.proofs:
        proving = certified_designs(problem, seen, scenario)
        designed.rate_ceiling = proving.rate_ceiling
        designed.proofs = proving.proofs
    designed.rate_ceiling[~designed.solved] = np.nan
    return designed


def _under_errors(designed: Designed, channels: Channels, scenario: Scenario) -> Designed:
    """Return a design made for the estimate, cut to what each helper is sure to harvest and scored at its worst."""
    uncertain = with_errors(channels, scenario)
    design = within_harvest(designed.design, harvested_power(uncertain, scenario))
    score = score_design(design, uncertain, scenario)
    worst = {name: np.where(designed.solved, getattr(score, name), np.nan) for name in ("rate", "sinr_bob", "sinr_eve")}
    copies = {name: values.copy() for name, values in designed.columns().items()}
    return Designed(design, *(copies | worst).values())


def chunk_size(scenario: Scenario, *, matrices: bool = False) -> int:
    """Return how many draws to work on at once: enough to hide NumPy's overhead, with arrays that stay small."""
    antennas = max(scenario.antennas, antennas_at_helper(scenario))
    at_eves = scenario.eves * scenario.eve_antennas
    entries = (scenario.helpers + 1) * antennas * max(antennas if matrices else 1, at_eves**2)
    draws = min(2048, 2**20 // entries) if matrices else min(8192, 2**19 // entries)
    return max(draws, 1)
