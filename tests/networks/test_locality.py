"""The learned policies are decentralised, and trading only ever gains."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import graph_scenario, random_batch

import hcjax
from experiments.baselines.numpy_engine import to_world
from hcjax.core.links import build_links, link_pairs
from hcjax.core.problem import make_problem
from hcjax.core.trees import length, take
from hcjax.networks.graph import to_graph
from hcjax.networks.network_table import build_network, training_settings
from hcjax.solvers import trading

pytestmark = pytest.mark.slow

TEAMS = 128


def disturbed(instance, beyond):
    """Changes every team past `beyond` on a path, and their robots, out of all recognition."""
    teams, robots = instance.teams, instance.robots
    far = np.where(np.arange(TEAMS) > beyond, np.linspace(30, 3000, TEAMS), 1).astype(np.float32)
    return instance.replace(
        teams=teams.replace(
            weight=teams.weight * far, site={**teams.site, "mass": teams.site["mass"] * far}
        ),
        robots=robots.replace(speed=robots.speed * far[robots.team]),
    )


def path(seed):
    scenario = graph_scenario(TEAMS, [(t, t + 1) for t in range(TEAMS - 1)], seed, cost_weight=0.02)
    return hcjax.to_instance(scenario)


# The exchanges that docs/networks.md gives for the whole policy, and for its network alone.
@pytest.mark.parametrize(("name", "exchanges"), [("gnn-paper", (4, 4)), ("gnn-refined", (83, 29))])
def test_a_change_beyond_the_exchanges_leaves_a_decision_alone(name, exchanges):
    policy = hcjax.get_policy(name)
    network = dataclasses.replace(policy, trading_rounds=0)
    decide = jax.jit(lambda instance: (policy(instance), network.scores(instance)[1]))
    for seed in range(4):
        instance = path(seed)
        home = instance.robots.team
        choice, scores = jax.device_get(decide(instance))
        new_choice, new_scores = jax.device_get(decide(disturbed(instance, beyond=100)))
        for reach, old, new in zip(
            exchanges, (choice, scores), (new_choice, new_scores), strict=True
        ):
            safe = home <= 100 - reach
            assert (choice != home)[safe].any()
            np.testing.assert_array_equal(old[safe], new[safe])
        assert (choice != new_choice).any()
        assert (scores != new_scores)[home <= 100].any()


@pytest.mark.parametrize(
    ("name", "rounds", "reach"), [("gnn-paper", 1, 2), ("gnn-paper", 3, 4), ("gnn", 1, 7)]
)
def test_a_network_hears_as_far_as_the_manual_says_and_no_further(name, rounds, reach):
    """A count that is too low or too high fails. One end of a path changes."""
    network = build_network(name, training_settings(name, {"width": 32, "rounds": rounds}))
    teams = 24
    instance = hcjax.to_instance(graph_scenario(teams, itertools.pairwise(range(teams))), teams)

    @jax.jit
    def scores(weight):
        one = instance.replace(teams=instance.teams.replace(weight=weight))
        problem = make_problem(one)
        # With every move along a link open, no chain of influence is cut.
        moves = problem.options.present & (problem.options.team != problem.home[:, None])
        graph = to_graph(problem.replace(admissible=moves & one.robots.valid[:, None]))
        found = network.apply(network.init(jax.random.key(0), graph), graph)[-1]
        return jnp.where(graph.choices.valid, found, 0), graph.source

    weight = instance.teams.weight
    (before, source), (after, _) = (
        scores(weight),
        scores(weight * np.where(np.arange(teams), 1, 50)),
    )
    assert np.asarray(source)[before != after].max() == reach


def test_trading_never_loses_and_ends_near_the_optimum():
    batch = random_batch()
    one_round = jax.jit(jax.vmap(lambda i, start: trading.trade(make_problem(i), start, rounds=1)))
    worlds = [to_world(take(batch, index)) for index in range(length(batch))]

    def objectives(assignments):
        rows = [row[: len(w.team)] for w, row in zip(worlds, np.asarray(assignments), strict=True)]
        for world, row in zip(worlds, rows, strict=True):
            moved = np.flatnonzero(row != world.team)
            assert world.mask(world.rates())[moved, row[moved]].all()
            assert world.loads(row)[0].min() >= 1
        return np.array([w.objective(w.rates(), row) for w, row in zip(worlds, rows, strict=True)])

    assignment = batch.robots.team
    history = [objectives(assignment)]
    for _ in range(12):
        assignment = one_round(batch, assignment)
        history.append(objectives(assignment))
    assert (np.diff(history, axis=0) >= 0).all()
    best = hcjax.decide_batch(batch, hcjax.get_policy("exact")).objective
    assert (history[-1] - history[0]).sum() > 0.998 * (best - history[0]).sum()


def test_trading_finds_a_swap_that_no_single_move_reaches():
    """The small firefighter was sent to the large fire, and the large one to the small."""
    teams = [("camp", 0, 1), ("large", 21, 1), ("small", 20, -1)]
    scenario = hcjax.parse_scenario(
        {
            "format": 1,
            "teams": [
                {"name": name, "position": [x, 0], "fire": {"grid": [[mass]]}}
                for name, mass, x in teams
            ],
            "links": [["camp", "large"], ["camp", "small"]],
            "robots": [{"name": name, "kind": "sensor", "team": name} for name, _, _ in teams]
            + [
                {"name": name, "kind": "firefighter", "team": "camp", "capacity": capacity}
                for name, capacity in (("strong", 4), ("weak", 3))
            ],
            "parameters": {"cost_weight": 0},
        }
    )
    instance = hcjax.to_instance(scenario, teams=3, robots=5)
    traded = jax.jit(lambda i: trading.trade(make_problem(i), np.array([0, 1, 2, 2, 1]), 1))(
        instance
    )
    assert traded.tolist() == [0, 1, 2, 1, 2]


@pytest.mark.parametrize("name", ["gnn-horizon", "gnn-paper"])
def test_folded_rows_give_the_same_moves_as_whole_ones(name):
    spokes = [(0, team) for team in range(1, 60)]
    folded = hcjax.to_instance(graph_scenario(60, spokes + [(t, t + 1) for t in range(1, 59)]))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("hcjax.core.links.WIDEST_ROW", 64)
        whole = build_links(link_pairs(folded.links), 64, folded.robots.team)
    assert folded.links.row_budget and not whole.row_budget
    decide = jax.jit(hcjax.get_policy(name))
    first, second = (decide(one) for one in (folded, folded.replace(links=whole)))
    assert (first != folded.robots.team).sum() > 10
    np.testing.assert_array_equal(first, second)
