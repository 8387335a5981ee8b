"""Finding a campaign's file, and decoding it."""

import codecs
import os
from dataclasses import dataclass
from pathlib import Path

from hjdist._base.errors import HjdistError, shortened, suggestion
from hjdist._base.files import absolute_path, is_file
from hjdist._base.settings import folded
from hjdist._sweep.campaign.parsing.entry import MAX_FILE_BYTES

CAMPAIGN_FILE = "campaign.yaml"
# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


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
    return CampaignText(_decoded(data, label), label, path.stem, path.parent)


def _decoded(data: bytes, label: str) -> str:
    encoding = next((name for mark, name in MARKS.items() if data.startswith(mark)), None)
    if encoding is None and 4 * data.count(0) > len(data):  # half of UTF-16's bytes are zero in ASCII text
        encoding = "utf-16-be" if data[::2].count(0) > data[1::2].count(0) else "utf-16-le"
    try:
        text = data.decode(encoding) if encoding else data.decode("utf-8", "surrogateescape")
    except UnicodeDecodeError:
        text = None
    if text is None or "\0" in text:
        raise HjdistError(f"{label} is not a text file, or is cut short. A campaign is YAML, saved as UTF-8.")
    return text
