"""hjdist submit"""

import argparse

from hjdist._base.errors import TryLater, command_line
from hjdist._cli.arguments import add_campaign, add_out, add_resuming, add_tracking_uri, add_workers


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("cluster", metavar="CLUSTER", help="a cluster.yaml, or the address of a Ray job server")
    add_campaign(parser)
    add_out(parser)
    add_workers(parser)
    add_tracking_uri(parser)
    add_resuming(parser)
    parser.add_argument("--stop", action="store_true", help="stop this folder's run on the cluster")


def execute(args: argparse.Namespace) -> int:
    from hjdist._api.campaigns import default_folder, exit_code, plain_console
    from hjdist._api.submitting import folder_on_head, stop_run, submit_campaign
    from hjdist._experiments.choice import load_campaign
    from hjdist._sweep.cluster.job_server import job_server
    from hjdist._sweep.cluster.parcels import Submission
    from hjdist._sweep.tracking.track import check_tracking_uri
    from hjdist._version import build_id

    if args.stop:
        folder = args.out or default_folder(args.campaign, load_campaign(args.campaign, args.set))
        with job_server(args.cluster) as server:
            was_running = stop_run(server, folder)
        print("Stopped. Submit it again to resume." if was_running else f"The cluster is not at work on {folder}.")
        return 0
    check_tracking_uri(args.tracking_uri)
    campaign = load_campaign(args.campaign, args.set)
    folder = args.out or default_folder(args.campaign, campaign)
    submission = Submission(build_id(), folder_on_head(folder), args.workers, args.backup, args.retry_failed, args.keep)
    stop = command_line("submit", args.cluster, args.campaign, "--out", folder, "--stop")
    detached = f"The run goes on without you. Run the same command to attach again, or stop it with: {stop}"
    with job_server(args.cluster) as server:
        try:
            return exit_code(submit_campaign(server, campaign, folder, submission, args.tracking_uri, plain_console()))
        except KeyboardInterrupt:
            raise KeyboardInterrupt(detached) from None
        except ConnectionError as error:
            raise TryLater(f"{error} If only the connection was lost: {detached}") from None
