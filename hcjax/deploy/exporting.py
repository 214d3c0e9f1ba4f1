"""Turns a policy into an export."""

from collections.abc import Callable, Iterable
from typing import Any

import jax

from hcjax.core.errors import InputError
from hcjax.core.mission import Mission
from hcjax.core.policy import Policy, traits_of
from hcjax.deploy.plain_model import Arrays, PlainModel, Signature, all_features
from hcjax.missions.mission_fingerprint import mission_fingerprint
from hcjax.policies.export_files import SHORT, WORLD, Export, Size
from hcjax.policies.policy_lookup import find_policy, get_policy, is_function
from hcjax.policies.policy_table import BEST_FOR_AN_EPISODE

PLATFORMS = ("cpu", "cuda", "tpu")


def traceable_policy(name: str, mission: Mission, network: str | None = None) -> Policy:
    """Returns the policy with this name or path, if it is array code from end to end."""
    policy = get_policy(name, mission=mission, network=network)
    if traits_of(policy).on_host:
        raise InputError(
            f"{name} runs on the host, outside JAX, so it cannot be exported or bundled. Choose "
            f"another policy, such as {BEST_FOR_AN_EPISODE}."
        )
    return policy


def export_policy(
    name: str, mission: Mission, sizes: Iterable[Size], network: str | None = None
) -> Export:
    """Traces a policy, given by its name or path, at each size and for every platform."""
    policy = traceable_policy(name, mission, network)
    # Source locations would carry this machine's paths into the file.
    limit = jax.config.values["jax_traceback_in_locations_limit"]
    jax.config.update("jax_traceback_in_locations_limit", 0)
    try:
        with jax.enable_x64(False):
            sizes = sorted(sizes)
            folders = {
                SHORT: {size: _short_program(mission, size, policy) for size in sizes},
                WORLD: {size: _world_program(mission, size, policy) for size in sizes},
            }
    finally:
        jax.config.update("jax_traceback_in_locations_limit", limit)
    label, stored = (name, None) if is_function(name) else find_policy(name, mission)
    return Export(
        name=label,
        trained=stored.header if stored else None,
        weights=stored.arrays if stored else {},
        folders=folders,
        jax_version=jax.__version__,
        mission=mission.name,
        code=mission_fingerprint(mission),
    )


def _short_program(mission: Mission, size: Size, policy: Policy) -> bytes:
    """Takes only the inputs that have no default, and returns only each robot's next team."""
    model = PlainModel(mission, size)
    decide, assumed = model.decision(policy), model.assumed
    inputs = {name: spec for name, spec in model.signature.items() if name not in assumed}
    return _serialised(lambda arrays: decide({**arrays, **assumed})["team"], inputs)


def _world_program(mission: Mission, size: Size, policy: Policy) -> bytes:
    model = PlainModel(mission, size, all_features(mission))
    return _serialised(model.decision(policy), model.signature)


def _serialised(function: Callable[[Arrays], Any], inputs: Signature) -> bytes:
    try:
        return bytes(jax.export.export(jax.jit(function), platforms=PLATFORMS)(inputs).serialize())
    except NotImplementedError as error:
        raise InputError(f"This policy cannot be exported: {error}") from None
