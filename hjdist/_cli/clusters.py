"""The commands for a cluster: submit, slurm and doctor."""

import argparse
import sys
from pathlib import Path
from urllib.parse import parse_qsl, urlsplit

from hjdist._cli.arguments import (
    add_address,
    add_campaign,
    add_keep,
    add_mismatch,
    add_only,
    add_out,
    add_resuming,
    add_set,
    add_tracking_uri,
    add_workers,
    positive,
)
from hjdist._util.errors import HjdistError, TryLater

_PUBLIC_PARAMETERS = {"host", "port", "charset", "driver", "connect_timeout", "sslmode", "sslrootcert"}


def submit_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("cluster", metavar="CLUSTER", help="a cluster.yaml, or the address of a Ray job server")
    add_campaign(parser)
    add_only(parser)
    add_out(parser)
    add_workers(parser)
    add_tracking_uri(parser)
    add_resuming(parser)
    parser.add_argument("--stop", action="store_true", help="stop this run on the cluster")


def submit_command(args: argparse.Namespace) -> int:
    from hjdist._api.campaigns import default_folder, exit_code, plain_console
    from hjdist._api.opening import load_paper
    from hjdist._api.submitting import folder_on_head, stop_run, submit_paper
    from hjdist._campaign.paper import Paper
    from hjdist._engine.ray.job_bundle import Submission
    from hjdist._engine.ray.job_server import NoAnswer, job_server
    from hjdist._mlflow.track import check_tracking_uri
    from hjdist._results.spot_check import choice_of
    from hjdist._version import build_id

    def load() -> Paper:
        return load_paper(args.campaign, args.set).only(args.only)

    if args.stop:
        folder = args.out or default_folder(args.campaign, load())
        with job_server(args.cluster) as server:
            was_running = stop_run(server, load, folder)
        print("Stopped. Submit it again to resume." if was_running else f"The cluster is not at work on {folder}.")
        return 0
    check_tracking_uri(args.tracking_uri)
    paper = load()
    folder = args.out or default_folder(args.campaign, paper)
    resuming = args.backup, args.retry_failed, args.keep, choice_of(args.recompute, args.trust)
    submission = Submission(build_id(), folder_on_head(folder), args.workers, *resuming)
    detached = "The run goes on without you. Run the same command to attach again, or add --stop to stop it."
    with job_server(args.cluster) as server:
        try:
            return exit_code(submit_paper(server, paper, folder, submission, args.tracking_uri, plain_console()))
        except KeyboardInterrupt:
            raise KeyboardInterrupt(detached) from None
        except NoAnswer as error:
            raise TryLater(f"{error} If only the connection was lost: {detached}") from None


def slurm_arguments(parser: argparse.ArgumentParser) -> None:
    add_campaign(parser)
    add_only(parser)
    add_out(parser)
    add_tracking_uri(parser)
    add_keep(parser)
    add_mismatch(parser)
    form = parser.add_mutually_exclusive_group()
    form.add_argument("--nodes", type=positive, metavar="N", help="one Ray cluster on N nodes (default: 1)")
    form.add_argument("--array", type=positive, metavar="N", help="split the run into N independent jobs, then merge")
    parser.add_argument(
        "--cpus", type=positive, metavar="N", help="CPUs of each node or shard (default: all that Slurm grants)"
    )
    parser.add_argument(
        "--time", default="4:00:00", help="each job's time limit, after which it requeues (default: 4:00:00)"
    )
    parser.add_argument("--mem", help="memory of each node or shard, such as 8G")
    parser.add_argument("--partition")
    parser.add_argument("--account")
    parser.add_argument(
        "--sbatch", action="append", default=[], metavar="NAME[=VALUE]", help="another #SBATCH option, such as qos=long"
    )
    parser.add_argument(
        "--setup", action="append", default=[], metavar="LINE", help="a line to run first, such as 'module load mosek'"
    )
    parser.add_argument("--submit", action="store_true", help="also submit it")


def slurm_command(args: argparse.Namespace) -> int:
    from hjdist._api.campaigns import (
        Resuming,
        default_folder,
        file_name,
        load_inputs,
        plain_console,
        settle_before_a_job,
    )
    from hjdist._api.opening import load_paper
    from hjdist._engine.slurm import URI_VARIABLE, Request, submission_commands, submit, write_scripts
    from hjdist._mlflow.tracking_store import find_store, without_credentials
    from hjdist._results.spot_check import choice_of

    if sys.platform == "win32":
        raise HjdistError("Slurm does not run on Windows. Give this command on the cluster's login node.")
    # The job starts in another folder, so a relative database would move.
    store = find_store(args.tracking_uri, Path()) if args.tracking_uri else None
    uri = f"sqlite:///{store.database.absolute()}" if store and store.database else args.tracking_uri
    secret_uri = uri if uri and store and not store.database and _may_hold_a_secret(uri) else None
    uri = without_credentials(secret_uri) if secret_uri else uri
    paper = load_paper(args.campaign, args.set).only(args.only)
    named = {name: getattr(args, name) for name in ("time", "mem", "partition", "account")}
    options = [f"{name}={value}" for name, value in named.items() if value] + args.sbatch
    name = file_name(paper.name)
    request = Request(name, args.nodes or 1, args.array, args.cpus, options, uri, secret_uri, args.setup, args.trust)
    folder = (args.out or default_folder(args.campaign, paper)).absolute()
    if args.keep or args.recompute or args.trust:
        resuming = Resuming(keep=args.keep, on_mismatch=choice_of(args.recompute, args.trust))
        settle_before_a_job(paper, folder, resuming, plain_console())
    scripts = write_scripts(paper, load_inputs(paper, folder, plain_console(), solves_here=False), folder, request)
    print("Wrote", *scripts, sep="\n  ")
    if args.submit:
        print(f"Submitted as job {' and then '.join(submit(scripts, secret_uri))}. The logs go to {scripts[0].parent}.")
    else:
        print(f"Submit with:\n  {submission_commands(scripts)}")
        if secret_uri:
            print(f"The scripts hold no credentials. First export {URI_VARIABLE} with the whole tracking URI.")
    return 0


def _may_hold_a_secret(uri: str) -> bool:
    """Whether a tracking URI may hold a secret. A database's user name is no secret, but a server's may be a token."""
    parts = urlsplit(uri.strip())
    user = parts.username and parts.scheme.startswith("http")
    names = {name.lower() for name, _ in parse_qsl(parts.query, keep_blank_values=True)}
    return bool(parts.password or user or names - _PUBLIC_PARAMETERS or parts.fragment or ";" in uri)


def doctor_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("campaign", nargs="?", metavar="CAMPAIGN", help="also check what this campaign needs")
    add_set(parser)
    add_address(parser)


def doctor_command(args: argparse.Namespace) -> int:
    from hjdist._api.opening import load_paper
    from hjdist._engine.ray.doctor import examine_nodes
    from hjdist._engine.ray.session import ray_session

    paper = load_paper(args.campaign or {}, args.set)
    with ray_session(args.address, None):
        findings = examine_nodes(list(paper.figures.values()))
    for host, healthy, text in findings:
        print(f"{'ok  ' if healthy else 'FAIL'} {host}: {text}")
    return int(not all(healthy for _, healthy, _ in findings))
