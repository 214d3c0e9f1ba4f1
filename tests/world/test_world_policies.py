"""Built-in policies keep the wider world's rules, and no policy sees an event coming."""

import contextlib

import jax
import numpy as np
import pytest
from fire_reference import plan_cost
from helpers import EVERY_POLICY
from mixes import (
    STEPS,
    check_episode,
    hub_mixes,
    indices,
    mix,
    parsed,
    play,
    small_mixes,
    without_events,
)

import hcjax

SLOW = pytest.mark.slow
# These run the same programs as others, or none.
LEFT_OUT = ("stay", "gnn-horizon-zero")


def tiny_mixes():
    return [mix(seed, teams=3, robots=7, share=1) for seed in range(8)]


def policy_for(name, mixes):
    """Most decide one instance at a time, so that they share one compiled step."""
    if name in ("greedy", "exact", "gnn-horizon") and mixes is not hub_mixes:
        return name
    decide = jax.jit(hcjax.get_policy(name))
    return hcjax.host_policy(lambda instance: decide(instance))


@pytest.mark.parametrize(
    ("name", "mixes"),
    [
        ("greedy", small_mixes),
        pytest.param("greedy", hub_mixes, marks=SLOW),
        pytest.param("exact", tiny_mixes, marks=SLOW),
        *(
            pytest.param(name, small_mixes, marks=SLOW)
            for name in EVERY_POLICY
            if name not in ("greedy", "exact", *LEFT_OUT)
        ),
    ],
)
def test_it_is_never_refused_and_acts_on_no_event_before_it_happens(name, mixes):
    struck = mixes()[:20]
    count, scenarios = len(struck), [*struck, *map(without_events, struck)]
    played = play(hcjax.to_batch(parsed(scenarios)), policy_for(name, mixes))
    for at, scenario in enumerate(scenarios):
        check_episode(scenario, played[at], label=at)
    parted = 0
    for scenario, met, spared in zip(struck, played[:count], played[count:], strict=True):
        first = min((event["step"] for event in scenario.get("events", [])), default=STEPS)
        np.testing.assert_array_equal(met.assignment[:first], spared.assignment[:first])
        parted += (met.assignment != spared.assignment).any()
    assert parted


class Seen(hcjax.InputError):
    """Ends a run as soon as the policy is called, so that nothing is compiled."""


ROADS = {
    "decide": lambda scenario, policy: hcjax.decide(scenario, policy),
    "run": lambda scenario, policy: hcjax.run(scenario, policy),
    "rollout": lambda scenario, policy: hcjax.rollout(hcjax.to_instance(scenario), policy),
    "decide_batch": lambda scenario, policy: hcjax.decide_batch(hcjax.to_batch([scenario]), policy),
    "rollout_batch": lambda one, policy: hcjax.rollout_batch(hcjax.to_batch([one]), policy),
}


@pytest.mark.parametrize("road", ROADS)
@pytest.mark.parametrize("wrap", [lambda policy: policy, hcjax.host_policy], ids=["jax", "host"])
def test_a_policy_is_given_no_events(road, wrap):
    (scenario,), seen = parsed(small_mixes()[:1]), []

    def spy(instance):
        seen.append(instance.events)
        raise Seen

    with contextlib.suppress(Seen):
        ROADS[road](scenario, wrap(spy))
    assert scenario.events and seen == [None]


def test_no_shape_or_number_that_a_policy_is_given_depends_on_coming_events():
    def first_view(scenario):
        def spy(instance):
            raise Seen(instance)

        with pytest.raises(Seen) as caught:
            hcjax.rollout(hcjax.to_instance(*parsed([scenario])), hcjax.host_policy(spy))
        return dict(jax.tree.leaves_with_path(caught.value.args[0]))

    scenario = small_mixes()[0]
    later = [event | {"step": STEPS} for event in scenario["events"]]
    elsewhere = [
        event | {"ignite": "t0", "mass": 3} if "ignite" in event else event for event in later
    ]
    np.testing.assert_equal(first_view(scenario), first_view(scenario | {"events": elsewhere}))


@pytest.mark.slow
def test_a_run_by_name_has_the_references_cost_and_travel():
    scenario = small_mixes()[0]
    free = scenario | {"parameters": scenario["parameters"] | {"cost_weight": 0}}
    episode = hcjax.run(*parsed([scenario]), "greedy")
    plan = indices(scenario, episode.assignments)
    cost = plan_cost(scenario, plan)
    assert episode.episode_cost == pytest.approx(cost, rel=1e-4) and not episode.refused
    travel = sum(move.travel_cost for step in episode.transfers for move in step)
    assert travel == pytest.approx(cost - plan_cost(free, plan), rel=1e-4) and travel
