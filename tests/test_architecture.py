"""Imports point one way, toward the core."""

import ast
import collections
import graphlib
from pathlib import Path

PACKAGE = Path(__file__).parent.parent / "hcjax"


def imports(path):
    """Returns the package's modules that a module imports when it loads."""
    found = set()
    for node in ast.parse(path.read_text()).body:
        if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("hcjax"):
            found |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
    return {name.split(".")[1] for name in found if "." in name}


def test_no_part_imports_one_that_imports_it():
    graph = collections.defaultdict(set)
    for path in PACKAGE.rglob("*.py"):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        graph[part] |= imports(path) - {part}
    graphlib.TopologicalSorter(graph).prepare()
    assert graph["core"] == {"settings"}


def test_one_module_uses_jraph():
    users = [path.name for path in PACKAGE.rglob("*.py") if "import jraph" in path.read_text()]
    assert users == ["messages.py"]
