"""Undoing what word processors and MATLAB habits do to YAML. Blocks, quoted text and line numbers stay as typed."""

import re
from collections.abc import Callable

from hjdist._campaign.settings import folded
from hjdist._util.errors import HjdistError

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\u00ad\x1a"))
_SPACES = dict.fromkeys([*map(ord, "\xa0\u202f\u3000\f\x85\u2028\u2029"), *range(0x2000, 0x200B)], " ")
_PLAIN = _INVISIBLE | _SPACES | {ord("："): ":", ord("，"): ","}
# YAML would end a line at one of these, or refuse it.
_NOT_IN_A_BLOCK = dict.fromkeys(map(ord, "\f\x85\u2028\u2029"), " ") | {0x1A: None}
_QUOTED = re.compile(r""""(?:[^"\\]|\\.)*+"|'(?:[^']|'')*+'|[“„][^“”„]*+[”“]|‘[^‘’]*+’""", re.DOTALL)
_BEFORE_A_VALUE = ("", ":", "=", "-", ",", "[", "{")
_AFTER_A_VALUE = re.compile(r"[^\S\n]*+(?:[\n,;#\]}]|$)")
_ASSIGNMENT = re.compile(r"^( *+)([^\s:=][^:=]{0,40})(?:=|:(?![\s/\\]|$))")
_BLOCK_HEADER = re.compile(r"(?:^|[:-] ) *+(?:[&!]\S*+ ++){0,2}[|>][+-]?(?P<indent>[1-9])?[+-]?$")
_DASHES = re.compile(r" *+(?:- ++)*+")


def tidied(text: str, label: str, is_setting: Callable[[str], bool]) -> str:
    text = re.sub(r"\r*\n|\r", "\n", text)
    lines: list[str] = []
    position = 0
    parent_indent = 0
    after_block = False
    while position <= len(text):
        line, position = _tidied_line(text, position, is_setting)
        # A comment ends a block, where an empty line would not.
        lines.append(line or "#" * after_block)
        header = _BLOCK_HEADER.search(line)
        if line.strip() and not line.lstrip().startswith(("|", ">")):
            parent_indent = _indent_of_parent(line)
        after_block = header is not None
        if header:
            block, position = _block(text, position, parent_indent, int(header["indent"] or 0))
            lines += block
    result = "\n".join(lines)
    if stray := re.search("[\udc80-\udcff]", result):
        number = result.count("\n", 0, stray.start()) + 1
        raise HjdistError(f"{label}, line {number}: this line is not in UTF-8. Save the file as UTF-8.")
    return result


def _line_at(text: str, position: int) -> str:
    end = text.find("\n", position)
    return text[position : end if end >= 0 else None]


def _indent_of_parent(line: str) -> int:
    """The column of the line's key, or without one of its last dash. A block under it lies further right."""
    dashes = _DASHES.match(line)
    assert dashes is not None
    has_key = ": " in line or line.endswith(":")
    return dashes.end() if has_key else max(dashes[0].rfind("-"), 0)


def _block(text: str, position: int, parent_indent: int, stated_indent: int) -> tuple[list[str], int]:
    """The lines of a `|` or `>` block, with only their margin tidied, and the position after them."""
    lines = []
    margin = parent_indent + stated_indent if stated_indent else 0
    while position <= len(text):
        line = _line_at(text, position)
        if not margin and line.strip():
            spaces = len(line) - len(line.lstrip(" "))
            indent = line[: len(line) - len(line.lstrip())]
            margin = spaces if spaces > parent_indent else max(len(_as_spaces(indent)), parent_indent + 1)
        kept = _with_plain_margin(line, margin) if margin else ""
        if kept.strip() and not kept.startswith(" " * margin):
            break
        lines.append(kept.translate(_NOT_IN_A_BLOCK))
        position += len(line) + 1
    return lines, position


def _as_spaces(indent: str) -> str:
    return indent.translate(_PLAIN).replace("\t", "    ")


def _with_plain_margin(line: str, margin: int) -> str:
    """The line with ordinary spaces in its first `margin` columns, where it has tabs or other spaces there."""
    indent = ""
    for index, character in enumerate(line):
        if len(indent) >= margin or not character.isspace():
            return indent + line[index:]
        indent += _as_spaces(character)
    return indent


def _tidied_line(text: str, position: int, is_setting: Callable[[str], bool]) -> tuple[str, int]:
    """The line at this position, with any others that its quoted text runs over, and the position after them."""
    typed = _line_at(text, position)
    if re.match(r" *%(?!YAML)|```", _as_spaces(typed)):  # a MATLAB comment, or the fence of a pasted Markdown block
        return "", position + len(typed) + 1
    line, position = _without_comment(text, position)
    line = re.sub(r"^( *)[–—−•] ", r"\1- ", line.rstrip("; "))
    # `draws = 500` and `draws:500`
    if (match := _ASSIGNMENT.match(line)) and match[2][0] not in "-{" and _is_key(match[2], is_setting):
        line = f"{match[1]}{match[2].rstrip()}: {line[match.end() :]}"
    return line, position


def _is_key(text: str, is_setting: Callable[[str], bool]) -> bool:
    return is_setting(text) or folded(text) in ("sweep", "from", "to", "step")


def _without_comment(text: str, index: int) -> tuple[str, int]:
    line = _line_at(text, index)
    if line.isascii() and line.isprintable() and "'" not in line and '"' not in line:  # most lines, and far quicker
        return f" {line}".partition(" #")[0][1:], index + len(line) + 1
    kept: list[str] = []
    last_mark = ""
    is_anchor = False  # the last word is an anchor or a tag, which a value follows
    while index < len(text) and text[index] != "\n":
        starts_value = last_mark in _BEFORE_A_VALUE or is_anchor
        if starts_value and (quoted := _quoted_at(text, index)):
            kept.append(_straight(quoted))
            index += len(quoted)
            last_mark = '"'
            is_anchor = False
            continue
        character = text[index].translate(_PLAIN).replace("\t", "    " if not last_mark else " ")
        if character == "#" and (not kept or kept[-1].isspace()):
            break
        if character.strip() and (not kept or kept[-1].isspace()):
            is_anchor = starts_value and character in "&!"
        if character:
            kept.append(character)
        index += 1
        last_mark = character.strip() or last_mark
    return "".join(kept), index + len(_line_at(text, index)) + 1


def _quoted_at(text: str, index: int) -> str:
    """The quoted text that starts here. It runs over several lines only if it ends as a value does."""
    if not (quoted := _QUOTED.match(text, index)):
        return ""
    is_stray_quote = "\n" in quoted[0] and not _AFTER_A_VALUE.match(text, quoted.end())
    return "" if is_stray_quote else quoted[0]


def _straight(quoted: str) -> str:
    return quoted if quoted[0] in "'\"" else "'" + quoted[1:-1].replace("'", "''") + "'"
