"""What a user's mission computes, so that stored work can notice an edit."""

import jax

from hcjax.core.mission import Mission
from hcjax.core.own_methods import example_calls, is_ours
from hcjax.io.fingerprints import Fingerprint, fingerprint, text_digest, traced_part
from hcjax.missions.generator_defaults import default_settings

LABEL_RULES = ("value", "decay_curve", "effectiveness", "feasible", "scale")
"""The methods on which the optimum of a given instance depends."""
_WIDER = ("advance_robot", "robot_capability", "pass_to_neighbours", "take_from_neighbours")
RULES = (*LABEL_RULES, "advance", "remaining", "random_event", "expects_events", *_WIDER)


def mission_fingerprint(mission: Mission) -> Fingerprint | None:
    """Covers the methods that the user wrote. A built-in mission has none: its name says all."""
    kind = type(mission)
    if is_ours(kind):
        return None
    with jax.enable_x64(False):
        calls = example_calls(mission)
    parts: dict[str, tuple[str | None, ...]] = {
        name: traced_part(getattr(kind, name), getattr(mission, name), *arguments)
        for name, arguments in calls.items()
    }
    settings = default_settings(mission)
    defaults = sorted((name, settings[name]) for name in mission.settings.keys() & settings.keys())
    for name, value in (("founders", mission.founders), ("settings", defaults)):
        parts[name] = None, text_digest(repr(value))
    extends_ours = any(base.__module__.startswith("hcjax.missions.") for base in kind.__mro__)
    return fingerprint(parts, calls_hcjax=extends_ours)
