"""Harvest-and-jam before any file is read: its settings, what must hold between them, and its results' outline."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hjdist._campaign.campaign import Campaign
from hjdist._campaign.columns import metrics_in_filled
from hjdist._campaign.experiment import Experiment, Sampler
from hjdist._campaign.outline import Illustrator, Outline, SchemeOutline
from hjdist._campaign.settings import Role, folded
from hjdist._campaign.sources import names_function
from hjdist._relay.experiment.functions import (
    Declaration,
    declare_functions,
    function_settings,
)
from hjdist._relay.experiment.metrics import (
    CERTIFICATE,
    DIAGNOSTICS,
    METRICS,
    OWN_DIAGNOSTICS,
    metrics_in,
    own_columns,
    with_perfect_csi,
)
from hjdist._relay.experiment.pictures import geometry, pattern_maker
from hjdist._relay.experiment.settings import (
    SETTINGS,
    build,
    check_schemes,
    corners,
    judged_under_errors,
    numbering_of,
    scheme_entry,
    scheme_label,
)
from hjdist._relay.schemes.catalogue import SCHEMES
from hjdist._relay.schemes.options import Options
from hjdist._relay.system.draws import check_placement
from hjdist._relay.system.scenario import Scenario
from hjdist._usercode.parameters import shared_settings, why_not_a_setting
from hjdist._util.errors import HjdistError

_UNCLEAR_SYMBOLS = ("α", "α²", "alpha", "alpha2", "error")  # each could stand for more than one setting
_REFERENCE = "optimal"


class HarvestAndJam(Experiment):
    name = "harvest-and-jam"
    default_schemes = (_REFERENCE,)
    threshold_metric = METRICS["rate"].metric
    code_settings = ("schemes", "channels")
    illustrator = Illustrator(geometry, pattern_maker)

    def __init__(self, declaration: Declaration | None = None, trouble: str = "") -> None:
        """`trouble` says why one of the user's schemes could not be imported, and so brought no settings."""
        self._declaration = declaration or {}
        self._trouble = trouble
        self.settings = {**SETTINGS, **shared_settings(function_settings(self._declaration))}

    def with_code(self, values: Mapping[str, Any]) -> "HarvestAndJam":
        return HarvestAndJam(*declare_functions(values))

    def declaration(self) -> Declaration:
        return self._declaration

    def hint(self, key: str) -> str:
        if reason := why_not_a_setting(function_settings(self._declaration), key):
            return reason
        if self._trouble:
            return f"If it is a parameter of your own scheme: {self._trouble}"
        unclear = folded(key) in map(folded, _UNCLEAR_SYMBOLS)
        return "Did you mean 'error_eve', 'error_legitimate' or 'path_loss_exponent'?" if unclear else ""

    def scheme_entry(self, text: str, folder: Path) -> str:
        return scheme_entry(text, folder)

    def has_data(self, values: Mapping[str, Any]) -> bool:
        return values.get("channels") is not None and not names_function(values["channels"])

    def check(self, campaign: Campaign) -> None:
        build(Options, campaign.values)  # refuses options that do not go together
        from_file = self.has_data(campaign.values)
        for name in campaign.sweep:
            if name in self.settings.keys() - SETTINGS.keys() and name in own_columns():
                raise HjdistError(f"'{name}' names a column of the results, so it cannot be swept. Rename it.")
            if from_file and self.settings[name].role == Role.DRAWS:
                raise HjdistError(
                    f"sweeping '{name}' does nothing when 'channels' come from a file. "
                    f"Take it out of the sweep, or fix it with --set {name}=VALUE."
                )
        for point in corners(campaign.sweep):
            scenario = build(Scenario, {**campaign.values, **point})
            if campaign.values["channels"] is None:
                check_placement(scenario)
            if not from_file:  # which brings its own sizes, and is checked once it is read
                check_schemes(campaign, point, scenario)

    def schemes(self, campaign: Campaign) -> tuple[SchemeOutline, ...]:
        swept = {name for name in campaign.sweep if self.settings[name].role == Role.PARAMETER}
        return tuple(_scheme_outline(campaign, entry, self._parameters_of(entry), swept) for entry in campaign.schemes)

    def _parameters_of(self, entry: str) -> dict[str, Any]:
        """A scheme's parameters, with its own defaults."""
        if entry in SCHEMES:
            return {name: SETTINGS[name].default for name in SCHEMES[entry].parameters}
        declared = self._declaration.get("schemes", {}).get(scheme_label(entry), {})
        return {name: each["default"] for name, each in declared.items()}

    def outline(self, campaign: Campaign, filled: Mapping[str, Sequence[str]]) -> Outline:
        perfect = [scheme_label(entry) for entry in campaign.schemes if not judged_under_errors(campaign, entry)]
        under_errors = len(perfect) < len(campaign.schemes)
        built_in = metrics_in(campaign.values["metrics"])
        metrics = {name: each.metric if under_errors else with_perfect_csi(each) for name, each in built_in.items()}
        by_scheme = {}
        ours = own_columns()
        stored = metrics_in_filled(name for entry in campaign.schemes for name in filled.get(scheme_label(entry), ()))
        metrics |= {name: metric for name, metric in stored.items() if name not in ours}
        for entry in campaign.schemes:
            returned = [name for name in metrics_in_filled(filled.get(scheme_label(entry), ())) if name not in ours]
            optimises = entry in SCHEMES and SCHEMES[entry].searched is not None
            usable = [name for name, each in built_in.items() if optimises or not each.needs_optimisation]
            by_scheme[scheme_label(entry)] = (*usable, *returned)
        others = [name for name in metrics if name not in built_in or not built_in[name].is_secrecy_rate]
        outline = Outline(
            metrics=metrics,
            by_scheme=by_scheme,
            shown=("rate", "achieved", "bound", *others) if under_errors else ("rate", *others),
            outcome="achieved" if under_errors else "rate",
            columns=(
                *metrics,
                *DIAGNOSTICS,
                *CERTIFICATE,
                *(OWN_DIAGNOSTICS if set(campaign.schemes) - set(SCHEMES) else ()),
            ),
            reference=_REFERENCE,
            rivals=tuple(label for label in perfect if label != _REFERENCE) if _REFERENCE in perfect else (),
            ceiling="rate_ceiling",
            limited_by=_limited_by(campaign),
            may_gain_metrics=not set(campaign.schemes) <= set(SCHEMES),
            has_solvers=True,
            asked_solver=campaign.values["solver"],
        )
        return with_caveats(outline, campaign)

    def sampler(self, campaign: Campaign, *, solves_here: bool) -> Sampler:
        from hjdist._relay.experiment.sampler import ChannelSampler  # imports PyArrow

        return ChannelSampler(campaign, self._declaration, solves_here=solves_here)


def _limited_by(campaign: Campaign) -> dict[str, str]:
    """The optimum whose ceiling holds for each scheme, which is the one that is judged in the same way."""
    optima = {
        SCHEMES[entry].robust: entry for entry in campaign.schemes if entry in SCHEMES and SCHEMES[entry].has_ceiling
    }
    judged = {scheme_label(entry): judged_under_errors(campaign, entry) for entry in campaign.schemes}
    return {label: optima[under_errors] for label, under_errors in judged.items() if under_errors in optima}


def _unaffected(campaign: Campaign, entry: str) -> frozenset[str]:
    """The settings that change none of a scheme's trials. A user's function may read any of the scenario."""
    roles = set() if entry in SCHEMES else {Role.SOLVING}
    if not judged_under_errors(campaign, entry):
        roles.add(Role.SAMPLING)
        if entry in SCHEMES and not names_function(campaign.values["channels"] or ""):
            roles.add(Role.ERRORS)
    names = frozenset(name for name, setting in SETTINGS.items() if setting.role in roles)
    return names | {"accept_inaccurate"} if entry in SCHEMES else names


def _scheme_outline(campaign: Campaign, entry: str, parameters: Mapping[str, Any], swept: set[str]) -> SchemeOutline:
    built_in = SCHEMES.get(entry)
    return SchemeOutline(
        label=scheme_label(entry),
        numbering=numbering_of(campaign, entry),
        style=built_in.style if built_in else None,
        facts={
            "in the paper": built_in.paper_name if built_in else "",
            "CSI": "imperfect" if judged_under_errors(campaign, entry) else "perfect",
        },
        ignores=frozenset(swept - parameters.keys()),
        parameters=parameters,
        unaffected=_unaffected(campaign, entry),
        tight=built_in is not None and built_in.tight,
        caveat=scheme_caveat(campaign, entry),
    )


_PERFECT = "perfect CSI"
_UNSAMPLED = "no error samples"
_PERFECT_NOTE = (
    "A scheme marked 'perfect CSI' knows the channels exactly and meets no error, so its rate is no worst case."
)
_UNSAMPLED_NOTE = (
    "With no error samples, 'achieved' is the rate on the estimate itself, and its outage comes from fading alone. "
    "Set error_samples for the rate under errors."
)


def scheme_caveat(campaign: Campaign, entry: str) -> str:
    return _PERFECT if not judged_under_errors(campaign, entry) and _has_errors(campaign) else ""


def with_caveats(outline: Outline, campaign: Campaign) -> Outline:
    if not _has_errors(campaign):
        return outline
    metrics = dict(outline.metrics)
    notes = {}
    if not all(judged_under_errors(campaign, entry) for entry in campaign.schemes):
        notes[_PERFECT] = _PERFECT_NOTE
        for name in ("rate", "bound"):
            metrics[name] = dataclasses.replace(metrics[name], compares_despite_caveat=False)
    if campaign.values["error_samples"] == 0:
        notes[_UNSAMPLED] = _UNSAMPLED_NOTE
        metrics["achieved"] = dataclasses.replace(
            metrics["achieved"],
            label="rate on the estimate",
            meaning="secrecy rate on the estimate",
            heading="on estimate",
            outage_label="outage rate on the estimate",
            caveat=_UNSAMPLED,
        )
    return dataclasses.replace(outline, metrics=metrics, notes=notes)


def _has_errors(campaign: Campaign) -> bool:
    return any(judged_under_errors(campaign, entry) for entry in campaign.schemes)
