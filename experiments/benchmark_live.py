"""What a warm `decide` costs, beside the jitted policy on arrays that are already on the device.

python -m experiments.benchmark_live --out=data/results/live.json
"""

import itertools
from typing import Any

import jax
import numpy as np
from absl import flags

import hcjax
from experiments import harness
from hcjax.io.terminal import format_table
from hcjax.scenarios.random_scenarios import sample_scenarios

POLICIES = flags.DEFINE_list("policies", "gnn-refined,gnn-horizon,gnn-local,greedy", "By name.")
CASES = flags.DEFINE_list("cases", "default:7,tanks:10,default:50", "Each is FAMILY:TEAMS.")
_STATES = 4


def measure(name: str, states: list[hcjax.Scenario]) -> dict[str, Any]:
    """The two take turns, and each call has another state than the last."""
    calls, rounds = (4, 1) if harness.QUICK.value else (40, 9)
    policy, on_device = hcjax.get_policy(name), jax.device_put(list(map(hcjax.to_instance, states)))
    jitted = jax.jit(lambda instance: policy(instance))
    for state, instance in zip(states, on_device, strict=True):
        teams = [team.name for team in state.teams]
        wanted = [teams[at] for at in jitted(instance)[: len(state.robots)].tolist()]
        assert list(hcjax.decide(state, name).assignment.values()) == wanted

    def bare() -> None:
        for instance in itertools.islice(itertools.cycle(on_device), calls):
            jitted(instance).block_until_ready()

    def whole() -> None:
        for state in itertools.islice(itertools.cycle(states), calls):
            hcjax.decide(state, name)

    seconds = np.array([[harness.cpu_seconds(x) for x in (bare, whole)] for _ in range(rounds)])
    alone, with_names = (1e3 * np.median(seconds, axis=0) / calls).tolist()
    ratio = float(np.median(seconds[:, 1] / seconds[:, 0]))
    return {"policy": name, "jitted_ms": alone, "decide_ms": with_names, "ratio": ratio}


def experiment() -> dict[str, Any]:
    quick, rows = harness.QUICK.value, []
    for case in ["default:3"] if quick else CASES.value:
        family, _, teams = case.partition(":")
        source = hcjax.distribution(int(teams), family=family)
        episode = hcjax.run(next(sample_scenarios(source, harness.SEED.value, 1)), "greedy")
        states = [episode.state_after(step) for step in range(min(_STATES, episode.steps))]
        for name in ["greedy"] if quick else POLICIES.value:
            rows.append({"family": family, "teams": int(teams), **measure(name, states)})
    print(format_table(list(rows[0]), (list(row.values()) for row in rows)))
    return {"rows": rows}


if __name__ == "__main__":
    harness.run(experiment)
