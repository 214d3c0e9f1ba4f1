"""The methods that a user wrote for a mission, and what they compute now."""

import contextlib
import functools
from typing import Any

import jax
import numpy as np

from hcjax.core.settings import GENERATOR, resolve, without_unused
from hcjax.core.tracing import standard_numerics, trace_digest

SAMPLERS = ("sample_site", "fit_site", "sample_robot", "sample_robot_state", "founders")
_PARAMETERS = {
    "value": ("site", "load"),
    "feasible": ("site", "load"),
    "scale": ("site", "load"),
    "features": ("site", "load"),
    "decay_curve": ("site", "count"),
    "effectiveness": ("site",),
    "advance": ("site", "load"),
    "remaining": ("site",),
    "random_event": ("key", "site"),
    "expects_events": ("site",),
    "pass_to_neighbours": ("site",),
    "take_from_neighbours": ("site", "passed"),
    "advance_robot": ("state", "site"),
    "robot_capability": ("state", "load"),
    "sample_site": ("key", "settings"),
    "fit_site": ("site", "load"),
    "sample_robot": ("key", "rank", "settings"),
    "sample_robot_state": ("key", "load", "settings"),
}


def is_ours(member: object) -> bool:
    return (getattr(member, "__module__", None) or "").startswith("hcjax.")


@standard_numerics
def example_calls(mission: Any) -> dict[str, list[Any]]:
    """Returns the arguments to trace each method with, for those that are the user's own."""
    table = {**GENERATOR, **mission.settings}
    settings = without_unused(table, resolve(table, {}))
    key = jax.eval_shape(jax.random.key, 0)
    site = jax.eval_shape(lambda *given: mission.sample_site(*given), key, settings)
    examples = {
        "key": key,
        "settings": settings,
        "site": site,
        "passed": jax.eval_shape(lambda one: mission.pass_to_neighbours(one), site),
        "load": np.zeros(len(mission.capabilities), np.float32),
        "count": np.float32(0),
        "rank": np.int32(0),
        "state": dict.fromkeys(mission.robot_keys, np.float32(0)),
    }
    return {
        name: [examples[parameter] for parameter in parameters]
        for name, parameters in _PARAMETERS.items()
        if hasattr(type(mission), name) and not is_ours(getattr(mission, name))
    }


@functools.lru_cache(64)
def kept_calls(mission: Any, _x64: bool) -> dict[str, list[Any]]:
    """Keeps `example_calls`, since tracing a site's draw can take far longer than a decision."""
    return example_calls(mission)


def digest(mission: Any, samplers: bool) -> str:
    """Hashes one trace of those methods, with every global and attribute that they read."""
    if is_ours(type(mission)):
        return ""

    def call_each(calls: dict[str, list[Any]]) -> list[Any]:
        results = [mission.founders]
        for name, arguments in calls.items():
            if samplers or name not in SAMPLERS:
                with contextlib.suppress(Exception):
                    results.append(getattr(mission, name)(*arguments))
        return results

    # A method that fails may never be needed. If it is, its caller says what is wrong.
    with contextlib.suppress(Exception):
        calls = example_calls(mission) if samplers else kept_calls(mission, jax.enable_x64.value)
        return standard_numerics(trace_digest)(call_each, calls)
    return ""
