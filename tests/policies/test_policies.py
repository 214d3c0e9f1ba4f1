"""What must hold for every policy."""

import dataclasses

import chex
import jax
import numpy as np
import pytest
from helpers import EVERY_POLICY, compilations, graph_scenario, random_scenarios, shuffled

import hcjax
from hcjax.missions import tessellation
from hcjax.policies.policy_table import NAMES, SHIPPED

pytestmark = pytest.mark.slow

# These share nearly all their code with another, and each takes long to compile.
TWINS = ("grape", "gnn-horizon-zero")
# A random search does not give the very same answer once its instance is relabelled or padded.
POLICIES = [name for name in NAMES if name not in (*TWINS, "planner", "planner-quick")]


def each_of(names):
    return pytest.mark.parametrize("policy", list(names))


every_policy = each_of(POLICIES)


def with_parameters(scenario, **changes):
    return dataclasses.replace(scenario, parameters={**scenario.parameters, **changes})


def crews(scenario, decision):
    return sorted((decision.assignment[robot.name], robot.capability) for robot in scenario.robots)


def degenerate_scenarios():
    base = graph_scenario(3, [(0, 1), (1, 2)])
    cold = tuple(
        dataclasses.replace(team, density=np.zeros((1, 1)), coverage_cost=None)
        for team in base.teams
    )
    return {
        "no fire": dataclasses.replace(base, teams=cold),
        "one cold team": dataclasses.replace(base, teams=cold[:1] + base.teams[1:]),
        "no firefighters": dataclasses.replace(
            base, robots=tuple(robot for robot in base.robots if robot.kind == "sensor")
        ),
        "one team": graph_scenario(1, []),
        "no links": graph_scenario(4, []),
        "free travel": with_parameters(base, cost_weight=0),
        "instant decay": with_parameters(base, decay_time=1e-6),
        "blind": with_parameters(base, sigmoid_slope=1e4, sigmoid_midpoint=1e4),
        "never out": with_parameters(base, extinguished_below=0, decay_time=0.01),
    }


@each_of(EVERY_POLICY)
def test_moves_are_admissible_and_every_team_keeps_a_sensor(policy):
    scenarios = [*random_scenarios(), *degenerate_scenarios().values()]
    for scenario, decision in zip(scenarios, hcjax.decide_all(scenarios, policy), strict=True):
        assert np.isfinite(decision.objective) and not decision.refused
        for robot in scenario.robots:
            assert decision.assignment[robot.name] in [robot.team, *decision.admissible[robot.name]]
        watched = {decision.assignment[r.name] for r in scenario.robots if r.kind == "sensor"}
        assert len(watched) == len(scenario.teams)


@every_policy
def test_episodes_keep_the_rules_and_fire_never_grows(policy):
    odd = degenerate_scenarios()
    episodes = hcjax.run_all([*random_scenarios(), *odd.values()], policy)
    for episode in episodes:
        scenario = episode.scenario
        assert np.isfinite(episode.episode_cost) and not episode.refused
        assert (np.diff(episode.team_remaining, axis=0) <= 0).all()
        links = {frozenset(link) for link in scenario.links}
        for move in (move for step in episode.transfers for move in step):
            assert move.weight_ratio * move.benefit > move.cost
            assert {move.source, move.destination} in links
        for assignment in episode.assignments:
            watched = {assignment[r.name] for r in scenario.robots if r.kind == "sensor"}
            assert len(watched) == len(scenario.teams)
    named = dict(zip(odd, episodes[-len(odd) :], strict=True))
    assert (named["no fire"].outcome, named["no fire"].episode_cost) == ("extinguished", 0)
    assert (named["no firefighters"].outcome, named["no firefighters"].steps) == ("stalled", 50)
    assert named["blind"].outcome == "out_of_steps"


@every_policy
def test_relabelling_and_batch_neighbours_only_relabel_the_answer(policy):
    scenarios = random_scenarios()
    relabelled = [shuffled(scenario, seed) for seed, scenario in enumerate(scenarios)]
    again = hcjax.decide_all(relabelled[::-1], policy)[::-1]
    for one, first, second in zip(
        scenarios, hcjax.decide_all(scenarios, policy), again, strict=True
    ):
        assert crews(one, first) == crews(one, second)
        # A bid leaves out travel, so sensors tie whatever their speeds.
        if policy != "bidding":
            assert first.assignment == second.assignment
            assert first.objective == pytest.approx(second.objective, rel=1e-5)


@each_of(name for name in POLICIES if name not in ("stay", "gnn", "lookahead-tuned"))
def test_padding_changes_nothing(policy):
    """Padded to 24 teams, an instance also takes another layout, and `exact` another method."""
    scenarios, function = random_scenarios()[:6], hcjax.get_policy(policy)
    function = function if policy == "exact" else jax.jit(function)
    for scenario, decision in zip(
        scenarios, hcjax.decide_all(random_scenarios(), policy), strict=False
    ):
        teams = np.asarray(function(hcjax.to_instance(scenario, teams=24, robots=40)))
        named = {
            r.name: scenario.teams[t].name for r, t in zip(scenario.robots, teams, strict=False)
        }
        assert named == decision.assignment


@pytest.mark.usefixtures("counts_compiling")
def test_new_numbers_and_new_weights_trace_nothing():
    @jax.jit
    @chex.assert_max_traces(n=1)
    def cost(policy, instance):
        return hcjax.rollout(instance, policy, steps=2).cost

    policy, scenario = hcjax.get_policy("gnn-paper"), random_scenarios()[0]
    other_weights = jax.tree.map(lambda weights: -weights, policy)
    others = with_parameters(scenario, cost_weight=9, travel_takes_time=1), random_scenarios()[1]
    costs = [cost(policy, hcjax.to_instance(one)) for one in (scenario, *others)]
    costs.append(cost(other_weights, hcjax.to_instance(scenario)))
    assert len(set(map(float, costs))) == 4


@every_policy
@pytest.mark.usefixtures("counts_compiling")
def test_a_bucket_is_traced_once(policy):
    # Regions that an earlier test has solved are remembered, so would not compile their solver.
    tessellation.compile_ahead()
    hcjax.run_all([with_parameters(s, max_steps=5) for s in random_scenarios()], policy)
    hcjax.decide_all(random_scenarios(), policy)
    others = [with_parameters(s, cost_weight=0.2, max_steps=5) for s in random_scenarios(31, 6)]
    with compilations() as seen:
        hcjax.run_all(others, policy)
        hcjax.decide_all(others, policy)
    assert not seen


@each_of(name for name in SHIPPED if name not in ("gnn-paper", "gnn-local"))
def test_units_rotation_and_position_do_not_matter(policy):
    def converted(scenario):
        turn = np.array([[0.6, -0.8], [0.8, 0.6]])
        teams = tuple(
            dataclasses.replace(
                team,
                position=tuple(7 * turn @ team.position + 1e6),
                density=team.density * 1000,
                weight=team.weight * 3,
            )
            for team in scenario.teams
        )
        factors = {"cost_weight": 3000 / 7, "sigmoid_slope": 1000, "extinguished_below": 1000}
        changes = {name: scenario.parameters[name] * factor for name, factor in factors.items()}
        return with_parameters(dataclasses.replace(scenario, teams=teams), **changes)

    scenarios = random_scenarios()
    again = hcjax.decide_all([converted(scenario) for scenario in scenarios], policy)
    for first, second in zip(hcjax.decide_all(scenarios, policy), again, strict=True):
        assert first.assignment == second.assignment


def test_each_scenario_keeps_its_own_max_steps():
    scenario = degenerate_scenarios()["no firefighters"]
    short, long = hcjax.run_all([with_parameters(scenario, max_steps=n) for n in (3, 50)], "stay")
    stake = sum(team.weight * team.fire_mass for team in scenario.teams)
    assert (short.steps, long.steps) == (3, 50)
    assert (short.episode_cost, long.episode_cost) == pytest.approx((3 * stake, 50 * stake))
