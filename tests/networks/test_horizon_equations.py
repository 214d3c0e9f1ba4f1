"""The utility of gnn-horizon, written again in NumPy from docs/horizon.md and docs/model.md."""

import jax
import numpy as np
import pytest

import hcjax
from hcjax.core.links import link_pairs
from hcjax.core.trees import take

LOADS = np.array([[1, 0], [1, 1.3], [2, 0.6], [3, 7.5]], np.float32)
DELAYS = np.array([0, 1, 4, 60], np.float32)


def over(top, bottom):
    return top / bottom if bottom else np.inf * np.sign(top) if top else 0.0


def gamma(n):
    return 1 - 1 / max(n, 1)


class FireTeam:
    def __init__(self, site, weight, robots, speeds):
        self.site, self.w, self.x = site, weight, robots.sum(axis=0)
        self.n, self.p, self.s = (
            (robots != 0).sum(axis=0),
            np.mean(1 / speeds),
            weight * site["mass"],
        )

    def left(self, mass, x):
        site, sensors = self.site, round(x[0])
        if not mass:
            return 0.0
        table = site["unit_coverage"]
        cost = mass * table[min(sensors, len(table)) - 1] * min(1, over(len(table), sensors))
        logit = (
            site["sigmoid_slope"] * (1 / cost - site["sigmoid_midpoint"]) if sensors else -np.inf
        )
        grown = max(mass, min(mass * site["growth"], site["growth_cap"]))
        return grown * np.exp(-x[1] * site["full_rate"] / (1 + np.exp(-logit)))

    def values(self, x, more_fire=0.0):
        """Returns F, F', q, and whether work is left."""
        first = self.left(self.site["mass"] + more_fire, x)
        after = first * (first >= self.site["extinguished_below"])
        second = self.left(after, x)
        return -first, -second, over(second, first), after > 0

    def sense(self, nearby, horizon):
        count = sum(team.n for team in nearby)
        self.u = np.where(count, sum(abs(team.x) for team in nearby) / np.maximum(count, 1), 1)
        self.iota, self.h = count.all(), sum(team.n > 0 for team in nearby)
        full, gamma_0 = self.x + self.u, gamma(min(horizon, 4))
        self.rho = min(self.values(full)[2], 1)

        def forecast(x, more_fire=0.0):
            first, second, q, _ = self.values(x, more_fire)
            return first + gamma_0 * second / (1 - gamma_0 * min(q, 1))

        def loss(more_fire):
            # A load without sensors is not feasible.
            shortage = forecast(full, more_fire) - forecast(full * [1, 0], more_fire)
            return np.array([0, self.w * max(shortage, 0)])

        gains = [forecast(self.x + self.u * unit) - forecast(self.x) for unit in np.eye(2)]
        self.g, self.loss = self.w * np.maximum(gains, 0), loss(0)
        events = (horizon - 1) * self.site["ignition_chance"]
        rise = np.maximum(loss(self.site["ignition_mass"]) - self.loss, 0)
        self.r = 2 * events / (1 + events) ** 2 * rise


def utility(team, others, distances, instance, output):
    """Returns U at `LOADS`, and the two discounts at `DELAYS`."""
    horizon, has = int(instance.steps_left), team.n > 0
    time = distances * [j.p for j in others]
    cost, delay = instance.travel_price * time, instance.transit_rate * time
    b = np.array([max(team.r + j.r) / 4 for j in others])
    work = np.array([team.s + j.s for j in others]) + b
    a = np.array([over(x, x + 4 * c) for x, c in zip(work, cost, strict=True)]) / (1 + delay / 4)

    def total(term):
        return sum((weight * term(j) for weight, j in zip(a, others, strict=True)), np.zeros(2))

    mean_cost, mean_delay = over(a @ cost, a.sum()), over(a @ delay, a.sum())
    mean_gain = total(lambda j: j.g) / (a.sum() or 1)
    unmet = total(lambda j: j.loss * (j.n == 0))
    sole = (team.r + total(lambda j: j.r * (j.n == 0))) / (1 + total(lambda j: j.n > 0))
    unguarded = sum(j.r * 0.2 ** np.maximum(j.h - has, 0) for j in [team, *others])
    passable = [j for j, coming in zip(others, b, strict=True) if j.s > 0 or coming > 0]
    unsupplied = not sum((j.h > has for j in passable), np.zeros(2)).all()
    lasts = team.iota * team.s * team.rho + total(lambda j: j.iota * j.s * j.rho)[0] + a @ b
    lasting = over(lasts, team.iota * team.s + total(lambda j: j.iota * j.s)[0] + a @ b)
    plenty = max(sum(j.n for j in [team, *others])) / (1 + len(passable))

    z, phi = (
        np.clip(output, -3, 3) * np.clip((lasting - 0.1) / 0.2, 0, 1),
        min((horizon - 1) / 4, 1),
    )
    f = dict(enumerate(np.exp(phi * z[:7]), 1))
    rest = z[7:] * np.clip(2 - plenty / 1.8, 0, 1)
    y = dict(enumerate([rest[0], *rest[1:].reshape(6, 2)]))

    trips = min(over(mean_cost, team.s) + 1e6 * (not passable), 1e6)
    barriers = (0.25 * f[5] * trips) ** 2 + mean_delay + 0.05 * unsupplied
    isolation, later = barriers / (1 + barriers), horizon - 1
    w, rho = team.w * min(later, 1), team.rho
    a_0 = team.w + 1.3 * f[1] * w * (1 - isolation) * rho / (1 - rho * gamma(min(later, 4)))
    a_1, gamma_1 = f[2] * w * (1 - 0.5 * isolation), gamma(min(1 + f[3], later))
    a_2 = w * (0.003 * f[4] ** 2 + 0.7 * isolation)
    gamma_2 = gamma(later / (1 + over(mean_delay, barriers) * later / 20))
    unfinished = 0.3 * phi * y[0] * max(mean_gain)
    price = phi * (0.3 * mean_gain * y[1] + mean_cost * y[2]) / team.u
    reserve = (0.4 * sole + 0.02 * horizon * unguarded) * np.exp(1.5 * y[5])
    reserve = phi * (reserve + 0.5 * (team.loss * y[3] + unmet * y[4]))

    def at(x):
        first, second, q, is_left = team.values(x)
        series = a_1 / (1 - gamma_1 * min(q, 1)) + a_2 / (1 - gamma_2 * min(q, 1))
        held = price * x + reserve * abs(x) / (abs(x) + 0.5 * team.u * np.exp(y[6]))
        later_values = series * (1 + 4 * np.clip(q - 1, 0, 0.3)) * second
        return a_0 * first + later_values - unfinished * is_left + held.sum()

    mu = 1 / (1 + DELAYS * (0.05 + 0.6 * (1 - rho)) / f[6])
    nu = np.maximum(1 - DELAYS / horizon, 0) / (1 + DELAYS / (6 * f[7] ** 2))
    return [list(map(at, LOADS)), mu, nu]


def from_the_page(instance, output):
    instance = jax.tree.map(lambda x: x.astype(float) if x.dtype.kind == "f" else x, instance)
    teams, robots, pairs = instance.teams, instance.robots, link_pairs(instance.links).tolist()
    crews = [robots.valid & (robots.team == i) for i in np.flatnonzero(teams.valid)]
    found = [
        FireTeam(take(teams.site, i), teams.weight[i], robots.capability[own], robots.speed[own])
        for i, own in enumerate(crews)
    ]
    linked = [[a + b - i for a, b in pairs if i in (a, b)] for i in range(len(found))]
    for team, neighbours in zip(found, linked, strict=True):
        team.sense([team, *(found[j] for j in neighbours)], int(instance.steps_left))
    distance = np.linalg.norm(teams.position[:, None] - teams.position, axis=-1)
    return [
        utility(team, [found[j] for j in linked[i]], distance[i, linked[i]], instance, output)
        for i, team in enumerate(found)
    ]


@jax.jit
def from_the_policy(policy, instance):
    def of_team(valuation, site):
        values = jax.vmap(lambda load: valuation.utility(instance.mission, site, load))(LOADS)
        return jax.numpy.stack([values, *valuation.delay_discounts(DELAYS)])

    return jax.vmap(of_team)(policy.prepare(instance)[0].own.valuation, instance.teams.site)


@pytest.mark.parametrize("spread", [0, 1.5], ids=["zero network", "any outputs"])
@pytest.mark.parametrize("family", ["default", "changing", "scarce", "strong", "dear", "growing"])
def test_the_equations_give_the_policys_utility(family, spread):
    random, policy = np.random.default_rng(0), hcjax.get_policy("gnn-horizon")
    batch = hcjax.distribution(family=family).replace(robots=21).batch(3, 12)
    for index, steps_left in enumerate([50, 9, 3, 1] * 3):
        instance = take(batch, index).replace(steps_left=np.int32(steps_left))
        # Teams with no fire cut others off.
        instance.teams.site["mass"][random.random(8) < 0.3] = 0
        # A head that is only a bias gives every team these outputs.
        output, head = spread * random.normal(size=20), np.zeros_like(policy.weights["head"])
        head[-1] = output
        found = from_the_policy(policy.replace(weights={**policy.weights, "head": head}), instance)
        wanted = from_the_page(instance, output)
        np.testing.assert_allclose(found[: len(wanted)], wanted, rtol=2e-3, atol=1e-4)
