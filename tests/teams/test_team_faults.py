"""Teams that see only their own regions make the batched moves, and no fault makes one unsafe."""

import warnings

import jax
import numpy as np
import pytest
from crews import ROBOTS, TEAMS, Crews, is_admissible, is_feasible, random_crews
from helpers import FIRE, random_batch
from simulated_teams import DEADLINE, policy_for, simulate

import hcjax
from experiments.baselines.numpy_engine import to_world
from hcjax.core.links import link_pairs
from hcjax.core.radio import Radio
from hcjax.core.trees import length, take
from hcjax.runtime.batches import propose_on_host
from hcjax.teams.processes import wire
from hcjax.teams.processes.briefings import Tally

NAMES = ["gnn-horizon", "gnn-paper"]


def setting(mission):
    if mission == "fire":
        return random_batch(), (FIRE, 7)
    return random_crews(), (Crews(), TEAMS, ROBOTS, TEAMS)


@pytest.mark.slow
@pytest.mark.parametrize("mission", ["fire", "crews"])
@pytest.mark.parametrize("name", NAMES)
def test_with_no_faults_the_teams_make_the_batched_moves(name, mission):
    batch, sizes = setting(mission)
    _, teams = simulate(name, *sizes)
    wanted = hcjax.decide_batch(batch, policy_for(name, batch.mission))
    found = propose_on_host(teams, batch, None)
    assert not wanted.refused.any()
    assert (found != batch.robots.team).any(axis=1).mean() > 0.3
    assert (found != wanted.assignment).any(axis=1).sum() <= 1  # A near tie.
    total = Tally.total(teams.tallies)
    assert total.messages <= 16 * 2 * sum(
        len(link_pairs(take(batch.links, row))) for row in range(length(batch))
    )
    assert total.messages and not total.missed and not any(total.rejected.values())


@pytest.mark.parametrize("scale", [0, 1e-20, 1e10])
@pytest.mark.parametrize("price", [0, 1])
def test_messages_hold_numbers_even_where_there_is_no_work(scale, price):
    batch = take(random_batch(), slice(4))
    site = batch.teams.site | {"mass": batch.teams.site["mass"] * scale}
    batch = batch.replace(teams=batch.teams.replace(site=site))
    _, teams = simulate("gnn-horizon", FIRE, 7)
    propose_on_host(teams, batch.replace(travel_price=batch.travel_price * price), None)
    assert not Tally.total(teams.tallies).missed


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gnn-horizon", "gnn-paper"])
def test_the_simulator_loses_the_very_messages_that_the_teams_do(name):
    batch = random_batch()
    keys = np.random.default_rng(0).integers(2**32, size=(length(batch), 2), dtype=np.uint32)
    lossy = batch.replace(radio=Radio(np.full(length(batch), 0.3, np.float32), keys))
    _, teams = simulate(name, FIRE, 7, delay=DEADLINE / 2)
    found, wanted = propose_on_host(teams, lossy, None), hcjax.decide_batch(lossy, name).assignment
    assert (found != wanted).any(axis=1).sum() <= 1
    assert (found != hcjax.decide_batch(batch, name).assignment).any(axis=1).mean() > 0.2
    total = Tally.total(teams.tallies)
    assert total.missed / total.messages == pytest.approx(0.3, abs=0.03)


def spoil(network, teams, random):
    """Draws a schedule of loss, delay, repeats, damage, a partition and a death."""
    loss, repeats, damage = random.random(3) * random.integers(2, size=3) * [0.6, 0.5, 0.1]
    slowest = DEADLINE * random.choice([0.1, 0.9, 2, 30])
    side, victim = random.integers(2, size=teams), random.integers(3 * teams)
    cut, healed, death = network.now() + DEADLINE * random.exponential(4, 3)

    def fate(sender, receiver, message, now):
        if now > death:
            network.kill(victim)
        between_teams = min(sender, receiver) >= 0
        if between_teams and cut < now < healed and side[sender] != side[receiver]:
            return []
        if random.random() < loss * (1 if between_teams else 0.1):
            return []
        if random.random() < damage:
            message = bytearray(message)
            message[random.integers(len(message))] ^= 1 << random.integers(8)
        count = 1 + random.poisson(repeats)
        longest = slowest if between_teams else DEADLINE / 2
        return [(longest * random.random() ** 3, bytes(message)) for _ in range(count)]

    network.fate = fate


def keeps_the_rules(instance, assignment):
    if instance.mission != FIRE:
        return is_feasible(instance, assignment) and is_admissible(instance, assignment)
    world = to_world(instance)
    moves = assignment[: len(world.team)]
    moved = np.flatnonzero(moves != world.team)
    admissible = world.mask(world.rates())[moved, moves[moved]].all()
    return admissible and world.loads(moves)[0].min() >= 1


@pytest.mark.parametrize(
    ("name", "mission", "schedules"),
    [("gnn-horizon", "crews", 400), ("gnn-paper", "crews", 400)]
    + [(name, "fire", 100) for name in NAMES],
)
def test_no_schedule_of_faults_breaks_a_rule(name, mission, schedules):
    batch, sizes = setting(mission)
    network, teams = simulate(name, *sizes)
    propose_on_host(teams, take(batch, np.argsort(batch.teams.valid.sum(axis=1))[-1:]), None)
    moved = 0
    for seed in range(schedules):
        instance, began = take(batch, seed % length(batch)), network.now()
        for team in set(range(sizes[1])) - network.members.keys():
            network.start(team)
        spoil(network, sizes[1], np.random.default_rng(seed))
        with warnings.catch_warnings(action="ignore", category=hcjax.HcjaxWarning):
            assignment = teams.decide(instance)
        home = instance.robots.team
        assert instance.teams.valid[assignment].all(), seed
        assert keeps_the_rules(instance, assignment), seed
        assert (assignment == home)[np.isin(home, teams.absences[-1])].all(), seed
        assert network.now() - began <= 18 * DEADLINE + 1e-6, seed
        moved += (assignment != home).any()
    total = Tally.total(teams.tallies)
    assert moved > 0.1 * schedules and any(teams.absences)
    assert all(total.rejected[reason] for reason in ("malformed", "stale", "repeated"))


def test_a_team_that_dies_keeps_its_robots_and_rejoins():
    network, teams = simulate("gnn-horizon", FIRE, 7)
    instance = take(random_batch(), 0)
    home, usual = instance.robots.team, teams.decide(instance)
    sender = int(home[usual != home][0])
    network.kill(sender)
    began = network.now()
    with pytest.warns(hcjax.HcjaxWarning, match=f"'t{sender}' gave no decision") as warned:
        without = teams.decide(instance)
    assert not any("--deadline" in str(one.message) for one in warned)
    assert (without[home == sender] == sender).all() and (without[home != sender] != sender).all()
    assert network.now() - began < DEADLINE
    network.start(sender)
    np.testing.assert_array_equal(teams.decide(instance), usual)


@pytest.mark.parametrize("loss", [0, 0.3])
def test_only_messages_that_were_meant_to_arrive_bring_a_warning_of_the_deadline(loss):
    network, teams = simulate("gnn-horizon", FIRE, 7)
    instance = take(random_batch(), 0)
    teams.radio = Radio(np.float32(loss), np.uint32([1, 2])) if loss else None
    with warnings.catch_warnings(action="error"):
        teams.decide(instance)
    assert bool(teams.tallies[-1].missed) == bool(loss)
    held = []

    def hold_one_back(sender, receiver, message, now):
        held.append(min(sender, receiver) >= 0 and not any(held))
        return [(2 * DEADLINE if held[-1] else 0.001, message)]

    network.fate = hold_one_back
    with pytest.warns(hcjax.HcjaxWarning, match=r"missed the deadline of 0\.1 s.*--deadline"):
        teams.decide(instance)
    assert teams.tallies[-1].missed == teams.tallies[-2].missed + 1

    network.fate = lambda sender, receiver, message, now: [(9 * (sender == 0), message)]
    with pytest.warns(hcjax.HcjaxWarning, match="'t0' gave no decision.*--deadline"):
        teams.decide(instance)


def test_the_world_tells_a_team_nothing_of_other_regions():
    network, teams = simulate("gnn-paper", FIRE, 7)
    instance, told = take(random_batch(), 0), []
    teams.decide(instance)

    def listen(sender, receiver, message, now):
        if (sender, receiver) == (wire.WORLD, 0):
            told.append(wire.decode(message)[1])
        return [(0.001, message)]

    def elsewhere(team):
        def change(array):
            far = (team != 0).reshape(-1, *[1] * (array.ndim - 1))
            return np.where(far, 2 * array, array) if array.dtype.kind == "f" else array

        return change

    network.fate = listen
    teams.decide(instance)
    teams.decide(
        instance.replace(
            teams=jax.tree.map(elsewhere(np.arange(8)), instance.teams),
            robots=jax.tree.map(elsewhere(instance.robots.team), instance.robots),
        )
    )
    assert len(told) == 2
    jax.tree.map(np.testing.assert_array_equal, *told)
