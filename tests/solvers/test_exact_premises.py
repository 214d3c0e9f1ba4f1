"""`exact` on decay instances that break what its proofs take for granted, against brute force."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hcjax
from hcjax.core.trees import length, stack, take
from hcjax.solvers.exact import exact_policy
from tests import brute_force

TEAMS, ROBOTS, COUNTS = 3, 7, 6


class Tabled(hcjax.DecayMission):
    """Each count has an amount and a rate of its own, and the last holds from then on."""

    capabilities = ("count", "a", "b")

    def decay_curve(self, site, count):
        at = jnp.clip(count, 1, COUNTS).astype(int) - 1
        return site["amounts"][at], site["rates"][at]

    def effectiveness(self, site):
        return site["worth"]

    def sample_site(self, key, settings):
        return {"amounts": jnp.ones(COUNTS), "rates": jnp.ones(COUNTS), "worth": jnp.ones(2)}

    def sample_robot(self, key, rank, settings):
        return jnp.ones(3)


def values(site, load):
    at = np.arange(len(site["worth"])), np.clip(load[..., 0], 1, COUNTS).astype(int) - 1
    power = np.maximum((site["worth"] * load[..., 1:]).sum(axis=-1), 0)
    left = site["amounts"][at] * np.exp(-site["rates"][at] * power)
    return np.where(load[..., 0] > 0.5, -left, -np.inf)


def ordinary(random, teams=TEAMS, robots=ROBOTS, **more):
    shapes = {"amounts": (teams, COUNTS), "rates": (teams, COUNTS), "worth": (teams, 2)}
    count = np.append(np.ones(teams), random.integers(2, size=robots - teams))
    instance = hcjax.make_instance(
        Tabled(),
        site={name: random.uniform(0.1, 1.2, shape) for name, shape in shapes.items()},
        team=np.append(np.arange(teams), random.integers(teams, size=robots - teams)),
        capability=np.column_stack([count, random.uniform(0, 1, (robots, 2))]),
        weight=random.uniform(1, 2, teams),
        position=random.uniform(0, 1, (teams, 2)),
        cost_weight=random.choice([0, 0.05]),
        **more,
    )
    return jax.tree.map(np.array, instance)


def spoil(random, one, way):
    """Changes an instance in place."""
    site, capability = one.teams.site, one.robots.capability

    def negate(array):
        array *= np.where(random.random(array.shape) < 0.4, -1, 1)

    def rescale(factor):
        site["amounts"] *= factor
        one.travel_price[...] *= factor

    match way:
        case "amounts" | "rates" | "worth":
            negate(site[way])
        case "weights":
            negate(one.teams.weight)
        case "powers":
            negate(capability[:, 1:])
        case "speeds":
            one.travel_price[...] = 0.3
            negate(one.robots.speed)
        case "counts":
            capability[TEAMS:, 0] = random.choice([0.5, 1, 3, 1e6], ROBOTS - TEAMS)
        case "infeasible start":
            capability[:, 0] = one.robots.team != 0
        case "unreachable NaN":
            site["rates"][:, int(capability[:, 0].sum()) - TEAMS + 1 :] = np.nan
        case "single":
            rescale(10 ** random.uniform(-33, -28))
            capability[:, 1:] *= 1e9
            site["rates"] *= 1e-9
        case "huge":
            rescale(10 ** random.uniform(20, 36))
        case "steep":
            unit = 10 ** random.uniform(-30, 30)
            site["rates"] *= unit
            capability[:, 1:] /= unit
        case "far apart":
            site["amounts"] *= 10 ** random.uniform(-12, 12, site["amounts"].shape)


WAYS = ("none", "amounts", "rates", "worth", "weights", "powers", "speeds", "counts")
WAYS += ("infeasible start", "unreachable NaN", "tiny", "huge", "steep", "far apart")


@functools.cache
def hostile(whole, seed=0, each=8):
    """Returns a batch that mixes every way to be spoilt, and its optima."""
    random = np.random.default_rng(seed)
    instances = [ordinary(random) for _ in WAYS * each]
    for one, way in zip(instances, WAYS * each, strict=True):
        spoil(random, one, way)
    batch = stack(instances)
    masks = np.asarray(jax.jit(jax.vmap(hcjax.admissible_moves))(batch)[2])
    return batch, np.array(
        [
            brute_force.optimum(one, values, brute_force.options(one, mask | whole))
            for one, mask in zip(instances, masks, strict=True)
        ]
    )


def judged(batch, assignments):
    return [
        brute_force.judge(take(batch, at), values, np.asarray(x)[None])[0]
        for at, x in enumerate(assignments)
    ]


@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize("method", ["search", "highs"])
def test_every_optimum_is_brute_forces(method, whole, monkeypatch):
    if method == "highs":
        monkeypatch.setattr(exact_policy, "_search", exact_policy._prove)
    batch, optima = hostile(whole)
    solution = hcjax.decide_batch(batch, hcjax.get_policy("exact", whole=whole))
    solvable = optima > -np.inf
    np.testing.assert_array_equal(solution.optimal, solvable)
    for found in (judged(batch, solution.assignment), solution.objective, solution.bound):
        np.testing.assert_allclose(np.array(found)[solvable], optima[solvable], rtol=2e-5)
    assert (solution.bound[~solvable] == np.inf).all()


def test_under_jit_an_answer_is_optimal_or_plainly_none():
    batch, optima = hostile(True)
    assignments = np.asarray(jax.jit(jax.vmap(hcjax.get_policy("exact", whole=True)))(batch))
    answered = (assignments >= 0).all(axis=1)
    assert (assignments[~answered] == -1).all()
    ways = np.resize(WAYS, length(batch))
    assert answered[np.isin(ways, ["none", "infeasible start", "unreachable NaN"])].all()
    rows = np.flatnonzero(answered & (optima > -np.inf))
    found = judged(take(batch, rows), assignments[rows])
    np.testing.assert_allclose(found, optima[rows], rtol=2e-5)


@pytest.mark.parametrize(
    ("array", "number", "cause"),
    [
        (lambda x: x.teams.weight, np.nan, "instance 1: the weight of team 2 is not finite"),
        (lambda x: x.teams.position, np.inf, "the position of team 2"),
        (lambda x: x.robots.capability, np.inf, "the capability of robot 2"),
        (lambda x: x.robots.speed, 0, "robot 2's speed"),
        (lambda x: x.robots.team, TEAMS, "the team of robot 2 does not exist"),
        (lambda x: x.teams.site["rates"], np.nan, "its rate is .*Tabled.value returned nan"),
        (lambda x: x.teams.site["worth"], np.nan, "an effectiveness is .*returned nan"),
    ],
)
def test_what_is_no_number_is_refused_by_name(array, number, cause):
    batch = jax.tree.map(np.array, hostile(True)[0])
    array(batch)[1, 2] = number
    with pytest.raises(hcjax.InputError, match=cause):
        exact_policy.Exact(whole=True).solve(batch)


def test_a_large_instance_is_refused_only_for_a_count_that_can_occur():
    path = [(team, team + 1) for team in range(299)]
    one = ordinary(np.random.default_rng(0), teams=300, robots=310, links=path)
    one.robots.capability[300:, 0] = 0
    one.robots.capability[300:304, 0], one.robots.team[300:304] = 1, [0, 80, 160, 240]
    before = hcjax.decide_batch(stack([one]), "exact")
    # The fleet could spare a count of 5, but this team's two neighbours can bring it only to 3.
    one.teams.site["amounts"][20, 3:] = -1
    after = hcjax.decide_batch(stack([one]), "exact")
    assert after.optimal[0] and after.objective[0] == before.objective[0]
    one.teams.site["amounts"][20, 0] = -1
    with pytest.raises(hcjax.InputError, match=r"weighted amount .* negative.*too many"):
        hcjax.decide_batch(stack([one]), "exact")


def test_a_value_that_is_replaced_on_the_object_is_enumerated():
    mission = Tabled()
    mission.value = lambda site, load: -Tabled.value(mission, site, load)
    one = ordinary(np.random.default_rng(1)).replace(mission=mission)
    best = brute_force.optimum(
        one,
        lambda site, load: np.where(load[..., 0] > 0.5, -values(site, load), -np.inf),
        brute_force.options(one),
    )
    solution = exact_policy.Exact(whole=True).solve(stack([one]))
    assert solution.optimal[0] and solution.objective[0] == pytest.approx(best, rel=1e-5)
