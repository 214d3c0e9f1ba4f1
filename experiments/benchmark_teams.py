"""What a process for each team costs: messages, time and memory. Linux only.

python -m experiments.benchmark_teams --out=data/results/teams.json
"""

import re
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np
import psutil
from absl import flags

import hcjax
from experiments import harness
from experiments.simulated_network import SimulatedNetwork
from hcjax.cli import run, team_flags
from hcjax.evaluation.team_runs import run_on_teams
from hcjax.io.compilation_cache import cache_compilations
from hcjax.io.terminal import format_table
from hcjax.policies.program_lookup import get_program
from hcjax.scenarios.random_scenarios import sample_scenarios
from hcjax.teams.processes.briefings import Timing
from hcjax.teams.processes.member import Compiler
from hcjax.teams.processes.roster import make_roster
from hcjax.teams.processes.world_side import TeamsPolicy

POLICIES = flags.DEFINE_list("policies", "gnn-horizon,gnn-paper", "Those to measure.")


def traffic(name: str, sizes: list[int]) -> list[dict[str, float]]:
    """Counts one decision's messages, as the teams' own code sends them on a simulated network."""
    compiler, rows = Compiler(get_program(name, hcjax.get_mission("fire"))), []
    for teams in sizes:
        (scenario,) = sample_scenarios(hcjax.distribution(teams), harness.SEED.value, 1)
        # No team of these starts with more, and one size compiles once.
        roster = make_roster([scenario])._replace(most_robots=16, slots=32)
        network = SimulatedNetwork(roster, compiler)
        world = TeamsPolicy(name, roster, compiler.program, network, Timing())
        world.decide(hcjax.to_instance(scenario))
        (tally,), links = world.tallies, len(scenario.links)
        counts = {"messages_a_link": tally.messages / links, "bytes_a_link": tally.bytes / links}
        rows.append({"teams": teams, "links": links, **counts})
    return rows


def over_zenoh(name: str, most_teams: int, episodes: int) -> dict[str, Any]:
    """Plays the same episodes on processes and in the batched engine."""
    source = hcjax.distribution((2, most_teams))
    values = flags.FlagValues()
    run.define_flags(values)
    values(["run", "--team_processes"])
    with tempfile.TemporaryDirectory() as folder:
        file = str(Path(folder, "scenarios.jsonl"))
        hcjax.save_scenarios(file, list(sample_scenarios(source, harness.SEED.value, episodes)))
        scenarios = hcjax.load_scenarios(file)
        largest = max(scenarios, key=lambda one: len(one.teams))
        instance, program = hcjax.to_instance(largest), get_program(name, largest.mission)
        with team_flags.team_policy(values, file, scenarios, name, program) as world:
            played = run_on_teams(scenarios, world, seed=0)
            apart = [harness.timed(lambda: world.decide(instance))[1] for _ in range(episodes)]
            peaks = [_peak_mib(child.pid) for child in psutil.Process().children()]
    policy = jax.jit(hcjax.get_policy(name))
    together = [harness.timed(lambda: policy(instance))[1] for _ in range(episodes + 1)][1:]
    pairs = list(zip((one for one, _ in played), hcjax.run_all(scenarios, name), strict=True))
    return {
        "episodes": episodes,
        "decisions": sum(one.steps for one, _ in pairs),
        "episodes_with_the_same_moves": sum(a.assignments == b.assignments for a, b in pairs),
        "largest_cost_difference": max(abs(a.episode_cost / b.episode_cost - 1) for a, b in pairs),
        "missed": sum(tally.missed for _, tally in played),
        "refused": sum(one.refused for one, _ in pairs),
        "teams": len(largest.teams),
        "links": len(largest.links),
        "decision_ms_median": 1e3 * float(np.median(apart)),
        "decision_ms_longest": 1e3 * max(apart),
        "one_process_ms_median": 1e3 * float(np.median(together)),
        "peak_mib_median": float(np.median(peaks)),
        "peak_mib_largest": max(peaks),
    }


def _peak_mib(pid: int) -> float:
    return int(re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[0]) / 1024


def experiment() -> dict[str, Any]:
    cache_compilations()
    sizes, most_teams, episodes = ([4], 3, 2) if harness.QUICK.value else ([10, 100, 1000], 12, 100)
    results = {}
    for name in POLICIES.value:
        rows, figures = traffic(name, sizes), over_zenoh(name, most_teams, episodes)
        print(format_table(list(rows[0]), [list(row.values()) for row in rows], 0), end="\n\n")
        print(format_table([name, "over Zenoh"], figures.items()), end="\n\n")
        results[name] = {"traffic": rows, "over_zenoh": figures}
    return results


if __name__ == "__main__":
    harness.run(experiment)
