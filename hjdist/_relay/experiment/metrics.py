"""The metrics of harvest-and-jam, each with the function that computes it. A new one is one more entry of METRICS."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hjdist._campaign.columns import Column
from hjdist._campaign.outline import Metric
from hjdist._relay.schemes.designed import Designed
from hjdist._relay.schemes.own import Repaired
from hjdist._relay.schemes.solve import chunk_size
from hjdist._relay.system.channels import Channels, harvested_power, without_errors
from hjdist._relay.system.design import Design
from hjdist._relay.system.scenario import Scenario
from hjdist._relay.system.score import achieved_rate
from hjdist._util.arrays import Array


@dataclass(frozen=True)
class TrialBatch:
    """A batch of one scheme's trials. Several may share a design."""

    designed: Designed
    rows: Array  # the row of `designed` for each trial
    scenario: Scenario
    under_errors: bool
    estimates: Channels  # what each design was made for
    seconds: Array  # what each design took
    actual: Callable[[slice], Channels]  # the channels that these trials meet

    def on_actual(self, measure: Callable[[Design, Channels, Scenario], Array]) -> Array:
        """A number for each trial from its design and its actual channels, and NaN where the design failed."""
        values = np.empty(len(self.rows))
        step = chunk_size(self.scenario, matrices=True)
        for start in range(0, len(self.rows), step):
            part = slice(start, start + step)
            values[part] = measure(self.designed.design[self.rows[part]], self.actual(part), self.scenario)
        return np.where(self.designed.solved[self.rows], values, np.nan)


@dataclass(frozen=True)
class Declared:
    metric: Metric
    compute: Callable[[TrialBatch], Array]
    is_secrecy_rate: bool = False  # with perfect CSI, all of these are one and the same
    needs_optimisation: bool = False  # only the built-in schemes that solve a problem have it
    optional: bool = False  # stored only where the setting `metrics` names it


def _rate_metric(name: str, label: str, **details: Any) -> Metric:
    # Another processor may round differently, and so end a search elsewhere.
    return Metric(name=name, label=label, unit="bit/s/Hz", low=0, rounding=1e-9, tolerance=1e-4, **details)


def _optional(compute: Callable[[TrialBatch], Array], **metric: Any) -> Declared:
    """Declare an optional metric.

    `compute` gives a number for each design. One that is not finite fails this metric alone.
    """

    def for_trials(trials: TrialBatch) -> Array:
        values = compute(trials)
        return np.where(trials.designed.solved & np.isfinite(values), values, np.nan)[trials.rows]

    return Declared(Metric(**metric), for_trials, optional=True)


def _link_rate(sinr: Array) -> Array:
    """The rate of one link in two time slots, ½ log2(1 + γ)."""
    return np.log1p(sinr) / (2 * np.log(2))


def _harvested(trials: TrialBatch) -> Array:
    channels = trials.estimates if trials.under_errors else without_errors(trials.estimates)
    return harvested_power(channels, trials.scenario).sum(-1)


def _efficiency(trials: TrialBatch) -> Array:
    """The rate over Ps and the relay's power. The helpers spend only what they harvested."""
    return trials.designed.rate / (trials.scenario.ps_watts + trials.designed.design.relay_power())


def _achieved(trials: TrialBatch) -> Array:
    return trials.on_actual(achieved_rate) if trials.under_errors else trials.designed.rate[trials.rows]


METRICS = {
    declared.metric.name: declared
    for declared in (
        Declared(
            _rate_metric(
                "bound",
                "bound on the rate",
                meaning="value of each scheme's own optimisation",
                outage_label="outage rate of the bound",
                remark="For robust-sdr and robust-eqv, these are the curves that the paper plots.",
            ),
            lambda trials: trials.designed.bound[trials.rows],
            is_secrecy_rate=True,
            needs_optimisation=True,
        ),
        Declared(
            _rate_metric(
                "rate",
                "worst-case rate",
                meaning="worst-case secrecy rate",
                heading="worst case",
                outage_label="worst-case outage rate",
            ),
            lambda trials: trials.designed.rate[trials.rows],
            is_secrecy_rate=True,
        ),
        Declared(
            _rate_metric(
                "achieved",
                "achieved rate",
                meaning="secrecy rate on the actual channel",
                outage_label="secrecy outage rate",
            ),
            _achieved,
            is_secrecy_rate=True,
        ),
        _optional(
            lambda trials: _link_rate(trials.designed.sinr_bob),
            name="bob_rate",
            label="rate at Bob",
            unit="bit/s/Hz",
            low=0,
        ),
        _optional(
            lambda trials: _link_rate(trials.designed.sinr_eve),
            name="eve_rate",
            label="rate at Eve",
            unit="bit/s/Hz",
            low=0,
        ),
        _optional(
            lambda trials: trials.designed.design.relay_power(),
            name="relay_power_w",
            label="power of the relay",
            unit="W",
            low=0,
        ),
        _optional(
            lambda trials: trials.designed.design.helper_power().sum(-1),
            name="jamming_power_w",
            label="jamming power",
            unit="W",
            low=0,
        ),
        _optional(_harvested, name="harvested_power_w", label="harvested power", unit="W", low=0),
        _optional(_efficiency, name="energy_efficiency", label="energy efficiency", unit="bit/s/Hz/W", low=0),
        _optional(
            lambda trials: trials.seconds, name="seconds", label="time for a design", unit="s", low=0, tolerance=np.inf
        ),
    )
}
# How each design came about. These are stored beside the metrics, but not summarised.
DIAGNOSTICS = ("gap", "gamma_e", "gamma_b", "status", "detail", "solver", "solves", "failed_solves")
CERTIFICATE = ("rate_ceiling", "open_gap")  # null but for the two optima, and in the trials of earlier releases
OWN_DIAGNOSTICS = ("repair",)  # only of users' schemes and designs


def with_perfect_csi(declared: Declared) -> Metric:
    """The metric as it is called where no scheme meets an error."""
    if not declared.is_secrecy_rate:
        return declared.metric
    names: dict[str, Any] = {"label": "secrecy rate", "outage_label": "secrecy outage rate", "heading": "mean"}
    return dataclasses.replace(declared.metric, **names, meaning="", remark="")


def metrics_in(asked: Sequence[str]) -> dict[str, Declared]:
    """The metrics that every run has, and these optional ones."""
    return {name: declared for name, declared in METRICS.items() if not declared.optional or name in asked}


def own_columns() -> tuple[str, ...]:
    """The names that a user's metric cannot have."""
    return ("scheme", "draw", "error_sample", *METRICS, *DIAGNOSTICS, *CERTIFICATE, *OWN_DIAGNOSTICS)


def trial_columns(trials: TrialBatch, asked: Sequence[str]) -> dict[str, Array | Column]:
    designed = trials.designed
    by_design = designed.columns() | {"gap": designed.bound - designed.rate}
    by_design = {name: by_design[name] for name in (*DIAGNOSTICS, *CERTIFICATE, *OWN_DIAGNOSTICS) if name in by_design}
    returned = designed.returned.columns if isinstance(designed, Repaired) else {}
    metrics = {name: declared.compute(trials) for name, declared in metrics_in(asked).items()}
    return metrics | {name: values[trials.rows] for name, values in (by_design | returned).items()}


def failed_columns(count: int, status: str, detail: str) -> dict[str, Array]:
    fills = {"status": status, "detail": detail, "solver": "", "solves": np.int32(0), "failed_solves": np.int32(0)}
    return {name: np.full(count, fills.get(name, np.nan)) for name in (*metrics_in(()), *DIAGNOSTICS, *CERTIFICATE)}
