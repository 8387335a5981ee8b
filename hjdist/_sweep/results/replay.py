"""Rebuilding the task of one stored trial."""

from pathlib import Path

import numpy as np

from hjdist._base.errors import HjdistError, suggestion
from hjdist._base.experiment import FindExperiment, Point, Task
from hjdist._sweep.campaign.load import read_campaign
from hjdist._sweep.results.run import current_campaign
from hjdist._sweep.store.inputs import Inputs, read_inputs
from hjdist._sweep.store.record import read_record


def stored_inputs(folder: Path, find: FindExperiment) -> Inputs:
    """A run's campaign, with the copies of its files that the folder keeps."""
    current = current_campaign(folder, read_record(folder), find)
    return read_inputs(read_campaign(folder, (), find)).with_draws_of(current)


def trial_task(inputs: Inputs, point: Point, label: str, draw: int, error_sample: int) -> Task:
    campaign, labels = inputs.campaign, list(inputs.campaign.outlines)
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
    case = int(numbering.case_of(np.array(draw), np.array(error_sample)))
    return inputs.sampler.work(scheme.own_point(point), (label,)).task([case])
