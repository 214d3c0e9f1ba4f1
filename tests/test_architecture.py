"""Imports point one way, toward the core, and only fire's own folder knows of fire."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parent.parent / "hcjax"
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}
LAYERS = [
    *("core", "io", "runtime", "viz", "missions", "scenarios", "teams", "solvers", "networks"),
    *("policies", "training", "evaluation", "scaling", "environment", "team_environment"),
    *("gym_workers", "gym_tasks", "gym", "pettingzoo", "deploy", "sweeps", "cli", "__main__"),
]
# The folder that reads through each module of `old_formats`, whose place that module takes.
OLD_FORMATS = {
    **dict.fromkeys(("", "exports", "first_horizon", "policies"), "policies"),
    **{"datasets": "training", "runs": "training", "sweeps": "sweeps"},
}


def imports(source):
    """Returns the modules named anywhere: at the top, inside functions, and in tables' strings."""
    found = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, "A relative import would escape this test."
            found |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
        elif isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.Constant) and re.fullmatch(r"hcjax[\w.]+:\w+", str(node.value)):
            found.add(node.value.partition(":")[0])
    return found & MODULES.keys() - {"hcjax"}


GRAPH = {name: imports(path.read_text()) - {name} for name, path in MODULES.items()}


def test_every_kind_of_import_is_seen():
    source = """
import hcjax.gym
def later():
    from hcjax.viz import notebook
TABLE = {"stay": "hcjax.solvers.greedy:stay"}
"""
    wanted = {"hcjax.gym", "hcjax.viz", "hcjax.viz.notebook", "hcjax.solvers.greedy"}
    assert imports(source) == wanted


def test_no_module_imports_one_that_imports_it():
    graphlib.TopologicalSorter(GRAPH).prepare()


def test_each_folder_imports_only_those_before_it():
    def layer(module):
        folder, *inner = module.split(".")[1:]
        return LAYERS.index(OLD_FORMATS[".".join(inner)] if folder == "old_formats" else folder)

    assert [(a, b) for a, used in GRAPH.items() for b in used if layer(b) > layer(a)] == []


def test_only_one_folder_knows_of_earlier_releases():
    past = re.compile(r"\b(release|format) \d|\b(first|second) release|\.format [<>=]", re.I)
    live = (path for name, path in MODULES.items() if "old_formats" not in name)
    assert [path.name for path in live if past.search(path.read_text())] == []


def test_pictures_and_robots_import_no_particular_mission():
    for name, used in GRAPH.items():
        if name.startswith(("hcjax.viz", "hcjax.deploy", "hcjax.scenarios")):
            assert not any(re.match(r"hcjax.missions.(fire|coverage|partition)", x) for x in used)


@pytest.mark.parametrize(
    "folder", ["core", "viz", "deploy", "scenarios", "solvers", "runtime", "io"]
)
def test_no_word_of_fire(folder):
    kinds = (".py", ".js", ".css", ".html")
    files = [path for path in (PACKAGE / folder).rglob("*") if path.suffix in kinds]
    words = re.compile("fire|sensor|burn|extinguish", re.IGNORECASE)
    assert files and [path.name for path in files if words.search(path.read_text())] == []


def test_one_module_uses_jraph():
    users = [path.name for path in MODULES.values() if "import jraph" in path.read_text()]
    assert users == ["message_passing.py"]
