"""hjdist doctor"""

import argparse

from hjdist._cli.arguments import add_address, add_set


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("campaign", nargs="?", metavar="CAMPAIGN", help="also check what this campaign needs")
    add_set(parser)
    add_address(parser)


def execute(args: argparse.Namespace) -> int:
    from hjdist._experiments.choice import load_campaign
    from hjdist._sweep.cluster.session import ray_session
    from hjdist._sweep.engine.doctor import examine_nodes

    campaign = load_campaign(args.campaign or {}, args.set)
    with ray_session(args.address, None):
        findings = examine_nodes(campaign)
    for host, healthy, text in findings:
        print(f"{'ok  ' if healthy else 'FAIL'} {host}: {text}")
    return int(not all(healthy for _, healthy, _ in findings))
