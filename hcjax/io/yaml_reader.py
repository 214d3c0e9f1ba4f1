"""Builds a tree from YAML's events, without guessing types and without unbounded growth."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any

import yaml

from hcjax.io.spellings import shown

MAX_DEPTH = 32
MAX_VALUES = 32_000_000
MAX_COLLECTIONS = 4_000_000
MAX_KEYS = 8_000_000
MAX_ROW = 1024

TOO_DEEP = f"is nested deeper than the limit of {MAX_DEPTH} levels"
_ROW_TOO_LONG = f"a list or a grid's row is over the limit of {MAX_ROW} numbers"

_MOST_REPEATS = 100
_LONG_ROW = re.compile(rf"\[[-+\d\s.,eE\"']{{{2 * MAX_ROW},}}")
_DECIMAL_COMMAS = re.compile(r"\[ *-?\d++,\d++(?:, +-?\d++,\d++)++ *\]")
_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_PLAIN_TAGS = {None, "!"} | {
    f"tag:yaml.org,2002:{name}"
    for name in ("str", "int", "float", "bool", "null", "seq", "map", "python/tuple")
}


_Node = Any
"""Text, None, or a list or a `Block` of nodes."""


class NotReadable(Exception):
    """A document cannot be parsed."""

    def __init__(self, complaint: str, line: int | None = None) -> None:
        super().__init__(complaint)
        self.complaint = complaint
        self.line = line


class Block(dict[Any, Any]):
    """A mapping that remembers its keys' lines, and the keys that it was given twice."""

    __slots__ = ("lines", "repeated")

    def __init__(self) -> None:
        self.lines: dict[Any, int | None] = {}
        self.repeated: tuple[str, ...] = ()

    @property
    def first_line(self) -> int | None:
        return next(iter(self.lines.values()), None)

    def put(self, key: str, value: _Node, line: int | None = None) -> None:
        if key in self and len(self.repeated) < _MOST_REPEATS:
            self.repeated += (key,)
        self[key] = value
        self.lines[key] = line


def check_size(text: str) -> None:
    """Refuses from its punctuation alone a document that would fill the memory if parsed."""
    _check_counts(text.count(",") + text.count("- "), text.count("[") + text.count("{"))
    if text.count(":") > MAX_KEYS:
        raise NotReadable(f"is over the limit of {MAX_KEYS:,} keys")
    for row in _LONG_ROW.finditer(text):
        if text.count(",", *row.span()) > MAX_ROW:
            raise NotReadable(_ROW_TOO_LONG, _line_at(text, row.start()))


def _line_at(text: str, position: int) -> int:
    return text.count("\n", 0, position) + 1


def _refuse_decimal_commas(text: str) -> None:
    for match in _DECIMAL_COMMAS.finditer(text):
        before = text[max(0, match.start() - 200) : match.start()].rpartition("\n")[2]
        if "#" not in before:
            raise NotReadable(
                f"{shown(match[0])} is ambiguous: its commas could be decimal marks. Write "
                "decimals with points, and put a space after every comma between numbers",
                _line_at(text, match.start()),
            )


def _check_counts(values: int, collections: int, line: int | None = None) -> None:
    for count, limit, what in (
        (values, MAX_VALUES, "values"),
        (collections, MAX_COLLECTIONS, "lists and mappings"),
    ):
        if count > limit:
            counted = ", counting each alias in full" if line else ""
            raise NotReadable(f"is over the limit of {limit:,} {what}{counted}", line)


@dataclasses.dataclass(slots=True)
class _Open:
    """A collection still being read, and the counts at its start."""

    node: list[_Node] | Block
    anchor: str | None = None
    values: int = 0
    collections: int = 0
    most: int = MAX_VALUES
    height: int = 1
    key: str | None = None
    key_line: int | None = None


def parse_yaml(text: str, longest: Mapping[str, int]) -> _Node:
    """Returns the one document in `text`. Scalars stay text, and an empty one is None.

    `longest` limits the lists under these keys, so that parsing stops as soon as one is too long.
    """
    _refuse_decimal_commas(text)
    try:
        # Text copied from a web page has no-break spaces, which YAML does not take for spaces.
        documents = _build(text.replace("\xa0", " "), longest)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else None
        if "nesting depth" in str(error.problem):  # The scanner looks ahead, to its own limit.
            raise NotReadable(TOO_DEEP, line) from None
        if line and re.match(r"[ -]*\t", "".join(text.split("\n", line)[line - 1 : line])):
            raise NotReadable(
                "is indented with a tab, which YAML forbids. Indent with spaces, not tabs", line
            ) from None
        opened = error.context_mark
        context = f", {error.context} from line {opened.line + 1}" if opened else ""
        raise NotReadable(
            f"not YAML: {error.problem}{context}. Line up the indents, close each bracket, "
            "and quote text that holds punctuation",
            line,
        ) from None
    except (yaml.YAMLError, ValueError) as error:
        raise NotReadable(f"not YAML: {str(error).splitlines()[0]}") from None
    filled = [document for document in documents if document is not None]
    if len(filled) != 1:
        raise NotReadable(f"holds {len(filled)} YAML documents, where one is wanted")
    return filled[0]


def _build(text: str, longest: Mapping[str, int]) -> list[_Node]:
    documents: list[_Node] = []
    stack = [_Open(documents)]
    anchors: dict[str, tuple[_Node, int, int, int]] = {}  # Node, values, collections, height.
    values = collections = 0
    node: _Node
    for event in yaml.parse(text, _LOADER):
        if (tag := getattr(event, "tag", None)) not in _PLAIN_TAGS:
            raise NotReadable(f"the tag {shown(tag)} is not read. Remove it", _line(event))
        if isinstance(event, yaml.ScalarEvent):
            node, height = event.value if event.value or event.style else None, 0
            values += 1
            if event.anchor:
                anchors[event.anchor] = (node, 1 + len(node or "") // 20, 0, 0)
        elif isinstance(event, yaml.CollectionStartEvent):
            node = Block() if isinstance(event, yaml.MappingStartEvent) else []
            most = longest.get(stack[-1].key or "", MAX_VALUES)
            stack.append(_Open(node, event.anchor, values, collections, most))
            collections += 1
            if len(stack) - 1 > MAX_DEPTH:
                raise NotReadable(TOO_DEEP, _line(event))
            continue
        elif isinstance(event, yaml.CollectionEndEvent):
            done = stack.pop()
            node, height = done.node, done.height
            if isinstance(node, Block) and "<<" in node:
                values += _merge(node)
            if done.anchor:
                size = (values - done.values, collections - done.collections)
                anchors[done.anchor] = (node, *size, height)
        elif isinstance(event, yaml.AliasEvent):
            if event.anchor not in anchors:
                raise NotReadable(
                    f"the alias {shown(event.anchor)} has no finished anchor above it", _line(event)
                )
            node, more_values, more_collections, height = anchors[event.anchor]
            values += more_values
            collections += more_collections
            if len(stack) - 1 + height > MAX_DEPTH:
                raise NotReadable(f"{TOO_DEEP}, counting each alias in full", _line(event))
        else:
            continue
        if values > MAX_VALUES or collections > MAX_COLLECTIONS:
            _check_counts(values, collections, _line(event))
        _attach(stack[-1], node, height, event)
    return documents


def _line(event: Any) -> int:
    return event.start_mark.line + 1


def _attach(parent: _Open, node: _Node, height: int, event: Any) -> None:
    if height >= parent.height:
        parent.height = height + 1
    if isinstance(parent.node, list):
        parent.node.append(node)
        if len(parent.node) > parent.most:
            raise NotReadable(f"a list is over the limit of {parent.most:,} entries", _line(event))
        if not height and len(parent.node) > MAX_ROW:
            raise NotReadable(_ROW_TOO_LONG, _line(event))
    elif parent.key is not None:
        parent.node.put(parent.key, node, parent.key_line)
        parent.key = None
    elif isinstance(node, str):
        parent.key, parent.key_line = node, _line(event)
    else:
        raise NotReadable(f"a key must be text, not {shown(node)}", _line(event))


def _merge(block: Block) -> int:
    """Applies YAML's `<<`, under which the mapping's own keys win. Returns the keys added."""
    merged, line, before = block.pop("<<"), block.lines.pop("<<"), len(block)
    for source in merged if isinstance(merged, list) else [merged]:
        if not isinstance(source, Block):
            raise NotReadable(f"`<<` merges mappings, not {shown(source)}", line)
        block.repeated = (*block.repeated, *source.repeated)[:_MOST_REPEATS]
        for key, value in source.items():
            if key not in block:
                block.put(key, value, line)
    return len(block) - before
