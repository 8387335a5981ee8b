"""Rebuilding the task of one stored trial."""

from pathlib import Path

import numpy as np

from hjdist._base.errors import HjdistError, suggestion
from hjdist._experiments.harvest_and_jam.tasks import Task
from hjdist._sweep.campaign.campaign import Point
from hjdist._sweep.campaign.load import load_campaign
from hjdist._sweep.engine.plan import make_job
from hjdist._sweep.store.inputs import Inputs, read_inputs
from hjdist._sweep.store.record import read_record


def stored_inputs(folder: Path) -> Inputs:
    """A run's campaign, with the copies of its files that the folder keeps."""
    record, stored = read_record(folder)
    return read_inputs(load_campaign(folder)).with_draws(record.summary_draws or stored.draws)


def trial_task(inputs: Inputs, point: Point, label: str, draw: int, error_sample: int) -> Task:
    campaign, entries = inputs.campaign, {entry.label: entry for entry in inputs.entries}
    if label not in entries:
        raise HjdistError(f"this run has no scheme '{label}'. {suggestion(label, entries, f'It has {list(entries)}.')}")
    point = {name: values[0] for name, values in campaign.sweep.items() if len(values) == 1} | dict(point)
    for name, values in campaign.sweep.items():
        if point.get(name) not in values:
            raise HjdistError(f"'{name}' is swept over {list(values)}. Choose one: --set {name}={values[0]}")
    layout = entries[label].layout
    for option, index, count in (
        ("draw", draw, campaign.draws),
        ("error-sample", error_sample, layout.trials_per_draw),
    ):
        if not 0 <= index < count:
            raise HjdistError(f"--{option} must be from 0 to {count - 1} for '{label}', not {index}.")
    unit = int(layout.unit_of(np.array(draw), np.array(error_sample)))
    return make_job(inputs, point, [entries[label]], [(unit, unit + 1)]).task([unit])
