"""Lanes, the queue on the device, launches and their sizes."""

from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import random_batch
from jax.extend import core
from jax.interpreters import batching
from jax.tree_util import Partial

import hcjax
from hcjax.core import accurate, jaxprs
from hcjax.core.trees import take
from hcjax.evaluation import comparison
from hcjax.runtime import hosts, launches, mapping_limit
from hcjax.runtime.blocks import iterate_items, map_items
from hcjax.runtime.tiling import Tiling


def assorted(table, index, seed):
    """Has every kind of operation with a rule of its own in lanes, and some with none."""
    top = jax.lax.while_loop(lambda x: x.sum() < 9, lambda x: 2 * x + 1, jnp.abs(table[:, 0]))
    return {
        "rows": table[index],
        "cells": table[index, index[::-1] % 3],
        "filled": jnp.take(table[:, 1], index, mode="fill", fill_value=7),
        "along": jnp.take_along_axis(table, index[:5, None] % 3, axis=1),
        "constant": jnp.arange(5.0)[index],
        "long": jnp.tile(table, (9, 1))[7 * index],
        "sum": jax.ops.segment_sum(table[index], index, 4),
        "wide sum": jax.ops.segment_sum(table[index, 0], 9 * index, 64),
        "max": jax.ops.segment_max(table[index], index, 5),
        "whole max": jax.ops.segment_max(index, index, 5),
        "set": table.at[index[0]].set(0),
        "argmax": (table.round().argmax(0), jnp.log(table).argmax(1), (table > 9).argmax()),
        "moved": jnp.concatenate([table.T[::-1, ::2], jnp.ones((1, 3))]).reshape(2, -1),
        "loop": top,
        "scan": jax.lax.scan(lambda x, row: (x + row, x.max()), jnp.zeros(3), table, reverse=True),
        "cond": jax.lax.cond(seed > 3, jnp.sort, jnp.negative, top),
        "random": jax.random.uniform(jax.random.key(seed), (2,)),
        "product": jnp.matmul(jax.nn.sigmoid(table), jnp.exp(table).T, precision="highest"),
        "signed zeros": (1 / (jnp.abs(top) * 0.0), 1 / (jnp.abs(top) * -0.0)),
        "unused": 3,
    }


@pytest.mark.optimised
def test_lanes_give_what_vmap_gives():
    random = np.random.default_rng(0)
    rows = random.normal(size=(11, 5, 3)), random.integers(-1, 7, (11, 6)), np.arange(11)
    tiling = Tiling(11, 4, layout="lanes")
    found = jax.jit(lambda rows: map_items(lambda x: assorted(*x), tiling, np.ones(11, bool), rows))
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-5, atol=1e-6),
        found(rows),
        jax.jit(jax.vmap(assorted))(*rows),
    )


def in_lanes(function, rows):
    tiling = Tiling(len(rows), 4, layout="lanes")
    return jax.jit(lambda rows: map_items(function, tiling, np.ones(tiling.chunk, bool), rows))(
        rows
    )


def test_lanes_leave_a_parameter_that_they_do_not_know_to_vmap():
    later_reshape = core.Primitive("reshape")
    later_reshape.def_abstract_eval(lambda x, **params: x.update(shape=params["new_sizes"]))
    batching.primitive_batchers[later_reshape] = lambda x, axes, **params: (
        jax.vmap(lambda one: one.reshape(params["new_sizes"], order=params["order"]), axes)(*x),
        0,
    )
    rows = np.arange(48.0).reshape(8, 6)
    found = in_lanes(
        lambda x: later_reshape.bind(x, new_sizes=(2, 3), dimensions=None, order="F"), rows
    )
    np.testing.assert_array_equal(found, [row.reshape(2, 3, order="F") for row in rows])


def test_lanes_that_cannot_read_a_program_give_way_to_vmap(monkeypatch):
    monkeypatch.setattr(jaxprs, "scan_counts", lambda params: params["renamed"])
    rows = np.arange(48.0).reshape(8, 6)
    with pytest.warns(hcjax.HcjaxWarning, match="plain jax.vmap.*renamed"):
        found = in_lanes(lambda x: jax.lax.scan(lambda a, b: (a + b, a + b), 0.0, x)[1], rows)
    np.testing.assert_array_equal(found, rows.cumsum(axis=1))


@pytest.mark.parametrize(
    "tiling",
    [Tiling(1, 1), Tiling(23, 4, layout="lanes"), Tiling(12, 12), Tiling(200, 80)],
    ids=str,
)
def test_each_item_gets_its_own_iterations(tiling):
    """A Collatz sequence has a length that nothing foretells."""

    def turn(state):
        offset, value, number = state
        after = jnp.where(value % 2, 3 * value + 1, value // 2)
        return (offset, after, number + 1), after > 1, (after + offset, number)

    def expected(value, offset):
        rows = []
        while not rows or (value > 1 and len(rows) < 20):
            value = 3 * value + 1 if value % 2 else value // 2
            rows.append((value + offset, len(rows)))
        return rows + rows[-1:] * (20 - len(rows))

    def launch(tiling, valid, rows):
        start = *rows[:2], 0 * rows[0]
        state, *rest = iterate_items(turn, tiling, valid & rows[2], start, 20)
        assert state[0] is start[0], "What never changes is never copied."
        return state[1], *rest

    random, launch = np.random.default_rng(1), jax.jit(launch)
    for count, share in ((1, 1), (5, 1), (150, 1), (150, 0.7)):
        (offsets, starts), wanted = random.integers(1, 40, (2, count)), random.random(count) < share
        states, unfinished, results = launches.launch_all(launch, tiling, (offsets, starts, wanted))
        right = np.array(list(map(expected, starts, offsets)))
        np.testing.assert_array_equal(np.stack(results, axis=-1)[wanted], right[wanted])
        last = right[:, -1, 0] - offsets
        np.testing.assert_array_equal(unfinished, wanted & (last > 1))
        np.testing.assert_array_equal(states, np.where(wanted, last, starts))


@pytest.mark.parametrize("kind", [jax.errors.JaxRuntimeError, ValueError])
def test_a_launch_that_runs_out_of_memory_is_halved(kind):
    def launch(tiling, valid, rows):
        if tiling.chunk > room:
            raise kind("RESOURCE_EXHAUSTED: Out of memory")
        assert tiling.block <= tiling.chunk == len(rows)
        return 2 * rows

    room = 20
    np.testing.assert_array_equal(
        launches.launch_all(launch, Tiling(64, 64), np.arange(90)), range(0, 180, 2)
    )
    room = 0
    with pytest.raises(hcjax.InputError, match="Not even one instance fits the CPU's memory"):
        launches.launch_all(launch, Tiling(64, 64), np.arange(90))


def test_totals_on_the_device_are_those_of_the_trajectories():
    source = hcjax.distribution(family="ignitions")
    (scores,) = comparison.score_episodes(
        source, {"": hcjax.get_policy("greedy")}, 96, 5, 9
    ).values()
    batch = source.batch(5, 96)
    played = hcjax.rollout_batch(batch, "greedy", 9, seed=5)
    path = np.concatenate([batch.robots.team[:, None], played.assignment], axis=1)
    np.testing.assert_allclose(scores.cost, played.cost, rtol=1e-5)
    np.testing.assert_array_equal(scores.transfers, (np.diff(path, axis=1) != 0).sum(axis=(1, 2)))
    np.testing.assert_array_equal(scores.finished, played.finished)


@pytest.mark.usefixtures("counts_compiling")
def test_a_policy_is_traced_once_for_any_length_and_number_of_episodes():
    @Partial
    @chex.assert_max_traces(n=1)
    def stay(instance):
        return instance.robots.team

    for count, steps in ((9, 3), (40, 70)):
        played = hcjax.rollout_batch(take(random_batch(), slice(count)), stay, steps, chunk_size=8)
        assert played.objective.shape == (count, steps)


def test_the_mask_uses_only_what_is_accurate_on_every_device():
    text = str(jax.make_jaxpr(hcjax.admissible_moves)(take(random_batch(), 0)))
    assert text.count("= exp") == text.count("AccuracyMode.HIGHEST") > 0
    assert "logistic" not in text
    x = np.float32(np.concatenate([np.geomspace(1e-20, 80, 999), -np.geomspace(1e-20, 80, 999)]))
    np.testing.assert_allclose(accurate.expm1(x), np.expm1(x, dtype=float), rtol=5e-7)
    np.testing.assert_allclose(accurate.sigmoid(x), 1 / (1 + np.exp(-x, dtype=float)), rtol=5e-7)


@pytest.mark.parametrize(
    ("environment", "every_device"),
    [
        ({"SLURM_NTASKS": "2", "SLURM_STEP_NUM_NODES": "2"}, True),
        ({"SLURM_NTASKS": "8", "SLURM_STEP_NUM_NODES": "2"}, False),
        ({"OMPI_COMM_WORLD_LOCAL_SIZE": "1"}, True),
        ({"OMPI_COMM_WORLD_LOCAL_SIZE": "4"}, False),
        ({"JAX_LOCAL_DEVICE_IDS": "1"}, False),
    ],
)
def test_a_process_alone_on_its_host_gets_every_device(monkeypatch, environment, every_device):
    given = {}
    monkeypatch.setattr(jax.distributed, "initialize", lambda *_, **options: given.update(options))
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    hosts.join()
    assert given["local_device_ids"] == ([] if every_device else None)


@pytest.mark.slow
def test_programs_are_forgotten_before_the_process_runs_out_of_mappings(monkeypatch):
    def mappings():
        return len(Path("/proc/self/maps").read_bytes().splitlines())

    def decide(policy):
        return hcjax.decide_batch(take(random_batch(), slice(5)), policy, chunk_size=7).objective

    first, _ = decide("greedy"), decide("lookahead")
    before = mappings()
    monkeypatch.setattr(mapping_limit, "_MOST_SHARE_OF_LIMIT", 0)
    decide("stay")
    assert mappings() < before
    np.testing.assert_array_equal(decide("greedy"), first)
