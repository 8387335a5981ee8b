"""hjdist reproduce"""

import argparse
from contextlib import nullcontext
from pathlib import Path

from hjdist._cli.arguments import add_resources, add_set, user_path

FIGURES = ("rate-vs-ps", "rate-vs-pr", "rate-cdf", "outage-vs-helpers", "outage-vs-error", "outage-vs-pr")
_QUICK_SAMPLES = 300


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--quick", action="store_true", help=f"a rough version, with {_QUICK_SAMPLES} error samples")
    parser.add_argument(
        "--out", type=user_path, metavar="DIR", help="the folder for the six runs (default: runs, or runs/quick)"
    )
    add_set(parser)
    add_resources(parser)


def execute(args: argparse.Namespace) -> int:
    from hjdist._api.campaigns import exit_code, plain_console, run_campaign
    from hjdist._experiments.choice import load_campaign
    from hjdist._sweep.campaign.sources import bundled_campaigns
    from hjdist._sweep.cluster.engines import Resources
    from hjdist._sweep.cluster.session import ray_session

    folder = args.out or Path("runs", "quick" if args.quick else "")
    rough = [f"error_samples={_QUICK_SAMPLES}"] if args.quick else []
    campaigns = {name: load_campaign(bundled_campaigns()[name], rough + args.set) for name in FIGURES}
    console, codes = plain_console(), []
    uses_ray = Resources(args.workers, args.address, args.engine).uses_ray
    resources = Resources(args.workers, engine=args.engine)
    with ray_session(args.address, args.workers) if uses_ray else nullcontext():  # one Ray serves all six
        for name, campaign in campaigns.items():
            finished = run_campaign(campaign, folder / name, resources, args.tracking_uri, console)
            codes.append(exit_code(finished))
            console.print()
    console.print("The six figures:", *(folder / name / "figures" / "main.png" for name in FIGURES), sep="\n  ")
    return max(codes)
