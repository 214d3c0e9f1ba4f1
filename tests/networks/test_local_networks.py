"""Local networks: their protocol, and one definition that runs batched, as teams and exported."""

import functools
import itertools

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from beacon import Beacon
from helpers import FIRE, graph_scenario

import hcjax
from hcjax.core.links import link_pairs
from hcjax.core.trees import take
from hcjax.networks.local.local_features import fit_statistics, standardised
from hcjax.networks.local.local_valuation import valuation
from hcjax.teams.programs import count_exchanges


def with_method(name, body):
    return type("Odd", (Beacon,), {name: nn.compact(body)})


@pytest.mark.parametrize(
    ("network", "complaint"),
    [
        (with_method("encode", lambda _, team, fleet: team[None]), r"Odd.encode must return a vec"),
        (
            with_method("update", lambda _, state, heard: heard),
            r"update must return the shape \(8,",
        ),
        (with_method("value", lambda _, state: state), r"value must return the shape \(6,\)"),
        (with_method("score", lambda _, *parts: parts[0]), r"score must return the shape \(\)"),
        (
            with_method("update", lambda _, state, heard: nn.BatchNorm(False)(state)),
            "update keeps batch_stats, which would pool over all the teams",
        ),
        (
            with_method("update", lambda _, state, heard: jax.lax.pmean(state, "teams")),
            r"(?s)update failed.*never all the teams",
        ),
        (type("Empty", (hcjax.LocalNetwork,), {}), r"(?s)Empty.encode failed.*must define it"),
    ],
    ids=["encode", "update", "value", "score", "batch norm", "named axis", "empty"],
)
def test_a_network_that_breaks_the_protocol_is_refused_first(network, complaint, tmp_path):
    with pytest.raises(hcjax.InputError, match=complaint):
        hcjax.train(tmp_path / "run", network, teacher="greedy", width=8)
    assert not list(tmp_path.iterdir())


def test_features_are_scaled_by_their_logarithm_and_constant_ones_are_hidden():
    table = np.column_stack([np.logspace(-3, 3, 101), np.full(101, 7.0)])
    statistics = fit_statistics(table)
    scaled = np.asarray(standardised(statistics, table))
    assert (scaled[:, 0].mean(), scaled[:, 0].std()) == pytest.approx((0, 1), abs=1e-5)
    assert np.diff(scaled[-30:, 0]) == pytest.approx(scaled[-1, 0] - scaled[-2, 0], rel=1e-3)
    assert standardised(statistics, jnp.array([jnp.inf, -1e30])).tolist() == [5, 0]


@pytest.mark.parametrize("left", [1, 3, 50])
def test_the_utility_is_the_pages(left):
    instance = hcjax.to_instance(graph_scenario(2, [(0, 1)]))
    site, load, a = take(instance.teams.site, 0), jnp.array([1, 2.0]), np.arange(1.0, 7)
    first, second = FIRE.value(site, load), FIRE.value(FIRE.advance(site, load), load)
    horizons = [min(n, left - 1) for n in (1, 4, np.inf)] * (left > 1)
    later = [
        a[k] / n * second / (1 - (1 - 1 / n) * second / first) for k, n in enumerate(horizons, 1)
    ]
    reserve, enough = jnp.array([6.0, -5]), jnp.array([0.5, 3])
    valuer = valuation(jnp.log(a), reserve, enough, jnp.array(1.5), jnp.array(left))
    wanted = 1.5 * (first + sum(later)) + 6 * 1 / 1.5 - 5 * 2 / 5
    np.testing.assert_allclose(valuer.utility(FIRE, site, load), wanted, 1e-4)
    np.testing.assert_allclose(valuer.delay_discounts(2.0), (1 / 11, 1 / 13), 1e-5)


@pytest.mark.slow
def test_the_jraph_graph_has_the_real_links_and_news_goes_one_link_a_round(monkeypatch):
    from hcjax.networks.local import local_policy

    policy, passing, seen = hcjax.get_policy("gnn-local"), local_policy.pass_messages, []

    def watched(nodes, edges, senders, receivers, *functions):
        jax.debug.callback(lambda *ends: seen.append(ends), senders, receivers)
        return passing(nodes, edges, senders, receivers, *functions)

    monkeypatch.setattr(local_policy, "pass_messages", watched)
    line = hcjax.to_instance(graph_scenario(12, list(itertools.pairwise(range(12)))))
    states = jax.jit(lambda instance: policy.market(instance)[1])
    heavier = line.teams.replace(weight=line.teams.weight * np.where(np.arange(12), 1, 9))
    differs = (states(line) != states(line.replace(teams=heavier))).any(axis=1)
    assert differs.tolist() == [team <= policy.rounds for team in range(12)]
    trained_on = jax.jit(lambda instance: policy.market(instance, for_gradient=True)[1])(line)
    np.testing.assert_allclose(trained_on, states(line), atol=1e-4)
    edges = set(zip(*map(np.ndarray.tolist, map(np.asarray, seen[0])), strict=True))
    assert edges >= {
        tuple(x) for pair in link_pairs(line.links).tolist() for x in (pair, pair[::-1])
    }
    assert count_exchanges(policy, FIRE, None) <= 16


@pytest.mark.slow
def test_gnn_local_sends_a_dry_robot_to_refill_and_crosses_quiet_roads():
    compare = functools.partial(hcjax.compare, ["gnn-horizon", "gnn-local"], count=32)
    assert compare(hcjax.distribution(8, family="tanks"))[1]["relative_cost"] < 0.9
    assert compare(hcjax.distribution(8, family="quiet_road"))[1]["relative_cost"] < 1.1
