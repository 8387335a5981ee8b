"""Which stored rows belong to a campaign: those whose fingerprint is its own."""

import json
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from hjdist._campaign.campaign import Campaign
from hjdist._campaign.columns import column_of, has_all
from hjdist._campaign.experiment import Point
from hjdist._campaign.outline import SchemeOutline
from hjdist._campaign.settings import Role
from hjdist._provenance.fingerprint import Fingerprint, settings_digest
from hjdist._store.part_format import Group, Key


def point_key(point: Point) -> str:
    return json.dumps(dict(point), sort_keys=True)


def series_key(point: Point, scheme: SchemeOutline) -> Key:
    return point_key(scheme.own_point(point)), scheme.label


def describe_key(key: Key) -> str:
    point = ", ".join(f"{name}={value}" for name, value in json.loads(key[0]).items())
    return f"{key[1]} at {point}" if point else key[1]


def any_accepts(current: Sequence[Fingerprint], stored: Sequence[Fingerprint]) -> bool:
    return any(ours.accepts(theirs) for ours in current for theirs in stored)


def model_name(campaign: Campaign) -> str | None:
    return campaign.model and campaign.experiment.name


@dataclass(frozen=True, eq=False)
class Selection:
    """A campaign's trials. Of two rows for one trial, only one counts."""

    campaign: Campaign
    # By the name in a key: that of the rows which are computed now, and then those that earlier releases gave them.
    fingerprints: Mapping[str, Sequence[Fingerprint]]
    rejected: Mapping[str, Collection[str]] = field(default_factory=dict)  # by name, the sessions that were set aside
    required: Collection[str] = ()  # the metrics without which a trial does not count
    _conditions: dict[str, tuple[dict[str, Any], dict[str, Any]]] = field(default_factory=dict, init=False)
    _digests: dict[Key, str] = field(default_factory=dict, init=False)

    one_row_a_case = True

    def settings_digest(self, key: Key) -> str:
        """Digest the model and the settings that act on these rows, whether fixed or swept."""
        if key not in self._digests:
            defaults, fixed = self._conditions_of(key[1])
            self._digests[key] = settings_digest(model_name(self.campaign), fixed | json.loads(key[0]), defaults)
        return self._digests[key]

    def fingerprint(self, key: Key) -> Fingerprint:
        """The fingerprint of the rows that are computed now."""
        return self.fingerprints[key[1]][0]._replace(settings=self.settings_digest(key))

    def accepts(self, group: Group) -> bool:
        """Whether the group comes from the present code and data. Its settings then say at which point it counts."""
        return self.could_use(group) and any_accepts(self.fingerprints[group.key[1]], group.fingerprints)

    def could_use(self, group: Group) -> bool:
        """Whether its rows are of the kind that the campaign has, whatever made them."""
        name = group.key[1]
        if not self._is_wanted(group) or name not in self.campaign.outlines:
            return False
        has_metrics = has_all(group.filled, self.required) or not group.succeeded
        # A metric cannot share its column with a setting that is swept now.
        has_room = self.campaign.sweep.keys().isdisjoint(map(column_of, group.filled))
        return has_metrics and has_room and group.numbering == self.campaign.outlines[name].numbering

    def wanted(self) -> Iterator[tuple[Key, int]]:
        """Each key, with its number of draws."""
        for point, scheme in self.campaign.stored_series():
            yield series_key(point, scheme), self.campaign.draws_at(point)

    def _is_wanted(self, group: Group) -> bool:
        return group.key[1] in self.fingerprints and group.session not in self.rejected.get(group.key[1], ())

    def _defaults(self, name: str) -> dict[str, Any]:
        """The settings that act on this scheme, with the values that its fingerprint leaves out."""
        scheme = self.campaign.outlines[name]
        table = self.campaign.table
        acting = {
            key: value for key, value in _deciding_defaults(self.campaign).items() if key not in scheme.unaffected
        }
        taken = [key for key in scheme.parameters if key in table and table[key].role == Role.PARAMETER]
        return acting | {key: scheme.parameters[key] for key in taken}

    def _conditions_of(self, name: str) -> tuple[dict[str, Any], dict[str, Any]]:
        if name not in self._conditions:
            defaults = as_json(self._defaults(name))
            fixed = {key: value for key, value in self.campaign.settings().items() if key in defaults}
            # A parameter that is unset is left to the function.
            fixed = {key: value for key, value in fixed.items() if value is not None or not self._is_users(key)}
            self._conditions[name] = (
                defaults,
                {key: value for key, value in as_json(fixed).items() if value != defaults[key]},
            )
        return self._conditions[name]

    def _is_users(self, name: str) -> bool:
        return self.campaign.table[name].is_users and self.campaign.table[name].default is None


class CellSelection(Selection):
    """The cells of a campaign's searches. A case has many, and several schemes may share them."""

    one_row_a_case = False

    def could_use(self, group: Group) -> bool:
        return self._is_wanted(group)

    def wanted(self) -> Iterator[tuple[Key, int]]:
        deciding = _deciding_defaults(self.campaign)
        draws: dict[str, int] = {}
        for point in self.campaign.points() if self.fingerprints else ():
            place = point_key({name: value for name, value in point.items() if name in deciding})
            draws[place] = max(draws.get(place, 0), self.campaign.draws_at(point))
        return (((place, name), count) for place, count in draws.items() for name in self.fingerprints)

    def _defaults(self, name: str) -> dict[str, Any]:
        return _deciding_defaults(self.campaign)


def _deciding_defaults(campaign: Campaign) -> dict[str, Any]:
    """A setting's first default, which no later release can change."""
    return {
        name: (*each.former_defaults, each.default)[0] for name, each in campaign.table.items() if each.decides_values
    }


def as_json(value: Any) -> Any:
    """The value as it comes back from a JSON file."""
    return json.loads(json.dumps(value))
