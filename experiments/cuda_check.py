"""Compiles every launch and training step for an H100, and checks its loops and its memory.

  make test-cuda

It needs no GPU. It fails on a loop whose turns grow with the batch, and on an estimate of a
launch's memory that is below the compiler's figure or over 4 times it.
"""

import itertools
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
from absl import flags

import hcjax
from experiments import cuda_compiler, cuda_kernels, harness, training_setup
from experiments.cuda_compiler import shaped_batch
from experiments.paired_episodes import EVERY_FEATURE
from hcjax.core.footprint import Footprint
from hcjax.core.policy import traits_of
from hcjax.core.trees import stack
from hcjax.evaluation import comparison, scenario_runs
from hcjax.policies.policy_table import NAMES
from hcjax.runtime import segments
from hcjax.runtime.players import as_player
from hcjax.runtime.tiling import item_bytes, tile_instances
from hcjax.scenarios import generator
from hcjax.solvers.exact import exact_policy
from hcjax.training import datasets

ONLY = flags.DEFINE_list("only", [], "Compile just the programs whose names hold one of these.")
TEAMS = flags.DEFINE_list("teams", ["7", "20"], "The sizes of instance.")

_INSTANCES = 4096
_DATASET = 10_240
# A loop that belongs to one instance has at most a segment's steps. Any longer one has grown.
_MOST_TURNS = segments.SEGMENT_STEPS
_MOST_OVERESTIMATE = 4


class Program(NamedTuple):
    """Something to compile, with the bytes that hcjax expects it to need, which may be `tight`."""

    name: str
    estimate: float
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    tight: bool = True


def launches(teams: int) -> Iterator[Program]:
    source = hcjax.distribution(teams)
    keys, valid = np.zeros((_INSTANCES, 2), np.uint32), np.ones(_INSTANCES, bool)
    batch, counts = shaped_batch(source, _INSTANCES), np.zeros(_INSTANCES, np.int32)

    def launch(name: str, function: Any, footprint: Footprint, items: Any, *shared: Any) -> Program:
        tiling = tile_instances(items[0], _INSTANCES, footprint)
        estimate = _INSTANCES * item_bytes(items[0], footprint)
        return Program(
            f"{name}, {teams} teams", estimate, function, (tiling, valid, items, *shared)
        )

    tiling = generator.for_drawing(generator.tile_draws(source, _INSTANCES, _INSTANCES), teams)
    numbers = stack([source]), np.zeros(1, int), counts, counts
    drawing = tiling, valid, jax.eval_shape(generator._draw_settings, *numbers)
    estimate = _INSTANCES * generator.drawing_bytes(source)
    yield Program(f"drawing, {teams} teams", estimate, generator._sample_given, drawing)

    setup = exact_policy._Setup(False, 12, exact_policy._NODE_BUDGETS)
    if batch.links.slot_is_team:
        yield launch(
            "labelling", exact_policy._search_all, exact_policy._BRANCHING, (batch,), setup
        )
    else:
        yield launch("labelling", exact_policy._describe, exact_policy._DESCRIBING, (batch,), setup)

    spans = np.zeros((_INSTANCES, 2), np.int32)
    for name in NAMES:
        if (traits := traits_of(policy := hcjax.get_policy(name))).on_host:
            step = (batch, keys, spans, batch.robots.team, None), as_player(policy, batch), None
            yield launch(name, segments.play_segment, traits.footprint, *step)
        else:
            more = (batch, keys), as_player(policy, batch)
            yield launch(name, comparison.play_for_totals, traits.footprint, *more)

    wider = shaped_batch(hcjax.distribution(teams, **EVERY_FEATURE), _INSTANCES)
    for name in ("lookahead-tuned", "gnn-horizon", "gnn-local", "planner"):
        policy = hcjax.get_policy(name)
        played = traits_of(policy).footprint, (wider, keys), as_player(policy, wider)
        yield launch(f"{name}, wider world", comparison.play_for_totals, *played)

    # `rollout_batch` logs every step, and `run` adds notes. These episodes also have random events.
    greedy = hcjax.get_policy("greedy")
    for name, note in {
        "logged": None,
        "explained": scenario_runs._Explanation(ignores_rule=False),
    }.items():
        logged = segments.logged_footprint(greedy, batch, note), (batch, keys, spans, None, None)
        shared = as_player(greedy, batch), note
        yield launch(f"greedy, {name}", segments.play_segment, *logged, *shared)


def training() -> Iterator[Program]:
    """Each stage of each method, for one seed and for several. One estimate covers all stages."""
    with tempfile.TemporaryDirectory() as folder:
        with mock.patch.object(datasets, "label", _unsolved):
            hcjax.generate(folder, count=_DATASET)
        tanks, local = [hcjax.distribution(family="tanks")], {"start_from": "gnn-local"}
        methods: dict[str, tuple[str, dict[str, Any], Any, dict[str, Any]]] = {
            "gnn-paper": ("gnn-paper", {}, [], {"data": [Path(folder)]}),
            "gnn": ("gnn", {}, [], {"data": [Path(folder)]}),
            "gnn-horizon": ("gnn-horizon", {}, tanks, {}),
            "imitation": ("gnn-local", {}, tanks, local),
            "PPO": ("gnn-local", {"method": "ppo"}, tanks, local),
        }
        for (method, (network, *given, course)), seeds in itertools.product(
            methods.items(), (1, 4)
        ):
            if _wanted(name := f"training {method}, seeds={seeds}"):
                programs, estimate = training_setup.stages(network, seeds, *given, **course)
                for stage, (function, *arguments) in programs.items():
                    yield Program(f"{name}: {stage}", estimate, function, (*arguments,), False)


def _unsolved(source: hcjax.Distribution, seed: int, count: int, *_: Any) -> datasets.Dataset:
    batch: Any = source.batch(seed, count)
    return datasets.Dataset(batch, batch.robots.team, np.zeros(count))


def _wanted(name: str) -> bool:
    return not ONLY.value or any(word in name for word in ONLY.value)


def faults(memory: int, loop_turns: list[int], estimate: float, tight: bool) -> list[str]:
    found = []
    if long := [turns for turns in loop_turns if turns > _MOST_TURNS]:
        found.append(f"{len(long)} loops of up to {max(long):,} turns")
    if estimate < memory or (tight and estimate > _MOST_OVERESTIMATE * memory):
        found.append(f"the estimate is {estimate / memory:.2f} of the memory")
    return found


def check() -> dict[str, Any]:
    cuda_compiler.pass_for_an_h100()
    groups = [*(launches(int(teams)) for teams in TEAMS.value), training()]
    results, failed = {}, []
    print(f"JAX {jax.__version__:<44}{'MiB':>8}{'Estimate':>10}{'Longest loop':>14}")
    for name, estimate, function, arguments, tight in itertools.chain(*groups):
        if not _wanted(name):
            continue
        compiled = cuda_compiler.compile_for_h100(function, *arguments)
        turns = [loop.turns or 0 for loop in cuda_kernels.read_program(compiled.text).walk()]
        longest, found = max(turns), faults(compiled.bytes, turns, estimate, tight)
        results[name] = {"bytes": compiled.bytes, "estimate": estimate, "longest_loop": longest}
        row = f"{name:<48}{compiled.bytes / 2**20:>8,.0f}{estimate / 2**20:>10,.0f}{longest:>14,}"
        print(row, *found, sep="  ", flush=True)
        failed += [name] * bool(found)
    if failed or not results:
        sys.exit(f"Failed: {'; '.join(failed) or 'nothing was compiled'}.")
    return results


if __name__ == "__main__":
    harness.run(check)
