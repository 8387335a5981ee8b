"""`Scenario`: the settings of the physical model."""

import json
import math
from dataclasses import dataclass
from typing import Any

from hjdist._campaign.settings import Kind, Role, check_settings, setting, settings_of
from hjdist._relay.system.harvester import Harvester
from hjdist._util.errors import HjdistError

MAX_ANTENNAS = 1024
MAX_HELPERS = 1024
MAX_EVES = 1024
SIZES = ("antennas", "helpers", "helper_antennas", "eves", "eve_antennas")
RECEIVERS = ("relay", "bob", "eve")


def watts(dbm: float) -> float:
    return float(10 ** ((dbm - 30) / 10))


def _power(default: float | None, doc: str, **names: Any) -> Any:
    return setting(default, doc, Role.CONDITIONS, unit="dBm", low=-250, high=200, **names)


def _error(default: float | None, doc: str, **names: Any) -> Any:
    return setting(default, doc, Role.ERRORS, unit="ratio", low=0, high=1, **names)


def _drawn(default: Any, doc: str, kind: Kind = "number", **details: Any) -> Any:
    return setting(default, doc, Role.DRAWS, kind, **details)


def _count(default: int | None, doc: str, high: int, **names: Any) -> Any:
    return _drawn(default, doc, "integer", low=1, high=high, **names)


def _length(default: float, doc: str, low: float = 1e-3, **names: Any) -> Any:
    return _drawn(default, doc, unit="m", low=low, high=1e7, **names)


def _placement(doc: str, **names: Any) -> Any:
    return _drawn("arc", doc, "choice", choices=("arc", "random"), **names)


def _positions(doc: str, **names: Any) -> Any:
    return _drawn(None, doc, "text", pairs="'4:3 5:-1' or [[4, 3], [5, -1]], each x and y in metres", **names)


def _logistic(default: float, doc: str, **names: Any) -> Any:
    return setting(default, doc, Role.CONDITIONS, low=1e-12, high=1e12, **names)


def _angle(default: float | None, doc: str, **names: Any) -> Any:
    return _drawn(default, doc, unit="deg", low=-360, high=360, **names)


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """Antennas, powers, error ratios, geometry and fading. The defaults are the paper's.

    The relay stands at the origin, and K helpers on a ring around Alice. A link of length d has the gain
    D = z A0 (d/d0)^−α, with log-normal shadowing z, and fades as v = √D (√(κ/(κ+1)) a + √(1/(κ+1)) CN(0, I)), where a
    is the array's line-of-sight vector. An uncertain link lies within ε = α² E‖v‖² of its estimate, in squared norm.

    Parameters
    ----------
    antennas, helpers : int
        N at the relay, and K.
    helper_antennas : int, optional
        Nh at each helper, in place of N.
    eves, eve_antennas : int
        M, and Ne at each of them. The rate is against the Eve who hears best, with her best linear receiver.
    eves_collude : bool
        Whether the Eves are one receiver with all their antennas.
    ps_dbm, pr_dbm : float
        Alice's power and the relay's budget, in dBm.
    noise_dbm, noise_relay_dbm, noise_bob_dbm, noise_eve_dbm : float
        The noise at every receiver in dBm, and values for single receivers in its place.
    eta : float
        The harvesting efficiency η, from 0 to 1.
    harvester : str or array_like
        "linear", "logistic", or measured rows of input and output power in dBm. The last two take the place of η.
    logistic_max_mw, logistic_slope_per_mw, logistic_midpoint_mw : float
        M, a and b in the logistic harvester's M (1 − e^(−aP)) / (1 + e^(−a(P − b))).
    sensitivity_dbm, saturation_dbm : float, optional
        A rectifier harvests nothing under the first input, and no more over the second.
    rectifier : {"summed", "per-antenna"}
        Whether a helper has one rectifier for the sum of its antennas' powers, or one for each.
    error_law : {"ball", "gaussian"}
        Sampled errors are uniform in the ball, or CN(0, ε/n · I) on n antennas. A worst case is always over the ball.
    error_eve, error_legitimate : float
        α² of the links to Eve, and of those to Bob and to the helpers.
    error_relay_eve, error_helper_eve, error_relay_bob, error_helper_bob, error_alice_helper : float, optional
        α² of a single link, in place of those two.
    alice_distance_m, bob_distance_m, eve_distance_m, helper_radius_m : float
        Metres from the relay, and from Alice to each helper.
    alice_angle_deg, bob_angle_deg, eve_angle_deg, helper_angle_deg : float
        Bearings from the relay in degrees, and the first helper's angle at Alice.
    helper_placement, eve_placement : {"arc", "random"}
        Evenly on an arc, or anew in each draw and evenly over the area between that arc and an inner one.
    helper_arc_deg, eve_arc_deg : float
        How far the arc runs from the first one's angle, anticlockwise.
    helper_inner_radius_m, eve_inner_distance_m : float
        The radius of the inner arc.
    helper_positions_m, eve_positions_m : array_like, optional
        Rows of x and y in metres, in place of the arc. The first K, or M, are used.
    reference_gain_db, reference_distance_m, path_loss_exponent, shadowing_db : float
        A0 in dB, d0 in metres, α, and the standard deviation of z in dB.
    rician_factor, helper_rician_factor : float
        κ of Alice's and the relay's links, and of those from the helpers.
    antenna_spacing : float
        Of each linear array, in wavelengths.
    los_norm : {"total", "per-antenna"}
        Whether ‖a‖² is 1 or N.

    Examples
    --------
    >>> scenario = hjdist.Scenario(pr_dbm=20, noise_eve_dbm=-60)
    >>> scenario.pr_watts, scenario.noise_watts("eve"), scenario.error_ratio("relay_eve")
    (0.1, 1e-09, 0.1)
    """

    antennas: int = _drawn(
        3,
        "antennas N at the relay, and at each helper unless helper_antennas is set",
        "integer",
        low=1,
        high=MAX_ANTENNAS,
        label="Antennas",
        symbol="N",
        aliases=("N", "Nt"),
    )
    helpers: int = _drawn(
        5, "number of helpers K", "integer", low=0, high=MAX_HELPERS, label="Helpers", symbol="K", aliases=("K",)
    )
    helper_antennas: int | None = _count(
        None,
        "antennas Nh at each helper, in place of antennas",
        MAX_ANTENNAS,
        label="Antennas of a helper",
        symbol="N_h",
    )
    eves: int = _count(1, "number of eavesdroppers M", MAX_EVES, label="Eavesdroppers", symbol="M")
    eve_antennas: int = _count(1, "antennas Ne at each Eve", MAX_ANTENNAS, label="Antennas of an Eve", symbol="N_e")
    eves_collude: bool = setting(
        False, "whether the Eves are one receiver with all their antennas", Role.CONDITIONS, "flag", label="Collusion"
    )
    ps_dbm: float = _power(30.0, "Alice's transmit power Ps", label="Alice's transmit power", symbol="P_s")
    pr_dbm: float = _power(10.0, "the relay's power budget Pr", label="Relay's transmit power", symbol="P_r")
    noise_dbm: float = _power(
        -50.0, "noise power at every receiver", label="Noise power", symbol=r"\sigma^2", aliases=("σ²",)
    )
    noise_relay_dbm: float | None = _power(
        None,
        "noise at the relay, in place of noise_dbm",
        label="Noise at the relay",
        symbol=r"\sigma_r^2",
        aliases=("σr²",),
    )
    noise_bob_dbm: float | None = _power(
        None,
        "noise at Bob, in place of noise_dbm",
        label="Noise at Bob",
        symbol=r"\sigma_b^2",
        aliases=("σb²",),
    )
    noise_eve_dbm: float | None = _power(
        None,
        "noise at Eve, in place of noise_dbm",
        label="Noise at Eve",
        symbol=r"\sigma_e^2",
        aliases=("σe²",),
    )
    eta: float = setting(
        0.5,
        "energy-harvesting efficiency η",
        Role.CONDITIONS,
        unit="ratio",
        low=0,
        high=1,
        label="Harvesting efficiency",
        symbol=r"\eta",
        aliases=("η",),
    )
    harvester: str = setting(
        "linear",
        "the harvester's curve, or a table of input:output powers in dBm",
        Role.CONDITIONS,
        "text",
        choices=("linear", "logistic"),
        pairs="'-10:-16 0:-3' or [[-10, -16], [0, -3]], each an input and its output in dBm",
        needs_several_pairs=True,
        label="Harvester",
    )
    logistic_max_mw: float = _logistic(24.0, "the logistic harvester's most output", unit="mW", label="Most harvest")
    logistic_slope_per_mw: float = _logistic(0.15, "its steepness", unit="1/mW", label="Harvester's steepness")
    logistic_midpoint_mw: float = _logistic(14.0, "the input at its midpoint", unit="mW", label="Harvester's midpoint")
    sensitivity_dbm: float | None = _power(None, "a rectifier harvests nothing under this input", label="Sensitivity")
    saturation_dbm: float | None = _power(None, "a rectifier harvests no more over this input", label="Saturation")
    rectifier: str = setting(
        "summed",
        "one rectifier for the sum of a helper's antennas' powers, or one for each",
        Role.CONDITIONS,
        "choice",
        choices=("summed", "per-antenna"),
        label="Rectifier",
    )

    error_eve: float = _error(
        0.10, "error ratio α² of the links to Eve", label="Error ratio of Eve's channels", symbol=r"\alpha_e^2"
    )
    error_legitimate: float = _error(
        0.01,
        "error ratio α² of the links to Bob and to the helpers",
        label="Error ratio of the legitimate channels",
        symbol=r"\alpha_b^2",
    )
    error_relay_eve: float | None = _error(
        None, "α² from the relay to Eve, in place of error_eve", label="Error ratio from relay to Eve"
    )
    error_helper_eve: float | None = _error(
        None, "α² from the helpers to Eve, in place of error_eve", label="Error ratio from helpers to Eve"
    )
    error_relay_bob: float | None = _error(
        None, "α² from the relay to Bob, in place of error_legitimate", label="Error ratio from relay to Bob"
    )
    error_helper_bob: float | None = _error(
        None, "α² from the helpers to Bob, in place of error_legitimate", label="Error ratio from helpers to Bob"
    )
    error_alice_helper: float | None = _error(
        None, "α² from Alice to the helpers, in place of error_legitimate", label="Error ratio from Alice to helpers"
    )
    error_law: str = setting(
        "ball",
        "sampled errors are uniform in the ball, or Gaussian with the mean square ε",
        Role.ERRORS,
        "choice",
        choices=("ball", "gaussian"),
        label="Error law",
    )

    alice_distance_m: float = _length(5.0, "distance from the relay to Alice", label="Alice's distance")
    bob_distance_m: float = _length(5.0, "distance from the relay to Bob", label="Bob's distance")
    eve_distance_m: float = _length(5.0, "distance from the relay to Eve", label="Eve's distance")
    helper_radius_m: float = _length(
        2.0, "distance from Alice to each helper", label="Helpers' distance from Alice", aliases=("ρk",)
    )
    alice_angle_deg: float = _angle(180.0, "Alice's bearing from the relay", label="Alice's bearing")
    bob_angle_deg: float = _angle(30.0, "Bob's bearing from the relay", label="Bob's bearing")
    eve_angle_deg: float = _angle(330.0, "Eve's bearing from the relay", label="Eve's bearing")
    helper_angle_deg: float = _angle(
        0.0, "the first helper's angle at Alice, from the direction of the relay", label="First helper's angle"
    )
    helper_placement: str = _placement(
        "helpers stand evenly on their arc, or at random within it in each draw", label="Helpers' placement"
    )
    helper_arc_deg: float = _angle(360.0, "how far the helpers' arc runs from helper_angle_deg", label="Helpers' arc")
    helper_inner_radius_m: float = _length(
        0.0, "the least distance from Alice of a helper placed at random", low=0, label="Helpers' least distance"
    )
    helper_positions_m: str | None = _positions(
        "each helper's x:y in metres, in place of the arc", label="Helpers' positions"
    )
    eve_placement: str = _placement(
        "Eves stand evenly on their arc, or at random within it in each draw", label="Eves' placement"
    )
    eve_arc_deg: float | None = _angle(
        None, "how far the Eves' arc runs from eve_angle_deg; unset, it is 0, or 360 at random", label="Eves' arc"
    )
    eve_inner_distance_m: float = _length(
        0.0, "the least distance from the relay of an Eve placed at random", low=0, label="Eves' least distance"
    )
    eve_positions_m: str | None = _positions("each Eve's x:y in metres, in place of the arc", label="Eves' positions")

    reference_gain_db: float = _drawn(
        -30.0,
        "path gain A0 at the reference distance",
        unit="dB",
        low=-200,
        high=100,
        label="Reference gain",
        symbol="A_0",
        aliases=("A0",),
    )
    reference_distance_m: float = _length(
        1.0,
        "reference distance d0; a shorter link has the gain at d0",
        label="Reference distance",
        symbol="d_0",
        aliases=("d0",),
    )
    path_loss_exponent: float = _drawn(2.0, "path-loss exponent", low=0, high=10, label="Path-loss exponent")
    shadowing_db: float = _drawn(
        4.0, "standard deviation of each link's shadowing", unit="dB", low=0, high=30, label="Shadowing"
    )
    rician_factor: float = _drawn(
        3.0,
        "Rician factor of Alice's and the relay's links",
        low=0,
        high=1e9,
        label="Rician factor",
        symbol="K_R",
        aliases=("K_R",),
    )
    helper_rician_factor: float = _drawn(
        0.0, "Rician factor from the helpers to Bob and Eve", low=0, high=1e9, label="Helpers' Rician factor"
    )
    antenna_spacing: float = _drawn(
        0.5, "spacing of each linear array, in wavelengths", low=0, high=100, label="Antenna spacing in wavelengths"
    )
    los_norm: str = _drawn(
        "total",
        "whether the whole line-of-sight vector, or each antenna's entry, has the link's gain",
        "choice",
        choices=("total", "per-antenna"),
        label="LoS norm",
    )

    def __post_init__(self) -> None:
        check_settings(self)
        harvester_of(self)  # refuses an impossible one

    @property
    def ps_watts(self) -> float:
        return watts(self.ps_dbm)

    @property
    def pr_watts(self) -> float:
        return watts(self.pr_dbm)

    def noise_watts(self, receiver: str) -> float:
        """Noise power at "relay", "bob" or "eve"."""
        own = getattr(self, f"noise_{receiver}_dbm")
        return watts(self.noise_dbm if own is None else own)

    def error_ratio(self, link: str) -> float:
        """The ratio α² of an uncertain link, such as "relay_eve"."""
        own: float | None = getattr(self, f"error_{link}")
        shared = self.error_eve if link.endswith("eve") else self.error_legitimate
        return shared if own is None else own


def settings_from_json(text: str) -> dict[str, Any]:
    """Read a file's hjdist_settings. The scenario's are checked, and the others are only for the record."""
    declared = settings_of(Scenario)
    try:
        settings = json.loads(text)
        if not isinstance(settings, dict):
            raise HjdistError("it is not a JSON object.")
        return {name: declared[name].checked(value) if name in declared else value for name, value in settings.items()}
    except (ValueError, RecursionError, HjdistError) as error:
        cause = str(error).rstrip(".")
        raise HjdistError(f"cannot read hjdist_settings: {cause}. Correct that variable, or remove it.") from error


def harvester_of(scenario: Scenario) -> Harvester:
    return Harvester(
        scenario.harvester,
        scenario.eta,
        (scenario.logistic_max_mw / 1e3, scenario.logistic_slope_per_mw * 1e3, scenario.logistic_midpoint_mw / 1e3),
        0.0 if scenario.sensitivity_dbm is None else watts(scenario.sensitivity_dbm),
        math.inf if scenario.saturation_dbm is None else watts(scenario.saturation_dbm),
    )


def antennas_at_helper(scenario: Scenario) -> int:
    return scenario.helper_antennas or scenario.antennas


def has_separate_rectifiers(scenario: Scenario) -> bool:
    """Say whether a helper's antennas harvest each alone, where that differs from harvesting their sum."""
    is_separate = scenario.rectifier == "per-antenna" and antennas_at_helper(scenario) > 1
    return is_separate and not harvester_of(scenario).is_proportional


def is_network(scenario: Scenario) -> bool:
    """Say whether there is more to guard against than one Eve with one antenna."""
    return scenario.eves * scenario.eve_antennas > 1


def combines_antennas(scenario: Scenario) -> bool:
    """Say whether an Eve has several antennas to combine, her own or by collusion."""
    return scenario.eve_antennas > 1 or (scenario.eves > 1 and scenario.eves_collude)
