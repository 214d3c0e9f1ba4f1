"""The docs' examples run, and their links and flags exist."""

import importlib
import re
from pathlib import Path

import pytest
from absl import flags

import hcjax
from hcjax.cli.main import COMMANDS

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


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
            assert name in values or name in ("flagfile", "help"), (command, name)


def test_every_public_name_is_documented():
    page = (ROOT / "docs" / "api.md").read_text()
    for name in hcjax.__all__:
        assert f"`{name}" in page
        assert getattr(hcjax, name).__doc__
