"""Policy files: plain arrays, with the settings and the command that made them."""

import dataclasses
import functools
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from hcjax.core.errors import HcjaxWarning, InputError
from hcjax.core.mission import Mission
from hcjax.core.policy import Policy
from hcjax.core.settings import Setting
from hcjax.core.tracing import standard_numerics
from hcjax.core.trees import flatten
from hcjax.io import storage
from hcjax.io.fingerprints import Fingerprint, changed_parts
from hcjax.missions.mission_fingerprint import RULES, mission_fingerprint
from hcjax.networks import network_table
from hcjax.networks.architecture import Architecture, require_mission
from hcjax.networks.choice_policy import NetworkPolicy
from hcjax.networks.network_table import NetworkRecipe, build_network, is_own, network_record
from hcjax.old_formats.policies import deciding_as_in, retired_architecture
from hcjax.runtime import devices

FORMAT = 3
_TRADING_ROUNDS = Setting(0, high=1000, whole=True)


@dataclasses.dataclass(frozen=True)
class StoredPolicy:
    """What a policy file holds.

    Attributes:
      network: The architecture's name.
      mission: The name of the mission that it was trained for. It is compared, never imported.
      settings: The training settings, which include the architecture's.
      trading_rounds: Rounds of trading after the network.
      origin: How it was made: the command, the seed and the datasets' manifests.
      arrays: The variables, by their path.
      format: The format in which it was first stored. It decides as files of that format do.
    """

    network: str
    mission: str
    settings: Mapping[str, float]
    trading_rounds: int
    origin: Mapping[str, Any]
    arrays: Mapping[str, np.ndarray]
    format: int = FORMAT

    @property
    def header(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "arrays"}


def unflatten(arrays: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """Undoes `flatten` without Flax, which a team's process does not import."""
    variables: dict[str, Any] = {}
    for path, array in arrays.items():
        *folders, name = path.split("/")
        folder = functools.reduce(lambda tree, key: tree.setdefault(key, {}), folders, variables)
        folder[name] = array
    # Small decisions run on the CPU, and a large launch can afford to copy them.
    with devices.suited_to():
        return jax.device_put(variables)


def write_policy(path: Path, stored: StoredPolicy) -> None:
    storage.write_arrays(path, {"kind": "policy", **stored.header}, stored.arrays)


def read_policy(path: Path) -> StoredPolicy:
    header, arrays = storage.read_arrays(path, "policy", FORMAT)
    return from_header(path, header, arrays)


def from_header(path: Path, header: Any, arrays: Mapping[str, np.ndarray]) -> StoredPolicy:
    """Checks what was read from `path`."""
    kinds: dict[str, type] = {"network": str, "mission": str, "settings": dict, "origin": dict}
    kinds |= {"trading_rounds": int, "format": int}
    for name, kind in kinds.items():
        if not isinstance(header.get(name), kind):
            raise InputError(f"{path}: damaged: its {name} is missing or wrong.")
    storage.check_format(path, {**header, "kind": "policy"}, "policy", FORMAT)
    if complaint := _TRADING_ROUNDS.complaint(header["trading_rounds"]):
        raise InputError(f"{path}: damaged: trading_rounds {complaint}.")
    try:
        settings = network_table.training_settings(header["network"], header["settings"])
    except (InputError, TypeError) as error:
        raise InputError(f"{path}: damaged, or from a newer hcjax. {error}") from None
    for name, array in arrays.items():
        if array.dtype.kind != "f" or not np.isfinite(array).all():
            raise InputError(f"{path}: damaged: {name} holds values that are not finite numbers.")
    fields: dict[str, Any] = {name: header[name] for name in kinds} | {"settings": settings}
    return StoredPolicy(**fields, arrays=arrays)


@standard_numerics
def build_policy(
    path: Path,
    stored: StoredPolicy,
    mission: Mission,
    own: str | type | None = None,
    check: bool = True,
) -> Policy:
    """Returns the policy, once it is seen to fit the mission. `own` is a user's network.

    To `check` traces the network, which shipped weights are spared.
    """
    require_mission(stored.mission, mission, path)
    name, settings = stored.network, stored.settings
    network: Any = retired_architecture(name, stored.format, settings)
    by_recipe = not is_own(name) and network_record(name).learns_from == "labels"
    if check or not by_recipe:
        network = network or build_network(name, settings, _own_class(path, stored, own))
    if check:
        _check_shapes(path, stored, network, mission)
        warn_of_changes(path, stored, code_of(network, mission))
    parts = stored.mission, stored.trading_rounds, unflatten(stored.arrays)
    recipe = NetworkRecipe(name, tuple(settings.items()))
    policy = NetworkPolicy(recipe, *parts) if by_recipe else network.as_policy(*parts)
    return deciding_as_in(stored.format, policy)


def _check_shapes(
    path: Path, stored: StoredPolicy, network: Architecture, mission: Mission
) -> None:
    fresh = jax.eval_shape(lambda: network.untrained_variables(mission, jax.random.key(0)))
    wanted = flatten(fresh)
    for name in sorted(wanted.keys() | stored.arrays.keys()):
        found, needed = (getattr(x.get(name), "shape", "nothing") for x in (stored.arrays, wanted))
        if found != needed:
            raise InputError(
                f"{path}: damaged, or the mission or the network has changed since training: "
                f"{name} holds {found}, but the network needs {needed}."
            )


def warn_of_changes(
    path: Path, stored: StoredPolicy, code: Mapping[str, Fingerprint | None]
) -> None:
    then = stored.origin.get("code")
    for what, now in code.items():
        parts = (*RULES, "features") if what == "the mission" else None
        if isinstance(then, dict) and (changed := changed_parts(then.get(what), now, parts)):
            message = f"{path}: {what} has changed ({', '.join(changed)}) since this was trained."
            warnings.warn(message, HcjaxWarning, stacklevel=2)


def code_of(network: Architecture | None, mission: Mission) -> dict[str, Fingerprint | None]:
    """Returns the fingerprints of the user's code on which trained weights depend."""
    own = getattr(network, "fingerprint", lambda _: None)(mission)
    return {"the mission": mission_fingerprint(mission), "the network": own}


def _own_class(path: Path, stored: StoredPolicy, own: str | type | None) -> type | None:
    if not is_own(stored.network):
        return None
    from hcjax.networks.user_network import network_class

    kind = None if own is None else network_class(own)
    # A class keeps its name when its module moves.
    if kind is None or kind.__qualname__ != stored.network.partition(":")[2]:
        raise InputError(
            f"{path} needs the network {stored.network!r}, and a file never causes an import. "
            "If you trust that code, name it with --network, or in Python with network=."
        )
    return kind
