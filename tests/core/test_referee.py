"""Whatever a policy proposes, what is scored keeps the rules."""

import itertools
import json
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from crews import (
    ROBOTS,
    TEAMS,
    Crews,
    is_admissible,
    is_feasible,
    loads,
    random_crews,
    values,
)
from helpers import graph_scenario

import hcjax
from hcjax.core.problem import make_problem
from hcjax.core.selection import select
from hcjax.core.trees import take

SCENARIO = graph_scenario(4, [(0, 1), (1, 2), (2, 3)], seed=3)


@pytest.fixture(scope="module")
def crews():
    return random_crews()


def best_alone(instance):
    """Sends each robot where it gains most, with no thought for the others."""
    problem = make_problem(instance)
    return problem.options.best_team(jnp.where(problem.admissible, problem.benefit, -jnp.inf))[1]


def hostile_policies():
    random = np.random.default_rng(1)

    def vandal(instance):
        instance.teams.site["work"][:] = 0
        return np.full(ROBOTS, 2**32 + 1)

    return {
        "all to one": lambda instance: jnp.zeros_like(instance.robots.team),
        "no such team": lambda instance: instance.robots.team * 99 - 1,
        "best alone": best_alone,
        "random": hcjax.host_policy(lambda _: random.integers(TEAMS, size=ROBOTS)),
        "vandal": hcjax.host_policy(vandal),
    }


@pytest.mark.parametrize("name", hostile_policies())
def test_every_scored_assignment_is_allowed_and_none_beats_exact(crews, name):
    with pytest.warns(hcjax.HcjaxWarning, match="kept back"):
        found = hcjax.decide_batch(crews, hostile_policies()[name])
    for row, assignment in enumerate(found.assignment):
        one = take(crews, row)
        assert is_feasible(one, assignment) and is_admissible(one, assignment)
        assert found.objective[row] == pytest.approx(values(one, loads(one, assignment)).sum())
        assert (assignment == one.robots.team)[found.refused[row]].all()
    best = hcjax.decide_batch(crews, "exact").objective
    assert (found.objective <= best + 1e-6 * np.abs(best)).all()
    assert (found.assignment != crews.robots.team).any() == (name not in ("no such team", "vandal"))


def test_an_allowed_assignment_is_carried_out_in_full(crews):
    best = hcjax.decide_batch(crews, "exact").assignment
    answers = iter(best)
    found = hcjax.decide_batch(crews, hcjax.host_policy(lambda _: next(answers)))
    np.testing.assert_array_equal(found.assignment, best)
    assert not found.refused.any()


def test_selection_ends_feasible_for_every_proposal(crews):
    proposals = np.array(list(itertools.product(range(TEAMS), repeat=ROBOTS)))[::7]
    choose = jax.jit(
        jax.vmap(
            lambda one, x: select(make_problem(one), x, jnp.arange(ROBOTS, 0.0, -1)), (None, 0)
        )
    )
    for row in range(12):
        one = take(crews, row)
        assert all(is_feasible(one, x) for x in np.unique(choose(one, proposals), axis=0))


def test_a_leader_may_not_leave_while_two_workers_come():
    site = {"work": np.ones((2, 2)), "least": [1, 1], "most": [9, 9], "ratio": [2, 9]}
    capability = np.eye(2)[[0, 0, 1, 1, 0, 1, 1]]
    instance = hcjax.make_instance(
        Crews(), site=site, team=[0] * 4 + [1] * 3, capability=capability
    )
    proposal = jnp.array([1, 0, 0, 0, 1, 0, 0])
    chosen = jax.jit(lambda one: select(make_problem(one), proposal, jnp.zeros(7)))(instance)
    leaders, workers = capability[np.asarray(chosen) == 0].sum(axis=0)
    assert workers <= 2 * leaders


def to_team_0(instance):
    return jnp.zeros_like(instance.robots.team)


def test_episodes_count_what_is_refused_in_every_runner():
    instance = hcjax.to_instance(SCENARIO)
    on_host = hcjax.host_policy(lambda one: 0 * one.robots.team)
    with warnings.catch_warnings(record=True, action="always") as caught:
        episodes = [hcjax.run(SCENARIO, policy) for policy in (to_team_0, on_host)]
        trajectories = [hcjax.rollout(instance, policy) for policy in (to_team_0, on_host)]
    assert [warning.category for warning in caught] == [hcjax.HcjaxWarning] * 4
    kept = sum(team != "t0" for step in episodes[0].assignments for team in step.values())
    assert [one.refused for one in episodes] == [kept] * 2
    assert [one.refused[: episodes[0].steps].sum() for one in trajectories] == [kept] * 2
    assert episodes[0].episode_cost == pytest.approx(float(trajectories[1].cost), rel=1e-5)


def test_step_and_the_whole_problem_keep_their_own_rules():
    instance = hcjax.to_instance(SCENARIO)
    assert not hcjax.step(instance, to_team_0(instance))[0].robots.team.any()
    far = graph_scenario(2, [], seed=1, cost_weight=0, max_steps=1)
    episode = hcjax.run(far, hcjax.get_policy("exact", whole=True))
    assert episode.transfers[0] and not episode.refused


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (lambda team: team[:3], r"the shape \(32,\), not \(3,\)"),
        (lambda team: team[:, None], r"not \(32, 1\)"),
        (lambda team: team / 1, "integers, not float"),
        (lambda team: team > 0, "integers, not bool"),
        (lambda team: None, "integers, not NoneType"),
        (lambda team: {"r0": "t1"}, "integers, not dict"),
    ],
)
@pytest.mark.parametrize("wrap", [lambda function: function, hcjax.host_policy])
def test_a_wrong_shape_or_type_is_an_input_error(answer, message, wrap):
    with pytest.raises(hcjax.InputError, match=message):
        hcjax.decide(SCENARIO, wrap(lambda instance: answer(instance.robots.team)))


def test_code_that_jax_cannot_trace_is_told_the_cure():
    with pytest.raises(hcjax.InputError, match=r"(?s)test_referee.py:\d+.*hcjax.host_policy"):
        hcjax.run(SCENARIO, lambda instance: np.array(instance.robots.team))


def test_a_function_that_reads_a_changed_variable_is_compiled_again():
    target = [0]

    def rule(instance):
        return jnp.full_like(instance.robots.team, target[0])

    with pytest.warns(hcjax.HcjaxWarning):
        first = hcjax.decide(SCENARIO, rule)
        target[0] = 99
        second = hcjax.decide(SCENARIO, rule)
    assert len(first.refused) < len(second.refused) == 12


OWN = """
import hcjax, jax.numpy as jnp
def crowd(instance): return jnp.zeros_like(instance.robots.team)
plain = hcjax.host_policy(lambda instance: 0 * instance.robots.team)
"""


def test_the_commands_take_a_function_by_name(tmp_path, in_folder, hcjax_cli):
    in_folder(tmp_path)
    (tmp_path / "own_rules.py").write_text(OWN)
    hcjax.save_scenarios("four.json", SCENARIO)
    status, output, errors = hcjax_cli("decide", "four.json", "--policy=own_rules:plain", "--json")
    decision = json.loads(output)
    assert decision["refused"] == [r for r, team in decision["assignment"].items() if team != "t0"]
    assert status == 0 and errors.startswith("hcjax: warning: ") and errors.count("\n") == 1
    output = hcjax_cli("run", "four.json", "--policy=own_rules:plain,stay", "--json")[1]
    assert [bool(json.loads(line)["refused"]) for line in output.splitlines()] == [True, False]
    flags = ["--mission=partition", "--count=4", "--max_steps=2", "--json"]
    row = json.loads(hcjax_cli("compare", "--policy=own_rules:crowd", *flags)[1])
    assert row["refused"]["value"] > 0 and row["refused"]["margin"] >= 0
    for name, message in [
        ("own_rules.py", "as own_rules:FUNCTION"),
        ("own_rules.py:crowd", "as own_rules:FUNCTION"),
        ("own_rules:crwod", "Did you mean 'crowd'"),
    ]:
        status, _, errors = hcjax_cli("decide", "four.json", f"--policy={name}")
        assert status == 2 and message in errors
    status, _, errors = hcjax_cli("export", "--policy=own_rules:plain", "--out=plain.npz")
    assert status == 2 and "runs on the host" in errors


def test_a_folder_with_a_built_in_name_is_pointed_out(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "stay").mkdir()
    (tmp_path / "stay" / "policy.npz").touch()
    with pytest.warns(hcjax.HcjaxWarning, match=r"write \./stay"):
        hcjax.get_policy("stay")
