"""Reading a campaign file's entries, after undoing what word processors and MATLAB habits do to YAML.

Values stay as raw text, because YAML's own types read 0:5:30 in base 60. Blocks, quoted text and line numbers stay as
they were typed.
"""

import itertools
import re
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import yaml

from hjdist._campaign.parsing.entry import MAX_ALIASES, MAX_FILE_ITEMS, MAX_NESTING, Block, Entry, Figure, Verbatim
from hjdist._campaign.settings import folded
from hjdist._util.errors import HjdistError, shortened

HARMLESS_TAGS = {None, "!", *(f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "seq", "map"))}


def file_entries(typed: str, label: str, is_setting: Callable[[str], bool]) -> list[Entry]:
    text = tidied(typed, label, is_setting)
    try:
        root = _composed(text, label)
    except yaml.MarkedYAMLError as error:
        raise _syntax_error(error, text, label, _mixes_indents(typed)) from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise HjdistError(f"{label}, line {line}: remove the control character U+{error.character:04X}.") from None
    except (ValueError, OverflowError):  # PyYAML lets these out for a \U escape beyond Unicode
        line = text.partition("\\U")[0].count("\n") + 1
        raise HjdistError(f"{label}, line {line}: put text with backslashes in single quotes.") from None
    if root is None:
        raise HjdistError(f"{label} holds no settings. `hjdist init` writes a campaign to start from.")
    return _Reader(label).entries(root)


@lru_cache(maxsize=32)  # a paper's file is read several times for each figure
def _composed(text: str, label: str) -> yaml.Node | None:
    _Reader(label).check_limits(text)
    return yaml.compose(text, yaml.BaseLoader)


def _mixes_indents(typed: str) -> bool:
    return set(re.findall(r"^([ \t])[ \t]*+\S", typed, re.MULTILINE)) == {" ", "\t"}


def _syntax_error(error: yaml.MarkedYAMLError, text: str, label: str, mixes_indents: bool) -> HjdistError:
    # An unclosed bracket or quote is noticed only later, so point to where it opens.
    unclosed = re.search("flow (sequence|mapping)|quoted scalar|simple key", error.context or "")
    mark = error.context_mark if unclosed else error.problem_mark
    index = mark.line if mark else 0
    line = shortened(text.split("\n")[index].strip())
    tabs = " Some lines are indented with tabs and others with spaces. Use only one of the two." * mixes_indents
    return HjdistError(
        f"{label}, line {index + 1}: cannot read {line!r} ({error.problem}). Write each setting as 'name: value', "
        f"check the indentation and brackets, and put unusual text in single quotes.{tabs}"
    )


class _Reader:
    def __init__(self, label: str) -> None:
        self.label = label
        self.items = 0

    def where(self, part: Any) -> str:
        return f"{self.label}, line {part.start_mark.line + 1}"

    def error(self, part: Any, message: str) -> HjdistError:
        return HjdistError(f"{self.where(part)}: {message}")

    def check_size(self, part: Any, depth: int, items: int) -> None:
        if depth > MAX_NESTING:
            raise self.error(part, f"lists and mappings are nested over {MAX_NESTING} deep. Flatten them.")
        if items > MAX_FILE_ITEMS:
            raise self.error(part, f"the file holds over {MAX_FILE_ITEMS:,} items. Use ranges for long lists.")

    def check_limits(self, text: str) -> None:
        """Stream through the text first, since composing it is recursive."""
        depth = aliases = items = 0
        for event in yaml.parse(text, yaml.BaseLoader):
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            aliases += isinstance(event, yaml.AliasEvent)
            items += isinstance(event, yaml.NodeEvent)
            self.check_size(event, depth, items)
            if aliases > MAX_ALIASES:
                raise self.error(event, f"the file has over {MAX_ALIASES} YAML aliases. Write the values out.")
            if getattr(event, "tag", None) not in HARMLESS_TAGS:
                raise self.error(event, "YAML tags are not read. Put text that begins with ! in quotes.")

    def entries(self, node: yaml.Node, swept: bool = False) -> list[Entry]:
        if not isinstance(node, yaml.MappingNode):
            example = "indented below 'sweep:', such as 'ps_dbm: 0:5:30'" if swept else "such as 'draws: 500'"
            found = f", not {shortened(node.value)!r}" if isinstance(node, yaml.ScalarNode) else ""
            raise self.error(node, f"expected one setting a line, {example}{found}.")
        entries: list[Entry] = []
        has_sweep = False
        for key, value in node.value:
            name = self.key(key)
            if not swept and folded(name) == "figures" and isinstance(value, yaml.MappingNode) and value.value:
                entries += [Figure(self.key(each), self.figure(own), self.where(each)) for each, own in value.value]
                continue
            if swept or folded(name) != "sweep":
                entries.append(Entry(name, self.value(value), self.where(key), swept))
                continue
            if has_sweep:
                raise self.error(key, "'sweep' is given twice. Put every swept setting under one.")
            has_sweep = True
            for part in value.value if isinstance(value, yaml.SequenceNode) else [value]:
                if not _is_null(part):
                    entries += self.entries(part, swept=True)
        return entries

    def figure(self, node: yaml.Node) -> list[Entry] | str:
        if isinstance(node, yaml.MappingNode) and any(folded(self.key(key)) == "figures" for key, _ in node.value):
            raise self.error(node, "a figure cannot have 'figures' of its own. List them all under the first.")
        if _is_null(node):
            return []
        return str(node.value) if isinstance(node, yaml.ScalarNode) else self.entries(node)

    def key(self, node: yaml.Node) -> str:
        if not isinstance(node, yaml.ScalarNode):
            raise self.error(node, "a setting's name must be a word.")
        return str(node.value)

    def value(self, node: yaml.Node, depth: int = 1) -> Any:
        self.items += 1
        self.check_size(node, depth, self.items)  # again, now that aliases are followed
        if isinstance(node, yaml.ScalarNode):
            if node.style:
                return _block(node) if node.style in "|>" else Verbatim(node.value)
            return None if _is_null(node) else node.value
        if isinstance(node, yaml.SequenceNode):
            items = [self.value(item, depth + 1) for item in node.value]
            return _as_typed(node.value) or items
        mapping = {}
        for key, value in node.value:
            if self.key(key) in mapping:
                raise self.error(key, f"{shortened(key.value)!r} is given twice. Remove one.")
            mapping[key.value] = self.value(value, depth + 1)
        return mapping


def _block(node: Any) -> Block:
    """A block of one line gives that line alone, so that it equals the same word in the user's code."""
    typed = node.start_mark.buffer[node.start_mark.index : node.end_mark.index]
    header, _, lines = typed.rstrip().partition("\n")
    is_one_line = "\n" not in lines and "+" not in header
    block = Block(node.value.strip())
    block.whole = node.value.removesuffix("\n") if is_one_line else node.value
    return block


def _is_null(node: yaml.Node) -> bool:
    return isinstance(node, yaml.ScalarNode) and not node.style and node.value.lower() in ("", "~", "null")


def _as_typed(items: list[yaml.Node]) -> str | None:
    """A list such as `[0,5, 1,5]` as text again, since only its spacing shows the decimal commas."""
    if not items or not all(isinstance(item, yaml.ScalarNode) and not item.style for item in items):
        return None
    pieces = [items[0].value]
    for before, item in itertools.pairwise(items):
        pieces += ["," if item.start_mark.index == before.end_mark.index + 1 else ", ", item.value]
    text = "".join(pieces)
    return f"[{text}]" if re.search(r"\d,\d", text) else None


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
            block, position = _block_lines(text, position, parent_indent, int(header["indent"] or 0))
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


def _block_lines(text: str, position: int, parent_indent: int, stated_indent: int) -> tuple[list[str], int]:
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
    return is_setting(text) or folded(text) in ("sweep", "figures", "from", "to", "step")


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
