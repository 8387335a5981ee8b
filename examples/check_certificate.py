"""Check every rate_ceiling in a file of `hjdist solve`, with NumPy alone. docs/method.md has the proof.

    python check_certificate.py CHANNELS.npz DESIGNS.npz

The channels and settings come from the first file, laid out as `hjdist channels` writes them. The second only makes
claims: its scheme, its designs, its ceilings and their certificates. The exit code is 1 if any is not proved.
"""

import json
import re
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

Array = np.ndarray
Named = dict[str, Any]  # arrays or settings

TOLERANCE = 1e-7  # bit/s/Hz, for rounding
DISCOUNT = 1 - 5e-8  # on every price, so that rounding cannot make a valid one look too high
DEFAULTS: Named = {"ps_dbm": 30, "pr_dbm": 10, "noise_dbm": -50, "eta": 0.5, "error_eve": 0.1}
DEFAULTS |= {"error_legitimate": 0.01, "rectifier": "summed", "eves_collude": False}
DEFAULTS |= {"harvester": "linear", "logistic_max_mw": 24, "logistic_slope_per_mw": 0.15, "logistic_midpoint_mw": 14}
DEFAULTS |= {"sensitivity_dbm": -np.inf, "saturation_dbm": np.inf}
UNCERTAIN = ("relay_bob", "relay_eve", "helper_bob", "helper_eve", "alice_helper")


def require(holds: Any, fault: str) -> None:
    if not np.all(holds):  # a NaN never holds
        raise ValueError(fault)


def watts(dbm: Any) -> Any:
    return 10 ** ((dbm - 30) / 10)


def power(vectors: Array, axis: Any = -1) -> Any:
    return (abs(vectors) ** 2).sum(axis)


def noise(given: Named, who: str) -> float:
    return watts(given.get(f"noise_{who}_dbm", given["noise_dbm"]))


def whitener(rows: Array, floor: Array | float) -> Array:
    """T with Tᴴ(floor·I + rowsᴴ rows)T = I, for each floor. Working from the rows keeps the digits of deep nulls."""
    _, roots, axes = np.linalg.svd(rows)
    gains = np.pad(roots**2, (0, len(axes) - len(roots)))
    return axes.conj().T / np.sqrt(np.asarray(floor)[..., None, None] + gains)


def earning(eve: Array, bob: Array) -> float:
    """λmax(G − B)₊, which must be under 1, as 1 − 1/λmax((I + B − G)⁻¹)."""
    white = whitener(bob, 1.0)
    room, axes = np.linalg.eigh(np.eye(len(white)) - (eve @ white).conj().T @ (eve @ white))
    require(room > 0, "a price is too high")
    return max(1 - float(np.linalg.norm(white @ axes / np.sqrt(room), 2)) ** -2, 0)


def rectified(received: Any, given: Named) -> Any:
    """One rectifier's output in watts."""
    top = watts(given["saturation_dbm"])
    received = np.where(received >= watts(given["sensitivity_dbm"]), np.minimum(received, top), 0)
    if given["harvester"] == "linear":
        return given["eta"] * received
    if given["harvester"] == "logistic":
        most, slope, midpoint = (given[f"logistic_{name}"] for name in ("max_mw", "slope_per_mw", "midpoint_mw"))
        rise = np.exp(-np.logaddexp(0, slope * (midpoint - 1e3 * received)))
        return 1e-3 * most * -np.expm1(-1e3 * slope * received) * rise
    inputs, outputs = table(given)
    return np.interp(received, inputs, outputs, left=0)


def table(given: Named) -> Array:
    """A measured harvester's inputs and outputs in watts. Any other has none."""
    numbers = re.findall(r"[-+.\d][-+.\de]*", str(given["harvester"]))
    return watts(np.array(numbers, float).reshape(-1, 2).T)


def least_output(size: Any, reach: Any, given: Named) -> Any:
    """The least output for an amplitude within `reach` of `size`. It is at an end, or at a point of the table."""
    lowest, highest = np.maximum(size - reach, 0) ** 2, (size + reach) ** 2
    return np.min([rectified(np.clip(point, lowest, highest), given) for point in (0, *table(given)[0])], axis=0)


def harvest(link: Array, eps: float, given: Named) -> float:
    """At most the least harvest over a ball. It is exactly that, but for one rectifier an antenna under errors."""
    sizes, radius = np.sqrt(watts(given["ps_dbm"])) * abs(link), np.sqrt(watts(given["ps_dbm"]) * eps)
    summed = least_output(np.sqrt(power(sizes)), radius, given)
    shares = np.linspace(0, 1, 65)
    received = np.maximum(sizes[:, None] - radius * shares, 0) ** 2  # as one antenna takes more of the error
    outputs = least_output(sizes[:, None], radius * shares, given)
    is_straight = given["harvester"] == "linear" and (outputs == given["eta"] * received).all()
    if given["rectifier"] == "summed" or len(link) == 1 or is_straight:
        return summed
    # For any λ ≥ 0, the least sum is at least Σ min (output + λ share²) − λ.
    prices = np.r_[0, np.geomspace(0.03, 30, 13)] * (outputs[:, 0] - outputs[:, -1]).max()
    return max((outputs[:, 1:] + price * shares[:-1] ** 2).min(1).sum() - price for price in prices)


def check_design(relay: Array, jamming: Array, channels: Named, given: Named) -> None:
    spent = watts(given["ps_dbm"]) * power(relay @ channels["alice_relay"]) + noise(given, "relay") * power(relay, None)
    require(spent <= watts(given["pr_dbm"]) * (1 + 1e-9), "the relay spends more than its budget")
    for q, link, eps in zip(jamming, channels["alice_helper"], channels["eps_alice_helper"], strict=True):
        budget = harvest(link, eps, given)
        require(q.shape == (len(link), len(link)), "Q has the wrong shape")
        require(np.trace(q).real <= budget * (1 + 1e-9), "a helper spends more than it is sure to harvest")
        require(abs(q - q.conj().T) <= 1e-9 * budget, "Q is not Hermitian")
        require(np.linalg.eigvalsh(q) >= -1e-9 * budget, "Q is not positive semidefinite")


def limit(proof: Named, channels: Named, given: Named) -> Callable[[Array], Array]:
    """One proof's least y = 1/d as a function of s = 1/c, where d and c are Bob's and the Eves' signal ratios."""
    rows = {}  # of each link's second moment, Σ vᴴv
    for link in UNCERTAIN:
        centre = channels[link][..., None, :]
        errors = proof.get(link, 0 * centre)
        require(errors[..., :1, :].shape == centre.shape, f"{link} has the wrong shape")
        reach = power(errors, (-1, -2))
        require(reach <= channels[f"eps_{link}"] * (1 + 1e-12), f"{link} has a moment outside its ball")
        rows[link] = np.concatenate([centre + errors[..., :1, :], errors[..., 1:, :]], axis=-2)
    price = DISCOUNT * proof["price"]
    require(np.isreal(price) & (price >= 0), "a price is negative")
    antennas = len(channels["alice_relay"])
    size = channels["relay_eve"].size // antennas  # all the Eves' antennas
    eves = 1 if given["eves_collude"] or channels["relay_eve"].ndim == 1 else len(channels["relay_eve"])
    require(price.shape == (eves,), "there must be one price for each Eve")
    require(size == eves or not any(link in proof for link in UNCERTAIN), "errors need Eves with one antenna")
    filters = np.sqrt(price)[:, None, None] * proof.get("filters", np.ones((eves, 1, 1)))
    require(filters.shape[::2] == (eves, size // eves), "the filters do not fit the Eves' antennas")

    def moments(bob: Array, eve: Array, budget: float) -> tuple[Array, Array]:
        """The rows of Gk and Bk, in units where the budget and the noise are 1."""
        eve = (filters @ eve.reshape(eves, size // eves, -1)).reshape(-1, bob.shape[-1])
        return eve * np.sqrt(budget / noise(given, "eve")), bob * np.sqrt(budget / noise(given, "bob"))

    phi = 1 - power(filters, None)
    for bob, eve, source in zip(rows["helper_bob"], rows["helper_eve"], rows["alice_helper"], strict=True):
        phi -= earning(*moments(bob, eve, harvest(source[0], 0, given)))  # no design may count on a richer harvest
    eve, bob = moments(rows["relay_bob"], rows["relay_eve"], watts(given["pr_dbm"]))
    require(phi > (earning(eve, bob) if antennas > 1 else 0), "a price is too high")
    return lambda s: s / np.maximum(np.linalg.norm(bob @ whitener(eve, phi / s), 2, axis=(-2, -1)) ** 2, 1e-100)


def check_ceiling(ceiling: float, limits: list[Callable[[Array], Array]], rho: float, nu: float) -> None:
    """The rate is at most `ceiling` wherever y ≥ needed(s). Both are concave, so compare y's chords with tangents."""
    require(np.isreal(ceiling) & (ceiling >= 0), "it states no rate_ceiling")
    require(len(limits) > 0, "it has no certificate")
    gain = np.expm1(np.log(4) * (min(ceiling, 100) + TOLERANCE))
    if gain * nu >= rho:  # the first hop alone allows no more
        return
    # Under the first s, any y ≥ 0 will do. Over the last, y cannot fall and Eve's rate is under 1e-12.
    nodes = np.geomspace(gain * nu / 2, 1e12, 100)
    ends = np.array([nodes[:-1], nodes[1:]])
    while ends.size:
        middle = np.sqrt(ends[0] * ends[1])
        below = rho + gain * (middle + 1)
        needed = (rho * middle - gain * nu * (middle + 1)) / below
        tangent = needed + (ends - middle) * (1 + gain) * (rho / below) ** 2
        at_middle = np.max([y(middle) for y in limits], axis=0)
        require(at_middle >= needed, f"its certificate does not prove the rate_ceiling {ceiling:.9g}")
        left = ~np.any([(y(ends) >= tangent).all(0) for y in limits], axis=0)
        require(left.sum() < 1e5 and (ends[1] > ends[0] * (1 + 1e-12))[left].all(), "its proof does not settle")
        ends = np.hstack([[ends[0, left], middle[left]], [middle[left], ends[1, left]]])


def settings_in(file: Named) -> Named:
    stated = json.loads(str(file["hjdist_settings"])) if "hjdist_settings" in file else {}
    return {name: value for name, value in stated.items() if value is not None}


def main(channel_path: str, design_path: str) -> int:
    arrays, claims = dict(np.load(channel_path)), dict(np.load(design_path))
    given, made_with = DEFAULTS | settings_in(arrays), settings_in(claims)
    scheme = made_with.get("scheme")
    require(scheme in ("optimal", "robust-exact"), f"only optimal and robust-exact have a ceiling, not {scheme}")
    require(str(arrays.get("channel_axes", "draws")).startswith("draws"), "the channels must have their draws first")
    draws = len(arrays["alice_relay"])
    require([len(claims[name]) == draws for name in ("W", "Q", "rate_ceiling")], "the files differ in their draws")
    links = {link: arrays[link] for link in ("alice_relay", *UNCERTAIN)}
    for link in UNCERTAIN:
        ratio = given.get(f"error_{link}", given["error_eve" if "eve" in link else "error_legitimate"])
        links[f"eps_{link}"] = arrays.get(f"eps_{link}", ratio * power(arrays[link])) * (scheme == "robust-exact")
    proofs = {name.removeprefix("certificate_"): claims[name] for name in claims if name.startswith("certificate_")}
    faults = 0
    for draw in range(draws):
        channels = {name: array[draw] for name, array in links.items()}
        signal = watts(given["ps_dbm"]) * power(channels["alice_relay"])
        shares = np.array([signal, noise(given, "relay")]) / (signal + noise(given, "relay"))
        try:
            require(claims["W"][draw].shape == channels["alice_relay"].shape * 2, "W has the wrong shape")
            check_design(claims["W"][draw], claims["Q"][draw], channels, given)
            rows = np.flatnonzero(proofs["draw"] == draw)
            own = [{name: array[row] for name, array in proofs.items()} for row in rows]
            check_ceiling(claims["rate_ceiling"][draw], [limit(proof, channels, given) for proof in own], *shares)
        except (ValueError, IndexError, TypeError) as fault:
            print(f"draw {draw}: {fault}")
            faults += 1
    csi = "perfect CSI" if scheme == "optimal" else "the worst case over the error balls"
    print(f"{draws - faults} of {draws} draws keep their budgets and have their rate_ceiling proved, for {csi}.")
    changed = [name for name, value in made_with.items() if name in given and value != given[name]]
    if faults and changed:
        print(f"The designs were made with other settings than the channels': {', '.join(changed)}.")
    return int(faults > 0)


if __name__ == "__main__":
    if len(sys.argv) != 3 or not all(path.endswith(".npz") for path in sys.argv[1:]):
        sys.exit(__doc__)
    try:
        sys.exit(main(*sys.argv[1:]))
    except KeyError as missing:
        sys.exit(f"Nothing is proved: the variable {missing} is missing.")
    except (OSError, ValueError) as fault:
        sys.exit(f"Nothing is proved: {fault}.")
