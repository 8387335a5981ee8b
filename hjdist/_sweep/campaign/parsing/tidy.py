"""Undoing what word processors and MATLAB habits do to YAML. Quoted text and line numbers stay as they are."""

import re
from collections.abc import Callable

from hjdist._base.errors import HjdistError
from hjdist._base.settings import folded

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\u00ad\x1a"))
_SPACES = dict.fromkeys([*map(ord, "\xa0\u202f\u3000\f\x85\u2028\u2029"), *range(0x2000, 0x200B)], " ")
_PLAIN = _INVISIBLE | _SPACES | {ord("："): ":", ord("，"): ","}
_QUOTED = re.compile(r""""(?:[^"\\]|\\.)*+"|'(?:[^']|'')*+'|[“„][^“”„]*+[”“]|‘[^‘’]*+’""")
_BEFORE_A_VALUE = ("", ":", "=", "-", ",", "[", "{")
_ASSIGNMENT = re.compile(r"^( *+)([^\s:=][^:=]{0,40})(?:=|:(?![\s/\\]|$))")


def tidied(text: str, label: str, is_setting: Callable[[str], bool]) -> str:
    lines = []
    for number, line in enumerate(re.split(r"\r*\n|\r", text), start=1):
        lines.append(line and _tidied_line(line, is_setting))
        if not line.isascii() and re.search("[\udc80-\udcff]", lines[-1]):
            raise HjdistError(f"{label}, line {number}: this line is not in UTF-8. Save the file as UTF-8.")
    return "\n".join(lines)


def _tidied_line(line: str, is_setting: Callable[[str], bool]) -> str:
    line = _without_comment(line).rstrip("; ")
    if re.match(r" *%(?!YAML)|```", line):  # a MATLAB comment, or the fence of a pasted Markdown block
        return ""
    line = re.sub(r"^( *)[–—−•] ", r"\1- ", line)
    # `draws = 500` and `draws:500`
    if (match := _ASSIGNMENT.match(line)) and match[2][0] not in "-{" and _is_key(match[2], is_setting):
        return f"{match[1]}{match[2].rstrip()}: {line[match.end() :]}"
    return line


def _is_key(text: str, is_setting: Callable[[str], bool]) -> bool:
    return is_setting(text) or folded(text) in ("sweep", "from", "to", "step")


def _without_comment(line: str) -> str:
    if line.isascii() and line.isprintable() and "'" not in line and '"' not in line:  # most lines, and far quicker
        return f" {line}".partition(" #")[0][1:]
    kept: list[str] = []
    index, last_mark = 0, ""
    while index < len(line):
        if last_mark in _BEFORE_A_VALUE and (quoted := _QUOTED.match(line, index)):
            kept.append(_straight(quoted[0]))
            index, last_mark = quoted.end(), '"'
            continue
        character = line[index].translate(_PLAIN).replace("\t", "    " if not last_mark else " ")
        if character == "#" and (not kept or kept[-1].isspace()):
            break
        if character:
            kept.append(character)
        index, last_mark = index + 1, character.strip() or last_mark
    return "".join(kept)


def _straight(quoted: str) -> str:
    return quoted if quoted[0] in "'\"" else "'" + quoted[1:-1].replace("'", "''") + "'"
