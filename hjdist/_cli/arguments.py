"""Arguments that several commands share."""

import argparse
from pathlib import Path

from hjdist._util.errors import HjdistError
from hjdist._util.files import local_folder


def add_set(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--set", action="append", default=[], metavar="NAME=VALUE", help="change a setting; may be repeated"
    )


def add_campaign(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("campaign", metavar="CAMPAIGN", help="a campaign file, or a bundled name such as quickstart")
    add_set(parser)


def add_only(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--only",
        action="extend",
        type=lambda text: text.split(","),
        default=[],
        metavar="NAME",
        help="run only this figure of a paper; may be repeated",
    )


def add_folder(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=user_path, metavar="DIR", help="a run's folder")


def add_tracking_uri(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--tracking-uri",
        metavar="URI",
        help="where MLflow keeps runs, or 'none' (default: $MLFLOW_TRACKING_URI, else mlflow.db beside the run)",
    )


def add_out(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=user_path, metavar="DIR", help="the run's folder (default: runs/NAME)")


def add_address(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--address",
        metavar="RAY",
        help="a Ray cluster's HOST:PORT, 'local' for a Ray on this machine, or 'slurm' for one on the present "
        "allocation (default: this machine's cluster, if it is the head)",
    )


def add_workers(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--workers", type=positive, metavar="N", help="solve on N cores at most (default: all)")


def add_resources(parser: argparse.ArgumentParser) -> None:
    add_workers(parser)
    parser.add_argument(
        "--engine",
        choices=("local", "ray"),
        help="plain processes on this machine, or Ray (default: Ray if you have a cluster, else local)",
    )
    add_address(parser)
    add_tracking_uri(parser)


def add_arrays_out(parser: argparse.ArgumentParser, *, required: bool = True) -> None:
    parser.add_argument("--out", type=user_path, required=required, metavar="FILE", help="a .npz or .mat file to write")
    parser.add_argument("--mat-version", choices=("5", "7", "7.3"), default="7", help="for a .mat file (default: 7)")


def user_path(text: str) -> Path:
    """A path with ~ expanded, since a remote or batch command line may not have done that."""
    try:
        return local_folder(text)
    except HjdistError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def add_mismatch(parser: argparse.ArgumentParser) -> None:
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument(
        "--recompute", action="store_true", help="where stored trials no longer come out the same, compute them again"
    )
    choice.add_argument(
        "--trust", action="store_true", help="go on with stored trials that no longer come out the same"
    )


def add_keep(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--keep", action="store_true", help="after an edit, keep the stored trials if a sample comes out the same"
    )


def add_resuming(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--retry-failed", action="store_true", help="compute the failed trials again")
    add_keep(parser)
    add_mismatch(parser)
    parser.add_argument(
        "--backup", metavar="URI", help="keep a copy in a folder or at s3://bucket/name; a lost run resumes from it"
    )


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number from 1 up, not {text!r}")
    return int(text)
