"""Reads result files, and writes Markdown tables."""

import json
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[2]


def result(name: str) -> dict[str, Any]:
    return json.loads((ROOT / "data" / "results" / f"{name}.json").read_text("utf-8"))


def table(header: Sequence[str], rows: Iterable[Sequence[Any]], *sources: Mapping[str, Any]) -> str:
    """Returns a table, and a line that says how its sources were made."""
    lines = [f"| {' | '.join(map(str, row))} |" for row in (header, *rows)]
    lines.insert(1, "|---" * len(header) + "|")
    commands = " and ".join(dict.fromkeys(f"`{one['command']}`" for one in sources))
    places = " and ".join(dict.fromkeys(f"{x['hardware']} with JAX {x['jax']}" for x in sources))
    return "\n".join([*lines, *(["", f"From {commands}, on {places}."] if sources else [])])


def ratio(estimate: Mapping[str, float], digits: int = 3) -> str:
    return f"{estimate['value']:.{digits}f} ± {estimate['margin']:.{digits}f}"


def percent(estimate: Mapping[str, float], digits: int = 2) -> str:
    return f"{estimate['value']:.{digits}%} ± {100 * estimate['margin']:.{digits}f}"


def rounded(number: float, digits: int = 3) -> str:
    """Keeps so many significant digits, with no exponent."""
    number = float(f"{number:.{digits}g}")
    return f"{number:,.0f}" if abs(number) >= 100 else f"{number:g}"


def span(numbers: Iterable[float]) -> str:
    ordered = sorted(numbers)
    return " to ".join(dict.fromkeys(f"{x:.0f}" for x in (ordered[0], ordered[-1])))


def named(policy: str) -> str:
    return policy.capitalize() if " " in policy else f"`{policy}`"
