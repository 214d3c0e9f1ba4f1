"""With the CPU passing for a GPU: what a call dispatches and fetches, and where work runs."""

import collections
import functools
import pickle
import subprocess
import sys

import jax
import numpy as np
import pytest
from helpers import random_batch

import hcjax
from hcjax.core import loads
from hcjax.core.trees import take
from hcjax.missions import lloyd
from hcjax.runtime import compiling, devices, tiling
from hcjax.training import datasets

pytestmark = pytest.mark.filterwarnings("ignore:On a GPU, JAX")

COUNT = 512


class Traffic:
    """The programs that are dispatched, by name and platform, and the bytes that are fetched."""

    def __init__(self):
        self.programs, self.fetched = collections.Counter(), 0

    def of(self, work):
        self.__init__()
        return work()

    def on(self, platform):
        return {name: count for (name, at), count in self.programs.items() if at == platform}


@pytest.fixture
def traffic(monkeypatch):
    """Has the CPU pass for a GPU with 16 GiB, whose block is a quarter of these batches."""
    seen, fetch, get = Traffic(), devices.fetch, jax.device_get
    random_batch()

    def dispatching():
        seen.programs[sys._getframe(1).f_locals["function"].__name__, devices.platform()] += 1

    def fetching(real, tree):
        seen.fetched += sum(x.nbytes for x in jax.tree.leaves(tree) if isinstance(x, jax.Array))
        return real(tree)

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(devices, "memory_limit", lambda: 16 * 2**30)
    monkeypatch.setattr(tiling, "_OPTIONS_A_WIDE_BLOCK", 2**15)
    monkeypatch.setattr(compiling, "stay_under_mapping_limit", dispatching)
    monkeypatch.setattr(devices, "fetch", functools.partial(fetching, fetch))
    monkeypatch.setattr(jax, "device_get", functools.partial(fetching, get))
    return seen


@pytest.fixture(scope="module")
def on_a_cpu():
    return jax.device_get(hcjax.rollout_batch(random_batch(), "greedy"))


def repeated(tree, count=COUNT):
    return take(tree, np.arange(count) % 96)


@pytest.mark.parametrize(("place", "count"), [(np.asarray, COUNT), (jax.device_put, COUNT - 70)])
def test_episodes_fetch_only_what_is_read(on_a_cpu, traffic, place, count):
    batch, right = jax.tree.map(place, repeated(random_batch(), count)), repeated(on_a_cpu, count)
    played = traffic.of(lambda: hcjax.rollout_batch(batch, "greedy"))
    np.testing.assert_allclose(played.cost, right.cost, rtol=1e-5)
    np.testing.assert_array_equal(played.finished, right.finished)
    assert traffic.programs == {("event_keys_on_device", "gpu"): 1, ("play_segment", "gpu"): 1}
    assert traffic.fetched == 14 * COUNT

    np.testing.assert_allclose(traffic.of(lambda: played.objective), right.objective, 1e-4, 1e-6)
    assert (traffic.fetched, traffic.programs) == (64 * 4 * COUNT, {})
    assert traffic.of(lambda: played.objective) is played.objective and not traffic.fetched
    for copy in (played, pickle.loads(pickle.dumps(played)), played.replace()):
        assert jax.tree.structure(copy) == jax.tree.structure(right)
        assert isinstance(copy.assignment, np.ndarray)
        np.testing.assert_array_equal(copy.assignment, right.assignment)


def test_compare_dispatches_once_for_each_policy_and_fetches_only_totals(traffic):
    source = hcjax.distribution(7, "partition")
    for steps in (2, 200):
        traffic.of(lambda: hcjax.compare(["stay", "greedy"], source, count=COUNT, max_steps=steps))  # noqa: B023
        drawing = dict.fromkeys(["_draw_settings", "_sample_given", "_event_keys"], 1)
        assert traffic.on("gpu") == {**drawing, "play_for_totals": 2} and not traffic.on("cpu")
        assert traffic.fetched == 2 * 13 * COUNT
    batch = traffic.of(lambda: source.batch(0, COUNT))
    assert traffic.on("gpu") == {"_draw_settings": 1, "_sample_given": 1}
    assert traffic.fetched == sum(array.nbytes for array in jax.tree.leaves(batch))


@pytest.mark.slow
def test_labels_take_one_launch_and_honour_the_chunk_size(request):
    expected, traffic = (
        hcjax.decide_batch(random_batch(), "exact"),
        request.getfixturevalue("traffic"),
    )
    batch = repeated(random_batch())
    assert tiling.tile_instances(repeated(batch, 10**5), None).chunk >= 10**5
    solution = traffic.of(lambda: hcjax.decide_batch(batch, "exact"))
    np.testing.assert_allclose(solution.objective, repeated(expected).objective, rtol=1e-6)
    assert traffic.programs == {("_search_all", "gpu"): 1}
    traffic.of(lambda: hcjax.decide_batch(repeated(batch, 3 * COUNT), "exact", chunk_size=COUNT))
    assert traffic.programs == {("_search_all", "gpu"): 3}


def test_many_shards_are_labelled_together_and_resume_alike(traffic, tmp_path, monkeypatch):
    calls = []

    def label(source, seed, count, start, *_):
        calls.append((start, count))
        batch = take(random_batch(), slice(start, start + count))
        return datasets.Dataset(batch, batch.robots.team, np.arange(start, start + count))

    monkeypatch.setattr(datasets, "label", label)
    monkeypatch.setattr(datasets, "_TEAMS_AT_ONCE", 7 * 45)
    for _ in range(2):
        hcjax.generate(tmp_path, count=95, shard_size=10)
        stored = hcjax.load_dataset(tmp_path)
        np.testing.assert_array_equal(stored.objective, np.arange(95))
        np.testing.assert_array_equal(stored.assignment, random_batch().robots.team[:95])
        (tmp_path / "shard-00005.npz").unlink()
    assert calls == [(0, 40), (40, 40), (80, 15), (40, 40)]


def test_small_work_runs_on_the_cpu_unless_it_was_put_elsewhere(traffic):
    scenario, few = hcjax.load_scenario("example:ridge"), take(random_batch(), slice(2))
    for work in (hcjax.decide, hcjax.run, lambda _, name: hcjax.decide_batch(few, name)):
        traffic.of(functools.partial(work, scenario, "stay"))
        assert traffic.on("cpu") and not traffic.on("gpu")
    traffic.of(lambda: hcjax.decide_batch(jax.device_put(few), "stay"))
    assert traffic.on("gpu") and not traffic.on("cpu")


@pytest.mark.slow
@pytest.mark.parametrize("command", ["run", "decide"])
def test_a_command_on_a_small_scenario_starts_no_gpu(command):
    """JAX starts every platform at once, and only the first time."""
    program = f"""
import os
os.environ.pop("JAX_PLATFORMS", None)
import jax
from jax.extend.backend import register_backend_factory
register_backend_factory("spy", lambda: os._exit(9))
from hcjax.cli.main import main
assert main(["{command}", "example:ridge", "--policy=stay"]) == 0
jax.config.update("jax_platforms", "spy")
jax.extend.backend.clear_backends()
print("spared", flush=True)
jax.devices()
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout.endswith("spared\n") and done.returncode == 9, done.stderr


@pytest.mark.parametrize("fixed_order", [False, True])
def test_the_first_line_says_if_a_seed_may_not_repeat(traffic, monkeypatch, hcjax_cli, fixed_order):
    monkeypatch.setattr(compiling, "HAS_FIXED_ORDER", fixed_order)
    _, _, errors = hcjax_cli("compare", "--mission=partition", "--policies=stay", "--count=2")
    assert ("can differ by rounding" in errors.partition("\n")[0]) != fixed_order


def test_an_accelerators_sums_are_a_cpus(monkeypatch):
    """Only the lowering chooses between the two, so here the choice is made for it."""
    mass = np.random.default_rng(0).random((24, 256)) ** 8
    points, batch = lloyd.cell_centres(16, 16), take(random_batch(), slice(24))

    def sums():
        tables = jax.vmap(lambda x: lloyd.tessellate(jax.numpy.asarray(points), x / x.sum())[0])
        scores = jax.vmap(lambda one: hcjax.objective(one, one.robots.team))
        return jax.jit(lambda: (tables(mass), scores(batch)))()

    expected, taken = sums(), []

    def on_an_accelerator(*arguments, cpu, default):
        taken.append(default.__name__)
        return default(*arguments)

    monkeypatch.setattr(jax.lax, "platform_dependent", on_an_accelerator)
    monkeypatch.setattr(loads, "_sum_for_few_teams", loads._sum_for_few_teams.__wrapped__)
    jax.tree.map(functools.partial(np.testing.assert_allclose, rtol=1e-4), sums(), expected)
    assert {"masked", "by_mask"} <= set(taken)
