"""Times the main jobs on this machine's devices, through the public interface, beside the rivals.

  python -m experiments.benchmark_devices --out=data/results/devices.json

A rate is the best of a few warm runs. The rivals need a C compiler, CuPy for the CUDA kernel, and
JaxMARL. One that is missing is named, and left out.
"""

import functools
import importlib.util
import shutil
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import hcjax
from experiments import harness, workloads
from experiments.baselines import c_engine
from experiments.paired_episodes import EVERY_FEATURE
from experiments.timed_parts import Row, new_python, run_parts
from hcjax import environment
from hcjax.sweeps import accelerators

_ROOT = Path(__file__).parents[1]
_SWEEP = """
policies: [greedy, gnn-horizon]
seeds: [0, 1]
fixed: {teams: 7}
grid: {cost_weight: [0.03, 0.1, 0.3, 1], decay_time: [2, 4, 8], sensor_share: [0, 0.2, 0.4]}
"""
_WARM_CALL = """
import sys, timeit, hcjax
work, scenario = getattr(hcjax, sys.argv[1]), hcjax.load_scenario("example:ridge")
print(min(timeit.repeat(lambda: work(scenario), number=1, repeat=20)))
"""


@functools.cache
def _has_accelerator() -> bool:
    return bool(accelerators.worker_environments())


def _count(on_an_accelerator: int) -> int:
    """A CPU's rates are steady with a sixteenth of the work."""
    return 2 if harness.QUICK.value else on_an_accelerator // (1 if _has_accelerator() else 16)


def _rate(name: str, items: int, work: Callable[[], Any], runs: int = 3) -> Row:
    harness.timed(work)
    return name, items / harness.best_of(work, runs)[1], "a second"


def sweep() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "sweep.yaml").write_text(f"count: {_count(4096)}{_SWEEP}")
        command = (
            "-m",
            "hcjax",
            "sweep",
            f"{folder}/sweep.yaml",
            f"--out={folder}/out",
            "--overwrite",
        )
        for when in ("the first time", "again"):
            name = f"A sweep of 72 trials of {_count(4096):,} episodes, {when}"
            yield name, new_python(folder, *command)[1], "s"


def small() -> Iterator[Row]:
    for call in ("decide", "run"):
        times = []
        for variables in [{}, {"JAX_PLATFORMS": "cpu"}][: 1 + _has_accelerator()]:
            with tempfile.TemporaryDirectory() as cache:
                run = functools.partial(new_python, cache, **variables)
                cold = [run("-m", "hcjax", call, "example:ridge")[1] for _ in range(2)]
                times.append([*cold, float(run("-c", _WARM_CALL, call)[0])])
        names = f"`hcjax {call}`, the first time", f"`hcjax {call}`, again", f"A warm `{call}`"
        for name, (own, *on_cpu) in zip(names, np.transpose(times), strict=True):
            yield name, own, "s"
            yield from ((name, own / seconds, "times the CPU's") for seconds in on_cpu)


def episodes() -> Iterator[Row]:
    count, greedy = _count(65_536), hcjax.get_policy("greedy")
    batch = hcjax.distribution(c_engine.TEAMS).batch(harness.SEED.value, count)
    there, own = jax.device_put(batch), jax.jit(jax.vmap(lambda x: hcjax.rollout(x, greedy).cost))
    sides = {
        "`rollout_batch`, from the device": lambda: hcjax.rollout_batch(there, greedy).cost,
        "`rollout_batch`, from NumPy": lambda: hcjax.rollout_batch(batch, greedy).cost,
        "`jit(vmap(rollout))`": lambda: own(there),
    }
    if _found("C on all cores", shutil.which("cc")):
        sides["C on all cores"] = c_engine.on_all_cores(batch)
    if jax.default_backend() == "gpu" and _found("CuPy", importlib.util.find_spec("cupy")):
        sides["A CUDA kernel"] = c_engine.on_a_gpu(batch)
    costs = hcjax.rollout_batch(batch, greedy).cost
    for name, side in sides.items():
        # Two runs can part ways at a near tie.
        assert np.isclose(side(), costs, rtol=1e-3).mean() >= 0.99, name
        yield _rate(f"`greedy` episodes: {name}", count, side, 9)


def draws() -> Iterator[Row]:
    count, source = _count(65_536), hcjax.distribution(7)
    yield _rate("Instances by `batch`", count, lambda: source.batch(1, count))
    pool = functools.partial(environment.pool, source, jax.random.key(0), count)
    yield _rate("Instances by `pool`", count, pool)
    if peak := (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use"):
        yield "The device's peak memory while drawing", peak / 2**30, "GiB"


def _compared(name: str, policy: Any, source: hcjax.Distribution, count: int) -> Row:
    work = functools.partial(hcjax.compare, [policy], source, count=count)
    return _rate(f"`compare`: {name}", count, lambda: len(work()), 2)


def comparisons() -> Iterator[Row]:
    for name in ("greedy", "gnn-horizon"):
        yield _compared(f"`{name}`", name, hcjax.distribution(7), _count(65_536))
    tanks = hcjax.distribution(7, family="tanks")
    yield _compared("`gnn-local` on `tanks`", "gnn-local", tanks, _count(32_768))


def labels() -> Iterator[Row]:
    batch = hcjax.distribution((3, 7)).batch(1, count := _count(65_536))
    yield _rate("Exact labels, 3 to 7 teams", count, lambda: hcjax.decide_batch(batch, "exact"))


def planner() -> Iterator[Row]:
    batch = hcjax.distribution(7).batch(harness.SEED.value, count := _count(256))
    yield _rate("`planner` episodes", count, lambda: hcjax.rollout_batch(batch, "planner").cost, 1)


def steps() -> Iterator[Row]:
    count, key = _count(16_384), jax.random.key(0)
    total, ours = count * workloads.ENVIRONMENT_STEPS, jax.jit(workloads.environment_steps)
    pool = environment.pool(hcjax.distribution(7), key, count)
    yield _rate("Environment steps, 21 robots", total, lambda: ours(pool))
    if not _found("JaxMARL", importlib.util.find_spec("jaxmarl")):
        return
    make = importlib.import_module("jaxmarl").make
    mpe = make("MPE_simple_spread_v3", num_agents=21, num_landmarks=7)

    def step(state: Any, key: jax.Array) -> tuple[Any, Any]:
        actions = dict(zip(mpe.agents, jax.random.randint(key, (21,), 0, 5), strict=True))
        seen, state, rewards, *_ = mpe.step(key, state, actions)
        return state, sum(array.sum() for array in jax.tree.leaves((seen, rewards)))

    start = jax.jit(jax.vmap(mpe.reset))(jax.random.split(key, count))[1]
    theirs = jax.jit(functools.partial(workloads.random_steps, step=step))
    yield _rate("Environment steps: JaxMARL's MPE, 21 agents", total, lambda: theirs(start))


def other_work() -> Iterator[Row]:
    sys.path.append(str(_ROOT / "data" / "missions"))
    for teams, count in ((50, 4096), (1000, 128)):
        yield _compared(
            f"`greedy`, {teams:,} teams", "greedy", hcjax.distribution(teams), _count(count)
        )
    count, wider = _count(65_536), hcjax.distribution(7, **EVERY_FEATURE)
    yield _compared("`greedy`, the wider world", "greedy", wider, count)
    yield _compared(
        "`greedy`, a user's mission", "greedy", hcjax.distribution(7, "rescue:Rescue"), count
    )
    with warnings.catch_warnings(action="ignore", category=hcjax.HcjaxWarning):  # Of its refusals.
        yield _compared("a user's policy", workloads.own_policy, hcjax.distribution(7), count)


def _found(rival: str, place: Any) -> bool:
    if not place:
        print(f"Left out, since it is not installed: {rival}", file=sys.stderr)
    return bool(place)


# New processes come first, before this one holds a GPU's memory. Then drawing, for its own peak.
_PARTS = (sweep, small, draws, episodes, comparisons, labels, planner, steps, other_work)


def benchmark() -> dict[str, Any]:
    return {"instances": _count(65_536), "rows": run_parts(_PARTS)}


if __name__ == "__main__":
    harness.run(benchmark)
