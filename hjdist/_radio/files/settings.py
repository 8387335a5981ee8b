"""The settings that a file of ours carries, as JSON in one text variable."""

import json
from collections.abc import Mapping
from typing import Any

from hjdist._base.errors import HjdistError
from hjdist._base.settings import settings_of
from hjdist._radio.files.formats.contents import Contents
from hjdist._radio.model.scenario import Scenario

SETTINGS_VARIABLE = "hjdist_settings"


def settings_text(settings: Mapping[str, Any]) -> str:
    return json.dumps(dict(settings))


def carried_settings(contents: Contents) -> dict[str, Any]:
    """Empty for a file that carries none. The scenario's are checked, and the others are only for the record."""
    text = contents.text(SETTINGS_VARIABLE)
    if text is None:
        return {}
    declared = settings_of(Scenario)
    try:
        settings = json.loads(text)
        if not isinstance(settings, dict):
            raise HjdistError("it is not a JSON object.")
        return {name: declared[name].checked(value) if name in declared else value for name, value in settings.items()}
    except (ValueError, RecursionError, HjdistError) as error:
        cause = str(error).rstrip(".")
        raise HjdistError(f"cannot read {SETTINGS_VARIABLE}: {cause}. Correct that variable, or remove it.") from error
