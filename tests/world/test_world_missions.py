"""A user's mission has the powers that fire's tanks and spread use."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hcjax

FADE, DRIFT, STEPS = 0.8, 0.1, 7


class Weeds(hcjax.Mission):
    """Blades dull with each step in a weedy field, and seeds drift to the next fields."""

    capabilities = ("cutting",)
    robot_keys: ClassVar = {"edge": hcjax.Setting(1.0, "How sharp the blade is.", high=1)}

    def value(self, site, load):
        return -jnp.maximum(site["weeds"] - load[0], 0)

    def advance(self, site, load):
        return {"weeds": -self.value(site, load)}

    def remaining(self, site):
        return site["weeds"]

    def features(self, site, load):
        return site["weeds"][None]

    def advance_robot(self, state, site):
        return {"edge": state["edge"] * jnp.where(site["weeds"] > 0, FADE, 1)}

    def robot_capability(self, state, capability):
        return capability * state["edge"]

    def pass_to_neighbours(self, site):
        return {"seeds": DRIFT * site["weeds"]}

    def take_from_neighbours(self, site, passed):
        return {"weeds": site["weeds"] + passed["seeds"]}

    def sample_site(self, key, settings):
        return {"weeds": jax.random.uniform(key, minval=50, maxval=100)}

    def sample_robot(self, key, rank, settings):
        return jnp.ones(1)


def fields(weeds, links, robots, **more):
    teams = [
        {"name": name, "position": [x, 0], "site": {"weeds": amount}, "may_be_empty": True}
        for x, (name, amount) in enumerate(weeds.items())
    ]
    cutter = {"team": "a", "capability": {"cutting": 2}}
    robots = [{"name": f"r{at}", **cutter, **keys} for at, keys in enumerate(robots)]
    scenario = {"teams": teams, "links": links, "robots": robots, **more}
    return hcjax.parse_scenario(scenario | {"parameters": {"max_steps": STEPS}}, mission=Weeds())


@pytest.fixture(scope="module")
def weeds_left():
    """Returns `[steps, teams]` for each scenario."""
    cutters, idle = [{}, {"edge": 0.5}, {"arrives_in": 2}, {"failed": True}], [{"edge": 0}]
    events = [{"step": 1, "close": ["a", "b"]}, {"step": 3, "team": "a", "site": {"weeds": 9}}]
    scenarios = {
        "dulling": fields({"a": 100, "b": 5}, [], cutters),
        "drifting": fields({"a": 30, "b": 0, "c": 0}, [["a", "b"], ["b", "c"], ["a", "c"]], idle),
        "sown": fields({"a": 0, "b": 0}, [["a", "b"]], idle, events=events),
    }
    played = hcjax.rollout_batch(hcjax.to_batch(list(scenarios.values())), "stay", STEPS)
    return dict(zip(scenarios, played.remaining, strict=True))


def test_a_robots_state_changes_only_where_it_works_and_sets_its_capability(weeds_left):
    def cut(steps):
        return 2 * (1 - FADE ** np.maximum(steps, 0)) / (1 - FADE)

    steps = np.arange(1, STEPS + 1)
    wanted = 100 - 1.5 * cut(steps) - cut(steps - 2)
    np.testing.assert_allclose(weeds_left["dulling"][:, :2], np.c_[wanted, [5] * STEPS], 1e-5)


def test_sites_pass_to_all_their_neighbours_at_once(weeds_left):
    steps = np.arange(1, STEPS + 1)[:, None]
    wanted = 10 * (1 + 2 * DRIFT) ** steps + [20, -10, -10] * (1 - DRIFT) ** steps
    np.testing.assert_allclose(weeds_left["drifting"][:, :3], wanted, 1e-5)


def test_an_event_follows_the_drift_which_crosses_a_closed_link(weeds_left):
    since = np.arange(STEPS - 2)[:, None]
    wanted = 4.5 * ((1 + DRIFT) ** since + [1, -1] * (1 - DRIFT) ** since)
    np.testing.assert_allclose(weeds_left["sown"][:, :2], [[0, 0], [0, 0], *wanted], 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["greedy", "exact"])
def test_the_rule_and_the_objective_weigh_a_robot_as_it_now_is(policy):
    scenario = fields({"a": 50, "b": 50}, [["a", "b"]], [{}, {"edge": 0.1}, {"edge": 0}])
    heavier = dataclasses.replace(scenario.teams[1], weight=2)
    decision = hcjax.decide(
        dataclasses.replace(scenario, teams=(scenario.teams[0], heavier)), policy
    )
    # The second would gain 0.2, which does not pay for a trip of 0.3.
    assert decision.admissible == {"r0": ["b"], "r1": ["b"], "r2": []}
    assert decision.assignment == {"r0": "b", "r1": "a", "r2": "a"}
    assert decision.objective == pytest.approx(-(50 - 0.2) - 2 * (50 - 2) - 0.3)


def test_it_passes_the_conformance_check():
    hcjax.check_mission(Weeds())
