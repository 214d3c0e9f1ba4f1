"""What must hold in the edited copies of hcjax that `test_one_definition.py` makes."""

from pathlib import Path

import jax
import numpy as np
from helpers import EVERY_POLICY, FIRE
from simulated_teams import simulate

import hcjax
from experiments.baselines.numpy_engine import to_world
from hcjax import environment, team_environment
from hcjax.core.trees import length, take
from hcjax.deploy.export_loading import compile_decision, compile_now
from hcjax.deploy.exporting import export_policy
from hcjax.deploy.onboard.plan import with_step_inputs
from hcjax.deploy.plain_model import PlainModel, all_features
from hcjax.policies.export_files import Size
from hcjax.runtime.batches import propose_on_host


class Charged(hcjax.Distribution):
    """Robots start with a charge of 0, 1 or 2."""

    def sample(self, key):
        instance = super().sample(key)
        charge = np.arange(self.robots, dtype=np.float32) % 3
        return instance.replace(robots=instance.robots.replace(charge=jax.numpy.asarray(charge)))


def battery():
    plain = hcjax.distribution()
    hcjax.generate("plain", plain, count=12)
    hcjax.generate("charged", Charged(**vars(plain)), count=12)
    without, batch = (hcjax.load_dataset(name).instance for name in ("plain", "charged"))
    charge = np.arange(21) % 3
    assert without.robots.charge is None and (batch.robots.charge == charge).all()

    def moves(batch, policy):
        played = hcjax.rollout_batch(batch, policy, steps=6)
        return np.diff(np.hstack([batch.robots.team[:, None], played.assignment]), axis=1) != 0

    flat = np.arange(6)[:, None] >= charge
    assert moves(without, "greedy")[:, flat].any()
    for policy in ("greedy", "exact"):
        moved = moves(batch, policy)
        assert moved[:, 1].any() and not moved[:, flat].any()

    wanted = hcjax.decide_batch(batch, "greedy").assignment
    size, (_, teams) = Size(8, 21), simulate("gnn-paper", FIRE, 7)
    model, export = (
        PlainModel(FIRE, size, all_features(FIRE)),
        export_policy("greedy", FIRE, [size]),
    )
    inputs = [model.instance_arrays(take(batch, index)) for index in range(length(batch))]
    decide = compile_decision(Path(), export, size, inputs[0], ["charge"])
    np.testing.assert_array_equal([decide(one)["team"] for one in inputs], wanted)
    assert (model.instance_arrays(take(without, 0))["charge"] == 9).all()
    on_testbed = with_step_inputs(inputs[0])
    worked = compile_now(model.rules["work"], on_testbed)(on_testbed)
    np.testing.assert_array_equal(worked["charge"], charge - 1)

    by_teams = [propose_on_host(teams, one, None) for one in (batch, without)]
    np.testing.assert_array_equal(by_teams[0], hcjax.decide_batch(batch, "gnn-paper").assignment)
    assert [(x != batch.robots.team)[:, charge == 0].any() for x in by_teams] == [False, True]

    state = jax.jit(environment.reset)(take(batch, 0), jax.random.key(0))
    np.testing.assert_array_equal(jax.jit(environment.observe)(state)["robot_charge"], charge)
    assert jax.eval_shape(team_environment.observe, state)["robot_charge"].shape == (8, 21)


def headwind_and_stricter_rule():
    batch = hcjax.distribution().batch(5, 32)
    row, home = np.arange(length(batch))[:, None], batch.robots.team
    x = batch.teams.position[..., 0]

    def broken_by(assignment):
        """Counts the moves that break the new rule, and those to the east."""
        against_rule = 0
        for index, (old, new) in enumerate(zip(home, assignment, strict=True)):
            world = to_world(take(batch, index))
            benefit, cost, _ = world.changes(world.rates(), world.team)
            movers = np.flatnonzero(old != new)
            against_rule += (benefit[movers, new[movers]] < 1.999 * cost[movers]).sum()
        return against_rule, (x[row, assignment] > x[row, home]).sum()

    decisions = {name: hcjax.decide_batch(batch, name) for name in EVERY_POLICY if name != "stay"}
    for name, decision in decisions.items():
        against_rule, eastward = broken_by(decision.assignment)
        assert (decision.assignment != home).any() and not decision.refused.any(), name
        # Bidding ignores travel, and the paper's network has never seen such times.
        assert not against_rule and (not eastward or name in ("bidding", "gnn-paper")), name
    assert (
        broken_by(decisions["bidding"].assignment)[1]
        and decisions["bidding"].objective.min() < -3e3
    )

    for name in ("gnn-horizon", "gnn-paper"):
        by_teams = propose_on_host(simulate(name, FIRE, 7)[1], take(batch, slice(8)), None)
        np.testing.assert_array_equal(by_teams, decisions[name].assignment[:8])

    model, one = PlainModel(FIRE, Size(8, 21)), take(batch, 0).replace(transit_rate=np.float32(1))
    inputs = with_step_inputs(model.instance_arrays(one))
    inputs["next_team"][:] = np.where(one.teams.valid, x[0], -np.inf).argmax()
    transit = compile_now(model.rules["move"], inputs)(inputs)["transit"]
    np.testing.assert_array_equal(
        transit > 1e4, one.robots.valid & (home[0] != inputs["next_team"])
    )
