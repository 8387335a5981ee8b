"""The `hjdist` command."""

import argparse
import importlib
import io
import os
import signal
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from hjdist._base.errors import HjdistError, HjdistWarning, Stopped, TryLater
from hjdist._sweep.tracking.notes import left_open
from hjdist._version import __version__

# Each command is the module of that name, with `add_arguments(parser)` and `execute(args) -> exit code`.
COMMANDS = {
    "run": "run a campaign, or resume it",
    "reproduce": "run the paper's six figures",
    "solve": "design for the channels in a file",
    "score": "score designs made elsewhere",
    "channels": "write a campaign's channel draws to a file",
    "init": "write a commented campaign to start from",
    "status": "show what is done, failed and left in a run",
    "verify": "check that a run is complete, and recompute a sample",
    "clean": "delete a run's superseded trials",
    "replay": "recompute one trial, and write its channels and design",
    "report": "redraw a run's figures and report without solving",
    "compare": "paired differences between schemes or runs",
    "export": "write a run's curves as CSV or .mat",
    "sync": "log a run to MLflow",
    "ui": "open the MLflow comparison",
    "submit": "run a campaign on a Ray cluster, and fetch its results",
    "slurm": "write, and submit, a Slurm batch script",
    "merge": "join the shards of a run",
    "doctor": "check every node of a cluster",
}
EXIT_BAD_INPUT = 2
EXIT_RESUMABLE = 75
EXIT_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.encoding.lower().startswith("utf"):
        sys.stdout.reconfigure(errors="replace")  # an old locale, as some clusters have, lacks ± and γ
    parser = argparse.ArgumentParser(
        prog="hjdist", description="Secrecy-rate and outage sweeps for harvest-and-jam relaying.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"hjdist {__version__}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if words[:1] == [name]:
            module = importlib.import_module(f"hjdist._cli.{name}")
            module.add_arguments(command)
            command.set_defaults(execute=module.execute)
    args = parser.parse_args(words)
    return with_plain_errors(lambda: _execute(args))


def _execute(args: argparse.Namespace) -> int:
    for folder in (getattr(args, name, None) for name in ("folder", "second")):
        if folder and left_open(folder):
            importlib.import_module("hjdist._api.campaigns").close_left_open(folder)
    return int(args.execute(args))


def with_plain_errors(command: Callable[[], int | None]) -> int:
    """The command's exit code. What goes wrong is said in a line."""
    try:
        with _plain_warnings():
            return command() or 0
    except Stopped as stop:
        print(f"Stopped by a signal. {stop}", file=sys.stderr)
        return EXIT_RESUMABLE
    except HjdistError as error:
        print(f"error: {error}", file=sys.stderr)
        return EXIT_RESUMABLE if isinstance(error, TryLater) else EXIT_BAD_INPUT
    except UnicodeEncodeError as error:
        print(f"error: this locale cannot spell {error.object[:200]!a}. Set PYTHONUTF8=1.", file=sys.stderr)
        return EXIT_BAD_INPUT
    except MemoryError:
        print("error: out of memory. Use fewer draws or antennas at once, or a larger machine.", file=sys.stderr)
        return 1
    except KeyboardInterrupt as interrupt:
        print(f"Interrupted. {interrupt}", file=sys.stderr)
        return EXIT_INTERRUPTED
    except BrokenPipeError:
        # The reader, such as `head`, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1


def outlive_the_terminal() -> None:
    """Go on when the connection drops. `ray submit` runs its script inside an SSH session."""
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    for name in ("stdout", "stderr"):
        stream = getattr(sys, name)
        raw = _UnfailingOutput(stream.fileno(), "w", closefd=False)
        setattr(sys, name, io.TextIOWrapper(raw, stream.encoding, stream.errors, write_through=True))


class _UnfailingOutput(io.FileIO):
    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except OSError:
            return len(data)


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Print each of our own warnings once, as one line. Those of libraries and users' code look as they always do."""
    printed: set[str] = set()
    with warnings.catch_warnings():
        show_other = warnings.showwarning

        def show(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
            if not issubclass(category, HjdistWarning):
                show_other(message, category, *place, **more)
            elif str(message) not in printed:
                printed.add(str(message))
                print(f"warning: {message}", file=sys.stderr)

        warnings.showwarning = show
        warnings.simplefilter("always", HjdistWarning)
        yield
