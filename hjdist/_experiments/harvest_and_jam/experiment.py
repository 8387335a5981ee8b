"""Harvest-and-jam before any file is read: its settings, what must hold between them, and its results' outline."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hjdist._base.errors import HjdistError
from hjdist._base.experiment import Sampler, Setup
from hjdist._base.outline import Outline, SchemeOutline
from hjdist._base.settings import Role, folded
from hjdist._experiments.harvest_and_jam.entries import scheme_entry, scheme_label
from hjdist._experiments.harvest_and_jam.marks import scheme_mark, with_marks
from hjdist._experiments.harvest_and_jam.metrics import DIAGNOSTICS, METRICS, OWN_DIAGNOSTICS, with_perfect_csi
from hjdist._experiments.harvest_and_jam.settings import SETTINGS, build, judged_under_errors, numbering_of
from hjdist._experiments.harvest_and_jam.sketches import geometry, pattern_maker
from hjdist._radio.schemes.catalogue import SCHEMES, check_scheme
from hjdist._radio.schemes.options import Options

_UNCLEAR_SYMBOLS = ("α", "α²", "alpha", "alpha2", "error")  # each could stand for more than one setting
_REFERENCE = "optimal"


class HarvestAndJam:
    name = "harvest-and-jam"
    settings = SETTINGS
    default_schemes = (_REFERENCE,)
    threshold_metric = METRICS["rate"].metric
    geometry = staticmethod(geometry)
    pattern_maker = staticmethod(pattern_maker)

    def declaration(self) -> None:
        return None

    def hint(self, key: str) -> str:
        unclear = folded(key) in map(folded, _UNCLEAR_SYMBOLS)
        return "Did you mean 'error_eve', 'error_legitimate' or 'path_loss_exponent'?" if unclear else ""

    def scheme_entry(self, text: str, folder: Path) -> str:
        return scheme_entry(text, folder)

    def has_data(self, values: Mapping[str, Any]) -> bool:
        return values.get("channels") is not None

    def check(self, setup: Setup) -> None:
        options, from_file = build(Options, setup.values), self.has_data(setup.values)
        for name in setup.sweep:
            if from_file and SETTINGS[name].role == Role.DRAWS:
                raise HjdistError(
                    f"sweeping '{name}' does nothing when 'channels' come from a file. "
                    f"Take it out of the sweep, or fix it with --set {name}=VALUE."
                )
        counts = setup.sweep.get("antennas") or [setup.values["antennas"]]
        for scheme in (SCHEMES[name] for name in setup.schemes if name in SCHEMES):
            # A channel file brings its own antenna count, which is checked once it is read.
            for antennas in [scheme.min_antennas] if from_file else counts:
                check_scheme(scheme, antennas, options)

    def schemes(self, setup: Setup) -> tuple[SchemeOutline, ...]:
        return tuple(_scheme_outline(setup, entry) for entry in setup.schemes)

    def outline(self, setup: Setup, filled: Mapping[str, Sequence[str]]) -> Outline:
        perfect = [scheme_label(entry) for entry in setup.schemes if not judged_under_errors(setup, entry)]
        under_errors = len(perfect) < len(setup.schemes)
        others = [name for name, declared in METRICS.items() if not declared.is_secrecy_rate]
        outline = Outline(
            metrics={name: each.metric if under_errors else with_perfect_csi(each) for name, each in METRICS.items()},
            by_scheme={
                scheme_label(entry): tuple(
                    name for name, each in METRICS.items() if entry in SCHEMES or not each.built_in_only
                )
                for entry in setup.schemes
            },
            shown=("rate", "achieved", "bound", *others) if under_errors else ("rate", *others),
            outcome="achieved" if under_errors else "rate",
            columns=(*METRICS, *DIAGNOSTICS, *(OWN_DIAGNOSTICS if set(setup.schemes) - set(SCHEMES) else ())),
            reference=_REFERENCE,
            rivals=tuple(label for label in perfect if label != _REFERENCE) if _REFERENCE in perfect else (),
            may_gain_metrics=not set(setup.schemes) <= set(SCHEMES),
            has_solvers=True,
            asked_solver=setup.values["solver"],
        )
        return with_marks(outline, setup)

    def sampler(self, setup: Setup, *, solves_here: bool) -> Sampler:
        from hjdist._experiments.harvest_and_jam.sampler import ChannelSampler  # imports PyArrow

        return ChannelSampler(setup, solves_here=solves_here)


def _scheme_outline(setup: Setup, entry: str) -> SchemeOutline:
    built_in = SCHEMES.get(entry)
    return SchemeOutline(
        label=scheme_label(entry),
        numbering=numbering_of(setup, entry),
        style=built_in.style if built_in else None,
        facts={
            "in the paper": built_in.paper_name if built_in else "",
            "CSI": "imperfect" if judged_under_errors(setup, entry) else "perfect",
        },
        tight=built_in is not None and built_in.tight,
        mark=scheme_mark(setup, entry),
    )
