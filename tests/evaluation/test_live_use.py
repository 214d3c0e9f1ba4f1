"""An episode's later states as scenarios, and decisions that compile nothing after a warm-up."""

import dataclasses

import jax
import numpy as np
import pytest
from helpers import EVERY_POLICY, compilations, graph_scenario
from mixes import mix

import hcjax
from hcjax.core.trees import flatten

SLOW = pytest.mark.slow


def with_everything(seed, **parameters):
    plain = {"message_loss": 0, "travel_takes_time": 1, **parameters}
    return hcjax.parse_scenario(mix(seed, teams=6, share=1, **plain))


@pytest.mark.parametrize("seed", [0, pytest.param(2, marks=SLOW)])
def test_a_later_state_is_the_engines_and_survives_a_file(seed, tmp_path):
    scenario = with_everything(seed, failure_rate=0, ignition_rate=0)
    episode, now = hcjax.run(scenario, "greedy"), hcjax.to_instance(scenario)
    index = {team.name: at for at, team in enumerate(scenario.teams)}
    for step, assignment in enumerate(episode.assignments[:-1], 1):
        team = np.array(now.robots.team)
        team[: len(assignment)] = [index[name] for name in assignment.values()]
        now = jax.jit(hcjax.step)(now, team)[0]
        hcjax.save_scenarios(tmp_path / "state.yaml", episode.state_after(step), overwrite=True)
        state = hcjax.load_scenario(tmp_path / "state.yaml")
        found, wanted = (flatten(x.without_events()) for x in (hcjax.to_instance(state), now))
        for path, array in wanted.items():
            # An array that is not in use may be left out. Padding teams do not matter.
            rows = slice(len(index) if path.startswith("teams") else None) if array.ndim else ...
            np.testing.assert_allclose(
                found.get(path, 0 * array)[rows], array[rows], 1e-5, 0, err_msg=path
            )
    rest = hcjax.run(episode.state_after(3), "greedy")
    assert rest.assignments == episode.assignments[3:]
    assert rest.episode_cost == pytest.approx(episode.team_cost[3:].sum(), 1e-5)


@pytest.mark.parametrize(
    "policy", [x if x in ("greedy", "exact") else pytest.param(x, marks=SLOW) for x in EVERY_POLICY]
)
def test_deciding_from_a_state_gives_the_episodes_next_moves(policy):
    tanks = {"kind": "firefighter", "capacity": 2, "tank": 2, "team": "t0"}
    line = hcjax.parse_scenario(
        {
            "parameters": {"travel_takes_time": 1, "rule": "open", "max_steps": 12},
            "teams": [
                {"name": f"t{t}", "position": [1.5 * t, 0], "refills": t == 1, "fire": {"mass": x}}
                for t, x in enumerate([2, 9, 40, 15])
            ],
            "links": [["t0", "t1"], ["t1", "t2"], ["t2", "t3"], ["t0", "t3"]],
            "robots": [{"name": f"s{t}", "kind": "sensor", "team": f"t{t % 4}"} for t in range(5)]
            + [{"name": f"f{n}", "speed": 0.6 + 0.3 * n, **tanks} for n in range(5)],
        }
    )
    episode = hcjax.run(line, policy)
    states = [episode.state_after(step) for step in range(episode.steps)]
    # A state does not hold the plan that a planner keeps.
    alike = 1 if policy.startswith("planner") else None
    decided = tuple(hcjax.decide(state, policy).assignment for state in states[:alike])
    assert decided == episode.assignments[:alike]
    robots = [robot for state in states for robot in state.robots]
    assert any(x.state.get("water") == 0 for x in robots)
    assert policy == "stay" or any(x.arrives_in for x in robots)


def test_another_missions_states(rescue):
    episode = hcjax.run("earthquake.yaml", "greedy", mission=rescue)
    for step in range(4):
        state = episode.state_after(step)
        assert [x.site["trapped"] for x in state.teams] == episode.team_remaining[step].tolist()
        assert hcjax.decide(state, "greedy").assignment == episode.assignments[step]
    with pytest.raises(hcjax.InputError, match=f"from 0 to {episode.steps}, not -1"):
        episode.state_after(-1)


@SLOW
@pytest.mark.usefixtures("counts_compiling")
def test_after_a_warm_up_nothing_compiles_as_robots_and_features_come_and_go():
    large = graph_scenario(12, [(t, t + 1) for t in range(11)])
    scenarios = [dataclasses.replace(large, robots=large.robots[:n]) for n in (12, 32, 33, 36)]
    scenarios += [hcjax.load_scenario("example:ridge")]
    scenarios += [hcjax.parse_scenario(mix(seed, message_loss=0)) for seed in range(6)]
    hcjax.warm_up("lookahead", teams=12, robots=40)
    with compilations() as seen:
        decisions = [hcjax.decide(scenario, "lookahead") for scenario in scenarios]
    assert not seen and any(decision.transfers for decision in decisions)
    for scenario, decision in zip(scenarios, decisions, strict=True):
        # Plain jit, at the scenario's own size and with only its own features.
        if len(scenario.teams) == 12 or scenario is scenarios[-1]:
            (usual,) = hcjax.decide_all([scenario], "lookahead")
            assert (decision.assignment, decision.admissible) == (
                usual.assignment,
                usual.admissible,
            )
            assert decision.objective == pytest.approx(usual.objective, 1e-5)
    with pytest.raises(hcjax.InputError, match="teams must be at least 1"):
        hcjax.warm_up("greedy", teams=0)


def test_a_policy_file_is_read_again_once_it_changes(tmp_path):
    from hcjax.policies.policy_lookup import kept_policy, locate

    fire, file = hcjax.get_mission("fire"), tmp_path / "mine.npz"
    file.write_bytes(locate("gnn").read_bytes())
    first = kept_policy(file, fire)[1]
    assert kept_policy(file, fire)[1] is first
    file.write_bytes(locate("gnn-horizon").read_bytes())
    assert type(kept_policy(file, fire)[1]) is not type(first)
