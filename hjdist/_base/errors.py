"""The error that users are meant to read."""

import shlex
from collections.abc import Iterable
from difflib import get_close_matches


class HjdistError(Exception):
    """Bad input, or something the user can put right. The message names the cause and the remedy."""


def suggestion(word: str, choices: Iterable[str], otherwise: str = "") -> str:
    """A sentence that offers the nearest choice, or `otherwise` where none is near."""
    nearest = get_close_matches(word.lower(), list(choices), n=1)
    return f"Did you mean '{nearest[0]}'?" if nearest else otherwise


class Stopped(HjdistError):
    """A scheduler's signal ended a sweep, which has saved its work and can be resumed."""


def command_line(*words: object) -> str:
    """An hjdist command for a message, quoted so that it can be pasted."""
    return shlex.join(["hjdist", *map(str, words)])
