"""Fills each `<!-- generated: NAME -->` block of a page from the function of that name."""

import re
from collections.abc import Callable
from pathlib import Path

from experiments.manual import paper_tables, policy_tables, robot_tables, speed_tables
from experiments.manual.cells import ROOT

BLOCK = re.compile(r"(<!-- generated: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)
WRITERS: dict[str, Callable[[], str]] = {
    name: member
    for module in (paper_tables, policy_tables, robot_tables, speed_tables)
    for name, member in vars(module).items()
    if name[0] != "_" and getattr(member, "__module__", None) == module.__name__
}


def all_pages() -> list[Path]:
    return [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def outdated_pages() -> dict[Path, str]:
    """Returns the right text of each page that has another."""
    texts = {page: page.read_text("utf-8") for page in all_pages()}
    return {page: new for page, old in texts.items() if (new := BLOCK.sub(_filled, old)) != old}


def _filled(block: re.Match[str]) -> str:
    return f"{block[1]}{WRITERS[block[2]]()}\n{block[3]}"
