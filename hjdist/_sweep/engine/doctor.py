"""Checking each node of a cluster before it is given work."""

import pickle
import platform

import numpy as np
import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from hjdist._base.errors import HjdistError
from hjdist._radio.model.draws import draw_channels
from hjdist._radio.model.scenario import Scenario
from hjdist._radio.schemes.options import Options
from hjdist._radio.schemes.solve import solve_batch
from hjdist._radio.solvers.attempts import mosek_licensed
from hjdist._sweep.campaign.campaign import Campaign
from hjdist._sweep.cluster.pool import remote_call
from hjdist._sweep.engine.plan import plan
from hjdist._sweep.engine.worker import prepare
from hjdist._sweep.store.inputs import read_inputs
from hjdist._version import build_id

_PATIENCE_SECONDS = 300


def examine_nodes(campaign: Campaign) -> list[tuple[str, bool, str]]:
    """Each node's name, whether it can run the campaign, and what was found there."""
    jobs = plan(read_inputs(campaign, check_solver=False), lambda _: [])
    payload = pickle.dumps(list({job.work.labels: job.work for job in jobs}.values()))
    nodes = sorted((node for node in ray.nodes() if node["Alive"]), key=lambda node: node["NodeManagerHostname"])
    calls = [
        remote_call()
        .options(num_cpus=0, scheduling_strategy=NodeAffinitySchedulingStrategy(node["NodeID"], soft=False))
        .remote(build_id(), __name__, "examine_here", payload)
        for node in nodes
    ]
    findings = []
    for node, call in zip(nodes, calls, strict=True):
        try:
            verdict, text = ray.get(call, timeout=_PATIENCE_SECONDS)[:2]
        except ray.exceptions.RayError as error:
            verdict, text = "refused", f"its check did not come back ({type(error).__name__})."
        cpus = int(node["Resources"].get("CPU", 0))
        findings.append((node["NodeManagerHostname"], verdict == "done", f"{cpus} CPUs; {text}"))
    return findings


def examine_here(payload: bytes) -> tuple[str, str]:
    try:
        for work in pickle.loads(payload):
            prepare(work)
    except HjdistError as error:
        return "refused", str(error)
    channels = draw_channels(Scenario(), 0, np.arange(1))
    closed, reduced = (
        solve_batch(["optimal"], channels, Scenario(), Options(method=method))["optimal"].rate[0]
        for method in ("closed-form", "reduced")
    )
    if not abs(closed - reduced) < 1e-6:
        return (
            "refused",
            f"a test solve gave {reduced} by the SDP but {closed} in closed form. Reinstall its libraries.",
        )
    licence = "a MOSEK licence" if mosek_licensed() else "no MOSEK licence"
    return "done", f"hjdist {build_id()}, Python {platform.python_version()}, {licence}, test solve right"
