"""The `hjdist` command."""

import argparse
import atexit
import gc
import importlib
import signal
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Any, NoReturn

from hjdist._mlflow.notes import left_open
from hjdist._util.errors import HjdistError, HjdistWarning, Stopped, TryLater
from hjdist._util.printing import Forgiving
from hjdist._util.redaction import redacted
from hjdist._version import __version__

# Each command's module and summary. The module has NAME_arguments(parser), and NAME_command(args) gives the exit code.
COMMANDS = {
    "run": ("running", "run a campaign, or resume it"),
    "reproduce": ("running", "run the paper's six figures"),
    "solve": ("channel_files", "find a design for each draw in a file of channels"),
    "score": ("channel_files", "compute the rates of designs that were made elsewhere"),
    "channels": ("channel_files", "write a campaign's channel draws to a file"),
    "init": ("running", "write a commented campaign to start from"),
    "status": ("checking", "show what is done, failed and left in a run"),
    "verify": ("checking", "check that a run is complete, and recompute a sample"),
    "clean": ("checking", "delete the trials that a run kept from earlier settings or code"),
    "replay": ("checking", "recompute one trial, and write its channels and design"),
    "report": ("reporting", "redraw a run's figures and report without solving"),
    "compare": ("reporting", "subtract one scheme or run from another, draw by draw"),
    "export": ("reporting", "write a run's numbers as CSV, a .mat file or LaTeX tables"),
    "sync": ("tracking", "log a run to MLflow"),
    "ui": ("tracking", "start MLflow, to watch and compare runs in a browser"),
    "submit": ("clusters", "run a campaign on a Ray cluster, and fetch its results"),
    "slurm": ("clusters", "write, and submit, a Slurm batch script"),
    "merge": ("running", "merge the shards of a run, which were computed separately"),
    "doctor": ("clusters", "check every node of a cluster"),
}
EXIT_BAD_INPUT = 2
EXIT_RESUMABLE = 75
EXIT_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    # The default looks for garbage all through the imports, and once more at the exit, for a tenth of a short run.
    gc.set_threshold(20_000)
    atexit.register(gc.freeze)
    with _forgiving_streams():  # the help, too, has letters that an old locale lacks
        args = parsed(words)
        return with_plain_errors(lambda: _execute(args))


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        super().error(redacted(message, strictly=True))  # it may quote any word of the command line


def parsed(words: Sequence[str]) -> argparse.Namespace:
    """Parse the command line, importing only the module of the command that it names."""
    parser = _Parser(
        prog="hjdist",
        description="Monte-Carlo sweeps for wireless security, with the built-in relay system or your own.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"hjdist {__version__}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for name, (module_name, summary) in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if name in words[:1]:
            module = importlib.import_module(f"hjdist._cli.{module_name}")
            getattr(module, f"{name}_arguments")(command)
            command.set_defaults(execute=getattr(module, f"{name}_command"))
    return parser.parse_args(words)


def _execute(args: argparse.Namespace) -> int:
    for folder in (getattr(args, name, None) for name in ("folder", "second")):
        if folder and left_open(folder):
            importlib.import_module("hjdist._api.publishing").close_left_open(folder)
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


def outlive_the_terminal() -> None:
    """Go on when the connection drops. `ray submit` runs its script inside an SSH session."""
    if hasattr(signal, "SIGHUP"):
        signal.signal(signal.SIGHUP, signal.SIG_IGN)


@contextmanager
def _forgiving_streams() -> Iterator[None]:
    output: Any = Forgiving(sys.stdout)
    errors: Any = Forgiving(sys.stderr)
    with redirect_stdout(output), redirect_stderr(errors):
        try:
            yield
        finally:
            output.flush()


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
