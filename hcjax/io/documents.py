"""Loads JSON, JSON Lines and YAML into plain containers, within stated limits."""

import dataclasses
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from hcjax.core.errors import InputError
from hcjax.io.decoding import read_text
from hcjax.io.mistakes import Mistakes
from hcjax.io.spellings import shown, to_key
from hcjax.io.yaml_reader import TOO_DEEP, Block, NotReadable, check_size, parse_yaml

Place = tuple[str | int, ...]
"""The keys and indices that lead to a value in a document."""

Json = Any
"""Parsed JSON or YAML that is not yet checked: mappings, lists and scalars."""

JSON_LINES_SUFFIXES = (".jsonl", ".ndjson")


@dataclasses.dataclass(frozen=True)
class Document:
    """Parsed content, and where to report what is wrong with it.

    Attributes:
      content: Mappings, lists and scalars. YAML's scalars are all text, so that `no` and `007`
        can be names: the form that checks them knows which are numbers.
      mistakes: The report for the whole file.
      line: Its line in a JSON Lines file.
    """

    content: Json
    mistakes: Mistakes
    line: int | None = None

    def complain(self, place: Place, complaint: str) -> None:
        """Notes a mistake at a path of keys and indices, with its line and its owner's name."""
        line, owner, node = self.line, None, self.content
        for step in place:
            if isinstance(node, Mapping):
                key = next((key for key in node if to_key(key) == step), None)
                if isinstance(node, Block):
                    line = node.lines.get(key) or node.first_line or line
                owner = peek(node, "name") or owner
                node = node.get(key)
            elif isinstance(node, list | tuple) and isinstance(step, int) and step < len(node):
                node = node[step]
                if isinstance(node, Block):
                    line = node.first_line or line
        if isinstance(node, Mapping):
            owner = peek(node, "name") or owner
        path = "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in place)
        named = f" (in {shown(owner)})" if isinstance(owner, str) and place else ""
        self.mistakes.add(complaint, line, path.removeprefix(".") + named)

    def entry(self, key: str, index: int) -> str:
        """Says where an entry of one of its lists is, for a message about another."""
        return f"{key}[{index}]"


def peek(node: Json, key: str) -> Json:
    """Returns the value under any spelling of `key`, or None, from content not yet checked."""
    if not isinstance(node, Mapping):
        return None
    if key in node:
        return node[key]
    return next((value for found, value in node.items() if to_key(found) == key), None)


def read_documents(
    path: Path, mistakes: Mistakes, longest: Mapping[str, int] | None = None, table_cure: str = ""
) -> Iterator[Document]:
    """Yields each line of a JSON Lines file, or the one document of a JSON or YAML file.

    What cannot be parsed goes to `mistakes`. Any other suffix is read as YAML, which is slow
    enough that parsing stops at the first list to exceed the `longest` for its key. A table is
    refused, with the sentence `table_cure`.
    """
    text = read_text(path)
    suffix = path.suffix.lower()
    if not text or text.isspace():
        raise InputError(f"{path}: is empty.")
    if suffix in JSON_LINES_SUFFIXES and re.match(r"\s*(\[|\{\s*\n)", text):
        raise InputError(
            f"{path}: JSON Lines holds one whole object on each line, with no list around them. "
            "If this is one object, name the file .json."
        )
    parts = _filled_lines(text) if suffix in JSON_LINES_SUFFIXES else [(None, text)]
    is_json = suffix in (".json", *JSON_LINES_SUFFIXES)
    for line, part in parts:
        try:
            check_size(part)
            content = _parse_json(part) if is_json else parse_yaml(part, longest or {})
        except NotReadable as error:
            _refuse_table(path, text, table_cure)
            mistakes.add(error.complaint, line or error.line)
        else:
            if isinstance(content, str):  # To YAML, a table is one long word.
                _refuse_table(path, text, table_cure)
            yield Document(content, mistakes, line)


def _refuse_table(path: Path, text: str, cure: str) -> None:
    first = re.search(r"^[^#\s].*", text[:100_000], re.MULTILINE)
    has_cells = (
        first and re.search(r"\w\W?[,;\t]", first[0]) and not re.search(r"[:{\[]|^- ", first[0])
    )
    if has_cells or path.suffix.lower() in (".csv", ".tsv"):
        raise InputError(f"{path}: is a CSV table, where YAML or JSON is wanted. {cure}".strip())


def read_document(path: Path) -> Document:
    """Returns the one document of a file, for `forms.check`."""
    mistakes = Mistakes(path)
    documents = list(read_documents(path, mistakes))
    if len(documents) > 1:
        mistakes.add(f"holds {len(documents)} documents, where one is wanted")
    mistakes.raise_if_any()
    return documents[0]


def _filled_lines(text: str) -> Iterator[tuple[int | None, str]]:
    line, position = 1, 0
    for match in re.finditer(r"\S.*", text):
        line += text.count("\n", position, match.start())
        position = match.start()
        yield line, match[0]


def keep_repeats(members: Sequence[tuple[str, Json]]) -> dict[str, Json]:
    """Makes a JSON object, which is a `Block` if it must remember a key that came twice."""
    mapping = dict(members)
    if len(mapping) == len(members):
        return mapping
    block = Block()
    for key, value in members:
        block.put(key, value)
    return block


def _parse_json(text: str) -> Json:
    try:
        return json.loads(text, object_pairs_hook=keep_repeats)
    except json.JSONDecodeError as error:
        near = text[max(0, error.pos - 20) : error.pos + 20].strip()
        cure = "Look for a missing or spare comma, bracket or double quote"
        if error.msg == "Extra data":
            cure = "For several documents, put one on each line of a file named .jsonl"
        raise NotReadable(
            f"not JSON at column {error.colno}, near {shown(near)}: {error.msg}. {cure}",
            error.lineno,
        ) from None
    except RecursionError:
        raise NotReadable(TOO_DEEP) from None
    except ValueError:
        raise NotReadable("a number has thousands of digits. Shorten it") from None
