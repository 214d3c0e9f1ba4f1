"""Reads exports of earlier formats. It needs neither JAX nor Flax.

Format 1 is for fire, and has only `programs/`. Format 2 names its mission, and adds
`full_programs/`, which take the steps left and say who was refused. Format 3 adds
`world_programs/`, and format 4 drops `full_programs/`.
"""

from collections.abc import Mapping
from typing import Any

_IMPLIED_IN_FORMAT_1 = {"mission": "fire", "code": None}


def completed(header: Mapping[str, Any]) -> dict[str, Any]:
    """Returns a header with the keys that its format leaves out."""
    return {**header, **(_IMPLIED_IN_FORMAT_1 if header["format"] == 1 else {})}


def as_written(header: Mapping[str, Any], format: int) -> dict[str, Any]:
    """Undoes `completed`, as the checksum needs."""
    return {key: x for key, x in header.items() if format > 1 or key not in _IMPLIED_IN_FORMAT_1}


def folder_for_plain_scenarios(format: int) -> str | None:
    """Names the programs that this format runs where no feature of the wider world is used."""
    return {1: "programs", 2: "full_programs", 3: "full_programs"}.get(format)


def with_refusals(answer: Any) -> Mapping[str, Any]:
    """Format 1 returns only each robot's next team, from policies that keep the rules."""
    return answer if isinstance(answer, dict) else {"team": answer, "refused": answer < 0}
