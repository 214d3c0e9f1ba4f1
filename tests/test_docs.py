"""The docs' examples run, and their links and flags exist."""

import dataclasses
import importlib
import inspect
import re
import subprocess
import sys
import typing
from pathlib import Path

import nbclient
import nbformat
import pytest
from absl import flags

import hcjax
from experiments.manual import pages
from hcjax import environment, team_environment
from hcjax.cli.main import COMMANDS

ROOT = Path(__file__).parent.parent
PAGES = pages.all_pages()


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_commands_parse(page, monkeypatch):
    monkeypatch.chdir(ROOT)
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target
    shell = "".join(blocks(page, "(?:sh|bash)")).replace("\\\n", " ")
    for command, arguments in re.findall(r"^(?:\S*/)?hcjax (\w\S*)([^#\n]*)", shell, re.MULTILINE):
        assert command in COMMANDS
        values = flags.FlagValues()
        importlib.import_module(f"hcjax.cli.{command.replace('-', '_')}").define_flags(values)
        for name in re.findall(r" --(\w+)", arguments):
            assert (
                name.removeprefix("no") in values or name in values or name in ("flagfile", "help")
            ), (command, name)


@pytest.mark.slow
def test_the_notebook_runs(tmp_path):
    notebook = nbformat.read(ROOT / "docs" / "tour.ipynb", 4)
    client = nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}})
    client.create_kernel_manager().ip = "127.0.0.1"
    client.execute()
    shown = [x.get("data", {}) for cell in notebook.cells for x in cell.get("outputs", ())]
    assert sum("image/png" in one for one in shown) == 3 and (tmp_path / "totals.pdf").exists()


@pytest.mark.slow
def test_the_site_has_equations_every_public_name_and_nothing_from_the_network(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", f"--site-dir={tmp_path}"]
    subprocess.run(command, cwd=ROOT, check=True)
    site = {page.stem: page.read_text("utf-8") for page in tmp_path.glob("*.html")}
    assert "<mfrac>" in site["model"]
    assert [name for name in hcjax.__all__ if f'id="hcjax.{name}"' not in site["reference"]] == []
    for name, text in site.items():
        assert not re.search(r'<(script|link|img)[^>]*"(https?:)?//', text), name
        # A command that the converter does not know is left as it was typed.
        assert not re.search(r"<m[ino][^>]*>\\\w|\$\$", text), name


def test_the_tutorials_scenario_loads_and_lending_helps_in_it(tmp_path):
    (scenario,) = blocks(ROOT / "docs" / "tutorial.md", "yaml")
    (tmp_path / "road.yaml").write_text(scenario)
    stay, greedy = (hcjax.run(tmp_path / "road.yaml", name) for name in ("stay", "greedy"))
    assert greedy.episode_cost < stay.episode_cost


def test_the_generated_parts_are_up_to_date():
    assert not list(pages.outdated_pages()), "Run `python -m experiments.manual`."
    used = [name for page in PAGES for _, name, _ in pages.BLOCK.findall(page.read_text())]
    assert sorted(used) == sorted(pages.WRITERS)


def public_functions():
    members = {name: getattr(hcjax, name) for name in hcjax.__all__}
    members |= {f"environment.{n}": getattr(environment, n) for n in environment.__all__}
    members |= {f"teams.{n}": getattr(team_environment, n) for n in team_environment.__all__}
    members |= {
        f"Mission.{n}": getattr(hcjax.Mission, n) for n in dir(hcjax.Mission) if n[0] != "_"
    }
    members |= {n: getattr(hcjax.DecayMission, n) for n in ("decay_curve", "effectiveness")}
    members |= {f"LocalNetwork.{n}": x for n, x in vars(hcjax.LocalNetwork).items() if n[0] != "_"}
    members |= {"sample": hcjax.Distribution.sample, "batch": hcjax.Distribution.batch}
    return {name: member for name, member in members.items() if inspect.isfunction(member)}


def test_every_public_name_is_on_the_api_page():
    page = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in hcjax.__all__ if not re.search(rf"`{name}\b", page)] == []


@pytest.mark.parametrize("name", public_functions())
def test_a_public_function_explains_its_arguments_and_exports_their_types(name):
    function = public_functions()[name]
    hints, text = typing.get_type_hints(function), inspect.getdoc(function)
    for argument in inspect.signature(function).parameters.keys() - {"self"}:
        assert re.search(rf"^  \**{argument}: ", text.partition("Args:")[2], re.MULTILINE), argument
    assert ("Returns:" in text) == (hints["return"] is not type(None))
    public = {*hcjax.__all__, *environment.__all__}
    assert set(re.findall(r"hcjax[\w.]*\.(\w+)", str(hints))) <= public


@pytest.mark.parametrize(
    "name", [n for n in hcjax.__all__ if dataclasses.is_dataclass(getattr(hcjax, n))]
)
def test_a_public_class_explains_its_attributes(name):
    kind = getattr(hcjax, name)
    of_flax = {"parent", "name"} if name == "LocalNetwork" else set()
    for field in {one.name for one in dataclasses.fields(kind) if one.name[0] != "_"} - of_flax:
        assert re.search(rf"^ +{field}: ", kind.__doc__, re.MULTILINE), field
