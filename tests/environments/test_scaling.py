"""Features and rewards of order one, and the policy that a network of them makes."""

import jax
import jax.numpy as jnp
import mixes
import numpy as np
import pytest
from helpers import graph_scenario

import hcjax
from hcjax import environment
from hcjax.core.trees import take
from hcjax.gym import AllocationEnv, AllocationVectorEnv
from hcjax.pettingzoo import parallel_env

KEY, STEPS = jax.random.key(0), 8
ROWS = ("team", "robot", "move")
SCENARIO = graph_scenario(5, [(0, 1), (1, 2), (2, 3), (3, 4), (1, 3)], cost_weight=0.02)


@jax.jit
def play(instance, key=KEY):
    """Returns each state of an episode of random legal moves, its features and its plain mask."""

    def step(state, key):
        seen, mask = environment.features(state), environment.observe(state)["action_mask"]
        after = environment.step(state, jax.random.categorical(key, jnp.log(mask)))
        return after, (state, seen, mask, after)

    start = environment.reset(instance, key, STEPS)
    return jax.lax.scan(step, start, jax.random.split(key, STEPS))[1]


@jax.jit
def first_step(instance):
    state = environment.reset(instance, KEY)
    seen = environment.features(state)
    action = seen["action_mask"].cumsum(axis=1).argmax(axis=1)
    return seen | {"reward": environment.step(state, action).scaled_reward}


def assert_of_order_one(batch):
    states, seen, mask, after = jax.device_get(jax.vmap(play)(batch))
    teams, robots = states.instance.teams, states.instance.robots
    np.testing.assert_array_equal(seen["action_mask"], mask)
    moves = (mask > 0) & robots.working[..., None]
    for name, valid in zip(ROWS, (teams.valid, robots.working, moves), strict=True):
        assert (abs(seen[name]) <= 1).all() and not seen[name][~valid].any()
        assert np.sqrt((seen[name][valid] ** 2).mean()) > 0.1
    assert not seen["stake"][~teams.valid].any()
    for sizes in (abs(after.scaled_reward), seen["stake"].sum(axis=-1)):
        # Strong robots leave little of the work to pay for, and events can add much to it.
        assert 0.02 < np.median(sizes.max(axis=1)) < 5 and sizes.max() < 50
    # Within an episode, the best actions are those of the true reward.
    assert (after.reward_unit == after.reward_unit[:, :1]).all()
    np.testing.assert_allclose(after.scaled_reward * after.reward_unit, after.reward, rtol=1e-6)


@pytest.mark.parametrize(
    "settings",
    [
        *({"family": name} for name in ("default", "skewed", "dear", "strong", "changing")),
        {"family": "ignitions", "mass_min": 1e-12, "mass_max": 1e-12, "ignition_rate": 0.2},
        *(
            pytest.param(settings, marks=pytest.mark.slow)
            for settings in ({"family": "depot"}, {"family": "tanks"}, {"mission": "partition"})
        ),
    ],
    ids=lambda settings: next(iter(settings.values())),
)
def test_a_family_has_features_and_rewards_of_order_one(settings):
    assert_of_order_one(hcjax.distribution((3, 7), **settings).batch(0, 16))


@pytest.mark.parametrize("scenarios", mixes.LAYOUTS)
def test_so_has_the_wider_world_in_every_layout(scenarios):
    assert_of_order_one(hcjax.to_batch(mixes.parsed(scenarios())))


class Harvest(hcjax.Mission):
    """Its value is positive, and is 0 for a team that lacks either capability."""

    capabilities = ("picking", "carrying")

    def value(self, site, load):
        return site["stock"] * jnp.tanh(jnp.maximum(load, 0) / site["need"]).prod()

    def advance(self, site, load):
        return {**site, "stock": site["stock"] - self.value(site, load)}

    def remaining(self, site):
        return site["stock"]

    def features(self, site, load):
        return site["need"]

    def sample_site(self, key, settings):
        return {"stock": jax.random.uniform(key), "need": jnp.ones(2)}

    def sample_robot(self, key, rank, settings):
        return jax.random.uniform(key, (2,))


def harvest(teams=4, robots=9, stock=1.0, worth=1.0, length=1.0, time=1.0, ability=(1.0, 1.0)):
    """The same problem in any units."""
    random = np.random.default_rng(0)
    return hcjax.make_instance(
        Harvest(),
        site={
            "stock": stock * random.uniform(2, 60, teams),
            "need": np.array(ability) * random.uniform(2, 9, (teams, 2)),
        },
        team=np.append(np.arange(teams), np.zeros(robots - teams, int)),
        capability=np.array(ability) * random.uniform(0.5, 2, (robots, 2)),
        links=[(team - 1, team) for team in range(1, teams)] or None,
        weight=worth * random.uniform(1, 2, teams),
        position=length * random.uniform(0, 3, (teams, 2)),
        speed=length / time * random.uniform(0.5, 1.5, robots),
        cost_weight=0.1 * stock * worth / time,
    )


@pytest.mark.parametrize(("teams", "robots"), [(1, 1), (2, 300), (40, 40)])
def test_so_has_a_users_mission_of_lopsided_sizes(teams, robots):
    assert_of_order_one(take(harvest(teams, robots), None))


@pytest.mark.parametrize(
    "units",
    [
        *({"stock": 1e9}, {"stock": 1e-9}, {"worth": 1e5}, {"length": 1e3}, {"time": 3600}),
        {"ability": (1e4, 1e-3)},
    ],
    ids=str,
)
def test_a_change_of_units_changes_nothing(units):
    plain, changed = first_step(harvest()), first_step(harvest(**units))
    assert plain["action_mask"].sum() > 9
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-4), plain, changed)


def test_nothing_at_stake_gives_numbers_too():
    seen = first_step(harvest(stock=0))
    assert all(np.isfinite(array).all() for array in seen.values()) and seen["reward"] == 0


def test_padding_changes_nothing_in_any_layout():
    plain, padded = (first_step(hcjax.to_instance(SCENARIO, *size)) for size in ((5, 15), (20, 24)))
    for name, array in plain.items():
        part = padded[name][tuple(map(slice, array.shape))]
        np.testing.assert_allclose(part, array, atol=1e-5, err_msg=name)


def test_a_missions_rows_have_the_same_widths_in_every_family_and_scenario():
    def widths(source):
        seen = jax.eval_shape(lambda: environment.features(environment.reset(source, KEY)))
        return tuple(seen[name].shape[-1] for name in ROWS)

    sources = [hcjax.distribution(family=name) for name in ("default", "tanks", "spreading")]
    sources += map(hcjax.to_instance, (SCENARIO, hcjax.parse_scenario(mixes.mix(0, share=1))))
    assert len(set(map(widths, sources))) == 1


def test_it_works_with_wide_numbers_and_strict_promotion():
    instance, policy = harvest(), environment.as_policy(leaning, 3.0)
    plain = first_step(instance)
    with jax.enable_x64(), jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        seen = jax.jit(lambda x: environment.features(environment.reset(x, KEY)))(instance)
        assert jax.eval_shape(policy, instance).shape == (9,)
    for name, array in seen.items():
        assert array.dtype == plain[name].dtype
        np.testing.assert_allclose(array, plain[name], atol=1e-5)


def test_a_moves_net_gain_is_what_it_alone_adds_to_the_objective():
    instance = hcjax.to_instance(SCENARIO, 5, 15)
    state, home = environment.reset(instance, KEY), jnp.asarray(instance.robots.team)
    seen = environment.features(state)
    stays, shown = seen["move"][..., 0], seen["move"][..., 4]
    np.testing.assert_array_equal(stays, np.eye(5)[home])
    robot, team = np.nonzero(seen["action_mask"] - stays)
    tried = jnp.vstack([home, jax.vmap(lambda r, t: home.at[r].set(t))(robot, team)])
    objective = jax.jit(jax.vmap(hcjax.objective, (None, 0)))(instance, tried)
    gain, unit = objective[1:] - objective[0], state.reward_unit / 5 / 3
    assert len(robot) > 3
    np.testing.assert_allclose(shown[robot, team], gain / (abs(gain) + unit), atol=1e-4)


def leaning(params, seen):
    return params * seen["move"][..., 4]


def test_a_policy_draws_legal_moves_from_the_softmax():
    instance, count = harvest(), 2000
    policy = environment.as_policy(lambda x, _: x, jnp.tile(jnp.arange(4.0), (9, 1)))
    seen = first_step(instance)
    chances = jax.nn.softmax(policy.params, where=seen["action_mask"] > 0)
    instance = instance.replace(teams=instance.teams.replace(may_be_empty=jnp.ones(4, bool)))

    def moved(shift):
        return instance.replace(
            teams=instance.teams.replace(position=instance.teams.position + shift)
        )

    assert ((chances > 0.1) & (chances < 0.9)).any()
    for vary in (lambda at: instance.replace(steps_left=at + 1), lambda at: moved(at / count)):
        drawn = jax.jit(jax.vmap(lambda at, vary=vary: policy(vary(at))))(jnp.arange(count))
        np.testing.assert_allclose(np.eye(4)[drawn].mean(axis=0), chances, atol=0.04)
        assert len(np.unique(drawn, axis=0)) > 10


def test_a_policy_is_never_refused_and_ignores_padding():
    policy = environment.as_policy(leaning, 3.0)
    plain, padded = (
        hcjax.rollout(hcjax.to_instance(SCENARIO, *size), policy, STEPS)
        for size in ((5, 15), (8, 24))
    )
    np.testing.assert_array_equal(plain.assignment, padded.assignment[:, :15])
    assert not plain.refused.any() and len(np.unique(plain.assignment, axis=0)) > 2


def test_a_policy_says_what_its_network_must_return():
    policy = environment.as_policy(lambda _, seen: (leaning(1, seen), 0.0), None)
    with pytest.raises(hcjax.InputError, match=r"logits must return one array, \[robots, teams\]"):
        jax.eval_shape(policy, harvest())


def test_gymnasium_and_pettingzoo_have_the_same_scaling():
    state = environment.reset(hcjax.to_instance(SCENARIO, 5, 15), KEY)
    whole, home = jax.jit(environment.features)(state), np.asarray(state.instance.robots.team)
    reward = pytest.approx(float(jax.jit(environment.step)(state, home).scaled_reward), rel=1e-5)

    def assert_close(seen, wanted):
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-5), seen, wanted)

    one, many = AllocationEnv(SCENARIO, scaled=True), AllocationVectorEnv(2, SCENARIO, scaled=True)
    seen = one.reset()[0]
    assert one.observation_space.contains(seen)
    assert_close((seen, take(many.reset()[0], 1)), (whole, whole))
    assert one.step(home)[1] == reward and many.step(np.stack([home, home]))[1][1] == reward

    teams = parallel_env(SCENARIO, shared_reward=False, flat=True, scaled=True)
    seen = teams.reset()[0]["t3"]
    assert teams.observation_space("t3").contains(seen)
    own, slots = np.flatnonzero(home == 3), np.array([3, 1, 2, 4])
    wanted = {name: np.zeros_like(array) for name, array in seen.items()}
    wanted["action_mask"][:, 0], wanted["robot"][:3] = 1, whole["robot"][own]
    for name in ("team", "stake"):
        wanted[name][:4] = whole[name][slots]
    for name in ("move", "action_mask"):
        wanted[name][:3, :4] = whole[name][own[:, None], slots]
    assert_close(seen, wanted)
    assert_close(teams.state(), np.concatenate([whole[name].ravel() for name in sorted(whole)]))
    assert sum(teams.step({})[1].values()) == reward
