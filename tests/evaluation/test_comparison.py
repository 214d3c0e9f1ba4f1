"""Each argument of a comparison is heeded, or refused before any work."""

import dataclasses

import jax
import pytest
from helpers import graph_scenario, random_batch

import hcjax
from hcjax.scenarios import padding

CHANCY = graph_scenario(2, [(0, 1)], failure_rate=0.1)


def costs(source, **options):
    rows = hcjax.compare(["stay"], source, per_episode=True, **options)
    return [row["episode_cost"] for row in rows]


def test_count_plays_each_scenario_under_the_same_draws():
    drawn = costs(CHANCY, count=8, seed=3)
    assert len(set(drawn)) == 8
    assert drawn[0] == pytest.approx(hcjax.run(CHANCY, "stay", seed=3).episode_cost)
    assert costs([CHANCY, CHANCY], count=8, seed=3) == drawn * 2
    assert costs([CHANCY] * 8, seed=3) == drawn


def test_max_steps_cuts_a_scenario_short():
    (first_step,) = costs(CHANCY, max_steps=1)
    assert first_step == pytest.approx(-hcjax.decide(CHANCY, "stay").objective, rel=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: costs(CHANCY, chunk_size=4), "chunk_size is for random instances"),
        (lambda: costs(hcjax.distribution(), chunk_size=0), "chunk_size must be at least 1"),
        (lambda: hcjax.decide_batch(random_batch(), "stay", -3), "chunk_size must be at least 1"),
        (lambda: hcjax.rollout_batch(random_batch(), "stay", seed=-1), "seed must be at least 0"),
        (lambda: hcjax.get_policy("greedy", time_limit=5), "Only exact has a time_limit"),
        (
            lambda: hcjax.evaluate(["stay"], hcjax.Dataset(random_batch(), 0, 0), split="all"),
            "for a folder",
        ),
        (lambda: hcjax.distribution().batch(0, 0), "count must be at least 1"),
        (lambda: hcjax.compare(["planner"], hcjax.distribution(129)), "this has 129 and 387"),
    ],
)
def test_an_argument_that_cannot_be_heeded_is_refused(call, message):
    with pytest.raises(hcjax.InputError, match=message):
        call()


def test_the_planners_limits_count_real_teams_and_robots_before_any_work(monkeypatch):
    crowd = graph_scenario(10, [(0, 1)])
    robots = (dataclasses.replace(crowd.robots[-1], name=f"extra{k}") for k in range(370))
    padded = hcjax.to_instance(dataclasses.replace(crowd, robots=(*crowd.robots, *robots)))
    assert len(padded.robots.team) > 512
    assert jax.eval_shape(hcjax.get_policy("planner"), padded).shape == padded.robots.team.shape
    many = graph_scenario(129, [(0, 1)])
    monkeypatch.setattr(padding, "_to_instances", None)
    for work in (hcjax.run, hcjax.decide, hcjax.decide_all):
        with pytest.raises(hcjax.InputError, match=r"up to 128 teams.* this has 129 and 387"):
            work(many, "planner")
