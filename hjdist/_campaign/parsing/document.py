"""A campaign file's entries. Values stay as raw text, because YAML's own types read 0:5:30 in base 60."""

import itertools
import re
from collections.abc import Callable
from typing import Any

import yaml

from hjdist._campaign.parsing.entry import MAX_ALIASES, MAX_FILE_ITEMS, MAX_NESTING, Block, Entry, Verbatim
from hjdist._campaign.parsing.tidy import tidied
from hjdist._campaign.settings import folded
from hjdist._util.errors import HjdistError, shortened

HARMLESS_TAGS = {None, "!", *(f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "seq", "map"))}


def file_entries(typed: str, label: str, is_setting: Callable[[str], bool]) -> list[Entry]:
    text = tidied(typed, label, is_setting)
    reader = _Reader(label)
    try:
        reader.check_limits(text)
        root = yaml.compose(text, yaml.BaseLoader)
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
    return reader.entries(root)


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
        entries = []
        has_sweep = False
        for key, value in node.value:
            name = self.key(key)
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
