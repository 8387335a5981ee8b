"""hjdist run"""

import argparse
import os
import re
from pathlib import Path

from hjdist._base.errors import HjdistError
from hjdist._cli.arguments import add_out, add_resources, add_resuming, add_set


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "campaign",
        nargs="?",
        default="quickstart",
        metavar="CAMPAIGN",
        help="a campaign file, a run's folder, or a bundled name (default: quickstart)",
    )
    add_set(parser)
    add_out(parser)
    add_resources(parser)
    parser.add_argument("--shard", type=_shard, metavar="I/N", help="compute only share I of N, counted from 0")
    add_resuming(parser)
    parser.add_argument("--dry-run", action="store_true", help="count the solves, and measure their time and disk")


def execute(args: argparse.Namespace) -> int:
    from hjdist._sweep.tracking.process import head_start

    with head_start("none" if args.dry_run or args.shard else args.tracking_uri):
        return _run(args)


def _run(args: argparse.Namespace) -> int:
    from hjdist._experiments.choice import load_campaign

    campaign = load_campaign(args.campaign, args.set)

    from hjdist._api.campaigns import Resuming, default_folder, exit_code, plain_console, run_campaign, run_shard
    from hjdist._sweep.cluster.engines import Resources

    if "runtime_resources" in Path.cwd().parts:
        # `ray job submit --working-dir` starts us in a folder that Ray deletes, so relative outputs start at home.
        os.chdir(Path.home())
    folder, console = args.out or default_folder(args.campaign, campaign), plain_console()
    if args.keep and (args.dry_run or args.shard):
        raise HjdistError(
            "--keep changes what the whole run holds, so it goes with neither --dry-run nor --shard. "
            "For a job array, give it to `hjdist slurm`."
        )
    if args.dry_run:
        from hjdist._sweep.engine.estimate import estimate

        console.print(estimate(campaign, folder, args.workers, args.shard))
        return 0
    if args.shard is None:
        resources = Resources(args.workers, args.address, args.engine)
        resuming = Resuming(args.retry_failed, args.keep, args.backup)
        return exit_code(run_campaign(campaign, folder, resources, args.tracking_uri, console, resuming))
    if args.retry_failed:
        raise HjdistError("--retry-failed works on a whole run. Merge the shards first, then leave --shard out.")
    # A shard stays on its own machine, whatever cluster it finds there.
    engine = args.engine or ("ray" if args.address else "local")
    resources = Resources(args.workers, args.address or "local", engine)
    run_shard(campaign, folder, args.shard, resources, console, args.backup)
    return 0


def _shard(text: str) -> tuple[int, int]:
    found = re.fullmatch(r"(\d+)/(\d+)", text)
    if not found or int(found[1]) >= int(found[2]):
        raise argparse.ArgumentTypeError(f"must be I/N with I from 0 to N − 1, such as 0/4, not {text!r}")
    return int(found[1]), int(found[2])
