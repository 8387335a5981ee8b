"""What a run looks like in MLflow: a parent, and a child for each curve."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hjdist._base.arrays import Array
from hjdist._base.experiment import Point
from hjdist._sweep.report.text import plain_value, point_text, printable, spread, unclashing, value_text
from hjdist._sweep.report.view import View

MOST_CHILDREN = 120
_MOST_CDFS = 8
_CDF_SCALE = 1000
_LONGEST_VALUE = 6000
_LARGEST_STEP = 2**53  # the browser holds steps as doubles


@dataclass
class Logged:
    """One MLflow run. `key` tells it from the others of its family."""

    key: str
    name: str
    params: dict[str, str]
    tags: dict[str, str]
    metrics: list[tuple[str, float, int]] = field(default_factory=list)  # key, value, step


class Steps:
    """MLflow's steps are integers, so swept values are scaled by a power of ten, or failing that numbered."""

    def __init__(self, view: View) -> None:
        self.values, self.suffix, self.meaning = [0], "", ""
        if view.axis is None:
            return
        scale = None if isinstance(view.xs[0], str) else _whole_scale(np.array(view.xs, float))
        if scale is None:
            self.values, self.suffix = list(range(len(view.xs))), f"_vs_{view.axis}_index"
            self.meaning = f"the position of {view.axis} in {value_text(view.xs)}, from 0"
        else:
            self.values = [round(x * scale) for x in view.xs]
            self.suffix = f"_vs_{view.axis}" + f"_x{scale}" * (scale > 1)
            self.meaning = view.axis + f" × {scale}" * (scale > 1)


def _whole_scale(xs: Array) -> int | None:
    for scale in (10**power for power in range(10)):
        scaled = xs * scale
        whole = np.allclose(scaled, scaled.round(), rtol=1e-12, atol=0) and len(set(scaled.round())) == len(xs)
        if whole and abs(scaled).max() < _LARGEST_STEP:
            return scale
    return None


def family(view: View) -> list[Logged]:
    """The parent, then the children."""
    campaign, steps = view.campaign, Steps(view)
    parts = spread(view.slices, max(MOST_CHILDREN // len(view.schemes), 1))
    settings = {name: _param(value) for name, value in (campaign.settings() | dict(campaign.sweep)).items()}
    tags = {f"version.{name}": version for name, version in view.run.record.versions.items()}
    note = f"In the child runs, the step of `*{steps.suffix}` is {steps.meaning}." if view.axis else ""
    if len(parts) < len(view.slices):
        note += (
            f" They cover {len(parts)} of {len(view.slices)} combinations of the other settings; the tables hold all."
        )
    tags |= {"hjdist.main_metric": main_metric(view), "mlflow.note.content": _param(note)}
    parent = Logged("", printable(campaign.name, 200), settings | {"sweep": _param(tuple(campaign.sweep))}, tags)

    curves = view.totals()
    parent.metrics = [(name, float(sum(row[name] for row in curves)), 0) for name in ("trials", "failed")]
    if gaps := [row["largest_gap"] for row in curves if row["largest_gap"] is not None]:
        parent.metrics.append(("largest_gap", max(gaps), 0))
    del settings["schemes"]
    return [parent, *(_child(view, steps, settings, part, scheme) for part in parts for scheme in view.schemes)]


def main_metric(view: View) -> str:
    """The metric whose chart matches the main figure."""
    if view.kind == "cdf" or len(view.xs) < 2:
        return _cdf_key(view, view.xs[0] if view.xs else None)
    return (
        _outage_key(view.outcome, view.campaign.outage[0]) if view.kind == "outage" else _stems(view)[view.headline]
    ) + Steps(view).suffix


def _stems(view: View) -> dict[str, str]:
    return unclashing(view.outline.shown, ("", "_low", "_high"), ["failed"])


def _cdf_scale(view: View) -> float:
    """What turns the outcome's values into steps: 1000, or another power of ten for values of a far other size."""
    largest = view.largest_outcome
    if largest == 0 or 0.1 <= largest <= 1e9:
        return _CDF_SCALE
    return _CDF_SCALE / 10.0 ** math.floor(math.log10(largest))


def _param(value: Any) -> str:
    return printable(value_text(value), _LONGEST_VALUE)


def _outage_key(quantity: str, probability: float) -> str:
    return f"{quantity}_outage_{value_text(probability)}"


def _cdf_key(view: View, x: Any) -> str:
    place = f"_at_{view.axis}_{plain_value(x)}" if len(view.xs) > 1 else ""
    return f"cdf{place}_vs_{view.outcome}_x{plain_value(float(f'{_cdf_scale(view):g}'))}"


def _child(view: View, steps: Steps, settings: dict[str, str], part: Point, scheme: str) -> Logged:
    key = ", ".join(filter(None, [scheme, point_text(part)]))
    params = settings | {name: _param(value) for name, value in {"scheme": scheme, **part}.items()}
    child = Logged(key, printable(key, 200), params, {"hjdist.step": _param(steps.meaning)} if view.axis else {})

    def add(name: str, values: Array) -> None:
        pairs = zip(values.tolist(), steps.values, strict=True)
        child.metrics += [(name + steps.suffix, float(value), step) for value, step in pairs if not np.isnan(value)]

    for quantity, stem in _stems(view).items():
        if rows := view.means.get(part, scheme=scheme, quantity=quantity):
            for column, suffix in (("mean", ""), ("low", "_low"), ("high", "_high")):
                add(stem + suffix, rows[column])
            if quantity == view.headline:
                add("failed", rows["failed"])
    for probability in view.campaign.outage:
        if rows := view.outages.get(part, scheme=scheme, quantity=view.outcome, probability=probability):
            name = _outage_key(view.outcome, probability)
            add(name, rows["outage_rate"])
            if not rows["supported"].all():
                add(f"{name}_supported", rows["supported"])
    for point in spread(view.points_in(part), _MOST_CDFS) if view.kind == "cdf" or len(view.xs) < 2 else ():
        if rows := view.cdfs.get(point, scheme=scheme, quantity=view.outcome):
            # Of the values that share a step, the last has the probability that belongs to it.
            heights = dict(
                zip(np.ceil(rows["rate"] * _cdf_scale(view)).tolist(), rows["probability"].tolist(), strict=True)
            )
            name = _cdf_key(view, point.get(str(view.axis)))
            child.metrics += [(name, height, int(step)) for step, height in heights.items()]
    return child
