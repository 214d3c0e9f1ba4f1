"""The untrained gnn-horizon on missions that are unlike fire."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hcjax
from hcjax.networks.horizon.horizon_policy import ZERO_NETWORK

pytestmark = pytest.mark.slow


class Stock(hcjax.Mission):
    capabilities = ("first", "second")

    def remaining(self, site):
        return site["stock"]

    def sample_site(self, key, settings):
        return {"stock": jax.random.uniform(key, minval=2, maxval=60)}

    def sample_robot(self, key, rank, settings):
        return jax.nn.one_hot(jax.random.randint(key, (), 0, 2), 2)


class Mine(Stock):
    """A team earns what it digs, until the stock is gone."""

    def value(self, site, load):
        return jnp.minimum(site["stock"], 0.4 * load.sum())

    def advance(self, site, load):
        return {"stock": site["stock"] - self.value(site, load)}


class Building(Stock):
    """A team earns, in every step, what it has built so far."""

    def value(self, site, load):
        return 100 - self.advance(site, load)["stock"]

    def advance(self, site, load):
        return {"stock": site["stock"] * jnp.exp(-0.1 * load.sum())}


class Either(Building):
    def value(self, site, load):
        return -self.advance(site, load)["stock"]


class Both(Either):
    def advance(self, site, load):
        return {"stock": site["stock"] * jnp.exp(-0.1 * load.min())}


class Matching(Stock):
    """Each of ten kinds of robot leaves its own share of each site's stock."""

    capabilities = ("keeper", *"abcdefghij")

    def value(self, site, load):
        return -site["stock"] * jnp.exp((load[1:] * jnp.log(site["share"])).sum())

    def sample_site(self, key, settings):
        return {"stock": jnp.ones(()), "share": jnp.ones(10)}


def valuation(mission):
    instance = hcjax.make_instance(
        mission,
        site={"stock": np.array([10.0, 30.0])},
        team=np.array([0, 0, 1, 1]),
        capability=np.eye(2)[[0, 1, 0, 1]],
        links=[(0, 1)],
    )
    return jax.jit(lambda one: ZERO_NETWORK.prepare(one)[0].own.valuation)(instance)


@pytest.mark.parametrize(
    ("mission", "harvests", "reserves"),
    [(Mine, True, False), (Building, False, False), (Either, False, False), (Both, False, True)],
)
def test_teams_tell_what_kind_of_mission_they_have(mission, harvests, reserves):
    found = valuation(mission())
    assert (found.harvests[:2] == harvests).all()
    assert ((found.reserve[:2] > 1e-3) == reserves).all()


@pytest.mark.parametrize("drop", [0, 0.2])
def test_robots_do_not_travel_for_a_stock_that_will_be_dug_anyway(drop):
    source = hcjax.distribution(mission=Mine(), teams=5, family="depot", message_loss=drop)
    stay, ours = hcjax.compare(["stay", "gnn-horizon-zero"], source, count=32)
    assert ours["episode_cost"] < stay["episode_cost"] < 0


def test_a_base_gives_each_site_the_robot_that_suits_it():
    rng = np.random.default_rng(0)
    stock, share = np.append(rng.uniform(25, 100, 20), 0), rng.uniform(0, 1, (21, 10))
    kind = np.arange(10).repeat(3)
    instance = hcjax.make_instance(
        Matching(),
        site={"stock": stock, "share": share},
        team=np.concatenate([np.full(30, 20), np.arange(21)]),
        capability=np.eye(11)[np.concatenate([1 + kind, np.zeros(21, int)])],
        links=[(team, 20) for team in range(20)],
    )
    one_round = ZERO_NETWORK.replace(move_rounds=1)
    moved = jax.jit(one_round)(instance.replace(steps_left=np.int32(1)))[:30]
    ours = stock.copy()
    np.multiply.at(ours, moved, share[moved, kind])

    # The rival takes the best pair of a robot and a site, again and again.
    left, done = stock.copy(), 1 - share[:, kind]
    for _ in kind:
        team, robot = np.unravel_index((left[:, None] * done).argmax(), done.shape)
        left[team] *= 1 - done[team, robot]
        done[:, robot] = 0
    assert ours.sum() == pytest.approx(left.sum(), rel=1e-3)
