"""The paper's claims about homogeneous coverage and Partition."""

import itertools
import json

import jax
import numpy as np
import pytest

import hcjax
from hcjax.core.trees import take
from tests import brute_force

COUNT, ROUNDS = 64, 24
COVERAGE, PARTITION = hcjax.get_mission("coverage"), hcjax.get_mission("partition")
BIDDING = hcjax.get_policy("bidding")
COMPLETE = {"link_probability": 1, "link_radius": 1000}


def coverage_batch(**settings):
    source = hcjax.distribution((2, 5), COVERAGE, **settings)
    return source.batch(7, COUNT)


def coverage_values(site, load):
    return -brute_force.coverage_cost(site["coverage_cost"], load[..., 0])


def best_sizes(instance):
    """Tries every way to cut the robots into teams."""
    valid, robots = instance.teams.valid, instance.robots.valid.sum()
    cuts = np.array(
        [(0, *cut, robots) for cut in itertools.combinations(range(1, robots), valid.sum() - 1)]
    )
    cost = brute_force.coverage_cost(instance.teams.site["coverage_cost"][valid], np.diff(cuts))
    return -(cost @ instance.teams.weight[valid]).min()


@pytest.fixture(scope="module", params=[{}, COMPLETE], ids=["sparse", "complete"])
def process(request):
    """Returns instances, and each robot's team from the start through the rounds of bidding."""
    batch = coverage_batch(**request.param)
    rounds = hcjax.rollout_batch(batch, BIDDING, ROUNDS)
    return batch, np.concatenate([batch.robots.team[:, None], rounds.assignment], axis=1)


@jax.jit
@jax.vmap
def team_to_team(instance):
    sources = jax.nn.one_hot(instance.robots.team, len(instance.teams.weight))
    return sources.T @ hcjax.admissible_moves(instance)[2] > 0


def test_transfers_go_one_way_between_a_pair(process):
    batch, path = process
    for now in range(3):
        arrows = np.asarray(
            team_to_team(batch.replace(robots=batch.robots.replace(team=path[:, now])))
        )
        assert arrows.any()
        assert not (arrows & arrows.transpose(0, 2, 1)).any()


def test_the_objective_rises_strictly_and_the_process_ends(process):
    batch, path = process
    for at in range(COUNT):
        objective = brute_force.judge(take(batch, at), coverage_values, path[at])
        moved = (np.diff(path[at], axis=0) != 0).any(axis=1)
        assert (np.diff(objective)[moved] > 0).all() and not moved[-1]
    assert (path[:, 0] != path[:, -1]).any(axis=1).mean() > 0.5


def test_a_round_matches_the_papers_rule(process):
    batch, path = process
    for at in range(COUNT):
        one = take(batch, at)
        size = np.bincount(one.robots.team[one.robots.valid], minlength=5)
        table, weight = one.teams.site["coverage_cost"], one.teams.weight
        fewer, now, more = (weight * brute_force.coverage_cost(table, size + k) for k in (-1, 0, 1))
        bid = (now - more) - np.where(size > 1, fewer - now, np.inf)[:, None]
        bid = np.where((one.links.table >= 0) & (bid > 0), bid, 0)
        picked = (bid > 0) & (bid == bid.max(axis=0)) & (bid == bid.max(axis=1, keepdims=True))
        moved = path[at, 0] != path[at, 1]
        assert sorted(path[at, :2, moved].tolist()) == np.argwhere(picked).tolist()


def test_bidding_ends_at_the_optimum_on_complete_graphs():
    batch = coverage_batch(**COMPLETE)
    last = hcjax.rollout_batch(batch, BIDDING, ROUNDS).objective[:, -1]
    np.testing.assert_allclose(
        last, [best_sizes(take(batch, at)) for at in range(COUNT)], rtol=3e-6
    )


@pytest.mark.parametrize("diminishing_returns", [0, 1])
def test_the_whole_optimum_of_coverage(diminishing_returns):
    batch = coverage_batch(diminishing_returns=diminishing_returns)
    solution = hcjax.decide_batch(batch, hcjax.get_policy("exact", whole=True))
    assert solution.optimal.all()
    best = [best_sizes(take(batch, at)) for at in range(COUNT)]
    np.testing.assert_allclose(solution.objective, best, rtol=3e-6)


def test_the_whole_optimum_of_many_teams_takes_the_largest_savings():
    """At this size, the tables are wrong unless XLA's library fusions are off (jaxlib 0.10.2)."""
    rng = np.random.default_rng(0)
    site = {"coverage_cost": rng.uniform(1, 30, (200, 1)) / np.arange(1, 9)}
    home = [*range(200), *rng.integers(200, size=200)]
    batch = take(hcjax.make_instance(COVERAGE, site=site, team=home, capability=1, links=[]), None)
    solution = hcjax.decide_batch(batch, hcjax.get_policy("exact", whole=True))
    teams, counts = take(batch.teams, 0), np.arange(1, 202)[:, None]
    cost = teams.weight * brute_force.coverage_cost(teams.site["coverage_cost"], counts)
    savings = np.sort(-np.diff(cost, axis=0), axis=None)[-200:]
    assert solution.optimal[0]
    assert solution.objective[0] == pytest.approx(savings.sum() - cost[0].sum(), rel=3e-6)


def test_bidding_stops_short_on_a_path():
    """The middle team neither wants a robot nor has one to spare, and it hides the far team."""
    instance = hcjax.make_instance(
        COVERAGE,
        site={"coverage_cost": [[6], [1], [60]]},
        team=[0, 0, 1, 2],
        capability=1,
        links=[(0, 1), (1, 2)],
    )
    assert jax.jit(BIDDING)(instance).tolist() == [0, 0, 1, 2]
    assert brute_force.judge(instance, coverage_values, instance.robots.team[None]) == -64
    assert best_sizes(instance) == -37


@pytest.mark.parametrize("size_max", [6, 100])
def test_partition_is_zero_exactly_when_the_sizes_split(size_max):
    batch = hcjax.distribution(mission=PARTITION, size_max=size_max).batch(1, COUNT)
    solution = hcjax.decide_batch(batch, hcjax.get_policy("exact", whole=True))
    splits, optima = [], []
    for sizes in batch.robots.capability[..., 0].astype(int).tolist():
        sums = {0}
        for size in sizes:
            sums |= {size + total for total in sums}
        splits.append(sum(sizes) / 2 in sums)
        optima.append(-min(abs(2 * total - sum(sizes)) for total in sums))
    assert solution.optimal.all() and 0 < sum(splits) < COUNT
    assert (solution.objective == 0).tolist() == splits
    assert solution.objective.tolist() == optima


def test_the_command_compares_bidding(hcjax_cli):
    flags = ("--mission=coverage", "--teams=2-5", f"--count={COUNT}")
    status, output, _ = hcjax_cli(
        "compare", *flags, "--policies=bidding", f"--max_steps={ROUNDS}", "--json"
    )
    assert status == 0 and json.loads(output)["transfers"]["value"] > 1
