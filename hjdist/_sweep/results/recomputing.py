"""Computing a stored trial again in this process, and telling whether it has come out the same."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from hjdist._base.arrays import held
from hjdist._base.errors import shortened
from hjdist._base.experiment import OK, Point
from hjdist._base.loading import reports
from hjdist._sweep.store.inputs import Inputs

Row = Mapping[str, Any]


def computed_again(inputs: Inputs, point: Point, label: str, stored: Row) -> Row:
    scheme = inputs.campaign.outlines[label]
    case = int(scheme.numbering.case_of(np.array(stored["draw"]), np.array(stored["error_sample"])))
    while True:
        reports()
        rows = inputs.sampler.work(scheme.own_point(point), (label,)).task([case]).run()[label]
        if inputs.learn(reports()):
            return rows.filter(rows["error_sample"].to_numpy() == stored["error_sample"]).to_pylist()[0]


def distance(stored: Any, again: Any) -> float:
    """The largest difference between two numbers or lists. It is infinite where only one of them has a value."""
    first = np.array(stored, float).reshape(-1)
    second = np.array(again, float).reshape(-1)
    if np.isnan(first).any() or np.isnan(second).any():
        return 0.0 if np.isnan(first).any() == np.isnan(second).any() else math.inf
    length = max(len(first), len(second))  # a shorter list holds its last value
    return float(abs(held(first, length) - held(second, length)).max())


def difference(stored: Row, again: Row, names: Iterable[str], tolerance: Callable[[str], float]) -> str:
    """How the trial differs in these columns, in words that follow its name. It is empty where it does not."""
    if again["status"] != OK:
        return f"now fails ({again['status']}: {again['detail']})"
    for name in names:
        old = stored.get(name)
        new = again.get(name)
        gap = distance(old, new)
        if gap <= tolerance(name):
            continue
        if math.isinf(gap):
            return f"had {_value_text(old)} for {name}, and now has {_value_text(new)}"
        return f"differs by {gap:.2g} in {name}"
    return ""


def _value_text(value: Any) -> str:
    return "no value" if value is None else shortened(str(value))
