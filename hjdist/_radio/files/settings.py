"""The settings that a file of ours carries, as JSON in one text variable."""

import json
from collections.abc import Mapping
from typing import Any

from hjdist._radio.files.formats.contents import Contents
from hjdist._radio.model.scenario import settings_from_json

SETTINGS_VARIABLE = "hjdist_settings"


def settings_text(settings: Mapping[str, Any]) -> str:
    return json.dumps(dict(settings))


def carried_settings(contents: Contents) -> dict[str, Any]:
    """Empty for a file that carries none."""
    text = contents.text(SETTINGS_VARIABLE)
    return {} if text is None else settings_from_json(text)
