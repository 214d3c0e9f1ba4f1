"""Random scenarios that mix the wider world's features, and how to hold episodes to its rules."""

import functools
import itertools
import warnings

import jax
import numpy as np
import pytest
from fire_reference import World

import hcjax

STEPS = 8
RULES = ("hamilton", "spare", "open")
# Within this share of the rule's edge, float32 may decide either way.
DOUBT = 1e-3


def mix(seed, teams=None, robots=None, links=None, share=0.7, **parameters):
    """Returns a scenario as a dict. It uses each feature with the chance `share`."""
    random = np.random.default_rng(seed)
    teams = teams or int(random.integers(3, 9))
    robots = robots or int(random.integers(2 * teams, 3 * teams + 1))

    @functools.cache
    def uses(feature):
        return random.random() < share

    def maybe(key, value, chance=1.0):
        return {key: value} if uses(key) and random.random() < chance else {}

    def pick(items):
        return items[random.integers(len(items))]

    def team(name):
        # A trace of fire is out from the start, but gives a later fire its shape.
        mass = pick([1e-3, random.uniform(0.05, 0.5), *np.exp(random.uniform(0, 3.7, 2)).tolist()])
        return {
            "name": name,
            "position": random.uniform(0, 2.5, 2).tolist(),
            "weight": random.uniform(1, 2),
            "fire": {"grid": [[mass]]},
            "coverage_cost": (mass * random.uniform(0.05, 0.2) / np.array([1, 1.6, 2.1])).tolist(),
            **maybe("may_be_empty", True, 0.3),
            **maybe("refills", True, 0.3),
        }

    def robot(name, home, senses):
        kind = {"kind": "sensor"}
        if not senses:
            kind = {"kind": "firefighter", "capacity": random.uniform(0.5, 4)}
            kind |= maybe("tank", tank := int(random.integers(1, 4)), 0.6)
            kind |= maybe("water", int(random.integers(tank + 1)), 0.5 * ("tank" in kind))
        others = [other for other in names if other != home]
        return {
            **{"name": name, "team": home, "speed": random.uniform(0.5, 1.5), **kind},
            **maybe("pinned", True, 0.1),
            **maybe("barred", [x for x in others if random.random() < 0.5] or others[:1], 0.25),
            **(maybe("failed", True, 0.08) or maybe("arrives_in", pick([1, 2, 3]), 0.15)),
        }

    names = [f"t{at}" for at in range(teams)]
    sites = [team(name) for name in names]
    founded = [x["name"] for x in sites if "may_be_empty" not in x or random.random() < 0.5]
    crew = [(name, True) for name in founded]
    crew += [(pick(names), random.random() < 0.25) for _ in range(robots - len(crew))]
    fleet = [robot(f"r{at}", *crew[place]) for at, place in enumerate(random.permutation(robots))]
    if links is None:
        extra = [x for x in itertools.combinations(range(teams), 2) if random.random() < 2 / teams]
        links = sorted({*extra, *((pick(range(at)), at) for at in range(1, teams))})
    pairs = [[names[a], names[b]][:: pick([1, -1])] for a, b in links]

    events = []
    for _ in range(max(3, teams // 2)):
        first, later = sorted(random.choice(STEPS, 2, replace=False).tolist())
        link, step = pick(pairs), {"step": first + 1}
        events += [step | {"close": link}] * uses("close")
        events += [{"step": later + 1, "open": link[::-1]}] * (uses("close") and uses("open"))
        events += [step | {"fail": pick(fleet)["name"]}] * uses("fail")
        fire = {"step": pick([first, later]) + 1, "ignite": pick(names)}
        events += [fire | {"mass": random.uniform(1, 30)}] * uses("ignite")
        change = {"team": pick(names), "site": {"mass": pick([0.0, 7.5])}}
        events += [step | change] * (uses("site") and random.random() < 0.5)
    random.shuffle(events)
    return {
        "parameters": {
            "max_steps": STEPS,
            "cost_weight": pick([0.02, 0.3]),
            "time_step": pick([0.5, 1, 2]),
            **maybe("rule", pick(RULES[1:])),
            **maybe("altruism", pick([0, 0.3, 0.7, 2, 10])),
            **maybe("travel_takes_time", True, 0.7),
            **maybe("spread_rate", random.uniform(0.005, 0.1), 0.7),
            **parameters,
        },
        "teams": sites,
        "links": [
            [*pair, *maybe("length", pick([0, *random.uniform(0.1, 4, 5).tolist()]), 0.5).values()]
            for pair in pairs
        ],
        "robots": fleet,
        **({"events": events} if events else {}),
    }


def without_events(scenario):
    return {key: value for key, value in scenario.items() if key != "events"}


@functools.cache
def small_mixes():
    """Up to 8 teams. The first use everything, and the last few use nothing."""
    shares = [1] * 8 + [0.7] * 20 + [0.25] * 8 + [0] * 4
    return [mix(seed, share=share) for seed, share in enumerate(shares)]


@functools.cache
def large_mixes():
    """Past 16 teams, a robot's options are a row of neighbours."""
    return [mix(seed, teams=20, robots=50, share=1) for seed in range(100, 104)]


@functools.cache
def hub_mixes():
    """Past 47 links, that row is folded."""
    links = [(3, at) for at in range(53) if at != 3] + [(at, at + 1) for at in range(4, 52, 3)]
    return [mix(seed, teams=53, robots=110, links=links, share=1) for seed in range(200, 203)]


LAYOUTS = [
    pytest.param(small_mixes, id="small"),
    pytest.param(large_mixes, id="large", marks=pytest.mark.slow),
    pytest.param(hub_mixes, id="hub", marks=pytest.mark.slow),
]


def parsed(scenarios):
    return [hcjax.parse_scenario(one) for one in scenarios]


def indices(scenario, assignments):
    """Turns assignments by name into `[steps, robots]`."""
    index = World(scenario).index
    rows = [[index[one[robot["name"]]] for robot in scenario["robots"]] for one in assignments]
    return np.array(rows, int).reshape(-1, len(scenario["robots"]))


def scripted(batch, scripts, steps=STEPS):
    """Returns a policy that reads each instance's proposals, `[steps, robots]`, with -1 to stay.

    It suits JAX and NumPy alike, and knows an instance by its first two weights.
    """
    table = np.full((len(scripts), steps, batch.robots.team.shape[1]), -1, np.int32)
    for rows, script in zip(table, scripts, strict=True):
        rows[: len(script), : script.shape[1]] = script
    return jax.tree_util.Partial(_read_script, batch.teams.weight[:, :2], table)


def _read_script(weights, table, instance):
    row = abs(weights - instance.teams.weight[:2]).sum(axis=1).argmin()
    wanted = table[row, table.shape[1] - instance.steps_left]
    return wanted + (wanted == -1) * (instance.robots.team + 1)


def legal_script(scenario, seed):
    """Makes as many random moves as the reference allows, some of which depend on each other."""
    world, random, script = World(scenario), np.random.default_rng(seed), []
    for _ in range(STEPS):
        mask, assignment = world.mask(-DOUBT), world.team
        for _ in range(12):
            targets = (mask * random.random(mask.shape)).argmax(axis=1)
            moved = random.random(len(mask)) < random.choice([2 / len(mask), 0.5])
            tried = np.where(moved, targets, assignment)
            assignment = tried if world.keeps_feasible(tried) else assignment
        world.step(assignment)
        script.append(assignment)
    return np.array(script)


def hostile_script(scenario, seed):
    """Sends a few robots, or all, to any team, to padding, or to no team at all."""
    random, shape = np.random.default_rng(seed), (STEPS, len(scenario["robots"]))
    anywhere = random.integers(-2, len(scenario["teams"]) + 1, shape)
    return np.where(random.random(shape) < random.choice([0.2, 0.6, 1], (STEPS, 1)), anywhere, -1)


def play(batch, policy, steps=STEPS, **options):
    """Returns a trajectory for each instance. The tests count refusals themselves."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*kept back", hcjax.HcjaxWarning)
        played = hcjax.rollout_batch(batch, policy, steps, **options)
    return [jax.tree.map(lambda x, at=at: x[at], played) for at in range(len(played.cost))]


def check_episode(scenario, played, script=None, label=""):
    """Follows a trajectory in the reference. With no `script` of proposals, none may be refused."""
    world = World(scenario)
    teams, robots = len(world.mass), np.arange(len(world.team))
    for step, taken in enumerate(np.asarray(played.assignment)[:, robots]):
        where, home = f"Scenario {label}, step {step + 1}", world.team
        assert world.is_legal(taken, DOUBT), where
        proposal = taken if script is None else np.where(script[step] == -1, home, script[step])
        assert played.refused[step] == (taken != proposal).sum(), where
        assert ((taken == proposal) | (taken == home)).all(), where

        # Moves outside the mask cost the others nothing, if those keep every team feasible.
        real = np.where((proposal >= 0) & (proposal < teams), proposal, home)
        surely, perhaps = (
            np.where(world.mask(x)[robots, real], real, home) for x in (-DOUBT, DOUBT)
        )
        if (surely == perhaps).all() and world.keeps_feasible(surely):
            np.testing.assert_array_equal(taken, surely, where)

        assert played.objective[step] == pytest.approx(world.step(taken), rel=1e-4, abs=1e-6), where
        np.testing.assert_allclose(played.remaining[step, :teams], world.mass, 2e-4, err_msg=where)
