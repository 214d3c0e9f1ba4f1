"""A user's `DecayMission`: its proofs against brute force, its checks, and the public benchmark."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import run_quickly

import hcjax
from data.missions.terrain import Terrain
from hcjax.core.trees import stack, take
from hcjax.missions.fire.fire_mission import Fire
from hcjax.missions.mission_fingerprint import mission_fingerprint
from hcjax.solvers.exact import column_generation, exact_policy
from tests import brute_force

KINDS = 3


class Crews(hcjax.DecayMission):
    """Each count has a rate of its own, in any order, and the last holds from then on."""

    capabilities = ("count", "a", "b", "c")

    def decay_curve(self, site, count):
        return site["work"], site["rates"][jnp.clip(count, 1, 3).astype(int) - 1]

    def effectiveness(self, site):
        return site["worth"]

    def sample_site(self, key, settings):
        return {"work": 1.0, "rates": jnp.ones(3), "worth": jnp.ones(KINDS)}

    def sample_robot(self, key, rank, settings):
        return jnp.eye(4)[jnp.minimum(rank, 1)]


def values(site, load):
    count = np.clip(load[..., 0], 1, 3).astype(int) - 1
    rate = site["rates"].astype(float)[np.arange(len(site["work"])), count]
    left = site["work"] * np.exp(-rate * (site["worth"] * load[..., 1:]).sum(axis=-1))
    return np.where(load[..., 0] > 0.5, -left, -np.inf)


def random_instance(random, teams=3, others=5):
    """Small whole numbers make ties and zeros. Half the instances have robots of every shape."""

    def draw(*shape):
        return random.integers(0, 3, shape) if coarse else random.uniform(0, 2, shape)

    coarse, mixed = random.random(2) < 0.5
    power = draw(teams + others, KINDS) * (random.random((teams + others, KINDS)) < 0.5)
    count = np.append(np.ones(teams), random.choice([0, 0, 1, 1 + mixed], others))
    return hcjax.make_instance(
        Crews(),
        site={"work": 4 * draw(teams), "rates": draw(teams, 3) / 2, "worth": draw(teams, KINDS)},
        team=np.append(np.arange(teams), random.integers(teams, size=others)),
        capability=np.column_stack([count, power * (mixed | (count == 0))[:, None]]),
        position=draw(teams, 2),
        cost_weight=random.choice([0, 0.3]),
    )


@functools.cache
def solved(whole):
    random = np.random.default_rng(16)
    batch = stack([random_instance(random) for _ in range(64)])
    masks = [None] * 64 if whole else np.asarray(jax.vmap(hcjax.admissible_moves)(batch)[2])
    options = [brute_force.options(take(batch, at), mask) for at, mask in enumerate(masks)]
    return batch, [brute_force.optimum(take(batch, at), values, x) for at, x in enumerate(options)]


def assert_optimal(batch, assignments, optima):
    found = [
        brute_force.judge(take(batch, at), values, x[None])[0] for at, x in enumerate(assignments)
    ]
    np.testing.assert_allclose(found, optima, rtol=3e-6, atol=1e-12)


@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize("method", ["search", "columns", "smooth columns", "cut short", "tangents"])
def test_exact_equals_brute_force(method, whole, monkeypatch):
    if method != "search":
        monkeypatch.setattr(exact_policy, "_NODE_BUDGETS", (0,))
    if "columns" in method:
        monkeypatch.setattr(exact_policy, "prove_by_outer_approximation", lambda _: None)
    if method == "smooth columns":
        monkeypatch.setattr(column_generation, "_EASY_ROUNDS", 0)
        monkeypatch.setattr(column_generation, "_EASY_GAP", 0)
    if method == "cut short":
        monkeypatch.setattr(column_generation, "_PRICING_STEPS", 2)
        monkeypatch.setattr(column_generation, "_LISTING_STEPS", 5)
    if method == "tangents":
        monkeypatch.setattr(exact_policy, "prove_by_column_generation", lambda _: None)
    batch, optima = solved(whole)
    solution = hcjax.decide_batch(batch, hcjax.get_policy("exact", whole=whole))
    assert solution.optimal.all()
    assert_optimal(batch, solution.assignment, optima)


def test_under_jit_it_is_exact_or_plainly_no_answer():
    (batch, optima), policy = solved(False), jax.jit(jax.vmap(hcjax.get_policy("exact")))
    assert_optimal(batch, np.asarray(policy(batch)), optima)
    halves = batch.robots.replace(capability=0.75 * batch.robots.capability)
    assert (policy(batch.replace(robots=halves)) == -1).all()


def test_a_fraction_of_a_count_is_enumerated():
    batch = take(solved(True)[0], slice(4))
    batch = batch.replace(robots=batch.robots.replace(capability=batch.robots.capability * 0.75))
    optima = [
        brute_force.optimum(one, values, brute_force.options(one))
        for one in map(functools.partial(take, batch), range(4))
    ]
    solution = hcjax.decide_batch(batch, hcjax.get_policy("exact", whole=True))
    assert_optimal(batch, solution.assignment, optima)


@pytest.mark.parametrize(
    ("worth", "message"),
    [
        ([1.0, -0.5], "finite and not negative"),
        ([1.0, np.inf], "finite and not negative"),
        ([np.nan, 1.0], "finite and not negative"),
        ([1.0, 1.0, 1.0], r"shape \(2,\), not shape \(3,\)"),
        (1.0, r"shape \(2,\), not shape \(\)"),
    ],
)
def test_a_wrong_effectiveness_is_refused(worth, message):
    class Wrong(Terrain):
        def effectiveness(self, site):
            return jnp.asarray(worth)

    with pytest.raises(hcjax.InputError, match=f"Wrong.effectiveness .*{message}"):
        hcjax.check_mission(Wrong())


def test_fire_with_an_effectiveness_drops_its_shortcuts_and_changes_its_fingerprint():
    class Damp(Fire):
        def effectiveness(self, site):
            return jnp.array([0.5])

    assert Damp._marginal is hcjax.Mission._marginal and Damp._forecast is hcjax.Mission._forecast
    assert "effectiveness" in mission_fingerprint(Damp())["parts"]


@pytest.mark.slow
def test_the_public_benchmark_equals_brute_force(tmp_path):
    random, kinds, teams, copies = np.random.default_rng(3), 9, 3, 1
    value, chance = random.integers(1, 100, teams), random.random((kinds, teams))
    chance[0, 0], chance[1, 1] = 0, 1
    lines = [f"{kinds} {teams} {copies}", *map(str, value)]
    lines += [f"{kind} {team} {float(p)!r}" for (kind, team), p in np.ndenumerate(chance)]
    (tmp_path / "small.txt").write_text("\n".join(lines))
    plans = np.array(list(itertools.product(range(teams), repeat=kinds)))[..., None]
    best = (np.where(plans == np.arange(teams), 1 - chance, 1).prod(axis=1) @ value).min()
    (tmp_path / "published.csv").write_text(
        f"instance,lower,upper,seconds_to_prove\nsmall,{best},{best},"
    )
    row = run_quickly("benchmark_public", tmp_path, f"--folder={tmp_path}")["instances"]["small"]
    assert row["proven"] and row["cost"] == pytest.approx(best, rel=2e-6)
    assert row["greedy over exact"] >= 1 and row["published"]["seconds_to_prove"] is None
