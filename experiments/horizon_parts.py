"""What each special case of gnn-horizon is worth: the episode cost when it is switched off.

  python -m experiments.horizon_parts --out=horizon_parts.json

The episodes are paired. Fire runs the shipped weights, and other missions the zero network.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from absl import flags
from jax.tree_util import Partial

import hcjax
from experiments import harness
from experiments.paired_episodes import play, shared_shape
from hcjax.evaluation.estimates import ratio
from hcjax.networks.horizon.constants import Constants
from hcjax.networks.horizon.horizon_policy import ZERO_NETWORK
from hcjax.scenarios.families import UNDER_HAMILTON

COUNT = flags.DEFINE_integer("count", 256, "Episodes in each case.", lower_bound=2)
RETRAINED = flags.DEFINE_string("retrained", None, "Other weights to try in place of the shipped.")

SWITCHES: dict[str, dict[str, float]] = {
    "Carry-over": {"carry_over": 0},
    "Least long-term weight": {"far_floor": 0},
    "Isolation by trip cost": {"trip_isolation": 0},
    "Isolation by delay": {"delay_isolation": 0},
    "Isolation when cut off": {"cut_off_isolation": 0},
    "Isolation when unsupplied": {"unsupplied_isolation": 0},
    "Growth": {"growth_weight": 0},
    "Harvests": {"harvest_share": -1e30},
    "Reserve for events": {"sole_reserve": 0, "unguarded_reserve": 0},
    "Reserve for joint needs": {"joint_reserve": 0},
    "Discounts for delay": {"load_haste": 0, "least_load_haste": 1e-9, "gain_patience": 1e9},
    "Fading where work ends": {"least_lasting": -1},
    "Fading where robots are plenty": {"plenty_of_robots": 1e9},
    "Relays": {"relay_trust": 0},
    "Waiting for a better robot": {"final_rounds": 1e9},
    "Contention": {"refusal_share": 0, "markup": 0},
    "Symmetry breaking": {"greatest_power": 0},
    "Pricing again": {"few_capabilities": 10**9},
}
# These are traced, so that one compiled program serves every switch. The other shapes the program.
_TRACED = sorted({name for one in SWITCHES.values() for name in one} - {"few_capabilities"})
_MISSIONS = ("rescue:Rescue", "terrain:Terrain", "harvest:Harvest")


@ZERO_NETWORK.traits._replace(team_program=None)
def _decide(policy: Any, numbers: dict[str, Any], instance: hcjax.Instance) -> jax.Array:
    return policy.replace(constants=dataclasses.replace(policy.constants, **numbers))(instance)


def switched(policy: Any, changes: dict[str, Any]) -> hcjax.Policy:
    constants = dataclasses.replace(Constants(), **changes)
    numbers = {name: np.float32(getattr(constants, name)) for name in _TRACED}
    shaping = Constants(few_capabilities=constants.few_capabilities)
    return Partial(_decide, policy.replace(constants=shaping), numbers)


def variants(mission: hcjax.Mission) -> tuple[hcjax.Policy, dict[str, hcjax.Policy]]:
    """Returns the whole policy, and each variant that could decide otherwise for this mission."""
    policy: Any = hcjax.get_policy("gnn-horizon", mission=mission)
    others = {name: switched(policy, changes) for name, changes in SWITCHES.items()}
    if len(mission.capabilities) <= Constants.few_capabilities:
        del others["Pricing again"]
    if weights := policy.weights:
        zero = policy.replace(weights={**weights, "head": jnp.zeros_like(weights["head"])})
        others["The network"] = switched(zero, {})
        if RETRAINED.value:
            others["retrained"] = switched(hcjax.get_policy(RETRAINED.value), {})
    return switched(policy, {}), others


def cases() -> dict[str, hcjax.Distribution]:
    if harness.QUICK.value:
        return {"changing": hcjax.distribution(family="changing")}
    found = {name: hcjax.distribution(8, family=name) for name in UNDER_HAMILTON}
    found["dense, 16 teams"] = hcjax.distribution(16, family="dense")
    for mission in _MISSIONS:
        for family in ("default", "corridor", "dense"):
            source = hcjax.distribution(8, f"data.missions.{mission}", family=family)
            found[f"{mission.partition(':')[0]}, {family}"] = source
    return found


def experiment() -> dict[str, Any]:
    count, seed = 16 if harness.QUICK.value else COUNT.value, harness.SEED.value
    parts: dict[str, dict[str, Any]] = {}
    for title, source in cases().items():
        batch = shared_shape(source).batch(seed, count)
        whole, others = variants(source.mission)
        usual = play(batch, whole, seed).cost
        for name, policy in others.items():
            rise = ratio(play(batch, policy, seed).cost - usual, np.abs(usual))
            parts.setdefault(name, {})[title] = rise._asdict()
        worst = max(others, key=lambda name: parts[name][title]["value"])
        print(f"{title}: {worst} matters most, by {parts[worst][title]['value']:.1%}", flush=True)
    return {"episodes": count, "cost_rise": parts}


if __name__ == "__main__":
    harness.run(experiment)
