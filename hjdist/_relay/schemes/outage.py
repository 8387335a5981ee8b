"""`robust-outage`: of several designs, the one whose rate is highest at a given outage probability.

The worst case is too cautious for an outage rate. So the candidates are the worst-case designs for the second hop's
radii times several κ, and the design that trusts the estimate. All keep within what each helper is sure to harvest.

One fixed table of errors chooses among them, and a second estimates the winner's outage rate. No trial meets either.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from hjdist._relay.schemes.designed import Designed, scored
from hjdist._relay.schemes.problem import OutageProblem, SdpProblem
from hjdist._relay.schemes.span_reduction import Senders, senders_of
from hjdist._relay.system.arrays import quotient
from hjdist._relay.system.channels import Channels, harvest_from, harvested_power, squared_radius
from hjdist._relay.system.design import Design, join_designs, received_power, within_harvest
from hjdist._relay.system.draws import design_errors
from hjdist._relay.system.scenario import Scenario, antennas_at_helper
from hjdist._relay.system.score import score_design, sinr_of
from hjdist._util.arrays import Array
from hjdist._util.errors import HjdistError

# κ. A Gaussian error can leave the ball, and so may call for a wider one.
SCALES = {"ball": (0.2, 0.4, 0.55, 0.7, 0.85, 1.0), "gaussian": (0.2, 0.4, 0.55, 0.7, 0.85, 1.0, 1.2, 1.5)}
_SECOND_HOP = ("relay_bob", "relay_eve", "helper_bob", "helper_eve")
_FEWEST_SAMPLES = 2048  # in each table
_FEWEST_OUTAGES = 60  # among them, which puts the estimated probability within about 13% of the target
_AT_ONCE = 2**17  # rates, which then stay in the cache
_MOST_TABLE_BYTES = 1e9  # in each worker


def check_tables(scenario: Scenario, target: float) -> None:
    """Refuse a scenario whose tables of sampled errors would take too much memory."""
    relay, helper = (min(size, 1 + scenario.eves) + 1 for size in (scenario.antennas, antennas_at_helper(scenario)))
    needed = 2 * 8 * (1 + scenario.eves) * (relay**2 + scenario.helpers * helper**2) * _sample_count(target)
    if needed > _MOST_TABLE_BYTES:
        raise HjdistError(
            f"'robust-outage' would need {needed / 1e9:.1f} GB in each worker for its samples of the errors. "
            "Raise 'outage_target', or lower 'eves' or 'helpers'."
        )


def outage_designs(
    problem: OutageProblem,
    solve: Callable[[SdpProblem, Channels], Designed],
    channels: Channels,
    scenario: Scenario,
    target: float,
) -> Designed:
    """Choose each draw's design by its sampled outage rate. That is its `bound`, and `rate` is its worst case."""
    scales, draws = np.array(SCALES[scenario.error_law]), np.arange(len(channels))
    copies = channels[np.tile(draws, len(scales))]
    squares = np.repeat(scales**2, len(draws))
    radii: dict[str, Any] = {f"eps_{link}": (squared_radius(copies, link).T * squares).T for link in _SECOND_HOP}
    parts = solve(problem.worst_case, dataclasses.replace(copies, **radii)), solve(problem.trusting, channels)
    # From here on there is a row for each draw, and a column for each candidate.
    rows = np.arange((len(scales) + 1) * len(draws)).reshape(-1, len(draws)).T
    told = {name: np.concatenate([part.columns()[name] for part in parts])[rows] for name in parts[0].columns()}
    budgets = np.tile(harvested_power(channels, scenario), (len(scales) + 1, 1))
    candidates = within_harvest(join_designs([part.design for part in parts]), budgets)

    samples = _sample_count(target)
    bob, eve = _at_outage(candidates[rows], channels, scenario, range(samples), target)
    best = np.where(np.isnan(told["rate"]), -np.inf, (1 + bob) / (1 + eve)).argmax(-1)
    chosen = rows[draws, best]
    bob, eve = _at_outage(candidates[chosen[:, None]], channels, scenario, range(samples, 2 * samples), target)
    designed = scored(
        candidates[chosen], score_design(candidates[chosen], channels, scenario), bob[:, 0], eve[:, 0], ""
    )
    designed.solver[:] = told["solver"][draws, best]
    designed.solves[:], designed.failed_solves[:] = told["solves"].sum(-1), told["failed_solves"].sum(-1)
    # A choice among fewer candidates would be another scheme's.
    for draw, candidate in zip(*np.nonzero(np.isnan(told["rate"])), strict=True):
        designed.fail(draw, told["status"][draw, candidate], f"a candidate design: {told['detail'][draw, candidate]}")
    return designed


def _sample_count(target: float) -> int:
    return max(_FEWEST_SAMPLES, math.ceil(_FEWEST_OUTAGES / target))


def _at_outage(
    designs: Design, channels: Channels, scenario: Scenario, samples: range, target: float
) -> tuple[Array, Array]:
    """Return Bob's and Eve's SINRs in the sample at the quantile `target`, for designs (draws, candidates, …)."""
    law, (_, rho, nu) = scenario.error_law, received_power(channels, scenario)
    relay, helpers = senders_of(channels, scenario)
    signal = _forms(relay, designs.beam[:, :, None, None], 1.0)[:, :, :, 0]
    noise = _forms(relay, designs.noise_beams[:, :, None], 1.0)[:, :, :, 0]
    jamming = _forms(helpers, designs.jam_beams, designs.jam_powers)
    at_relay = _error_products("relay", 1, channels.eves, channels.antennas, relay.size, samples, law)[:, 0]
    at_helpers = _error_products(
        "helper", helpers.count, channels.eves, channels.helper_antennas, helpers.size, samples, law
    )
    ratios, rank = np.empty((2, *designs.beam.shape[:2])), int(target * len(samples))
    step = max(_AT_ONCE // (len(samples) * ratios.shape[2]), 1)
    for part in (slice(start, start + step) for start in range(0, len(channels), step)):
        shares = _affordable_shares(designs[part], channels[part], scenario, samples) if law == "gaussian" else None
        heard = []
        for receiver, products in enumerate(at_relay):
            floor = _sampled(noise[part, :, receiver], products) + 1
            if shares is None:
                floor += _sampled(jamming[part, :, receiver], at_helpers[receiver])
            for k, share in enumerate(shares or ()):
                floor += share * _sampled(jamming[part, :, receiver, k], at_helpers[receiver, k])
            heard.append(np.maximum(_sampled(signal[part, :, receiver], products), 0) / floor)
        bob, eve, own_nu = heard[0], np.max(heard[1:], 0), nu[part, None, None]
        lead = (1 + bob) * (1 + own_nu * eve) / ((1 + own_nu * bob) * (1 + eve))
        sample = np.argpartition(lead, rank)[..., rank, None]
        ratios[:, part] = [np.take_along_axis(each, sample, -1)[..., 0] for each in (bob, eve)]
    return sinr_of(ratios[0], rho[:, None], nu[:, None]), sinr_of(ratios[1], rho[:, None], nu[:, None])


def _forms(senders: Senders, beams: Array, powers: Array | float) -> Array:
    """Return the packed H with which each receiver gets (δ, 1)ᴴH (δ, 1): (draws, candidates, 1 + M, T, (n + 1)²).

    δ is a link's error over its radius, in the transmitter's axes. The beams are (draws, candidates, T, any, antennas).
    """
    centres, radii = (array.swapaxes(1, 2)[:, None] for array in senders.balls())
    sizes = np.sqrt(quotient(powers, senders.budget[:, None, :, None]))
    beams = (sizes[..., None] * beams @ senders.axes.conj().swapaxes(-1, -2)[:, None])[:, :, None]
    lifted = np.concatenate([radii[..., None, None] * beams, beams @ centres.conj()[..., None]], axis=-1)
    return _packed(lifted.swapaxes(-1, -2) @ lifted.conj())


@lru_cache(maxsize=4)
def _error_products(sender: str, count: int, eves: int, antennas: int, size: int, samples: range, law: str) -> Array:
    """Return (δ, 1)(δ, 1)ᴴ, packed as (1 + M, T, (n + 1)², samples). Both laws look the same in any axes."""
    products = np.empty((1 + eves, count, (size + 1) ** 2, len(samples)))
    for part in np.array_split(np.arange(len(samples)), 1 + count * eves * antennas // 64):
        links = ((f"{sender}_bob", 1), (f"{sender}_eve", eves))
        errors = np.concatenate(
            [design_errors(link, count, ends, antennas, samples.start + part, law) for link, ends in links], 2
        )
        lifted = np.concatenate([errors[..., :size], np.ones((*errors.shape[:-1], 1))], axis=-1)
        products[..., part] = _packed(lifted[..., None] * lifted.conj()[..., None, :]).transpose(2, 1, 3, 0)
    return products


def _packed(hermitian: Array) -> Array:
    """Pack Hermitian matrices into real vectors whose dot product is tr(A B)."""
    return (hermitian.real + hermitian.imag).reshape(*hermitian.shape[:-2], hermitian.shape[-1] ** 2)


def _sampled(forms: Array, products: Array) -> Array:
    """Return the received power (draws, candidates, samples), summed over any transmitters."""
    size = math.prod(products.shape[:-1])
    return forms.reshape(*forms.shape[:2], size) @ products.reshape(size, products.shape[-1])


def _affordable_shares(designs: Design, channels: Channels, scenario: Scenario, samples: range) -> list[Array]:
    """Return the share of its Qk that each helper can pay for under Gaussian errors, (draws, candidates, samples)."""
    errors = _harvest_errors(channels.helpers, channels.helper_antennas, samples)
    radii = np.sqrt(squared_radius(channels, "alice_helper"))[:, None, :, None]
    harvests = harvest_from(channels.alice_helper[:, None] + radii * errors, None, scenario)
    spent = designs.helper_power()
    return [np.minimum(quotient(harvests[:, None, :, k], spent[..., k, None]), 1) for k in range(channels.helpers)]


@lru_cache(maxsize=2)
def _harvest_errors(helpers: int, antennas: int, samples: range) -> Array:
    return design_errors("alice_helper", helpers, 1, antennas, np.array(samples), "gaussian")[:, :, 0]
