"""Turns a name or an import path, given by a flag or an argument, into a mission."""

import functools
from typing import TYPE_CHECKING

from hcjax.core.errors import InputError, describe_failure, suggest
from hcjax.core.mission import Mission
from hcjax.io.user_code import import_member, is_import_path
from hcjax.missions.conformance import check_mission
from hcjax.missions.coverage import Coverage
from hcjax.missions.fire.fire_mission import Fire
from hcjax.missions.partition import Partition

if TYPE_CHECKING:
    from hcjax.missions.adapter import Adapter

_BUILT_IN: dict[str, type[Mission]] = {"fire": Fire, "coverage": Coverage, "partition": Partition}
_FORM = "Name your own as package.module:Class, such as rescue:Rescue for a class in ./rescue.py."


def get_mission(name: str) -> Mission:
    """Finds a mission by name. One of the user's own is imported and checked.

    Args:
      name: `fire`, `coverage`, `partition` or `package.module:Class`. The module may be installed
        or lie in the current folder. Importing it runs its code, so never take a name from a file.

    Returns:
      The mission.
    """
    if name in _BUILT_IN:
        return _BUILT_IN[name]()
    if ":" not in name:
        raise InputError(f"Unknown mission {name!r}. {suggest(name, _BUILT_IN)} {_FORM}")
    if not is_import_path(name):
        raise InputError(f"The mission {name!r} is not an import path. {_FORM}")
    return _build(import_member(name, "a subclass of hcjax.Mission", _is_mission))


def mission_or_default(mission: Mission | str | None) -> Mission:
    """Returns a mission, given as itself or by name. None stands for fire-fighting."""
    if mission is None:
        return Fire()
    if isinstance(mission, str):
        return get_mission(mission)
    if _is_mission(mission):
        return _build(mission)
    if not isinstance(mission, Mission):
        raise InputError(f"mission must be a hcjax.Mission or its name, not {mission!r:.80}.")
    return mission


def import_name(mission: Mission) -> str:
    """Returns the name by which `get_mission` finds this mission, in another process."""
    kind = type(mission)
    built_in = (name for name, known in _BUILT_IN.items() if kind is known)
    return next(built_in, f"{kind.__module__}:{kind.__qualname__}")


def _is_mission(kind: object) -> bool:
    return isinstance(kind, type) and issubclass(kind, Mission)


@functools.cache
def _build(kind: type[Mission]) -> Mission:
    if missing := sorted(kind.__abstractmethods__):
        raise InputError(f"{kind.__name__} must define {' and '.join(missing)}.")
    try:
        mission = kind()
    except Exception as error:
        raise InputError(
            f"{kind.__name__}.__init__, called with no arguments, failed{describe_failure(error)}"
        ) from error
    check_mission(mission)
    return mission


def adapter_for(mission: Mission) -> "Adapter":
    """Returns the adapter that joins a mission to files, pictures and robots."""
    # Two missions that are equal now may part, so only the built-in ones share an adapter.
    return _adapter(mission, None if type(mission) in _BUILT_IN.values() else id(mission))


@functools.lru_cache(32)
def _adapter(mission: Mission, _identity: int | None) -> "Adapter":
    # Pydantic is slow to import, which work on random instances should not pay.
    from hcjax.missions.adapter import Adapter
    from hcjax.missions.coverage_adapter import CoverageAdapter
    from hcjax.missions.fire.fire_adapter import FireAdapter

    # A subclass that draws other sites has other arrays than the built-in keys give.
    sampler = type(mission).sample_site
    if sampler is Coverage.sample_site and not mission.scenario_keys:
        return CoverageAdapter(mission)
    return (FireAdapter if sampler is Fire.sample_site else Adapter)(mission)
