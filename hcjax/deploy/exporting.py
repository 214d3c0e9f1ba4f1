"""Turns a policy into an export."""

from collections.abc import Iterable

import jax

from hcjax.core.errors import InputError
from hcjax.core.mission import Mission
from hcjax.core.policy import Policy, traits_of
from hcjax.deploy.plain_model import Arrays, PlainModel, all_features
from hcjax.missions.mission_fingerprint import mission_fingerprint
from hcjax.policies.export_files import Export, Size
from hcjax.policies.policy_lookup import find_policy, get_policy, is_function
from hcjax.policies.policy_table import BEST_FOR_AN_EPISODE, for_mission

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
    name = for_mission(name, mission.name)
    policy = traceable_policy(name, mission, network)
    # Source locations would carry this machine's paths into the file.
    limit = jax.config.values["jax_traceback_in_locations_limit"]
    jax.config.update("jax_traceback_in_locations_limit", 0)
    try:
        with jax.enable_x64(False):
            pairs = {size: _programs(PlainModel(mission, size), policy) for size in sorted(sizes)}
            models = {size: PlainModel(mission, size, all_features(mission)) for size in pairs}
            wider = {size: bytes(_exported(x, policy).serialize()) for size, x in models.items()}
    finally:
        jax.config.update("jax_traceback_in_locations_limit", limit)
    label, stored = (name, None) if is_function(name) else find_policy(name, mission)
    return Export(
        name=label,
        trained=stored.header if stored else None,
        weights=stored.arrays if stored else {},
        programs={size: plain for size, (plain, _) in pairs.items()},
        jax_version=jax.__version__,
        mission=mission.name,
        full_programs={size: full for size, (_, full) in pairs.items()},
        world_programs=wider,
        code=mission_fingerprint(mission),
    )


def _exported(model: PlainModel, policy: Policy) -> jax.export.Exported:
    try:
        return jax.export.export(jax.jit(model.decision(policy)), platforms=PLATFORMS)(
            model.signature
        )
    except NotImplementedError as error:
        raise InputError(f"This policy cannot be exported: {error}") from None


def _programs(model: PlainModel, policy: Policy) -> tuple[bytes, bytes]:
    """Returns the plain program and the full one, which the first calls."""
    full = _exported(model, policy)

    def next_team(arrays: Arrays) -> jax.Array:
        return full.call({**arrays, **model.assumed})["team"]

    inputs = {name: spec for name, spec in model.signature.items() if name not in model.assumed}
    plain = jax.export.export(jax.jit(next_team), platforms=PLATFORMS)(inputs)
    return bytes(plain.serialize()), bytes(full.serialize())
