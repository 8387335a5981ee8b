"""The commands that compute a campaign on this machine: init, run, reproduce and merge."""

import argparse
import dataclasses
import os
import re
from pathlib import Path

from hjdist._campaign.sources import CAMPAIGN_FILE
from hjdist._cli.arguments import (
    add_folder,
    add_mismatch,
    add_only,
    add_out,
    add_resources,
    add_resuming,
    add_set,
    add_tracking_uri,
    user_path,
)
from hjdist._util.errors import HjdistError, command_line
from hjdist._util.files import write_text

_START = """\
## Built-in schemes: {schemes}
schemes: [optimal, zero-forcing, no-jamming]
draws: 500
sweep:
  ps_dbm: 0:5:30  # FROM:STEP:TO, or a list such as [0, 10, 20]

## The other settings follow with their defaults. To change one, remove the "# " before it.
"""
_IN_START = ("name", "schemes", "draws", "ps_dbm")
_QUICK_SAMPLES = 300


def init_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", nargs="?", type=Path, default=Path(CAMPAIGN_FILE), metavar="FILE", help="default: %(default)s"
    )


def init_command(args: argparse.Namespace) -> int:
    path: Path = args.file
    if os.path.lexists(path):
        raise HjdistError(f"{path} already exists. Name a new file, as in: hjdist init my-campaign.yaml")
    write_text(path, campaign_template(path.stem))
    print(f"Wrote {path}. Edit it, then run: {command_line('run', path)}")
    return 0


def campaign_template(name: str) -> str:
    from hjdist._api.opening import find_experiment
    from hjdist._campaign.campaign import setting_table
    from hjdist._campaign.dump import commented_defaults, setting_line
    from hjdist._relay.schemes.catalogue import SCHEMES

    table = setting_table(find_experiment(None))
    others = commented_defaults({key: setting for key, setting in table.items() if key not in _IN_START})
    return f"{setting_line(table['name'], name)}\n{_START.format(schemes=', '.join(SCHEMES))}{others}"


def run_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "campaign",
        nargs="?",
        default="quickstart",
        metavar="CAMPAIGN",
        help="a campaign file, a run's folder, or a bundled name (default: quickstart)",
    )
    add_set(parser)
    add_only(parser)
    add_out(parser)
    add_resources(parser)
    parser.add_argument(
        "--shard",
        type=_shard,
        metavar="I/N",
        help="split the work into N shards and compute only shard I, counted from 0",
    )
    add_resuming(parser)
    parser.add_argument(
        "--dry-run", action="store_true", help="only estimate the time and the disk space, from a few trials"
    )


def run_command(args: argparse.Namespace) -> int:
    from hjdist._mlflow.process import head_start

    with head_start("none" if args.dry_run or args.shard else args.tracking_uri):
        return _run(args)


def _run(args: argparse.Namespace) -> int:
    from hjdist._api.opening import load_paper

    paper = load_paper(args.campaign, args.set).only(args.only)

    from hjdist._api.campaigns import Resuming, default_folder, exit_code, plain_console, run_paper, run_shard
    from hjdist._api.publishing import FullPublisher
    from hjdist._engine.resources import Resources
    from hjdist._results.spot_check import choice_of

    if "runtime_resources" in Path.cwd().parts:
        # `ray job submit --working-dir` starts us in a folder that Ray deletes, so relative outputs start at home.
        os.chdir(Path.home())
    folder = args.out or default_folder(args.campaign, paper)
    console = plain_console()
    if (args.keep or args.recompute) and (args.dry_run or args.shard):
        raise HjdistError(
            f"{'--keep' if args.keep else '--recompute'} changes what the whole run holds, so it goes with neither "
            "--dry-run nor --shard. For a job array, give it to `hjdist slurm`."
        )
    resuming = Resuming(args.retry_failed, args.keep, args.backup, choice_of(args.recompute, args.trust))
    if args.dry_run:
        from hjdist._api.campaigns import load_inputs
        from hjdist._engine.estimate import estimate
        from hjdist._engine.machine import needs_of

        needs_of(*paper.figures.values()).check_installed()  # its few trials run here, whatever the engine
        console.print(estimate(paper.name, load_inputs(paper, folder, console), folder, args.workers, args.shard))
        return 0
    if args.shard is None:
        resources = Resources(args.workers, args.address, args.engine)
        publisher = FullPublisher(folder, args.tracking_uri, console)
        return exit_code(run_paper(paper, folder, resources, publisher, console, resuming))
    if args.retry_failed:
        raise HjdistError("--retry-failed works on a whole run. Merge the shards first, then leave --shard out.")
    # A shard stays on its own machine, whatever cluster it finds there.
    engine = args.engine or ("ray" if args.address else "local")
    resources = Resources(args.workers, args.address or "local", engine)
    run_shard(paper, folder, args.shard, resources, console, resuming)
    return 0


def _shard(text: str) -> tuple[int, int]:
    found = re.fullmatch(r"(\d+)/(\d+)", text)
    if not found or int(found[1]) >= int(found[2]):
        raise argparse.ArgumentTypeError(f"must be I/N with I from 0 to N − 1, such as 0/4, not {text!r}")
    return int(found[1]), int(found[2])


def reproduce_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--quick", action="store_true", help=f"a rough version, with {_QUICK_SAMPLES} error samples")
    parser.add_argument(
        "--out", type=user_path, metavar="DIR", help="the paper's folder (default: runs/reproduce, or runs/quick)"
    )
    add_only(parser)
    add_set(parser)
    add_resources(parser)


def reproduce_command(args: argparse.Namespace) -> int:
    from hjdist._api.campaigns import exit_code, plain_console, run_paper
    from hjdist._api.opening import load_paper
    from hjdist._api.publishing import FullPublisher
    from hjdist._campaign.sources import bundled_campaigns
    from hjdist._engine.resources import Resources

    paper = load_paper(bundled_campaigns()["reproduce"], args.set).only(args.only)
    if args.quick:
        rough = [name for name, figure in paper.figures.items() if figure.values["error_samples"] > _QUICK_SAMPLES]
        figures = {name: paper.figures[name].changed({"error_samples": _QUICK_SAMPLES}) for name in rough}
        paper = dataclasses.replace(paper, figures={**paper.figures, **figures})
    folder = args.out or Path("runs", "quick" if args.quick else paper.name)
    console = plain_console()
    resources = Resources(args.workers, args.address, args.engine)
    return exit_code(run_paper(paper, folder, resources, FullPublisher(folder, args.tracking_uri, console), console))


def merge_arguments(parser: argparse.ArgumentParser) -> None:
    add_folder(parser)
    parser.add_argument(
        "others", nargs="*", type=user_path, metavar="OTHER", help="more runs or shards to take trials from"
    )
    add_mismatch(parser)
    add_tracking_uri(parser)


def merge_command(args: argparse.Namespace) -> int:
    from hjdist._api.campaigns import exit_code, merge, plain_console, withdrawn_on_failure
    from hjdist._api.publishing import FullPublisher, publish_stored
    from hjdist._results.spot_check import choice_of
    from hjdist._store.manifest import listed_figures
    from hjdist._store.merging import other_sources
    from hjdist._store.ownership import claimed

    console = plain_console()
    if not any(map(listed_figures, [args.folder, *args.others])):
        other_sources(args.folder, args.others)  # refuses a folder with nothing to merge, before that is made
    publisher = FullPublisher(args.folder, args.tracking_uri, console, args.others)
    on_mismatch = choice_of(args.recompute, args.trust)
    with claimed(args.folder), withdrawn_on_failure(args.folder, publisher):
        merge(args.folder, args.others, console.print, on_mismatch)
        return exit_code(publish_stored(args.folder, publisher))
