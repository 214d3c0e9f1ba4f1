"""What a user's mission computes, so that stored work can notice an edit."""

import jax
import numpy as np

from hcjax.core.mission import Mission
from hcjax.core.tracing import standard_numerics
from hcjax.io.fingerprints import Fingerprint, fingerprint, text_digest, traced_part
from hcjax.missions.generator_defaults import default_settings

LABEL_RULES = ("value", "decay_curve", "effectiveness", "feasible", "scale")
"""The methods on which the optimum of a given instance depends."""
_WIDER = ("advance_robot", "robot_capability", "pass_to_neighbours", "take_from_neighbours")
RULES = (*LABEL_RULES, "advance", "remaining", "random_event", "expects_events", *_WIDER)
SAMPLERS = ("sample_site", "sample_robot", "sample_robot_state", "fit_site", "founders")


@standard_numerics
def mission_fingerprint(mission: Mission) -> Fingerprint | None:
    """Covers the methods that the user wrote. A built-in mission has none: its name says all."""
    kind = type(mission)
    if _is_ours(kind):
        return None
    settings = default_settings(mission)
    with jax.enable_x64(False):
        key = jax.eval_shape(jax.random.key, 0)
        site = jax.eval_shape(lambda *given: mission.sample_site(*given), key, settings)
        passed = jax.eval_shape(lambda one: mission.pass_to_neighbours(one), site)
    load = np.zeros(len(mission.capabilities), np.float32)
    state = dict.fromkeys(mission.robot_keys, np.float32(0))
    arguments = {
        **dict.fromkeys(
            ("value", "feasible", "scale", "advance", "features", "fit_site"), (site, load)
        ),
        **dict.fromkeys(("remaining", "expects_events", "effectiveness"), (site,)),
        "pass_to_neighbours": (site,),
        "take_from_neighbours": (site, passed),
        "advance_robot": (state, site),
        "robot_capability": (state, load),
        "sample_robot_state": (key, load, settings),
        "decay_curve": (site, load[0]),
        "random_event": (key, site),
        "sample_site": (key, settings),
        "sample_robot": (key, np.int32(0), settings),
    }
    parts: dict[str, tuple[str | None, ...]] = {
        name: traced_part(getattr(kind, name), getattr(mission, name), *given)
        for name, given in arguments.items()
        if hasattr(kind, name) and not _is_ours(getattr(kind, name))
    }
    defaults = sorted((name, settings[name]) for name in mission.settings.keys() & settings.keys())
    for name, value in (("founders", mission.founders), ("settings", defaults)):
        parts[name] = None, text_digest(repr(value))
    extends_ours = any(base.__module__.startswith("hcjax.missions.") for base in kind.__mro__)
    return fingerprint(parts, calls_hcjax=extends_ours)


def _is_ours(member: object) -> bool:
    return getattr(member, "__module__", "").startswith("hcjax.")
