"""hjdist slurm"""

import argparse
from pathlib import Path
from urllib.parse import parse_qsl, urlsplit

from hjdist._cli.arguments import add_campaign, add_keep, add_out, add_tracking_uri, positive

_PUBLIC_PARAMETERS = {"host", "port", "charset", "driver", "connect_timeout", "sslmode", "sslrootcert"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_campaign(parser)
    add_out(parser)
    add_tracking_uri(parser)
    add_keep(parser)
    form = parser.add_mutually_exclusive_group()
    form.add_argument("--nodes", type=positive, metavar="N", help="one Ray cluster on N nodes (default: 1)")
    form.add_argument("--array", type=positive, metavar="N", help="N independent shards, and then a merge")
    parser.add_argument(
        "--cpus", type=positive, metavar="N", help="CPUs of each node or shard (default: all that Slurm grants)"
    )
    parser.add_argument("--time", default="4:00:00", help="limit of each try, as Slurm writes it (default: 4:00:00)")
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


def execute(args: argparse.Namespace) -> int:
    from hjdist._api.campaigns import default_folder, file_name, keep_before_a_job, plain_console
    from hjdist._experiments.choice import load_campaign
    from hjdist._sweep.cluster.slurm import URI_VARIABLE, Request, submission_commands, submit, write_scripts
    from hjdist._sweep.tracking.uri import find_store, without_credentials

    # The job starts in another folder, so a relative database would move.
    store = find_store(args.tracking_uri, Path()) if args.tracking_uri else None
    uri = f"sqlite:///{store.database.absolute()}" if store and store.database else args.tracking_uri
    secret_uri = uri if uri and store and not store.database and _may_hold_a_secret(uri) else None
    uri = without_credentials(secret_uri) if secret_uri else uri
    campaign = load_campaign(args.campaign, args.set)
    named = {name: getattr(args, name) for name in ("time", "mem", "partition", "account")}
    options = [f"{name}={value}" for name, value in named.items() if value] + args.sbatch
    name = file_name(campaign.name)
    request = Request(name, args.nodes or 1, args.array, args.cpus, options, uri, secret_uri, args.setup)
    folder = (args.out or default_folder(args.campaign, campaign)).absolute()
    if args.keep:
        keep_before_a_job(campaign, folder, plain_console())
    scripts = write_scripts(campaign, folder, request)
    print("Wrote", *scripts, sep="\n  ")
    if args.submit:
        print(f"Submitted as job {' and then '.join(submit(scripts, secret_uri))}. The logs go to {scripts[0].parent}.")
    else:
        print(f"Submit with:\n  {submission_commands(scripts)}")
        if secret_uri:
            print(f"The scripts hold no credentials. First export {URI_VARIABLE} with the whole tracking URI.")
    return 0


def _may_hold_a_secret(uri: str) -> bool:
    """A database's user name is no secret, but a server's may be a token."""
    parts = urlsplit(uri.strip())
    user = parts.username and parts.scheme.startswith("http")
    names = {name.lower() for name, _ in parse_qsl(parts.query, keep_blank_values=True)}
    return bool(parts.password or user or names - _PUBLIC_PARAMETERS or parts.fragment or ";" in uri)
