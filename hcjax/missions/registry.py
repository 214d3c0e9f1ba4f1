"""Turns a name or an import path, given by a flag or an argument, into a mission."""

from hcjax.core.mission import Mission
from hcjax.errors import InputError, suggest
from hcjax.missions.fire import Fire

_BUILT_IN = {"fire": Fire}


def get_mission(name: str) -> Mission:
    if name not in _BUILT_IN:
        raise InputError(f"Unknown mission {name!r}. {suggest(name, _BUILT_IN)}")
    return _BUILT_IN[name]()
