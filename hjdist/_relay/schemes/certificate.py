"""This module writes a ceiling's proof in the antennas' own terms, in the format of docs/method.md."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hjdist._relay.schemes.ceiling import Weights
from hjdist._relay.schemes.planes import reduce_channels
from hjdist._relay.schemes.spans import Network, Senders
from hjdist._relay.system.arrays import squared_norm
from hjdist._relay.system.channels import Channels, eve_receivers, has_radii, poorest_errors, squared_radius
from hjdist._relay.system.design import stack_padded
from hjdist._relay.system.scenario import Scenario
from hjdist._util.arrays import Array


class Proof(NamedTuple):
    """These are admissible weights for some of a batch's draws. A draw's proofs together cover all its caps."""

    draws: Array
    weights: Weights | None = None  # None stands for prices of 0, and the shortest channel in Bob's ball
    network: Network | None = None  # in whose axes the errors are given


def certificate_of(proofs: Sequence[Proof], channels: Channels, scenario: Scenario) -> dict[str, Array]:
    """Return the arrays of `Solution.certificate`, with a row for each proof in the order of the draws."""
    if not proofs:
        return {}
    parts = [{"draw": proof.draws} | _proof_arrays(proof, channels, scenario) for proof in proofs]
    joined = {name: stack_padded([part[name] for part in parts]) for name in parts[0]}
    order = np.argsort(joined["draw"], kind="stable")
    return {name: array[order] for name, array in joined.items()}


def _proof_arrays(proof: Proof, channels: Channels, scenario: Scenario) -> dict[str, Array]:
    _, eves, antennas, _ = eve_receivers(channels, scenario)[0].shape
    filters = proof.weights.filters if proof.weights else np.zeros((len(proof.draws), eves, 1, antennas))
    price = squared_norm(filters).sum(-1)
    arrays = {"price": price}
    if antennas > 1:
        arrays["filters"] = filters / np.sqrt(np.where(price > 0, price, 1))[..., None, None] + 0j
    if has_radii(channels):
        arrays |= _link_errors(proof, channels[proof.draws], scenario)
    return arrays


def _link_errors(proof: Proof, channels: Channels, scenario: Scenario) -> dict[str, Array]:
    """Return the mean and the covariance's factor of each link's error, in the channels' units."""
    arrays = {}
    for name, group in (("relay", "relay"), ("helper", "helpers")):
        count = channels.helpers if name == "helper" else 1
        for who, receivers in (("bob", 1), ("eve", channels.eves)):
            link = f"{name}_{who}"
            given = getattr(channels, link)
            centre = given.reshape(len(channels), count, receivers, given.shape[-1])
            eps = squared_radius(channels, link).reshape(centre.shape[:-1])
            if proof.weights and proof.network:
                senders = _with_axes(getattr(proof.network, group), group, channels, scenario)
                rows = _lifted(getattr(proof.weights, group), senders, who, centre)
                rows *= np.sqrt(eps)[..., None, None]
            else:
                length = np.sqrt(squared_norm(centre))
                share = np.minimum(np.sqrt(eps) / np.where(length > 0, length, 1), 1)
                rows = -(share[..., None] * centre)[..., None, :]
            if link == "helper_eve":  # where her ball holds the zero channel, that is the one to take
                unreached = squared_norm(centre) <= eps * (1 + 1e-13)
                rows[unreached] = 0
                rows[unreached, 0] = -centre[unreached]
            arrays[link] = rows.reshape(*given.shape[:-1], *rows.shape[-2:])
    return arrays | {"alice_helper": poorest_errors(channels, scenario)[:, :, None]}


def _with_axes(senders: Senders, group: str, channels: Channels, scenario: Scenario) -> Senders:
    """One Eve's planes come without their axes. An axis that a plane lacks is 0."""
    if senders.axes.shape[-2]:
        return senders
    ones = np.ones((*senders.budget.shape, 1))
    planes = getattr(reduce_channels(channels, scenario), group)
    return dataclasses.replace(senders, axes=planes.lift(ones * [1, 0], ones * [0, 1]))


def _lifted(errors: tuple[Array, Array], senders: Senders, who: str, centre: Array) -> Array:
    """Return errors in a unit ball at the antennas, (draws, T, receivers, rows, N), around these channels."""
    if who == "bob":
        rows, reduced = errors[0][:, :, None], senders.bob[:, :, None]
    else:
        rows, reduced = errors[1], senders.eves[:, :, :, 0]
    lifted = (rows @ senders.axes[:, :, None]).conj()
    # A reduction may have turned a receiver's phase.
    phase = np.exp(1j * np.angle(np.vecdot((reduced @ senders.axes).conj(), centre)))
    reach = np.sqrt(np.maximum(squared_norm(lifted).sum(-1), 1))  # the axes are orthonormal only up to rounding
    return lifted * (phase / reach)[..., None, None]
