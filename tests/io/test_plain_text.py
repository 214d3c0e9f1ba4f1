"""Text on its way in from a file, and on its way out to a terminal."""

import io
import sys
import threading

import pytest

from hcjax.io import progress
from hcjax.io.decoding import to_text
from hcjax.io.terminal import format_table

NAMES = ["7", "Å,1", "São João;1", "ÄÖÜ,1°,2\xa0000,€", "Ã la", "70 ℃, № 43 ✅", "扮汇刀坚", "Рата"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
def test_short_files_keep_their_letters(encoding):
    texts = [f"name\n{name}{end}" for name in NAMES for end in ("", "\n")]
    texts = [text for text in texts if text.encode(encoding, "ignore").decode(encoding) == text]
    assert texts and [to_text("file", text.encode(encoding)) for text in texts] == texts


def test_a_table_keeps_names_as_text_and_lines_up_numbers():
    table = format_table(["name", "cost"], [["007", 1 / 3], ["a\n1e3", 12]])
    assert table == "name      cost\n------  ------\n007     0.3333\na\\n1e3      12"
    assert format_table(["name", "cost"], []) == "name  cost\n----  ----"
    assert format_table([], []) == ""


def test_a_long_wait_says_why_until_anything_else_is_written(monkeypatch):
    shown = threading.Event()

    class Terminal(io.StringIO):
        def isatty(self):
            return True

        def write(self, text):
            if "Compiling (" in text:
                shown.set()
            return super().write(text)

    monkeypatch.setattr(progress, "_PATIENCE_SECONDS", 0)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    with progress.reporting_waits("Running"), progress.waiting("Compiling"):
        assert shown.wait(60)
        sys.stderr.write("A warning.\n")
    assert f"s)\r{' ' * len('Compiling (0 s)')}\rA warning.\n" in terminal.getvalue()
    assert sys.stderr is terminal
    monkeypatch.setattr(sys, "stderr", piped := io.StringIO())
    with progress.reporting_waits("Running"):
        assert sys.stderr is piped
