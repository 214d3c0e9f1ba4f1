"""Lets MkDocs build the site from pages that are written to be read in the repository."""

import html
import importlib
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

_LINK = re.compile(r"\]\((?!https?:|#)([^)#]+)")
_MATHS = re.compile(r'(<(span|div) class="arithmatex">)\\[(\[](.*?)\\[)\]](</\2>)', re.DOTALL)
_MODULE = re.compile(r"^::: (hcjax\S*)$", re.MULTILINE)


def on_files(files: Files, config: Any) -> Files:
    """Adds the README as the first page, and each file outside `docs/` that a page links to."""
    root = (docs := Path(config.docs_dir)).parent
    readme = _LINK.sub(lambda link: f"](../{link[1]}", (root / "README.md").read_text("utf-8"))
    files.append(File.generated(config, "index.md", content=readme.replace("](../docs/", "](")))
    pages = [page.content_string for page in files.documentation_pages()]
    for path in {path for page in pages for path in _LINK.findall(page) if path.startswith("../")}:
        files.append(File.generated(config, _copy_of(path), abs_src_path=str(docs / path)))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Points those links to the copies, and gives each of a module's public names an entry."""

    def entries(found: re.Match[str]) -> str:
        names = sorted(importlib.import_module(found[1]).__all__, key=str.lower)
        return "\n".join(f"::: {found[1]}.{name}" for name in names)

    markdown = _LINK.sub(lambda link: f"]({_copy_of(link[1])}", markdown)
    return _MODULE.sub(entries, markdown)


def on_page_content(page_html: str, **_: Any) -> str:
    """Turns TeX into MathML, so that equations need no script and no network."""

    def rendered(found: re.Match[str]) -> str:
        display = "block" if found[2] == "div" else "inline"
        return found[1] + convert(html.unescape(found[3]), display=display) + found[4]

    return _MATHS.sub(rendered, page_html)


def _copy_of(path: str) -> str:
    """As text, a browser shows a file rather than saves it."""
    return f"files/{path[3:]}.txt" if path.startswith("../") else path
