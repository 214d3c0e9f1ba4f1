"""A benchmark in parts, each of which yields rows of one table."""

import os
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from absl import flags

import hcjax
from experiments.harness import timed

ONLY = flags.DEFINE_list("only", [], "Run just these parts.")

Row = tuple[str, float, str]
"""What was timed, the figure, and its unit."""


def run_parts(parts: Sequence[Callable[[], Iterator[Row]]]) -> list[dict[str, Any]]:
    if unknown := set(ONLY.value) - {part.__name__ for part in parts}:
        raise hcjax.InputError(f"--only has no part {min(unknown)!r}.")
    rows = []
    for part in (x for x in parts if x.__name__ in ONLY.value or not ONLY.value):
        for name, figure, unit in part():
            print(f"{name:<64}{figure:>12,.{0 if figure >= 100 else 4}f} {unit}", flush=True)
            rows.append({"work": name, "figure": figure, "unit": unit})
    return rows


def new_python(cache: str, *arguments: str, **variables: str) -> tuple[str, float]:
    """Runs a new process with this cache. Returns what it printed, and its seconds."""
    kept = ("JAX_COMPILATION", "JAX_PERSISTENT", "HCJAX_")
    given = {name: x for name, x in os.environ.items() if not name.startswith(kept)}
    given |= {"XDG_CACHE_HOME": cache, **variables}
    command = [sys.executable, *arguments]
    return timed(
        lambda: (
            subprocess.run(command, env=given, check=True, capture_output=True, text=True).stdout
        )
    )
