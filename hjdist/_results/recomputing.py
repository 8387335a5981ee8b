"""Computing a stored trial again, and telling whether it has come out the same."""

import math
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hjdist._campaign.experiment import OK, FindExperiment, Point, Task
from hjdist._campaign.load import read_campaign
from hjdist._results.run import current_campaign
from hjdist._store.folder import read_manifest
from hjdist._store.inputs import Inputs, read_inputs
from hjdist._usercode.loading import reports
from hjdist._util.arrays import held
from hjdist._util.errors import HjdistError, shortened, suggestion

Row = Mapping[str, Any]


def stored_inputs(folder: Path, find: FindExperiment) -> Inputs:
    """A run's campaign, with the copies of its files that the folder keeps."""
    current = current_campaign(folder, read_manifest(folder), find)
    return read_inputs(read_campaign(folder, (), find)).with_draws_of(current)


def trial_task(inputs: Inputs, point: Point, label: str, draw: int, error_sample: int) -> Task:
    campaign = inputs.campaign
    labels = list(inputs.campaign.outlines)
    if label not in labels and len(named := [each for each in labels if each.rpartition(":")[2] == label]) == 1:
        (label,) = named
    if label not in labels:
        raise HjdistError(f"this run has no scheme '{label}'. {suggestion(label, labels, f'It has {labels}.')}")
    scheme = campaign.outlines[label]
    evident = {name: values[0] for name, values in campaign.sweep.items() if len(values) == 1 or name in scheme.ignores}
    point = evident | dict(point)
    for name, values in campaign.sweep.items():
        if point.get(name) not in values:
            raise HjdistError(f"'{name}' is swept over {list(values)}. Choose one: --set {name}={values[0]}")
    numbering = scheme.numbering
    for option, index, count in (
        ("draw", draw, campaign.draws_at(point)),
        ("error-sample", error_sample, numbering.trials_per_draw),
    ):
        if not 0 <= index < count:
            raise HjdistError(f"--{option} must be from 0 to {count - 1} for '{label}', not {index}.")
    return _task_of(inputs, point, label, draw, error_sample)


def _task_of(inputs: Inputs, point: Point, label: str, draw: int, error_sample: int) -> Task:
    scheme = inputs.campaign.outlines[label]
    case = int(scheme.numbering.case_of(np.array(draw), np.array(error_sample)))
    return inputs.sampler.task(scheme.own_point(point), (label,), [case])


def computed_again(inputs: Inputs, point: Point, label: str, stored: Row) -> Row:
    while True:
        reports()
        rows = _task_of(inputs, point, label, stored["draw"], stored["error_sample"]).run()[label]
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
