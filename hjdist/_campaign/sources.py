"""Finding the files of a campaign: its own, and those of the functions that it names."""

import json
import os
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from hjdist._campaign.parsing.entry import MAX_FILE_BYTES
from hjdist._campaign.settings import folded
from hjdist._util.errors import HjdistError, shortened, suggestion
from hjdist._util.files import absolute_path, existing_file, is_file

CAMPAIGN_FILE = "campaign.yaml"
PICKLED = ".function"  # the suffix of a file that holds a function of a script


@dataclass(frozen=True)
class CampaignText:
    text: str  # bytes that are not UTF-8 are kept as surrogates, since a comment may hold them
    label: str  # its name in errors
    stem: str
    folder: Path


def read_source(source: str | Path) -> CampaignText:
    """Read a file, a folder's campaign.yaml, or a bundled campaign, in that order."""
    path = absolute_path(str(source), Path())
    is_folder = os.path.isdir(path)  # noqa: PTH112
    if is_file(path / CAMPAIGN_FILE):
        return _read(path / CAMPAIGN_FILE, str(Path(source, CAMPAIGN_FILE)))
    if os.path.exists(path) and not is_folder:  # noqa: PTH110
        return _read(path, str(source))
    bundled = bundled_campaigns()
    for name, file in bundled.items():
        if folded(name) == folded(str(source)):
            return _read(file, file.name)
    if is_folder:
        raise HjdistError(f"the folder {path} holds no {CAMPAIGN_FILE}. Name a campaign file.")
    text = shortened(str(source))
    hint = f"Did you mean '{source}.yaml'?" if is_file(Path(f"{path}.yaml")) else suggestion(text, bundled)
    sentences = (f"no campaign file or bundled campaign is named {text!r}.", hint, f"Bundled: {', '.join(bundled)}.")
    raise HjdistError(" ".join(filter(None, sentences)))


def bundled_campaigns() -> dict[str, Path]:
    from importlib.resources import files

    return {file.stem: file for file in sorted(Path(str(files("hjdist")), "campaigns").glob("*.yaml"))}


def _read(path: Path, label: str) -> CampaignText:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise HjdistError(f"cannot read {label}: {error.strerror or error}.") from None
    if len(data) > MAX_FILE_BYTES:
        raise HjdistError(f"{label} has over {MAX_FILE_BYTES:,} bytes, too many for a campaign. Is it the right file?")
    with suppress(UnicodeDecodeError):
        if "\0" not in (text := data.decode(json.detect_encoding(data), "surrogateescape")):
            return CampaignText(text, label, path.stem, path.parent)
    raise HjdistError(f"{label} is not a text file, or is cut short. A campaign is YAML, saved as UTF-8.")


def function_entry(text: str, folder: Path, what: str, example: str) -> str | None:
    """Make the path in `file.py:function` absolute. Text that names no Python file gives None."""
    if text.endswith(PICKLED):
        return str(existing_file(text, folder, what))
    match = re.fullmatch(r"(.+\.py)(?::(.*))?", text, re.DOTALL)
    if not match:
        return None
    file = match[1]
    function = (match[2] or "").strip()
    if not function.isidentifier():
        raise HjdistError(f"the {what} {text!r} must name a function, as in {file}:{example}.")
    return f"{existing_file(file, folder, what)}:{function}"


def names_function(entry: str) -> bool:
    """Whether an entry in canonical form is a user's function in a file."""
    return entry.endswith(PICKLED) or bool(re.search(r"\.py:\w+$", entry))


def function_label(entry: str) -> str:
    return Path(entry).name.removesuffix(PICKLED)
