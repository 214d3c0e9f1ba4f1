"""Turns a name or a path into a policy."""

import functools
import os
import pkgutil
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from hcjax.core.errors import HcjaxWarning, InputError, suggest
from hcjax.core.mission import Mission
from hcjax.core.policy import Policy, policy_name, require_size, traits_of
from hcjax.io.user_code import import_member, is_import_path
from hcjax.missions.mission_lookup import mission_or_default
from hcjax.policies.export_files import read_export, require_exported_for, stored_kind
from hcjax.policies.policy_files import StoredPolicy, build_policy, from_header, read_policy
from hcjax.policies.policy_table import (
    AUTO,
    BEST_FOR_AN_EPISODE,
    DEFAULT_SEARCH,
    NAMES,
    POLICIES,
    SHIPPED,
    SHIPPED_FOR,
    UNTRAINED_FOR_AN_EPISODE,
    effort_of,
    record_of,
)
from hcjax.scenarios.generator import Distribution
from hcjax.scenarios.scenario import Scenario

PolicyLike = str | os.PathLike[str] | Policy
P = TypeVar("P")

_WEIGHTS = Path(__file__).parent / "weights"


def get_policy(
    name: str | os.PathLike[str],
    *,
    mission: Mission | str | None = None,
    time_limit: float | None = None,
    whole: bool = False,
    network: str | type | None = None,
) -> Policy:
    """Finds a policy by name or path.

    Args:
      name: A policy's name, the path of a trained or exported policy, or `package.module:name`
        for a function of your own. Importing that runs its code, so never take it from a file.
        `planner@4` is `planner` with 4 times its usual effort.
      mission: The mission that a trained policy must be for. Fire-fighting by default.
      time_limit: Seconds that `exact` may spend on one large instance.
      whole: Have `exact` ignore Hamilton's rule and the graph.
      network: For a policy trained with your own Flax module, that class or its import path.

    Returns:
      A function from an instance to each robot's next team, `[robots]`, fit for `jit` and `vmap`.
    """
    mission = mission_or_default(mission)
    if not isinstance(name, str | os.PathLike):
        raise InputError(f"A policy is a name, a path or a function, not {name!r:.80}.")
    may_import, name = isinstance(name, str), os.fspath(name)
    if record_of(name) and Path(name, "policy.npz").exists():
        message = f"{name} means the built-in policy. For the run in that folder, write ./{name}."
        warnings.warn(message, HcjaxWarning, stacklevel=2)
    if time_limit is not None and not time_limit > 0:
        raise InputError(f"time_limit must be a positive number of seconds, not {time_limit}.")
    record = record_of(name)
    if record and record.kind == "solver":
        return pkgutil.resolve_name(record.source)(whole, time_limit)
    if whole:
        raise InputError(f"Only exact solves the whole assignment problem, not {name}.")
    if time_limit is not None:
        raise InputError(f"Only exact has a time_limit, not {name}. Drop it.")
    if may_import and is_function(name):
        return import_member(name, "a function of an instance", callable)
    label, stored = find_policy(name, mission)
    if stored is None:
        return _search(label)
    return build_policy(Path(name), stored, mission, network, check=name not in SHIPPED)


def is_function(name: str) -> bool:
    """Says whether this names a user's function, as `package.module:name`."""
    return is_import_path(name) and not Path(name).exists()


def named_policy(policy: PolicyLike, mission: Mission, **options: Any) -> tuple[str, Policy]:
    """Returns what to call a policy, and its function. `options` are those of `get_policy`."""
    if callable(policy):
        return policy_name(policy), policy
    function = get_policy(policy, mission=mission, **options)
    return Path(policy).name, function


def kept_policy(policy: PolicyLike, mission: Mission) -> tuple[str, Policy]:
    """Returns a policy's name and function, and reads its file again only if that has changed."""
    if not isinstance(policy, str | os.PathLike) or is_function(name := os.fspath(policy)):
        return named_policy(policy, mission)
    if record_of(name):
        return _kept(name, mission, None)
    try:
        file = locate(name).stat()
    except OSError:
        return named_policy(policy, mission)
    return _kept(name, mission, (file.st_ino, file.st_mtime_ns, file.st_size))


@functools.lru_cache(16)
def _kept(name: str, mission: Mission, _stamp: Any) -> tuple[str, Policy]:
    return named_policy(name, mission)


def for_size(policy: P, teams: int, robots: int, loses_messages: bool = False) -> P | str:
    """Returns `policy`, or if that is `auto` the name of the one that it stands for here."""
    if not isinstance(policy, str) or policy != AUTO:
        return policy
    most = traits_of(_search(DEFAULT_SEARCH)).most
    fits = most is None or (teams <= most[0] and robots <= most[1])
    # Where messages are lost, no computer sees everything.
    return DEFAULT_SEARCH if fits and not loses_messages else BEST_FOR_AN_EPISODE


def for_source(policies: Any, source: Distribution | Sequence[Scenario]) -> Any:
    """Does `for_size` for each of the policies that `named_policies` takes."""
    if isinstance(policies, Mapping):
        return {name: for_source(one, source) for name, one in policies.items()}
    if isinstance(policies, list | tuple):
        return [for_source(one, source) for one in policies]
    if isinstance(source, Distribution):
        return for_size(policies, source.teams, source.robots, source.lossy)
    sizes = [(len(x.teams), len(x.robots), x.parameters.get("message_loss", 0)) for x in source]
    teams, robots, loss = np.max(sizes or [(0, 0, 0)], axis=0)
    return for_size(policies, teams, robots, loss > 0)


def policy_for(
    scenarios: Sequence[Scenario], policy: PolicyLike
) -> dict[Mission, tuple[str, Policy]]:
    """Returns the policy's name and function for each mission, if it takes all these scenarios."""
    policy = for_source(policy, scenarios) if isinstance(policy, str) else policy
    found = {mission: kept_policy(policy, mission) for mission in {x.mission for x in scenarios}}
    for one in scenarios:
        require_size(found[one.mission][1], len(one.teams), len(one.robots))
    return found


def named_policies(policies: Any, mission: Mission, **options: Any) -> dict[str, Policy]:
    """Returns each policy's function by its name, from a list or from a mapping of names."""
    if isinstance(policies, Mapping):
        return {name: named_policy(one, mission, **options)[1] for name, one in policies.items()}
    listed = policies if isinstance(policies, list | tuple) else [policies]
    found: dict[str, Policy] = {}
    for place, one in enumerate(listed, 1):
        # A time limit is for exact alone, if that is among them.
        untimed = {"time_limit": None} if "exact" in listed and one != "exact" else {}
        name, function = named_policy(one, mission, **options | untimed)
        name = name if callable(one) else os.fspath(one)
        found[f"{name} {place}" if name in found and callable(one) else name] = function
    if not found:
        raise InputError(f"Name at least one policy, such as {', '.join(NAMES[:3])}.")
    return found


def find_policy(name: str, mission: Mission) -> tuple[str, StoredPolicy | None]:
    """Returns a policy's own name, and what was trained, which for a search is None.

    `name` may be a name, a policy file, a training run's folder or an export.
    """
    if name == BEST_FOR_AN_EPISODE and mission.name != SHIPPED_FOR:
        name = UNTRAINED_FOR_AN_EPISODE
    if _is_search(name):
        return name, None
    path = locate(name)
    export = read_export(path) if stored_kind(path) == "export" else None
    if export:
        require_exported_for(path, export, mission.name)
    if export and export.trained is None:
        if is_import_path(export.name):
            raise InputError(
                f"{path} was exported from the function {export.name!r}, and a file never causes "
                "an import. hcjax-testbed runs it as it is. Here, name the function itself."
            )
        if not _is_search(export.name):
            raise InputError(f"{path}: this hcjax has no policy {export.name!r}. Upgrade hcjax.")
        return export.name, None
    if export and export.trained:
        header = {"format": export.format, **export.trained}
        return export.name, from_header(path, header, export.weights)
    return Path(name).name, read_policy(path)


def _is_search(name: str) -> bool:
    return (record := record_of(name)) is not None and record.kind in ("search", "planner")


def _search(name: str) -> Policy:
    record = record_of(name)
    assert record is not None
    found = pkgutil.resolve_name(record.source)
    return found(effort_of(name)) if record.kind == "planner" else found


def locate(name: str) -> Path:
    """Returns the file of a shipped, trained or exported policy."""
    path = _WEIGHTS / POLICIES[name].source if name in SHIPPED else Path(name)
    if (module := name.partition(":")[0]).endswith(".py"):
        raise InputError(
            f"{module} is Python code. Name a function in it, as {Path(module).stem}:FUNCTION, "
            "from the folder that holds it."
        )
    if not path.exists() and name == AUTO:
        raise InputError(
            f"{AUTO} is only for run, decide and compare, which know the size. Here, name "
            f"{DEFAULT_SEARCH} or {BEST_FOR_AN_EPISODE}."
        )
    if not path.exists() and name.startswith("planner@"):
        raise InputError(f"{name!r:.80}: the effort must be from 0 to 9999, as in planner@0.5.")
    if not path.exists():
        raise InputError(
            f"{name!r} is neither a policy nor a file. {suggest(name, NAMES)} Name a function of "
            "your own as package.module:name."
        )
    if (path / "seeds.json").is_file() and (runs := sorted(path.glob("seed-*"))):
        raise InputError(f"{path} holds a run for each seed. Name one, such as {runs[0]}.")
    return path / "policy.npz" if path.is_dir() else path
