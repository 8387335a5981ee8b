"""Checking each node of a cluster before it is given work."""

import pickle
import platform
from collections.abc import Sequence

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from hjdist._campaign.campaign import Campaign
from hjdist._engine.environment import prepare
from hjdist._engine.machine import needs_of
from hjdist._engine.ray.executor import loss_text, remote_call, runtime_environment
from hjdist._provenance.layout import receive_copies
from hjdist._store.inputs import read_inputs
from hjdist._usercode.loading import describe
from hjdist._util.errors import counted
from hjdist._version import build_id

_PATIENCE_SECONDS = 300


def examine_nodes(campaigns: Sequence[Campaign]) -> list[tuple[str, bool, str]]:
    """Each node's name, whether it can run these campaigns, and what was found there."""
    tasks = []
    large_copies: dict[str, bytes] = {}
    for campaign in campaigns:
        inputs = read_inputs(campaign, solves_here=False)
        large_copies |= inputs.large_copies()
        for labels in inputs.sampler.groups:
            tasks.append(inputs.sampler.task(campaign.outlines[labels[0]].own_point(campaign.points()[0]), labels, [0]))
    payload = pickle.dumps((tasks, large_copies))
    nodes = sorted((node for node in ray.nodes() if node["Alive"]), key=lambda node: node["NodeManagerHostname"])
    options = {"num_cpus": 0, "runtime_env": runtime_environment(needs_of(*campaigns))}
    calls = [
        remote_call()
        .options(**options, scheduling_strategy=NodeAffinitySchedulingStrategy(node["NodeID"], soft=False))
        .remote(build_id(), __name__, examine_here.__name__, payload, [])
        for node in nodes
    ]
    findings = []
    for node, call in zip(nodes, calls, strict=True):
        try:
            verdict, text = ray.get(call, timeout=_PATIENCE_SECONDS)[:2]
        except ray.exceptions.RayError as error:
            verdict = "refused"
            text = f"its check did not come back ({loss_text(error)})."
        cpus = int(node["Resources"].get("CPU", 0))
        findings.append((node["NodeManagerHostname"], verdict == "done", f"{counted(cpus, 'CPU')}; {text}"))
    return findings


def examine_here(payload: bytes) -> tuple[str, str]:
    try:
        tasks, large_copies = pickle.loads(payload)
        receive_copies(large_copies)
        for task in tasks:
            prepare(task)
        return "done", f"hjdist {build_id()}, Python {platform.python_version()}, {tasks[0].examine()}"
    except Exception as error:
        return "refused", describe(error)
