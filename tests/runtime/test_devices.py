"""Many devices and hosts give one device's results, and everything lowers for accelerators."""

import functools
import json
import os
import re
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
from helpers import random_batch
from released import RELEASE_2

import hcjax
from experiments import training_setup
from hcjax.core.footprint import UNKNOWN
from hcjax.evaluation.comparison import play_for_totals
from hcjax.policies.policy_files import read_policy
from hcjax.policies.policy_table import SHIPPED
from hcjax.runtime.players import as_player
from hcjax.runtime.tiling import tile_instances
from hcjax.solvers.exact import exact_policy
from hcjax.training import cohorts, datasets

pytestmark = pytest.mark.slow

# Only a process's first command joins the others, since JAX can join only once.
PIPELINE = """
import sys, jax
from hcjax.runtime import devices
from hcjax.cli.main import main
folder, expected, *hosts = sys.argv[1:]
shards = []
place = devices.place
def spy(tree, mesh, spec):
    placed = place(tree, mesh, spec)
    shards.append(len(jax.tree.leaves(placed)[0].global_shards) if len(spec) else 1)
    return placed
devices.place = spy
for arguments in (
    ["generate", "--count=200", f"--out={folder}/data", *hosts],
    f"train --data={folder}/data --width=8 --epochs=2 --seeds=0,1 --out={folder}/run".split(),
    ["compare", "--policies=greedy", "--count=200", "--json"],
):
    shards.clear()
    assert main(arguments) == 0
    assert max(shards, default=1) == int(expected), (arguments, shards)
"""


def run_on_hosts(command, processes, devices_each=1, own_flags=()):
    """Returns each process's exit status and output."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        hosts = [f"--coordinator=127.0.0.1:{probe.getsockname()[1]}", f"--processes={processes}"]
    children = [
        subprocess.Popen(
            [
                *command,
                *own_flags[number : number + 1],
                *([*hosts, f"--process_id={number}"] * (processes > 1)),
            ],
            env={**os.environ, "JAX_NUM_CPU_DEVICES": str(devices_each), "JAX_PLATFORMS": "cpu"},
            stdout=subprocess.PIPE,
            text=True,
        )
        for number in range(processes)
    ]
    try:
        outputs = [child.communicate(timeout=900)[0] for child in children]
    finally:
        for child in children:
            child.kill()
    return [child.returncode for child in children], outputs


def run_pipeline(folder, devices_each, processes=1):
    command = [sys.executable, "-c", PIPELINE, folder, str(devices_each * processes)]
    statuses, outputs = run_on_hosts(command, processes, devices_each)
    assert statuses == [0] * processes
    labelled = datasets.load_dataset(folder / "data", mission=hcjax.get_mission("fire"))
    episodes = json.loads(outputs[0].splitlines()[-1])["episode_cost"]
    weights = dict(read_policy(folder / "run" / "seed-1" / "policy.npz").arrays)
    # Softmax ignores this bias, so its gradient is pure rounding, which Adam scales up.
    del weights["params/score_out/bias"]
    return labelled.instance.teams.site.pop("unit_coverage"), labelled, weights, episodes


@pytest.fixture(scope="module")
def on_one_device(tmp_path_factory):
    return run_pipeline(tmp_path_factory.mktemp("one"), 1)


@pytest.mark.parametrize(("devices_each", "processes"), [(4, 1), (1, 2)])
def test_results_equal_one_devices(on_one_device, tmp_path, devices_each, processes):
    tables, *results = run_pipeline(tmp_path, devices_each, processes)
    jax.tree.map(
        lambda found, expected: np.testing.assert_allclose(found, expected, rtol=1e-4, atol=2e-5),
        tuple(results),
        on_one_device[1:],
    )
    # Rounding can hand a cell that is midway between two sensors to either.
    assert np.isclose(tables, on_one_device[0], rtol=1e-4).all(axis=-1).mean() > 0.995
    np.testing.assert_allclose(tables, on_one_device[0], rtol=0.05)


COMPARE = [sys.executable, "-m", "hcjax", "compare"]


def test_hosts_whose_solvers_stop_at_different_times_give_one_answer():
    command = [*COMPARE, "--max_steps=2", "--json", "--policies=exact", "--teams=20", "--count=2"]
    limits = ["--time_limit=1e-9", "--time_limit=5"]
    statuses, outputs = run_on_hosts([*command, "--set=cost_weight=0.05"], 2, own_flags=limits)
    assert statuses == [0, 0]
    assert json.loads(outputs[0].splitlines()[-1]) == json.loads(outputs[1].splitlines()[-1])


UNLIKE_MEMORY = """
import resource, sys
from hcjax.runtime import devices, hosts
address, count, number = (word.partition("=")[2] for word in sys.argv[2:])
resource.setrlimit(resource.RLIMIT_AS, (int(sys.argv[1]) * 2**30, resource.RLIM_INFINITY))
hosts.join(address, int(count), int(number))
print(devices.memory_limit())
"""


def test_hosts_with_unlike_memory_size_their_launches_alike():
    command = [sys.executable, "-c", UNLIKE_MEMORY]
    statuses, outputs = run_on_hosts(command, 2, own_flags=["8", "6"])
    first, second = (int(output.split()[-1]) for output in outputs)
    assert statuses == [0, 0] and first == second <= 6 * 2**30


def test_no_host_waits_for_one_that_has_failed():
    command = [*COMPARE, "--mission=partition", "--count=600"]
    statuses, _ = run_on_hosts(command, 2, own_flags=["--policies=stay", "--policies=unknown"])
    assert statuses[0] != 0 and statuses[1] == 2


def check_lowering(function, *arguments):
    traced = function.trace(*arguments) if arguments else function
    for platform in ("cuda", "tpu"):
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        assert "stablehlo.while" in text
        assert not re.search(r"callback|infeed|outfeed|[<x]f64>", text)


@functools.cache
def sampler(loss):
    source = hcjax.distribution(message_loss=loss)
    return jax.jit(jax.vmap(lambda key: source.sample(key)))


def test_the_lowering_check_can_fail():
    def noisy(x):
        return jax.lax.fori_loop(0, x, lambda _, y: jax.pure_callback(abs, y, y), x)

    with pytest.raises((AssertionError, ValueError)):
        check_lowering(jax.jit(noisy), 3)
    with pytest.raises(AssertionError, match="f64"), jax.enable_x64():
        check_lowering(jax.jit(lambda x: jax.lax.fori_loop(0, x, lambda _, y: y / 2, 1.0)), 3)


@pytest.mark.parametrize(
    ("name", "loss"),
    [(name, 0) for name in ("greedy", "lookahead", "lookahead-tuned", "bidding", "exact", *SHIPPED)]
    + [("gnn-horizon", 0.2), pytest.param("planner", 0, marks=pytest.mark.slow)],
)
def test_sampling_and_episodes_lower(name, loss):
    policy = hcjax.get_policy(name)
    sample, keys = sampler(loss), jax.random.split(jax.random.key(0), 4)
    if name == "greedy":
        check_lowering(sample, keys)
    episodes = jax.jit(jax.vmap(lambda instance: hcjax.rollout(instance, policy)))
    check_lowering(episodes, jax.eval_shape(sample, keys))


def float_scatter_adds(traced):
    """How many sums a GPU would make in whichever order its threads arrive."""
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    return len(re.findall(r'"stablehlo.scatter".*\n.*\n.*stablehlo.add .*<f\d+>', text))


def test_a_float_scatter_add_is_found():
    add = jax.jit(lambda values, places: jax.ops.segment_sum(values, places, 2))
    assert float_scatter_adds(add.trace(np.ones(3, np.float32), np.zeros(3, np.int32))) == 1


@pytest.mark.parametrize("name", ["exact", "greedy", "gnn-horizon"])
def test_whole_launches_lower_and_add_in_a_fixed_order(name, monkeypatch):
    batch = random_batch()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    tiling = tile_instances(batch, len(batch.steps_left))
    if name == "exact":
        launch, more = exact_policy._search_all, [(batch,), exact_policy._Setup(False, 12, (2, 4))]
    else:
        policy = as_player(hcjax.get_policy(name), batch)
        launch, more = play_for_totals, [(batch, None), policy]
    traced = jax.jit(launch).trace(tiling, np.ones(tiling.chunk, bool), *more)
    check_lowering(traced)
    assert not float_scatter_adds(traced)


@pytest.mark.parametrize("name", [*SHIPPED, "own"])
def test_decisions_multiply_at_full_precision(name):
    """By default a GPU would round each factor to 11 bits, and a TPU to 8."""

    def own(instance):
        return (instance.robots.capability @ instance.teams.position.T).argmax(axis=1)

    batch = random_batch()
    policy = as_player(own if name == "own" else hcjax.get_policy(name), batch)
    tiling = tile_instances(batch, len(batch.steps_left), UNKNOWN)
    traced = jax.jit(play_for_totals).trace(
        tiling, np.ones(tiling.chunk, bool), (batch, None), policy
    )
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert text.count("dot_general") == text.count("precision = [HIGHEST, HIGHEST]") > 0


@pytest.mark.parametrize(
    ("network", "settings", "stages"),
    [
        ("gnn", {"rounds": 2}, {"scan_steps"}),
        ("gnn-horizon", {"pool": 8}, {"gather", "scan_steps"}),
        ("gnn-local", {"method": "ppo", "steps": 24}, {"explore", "scan_steps"}),
    ],
)
def test_training_lowers_for_several_seeds(network, settings, stages, monkeypatch):
    monkeypatch.setattr(cohorts, "takes_many", lambda: True)
    if network == "gnn":
        given, course = [], {"data": [RELEASE_2 / "stored" / "dataset-2"]}
    else:
        given, course = (
            [[hcjax.distribution()]],
            {"start_from": None if "pool" in settings else network},
        )
    programs, _ = training_setup.stages(network, 2, settings, *given, **course)
    assert programs.keys() == stages
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    for function, *arguments in programs.values():
        check_lowering(jax.jit(function), *arguments)
