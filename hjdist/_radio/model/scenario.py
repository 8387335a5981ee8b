"""Every physical constant of the model."""

from dataclasses import dataclass
from typing import Any

from hjdist._base.settings import check_settings, setting

MAX_ANTENNAS = 1024
MAX_HELPERS = 1024


def watts(dbm: float) -> float:
    return float(10 ** ((dbm - 30) / 10))


def _power(default: float | None, doc: str) -> Any:
    return setting(default, doc, unit="dBm", low=-250, high=200)


def _ratio(default: float | None, doc: str) -> Any:
    return setting(default, doc, unit="ratio", low=0, high=1)


def _length(default: float, doc: str) -> Any:
    return setting(default, doc, unit="m", low=1e-3, high=1e7)


def _angle(default: float, doc: str) -> Any:
    return setting(default, doc, unit="deg", low=-360, high=360)


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """Antennas, powers, error ratios, geometry and fading. The defaults are the paper's."""

    antennas: int = setting(3, "antennas N at the relay and at each helper", "integer", low=1, high=MAX_ANTENNAS)
    helpers: int = setting(5, "number of helpers K", "integer", low=0, high=MAX_HELPERS)
    ps_dbm: float = _power(30.0, "Alice's transmit power Ps")
    pr_dbm: float = _power(10.0, "the relay's power budget Pr")
    noise_dbm: float = _power(-50.0, "noise power at every receiver")
    noise_relay_dbm: float | None = _power(None, "noise at the relay, in place of noise_dbm")
    noise_bob_dbm: float | None = _power(None, "noise at Bob, in place of noise_dbm")
    noise_eve_dbm: float | None = _power(None, "noise at Eve, in place of noise_dbm")
    eta: float = _ratio(0.5, "energy-harvesting efficiency η")

    error_eve: float = _ratio(0.10, "error ratio α² of the links to Eve")
    error_legitimate: float = _ratio(0.01, "error ratio α² of the links to Bob and to the helpers")
    error_relay_eve: float | None = _ratio(None, "α² from the relay to Eve, in place of error_eve")
    error_helper_eve: float | None = _ratio(None, "α² from the helpers to Eve, in place of error_eve")
    error_relay_bob: float | None = _ratio(None, "α² from the relay to Bob, in place of error_legitimate")
    error_helper_bob: float | None = _ratio(None, "α² from the helpers to Bob, in place of error_legitimate")
    error_alice_helper: float | None = _ratio(None, "α² from Alice to the helpers, in place of error_legitimate")

    alice_distance_m: float = _length(5.0, "distance from the relay to Alice")
    bob_distance_m: float = _length(5.0, "distance from the relay to Bob")
    eve_distance_m: float = _length(5.0, "distance from the relay to Eve")
    helper_radius_m: float = _length(2.0, "distance from Alice to each helper")
    alice_angle_deg: float = _angle(180.0, "Alice's bearing from the relay")
    bob_angle_deg: float = _angle(30.0, "Bob's bearing from the relay")
    eve_angle_deg: float = _angle(330.0, "Eve's bearing from the relay")
    helper_angle_deg: float = _angle(0.0, "the first helper's angle at Alice, from the direction of the relay")

    reference_gain_db: float = setting(-30.0, "path gain A0 at the reference distance", unit="dB", low=-200, high=100)
    reference_distance_m: float = _length(1.0, "reference distance d0; a shorter link has the gain at d0")
    path_loss_exponent: float = setting(2.0, "path-loss exponent", low=0, high=10)
    shadowing_db: float = setting(4.0, "standard deviation of each link's shadowing", unit="dB", low=0, high=30)
    rician_factor: float = setting(3.0, "Rician factor of Alice's and the relay's links", low=0, high=1e9)
    helper_rician_factor: float = setting(0.0, "Rician factor from the helpers to Bob and Eve", low=0, high=1e9)
    antenna_spacing: float = setting(0.5, "spacing of each linear array, in wavelengths", low=0, high=100)
    los_norm: str = setting(
        "total",
        "whether the whole line-of-sight vector, or each antenna's entry, has the link's gain",
        "choice",
        choices=("total", "per-antenna"),
    )

    def __post_init__(self) -> None:
        check_settings(self)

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
