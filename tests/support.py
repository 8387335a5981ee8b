"""What several test files need: the reference cases, the independent judge, and the command line."""

import json
import subprocess
import sys
from pathlib import Path

import judge
import numpy as np

from hjdist._campaign.load import load_campaign
from hjdist._model.channels import Channels
from hjdist._model.scenario import Scenario
from hjdist._sweep.driver import summarise
from hjdist._sweep.feeds import Feed
from hjdist._sweep.inputs import read_inputs
from hjdist._sweep.plan import plan
from hjdist._sweep.results import Run
from hjdist._sweep.store import Store, locked

ROOT = Path(__file__).resolve().parent.parent
REFERENCE = ROOT / "tests" / "reference"
EXPECTED = json.loads((REFERENCE / "expected.json").read_text())


def reference_case(name):
    channels = Channels(**np.load(REFERENCE / f"{name}.npz"))
    return channels, Scenario(antennas=channels.antennas, helpers=channels.helpers, **EXPECTED[name]["settings"])


def judged(channels, scenario, relay, jamming):
    """Each draw's worst-case rate and overdraft, from the paper's SINR equations alone."""
    draws = [{name: array[i] for name, array in channels.arrays().items()} for i in range(len(channels))]
    return np.array([judge.score(draw, relay[i], jamming[i], vars(scenario)) for i, draw in enumerate(draws)]).T


def hjdist_command(*words, expect=0, **options):
    """Run the command in a process of its own. Whatever it is given, it shows no traceback."""
    command = [sys.executable, "-m", "hjdist", *map(str, words)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=600, **options)
    assert result.returncode == expect, result.stdout + result.stderr
    assert "Traceback" not in result.stderr, result.stderr
    return result


def local_run(folder, **settings):
    """A finished run's trials and summary tables, computed in this process without Ray."""
    inputs = read_inputs(load_campaign(settings))
    with locked(Path(folder)):
        store = Store(Path(folder), print)
        store.admit(inputs)
        for job in plan(inputs, store.trials.covered):
            feed = Feed(job, store)
            while task := feed.next_task(lambda *_: 10_000):
                feed.absorb(task, task.run())
        store.flush()
        summarise(store, inputs.campaign)
    return Run(Path(folder))
