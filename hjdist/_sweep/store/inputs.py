"""A campaign with its files read and checked: all that can be wrong is found here, before Ray starts."""

import dataclasses
import hashlib
import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hjdist._base.arrays import Array
from hjdist._base.atomic import copy_file, write_text
from hjdist._base.errors import HjdistError
from hjdist._base.numbering import Layout, layout_of
from hjdist._radio.files.channels import read_channels
from hjdist._radio.files.designs import read_designs
from hjdist._radio.model.channels import UNCERTAIN_LINKS, Channels
from hjdist._radio.model.draws import draw_channels
from hjdist._radio.model.scenario import Scenario
from hjdist._radio.schemes.catalogue import SCHEMES, check_scheme
from hjdist._radio.schemes.own import OwnScheme, is_design_file, own_scheme
from hjdist._radio.solvers.attempts import choose_solver
from hjdist._sweep.campaign.campaign import Campaign

MODEL_VERSION = 1  # raise it when the draws or the scorer change, so that stored runs are not mixed with new ones


@dataclass(frozen=True, eq=False)
class Entry:
    """One of a campaign's schemes: built in, a user's function, or a file of designs."""

    label: str
    version: str  # results with different versions must not be mixed
    under_errors: bool
    layout: Layout
    own: OwnScheme | None = None
    designs: tuple[Array, Array] | None = None


@dataclass(frozen=True, eq=False)
class Inputs:
    campaign: Campaign
    entries: tuple[Entry, ...]
    channels: Channels | None

    @property
    def versions(self) -> dict[str, str]:
        return {entry.label: entry.version for entry in self.entries}

    def channels_digest(self, draws: int | None = None) -> str | None:
        """Of the channel file's first `draws` draws, or of all."""
        return None if self.channels is None else _digest(self.channels[:draws].arrays().values())

    def with_draws(self, draws: int) -> "Inputs":
        return dataclasses.replace(self, campaign=dataclasses.replace(self.campaign, draws=draws))


def scheme_label(entry: str) -> str:
    """A scheme's name in tables and figures, which leaves out the folder of its file."""
    return Path(entry).name


def judged_under_errors(campaign: Campaign, entry: str) -> bool:
    if entry in SCHEMES:
        return SCHEMES[entry].robust
    if campaign.own_csi != "auto":
        return campaign.own_csi == "imperfect"
    return campaign.error_samples > 0 or any(SCHEMES[name].robust for name in campaign.schemes if name in SCHEMES)


def read_inputs(campaign: Campaign, *, check_solver: bool = True) -> Inputs:
    """`check_solver` is off where this machine will solve nothing, and so needs no licence."""
    if check_solver:
        choose_solver(campaign.options.solver, "reduced", perfect_csi=True)
    channels = None
    if campaign.channels:
        stated = campaign.scenario.antennas if campaign.scenario.antennas != Scenario.antennas else None
        file = Path(campaign.channels)
        channels = read_channels(file, axes=campaign.channel_axes, names=campaign.channel_names, antennas=stated)
        campaign = _fitted_to_file(campaign, channels)
    labels = [scheme_label(entry) for entry in campaign.schemes]
    if repeated := next((label for label in labels if labels.count(label) > 1), None):
        raise HjdistError(f"two schemes would both be labelled '{repeated}'. Rename one of the files.")
    return Inputs(campaign, tuple(_entry(campaign, entry, channels) for entry in campaign.schemes), channels)


def gather_files(inputs: Inputs, folder: Path) -> Campaign:
    """Copy the campaign's files into `folder`/inputs, and return it with paths that are relative to `folder`."""
    campaign, schemes = inputs.campaign, []
    for text, entry in zip(campaign.schemes, inputs.entries, strict=True):
        if entry.designs is not None:
            text = _copy(Path(text), folder, Path("inputs", "designs"))
        elif entry.own and entry.own.sources:
            home = Path("inputs", "schemes", entry.own.digest)
            for file, source in entry.own.sources.items():
                write_text(folder / home / file, source)
            text = str(home / entry.label)
        schemes.append(text)
    channels = campaign.channels and _copy(Path(campaign.channels), folder, Path("inputs"))
    return dataclasses.replace(campaign, schemes=tuple(schemes), channels=channels)


def _copy(file: Path, folder: Path, inside: Path) -> str:
    target, source = folder / inside / file.name, file.stat()
    if not target.exists() or (target.stat().st_size, target.stat().st_mtime_ns) != (
        source.st_size,
        source.st_mtime_ns,
    ):
        copy_file(file, target)
        os.utime(target, ns=(source.st_atime_ns, source.st_mtime_ns))
    return str(inside / file.name)


def _fitted_to_file(campaign: Campaign, channels: Channels) -> Campaign:
    for name in ("antennas", "helpers"):
        if (stated := getattr(campaign.scenario, name)) not in (getattr(Scenario, name), getattr(channels, name)):
            raise HjdistError(
                f"'{name}' is {stated}, but {campaign.channels} has {getattr(channels, name)}. Leave it out."
            )
    for link in UNCERTAIN_LINKS:
        shared = "error_eve" if link.endswith("eve") else "error_legitimate"
        swept = [name for name in (f"error_{link}", shared) if name in campaign.sweep]
        if swept and getattr(channels, f"eps_{link}") is not None:
            raise HjdistError(
                f"'{swept[0]}' is swept, but {campaign.channels} fixes that radius as eps_{link}. "
                "Remove that array from the file, or the setting from the sweep."
            )
    return dataclasses.replace(
        campaign,
        scenario=dataclasses.replace(campaign.scenario, antennas=channels.antennas, helpers=channels.helpers),
        draws=min(campaign.draws, len(channels)),
        max_draws=min(campaign.max_draws, len(channels)),
    )


def _entry(campaign: Campaign, text: str, channels: Channels | None) -> Entry:
    under_errors = judged_under_errors(campaign, text)
    layout, csi = layout_of(campaign, under_errors), "imperfect" if under_errors else "perfect"
    if text in SCHEMES:
        if channels is not None:
            check_scheme(SCHEMES[text], channels.antennas, campaign.options)
        return Entry(text, f"{MODEL_VERSION}.{SCHEMES[text].version}", under_errors, layout)
    if not is_design_file(text):
        own = own_scheme(text)
        return Entry(own.label, f"{MODEL_VERSION} {own.digest} {csi}", under_errors, layout, own=own)

    if len(campaign.points()) > 1 or campaign.target_interval is not None:
        raise HjdistError(
            f"{scheme_label(text)} holds designs for fixed draws at one point, so it cannot join a sweep or "
            "'target_interval'. Fix the swept settings with --set, or write the scheme as a Python function."
        )
    if layout.protocol == "fixed-actual":
        raise HjdistError(f"{scheme_label(text)} holds one design a draw. Set 'error_protocol' to fixed-estimate.")
    if channels is None:
        channels = draw_channels(campaign.scenario_at(campaign.points()[0]), campaign.seed, np.arange(campaign.draws))
    designs = read_designs(Path(text), channels)
    return Entry(scheme_label(text), f"{MODEL_VERSION} {_digest(designs)} {csi}", under_errors, layout, designs=designs)


def _digest(arrays: Iterable[Array]) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(repr(array.shape).encode())
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()[:16]
