"""Compiles every launch and training step for an H100, and checks its loops and its memory.

  make test-cuda

It needs no GPU. It fails on a loop whose turns grow with the batch, and on an estimate of a
launch's memory that is below the compiler's figure or over 4 times it.
"""

import functools
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from absl import flags
from jax.flatten_util import ravel_pytree

import hcjax
from experiments import cuda_compiler, cuda_kernels, harness
from experiments.cuda_compiler import shaped_batch
from experiments.paired_episodes import EVERY_FEATURE
from hcjax.core.footprint import UNKNOWN, Footprint
from hcjax.core.policy import traits_of
from hcjax.core.trees import stack, take
from hcjax.evaluation import comparison, scenario_runs
from hcjax.networks.network_table import build_network, training_settings
from hcjax.policies.policy_table import NAMES
from hcjax.runtime import segments
from hcjax.runtime.players import as_player
from hcjax.runtime.tiling import Tiling, item_bytes, tile_instances
from hcjax.scenarios import generator
from hcjax.solvers.exact import exact_policy
from hcjax.training import changed_moves, datasets, gradient_steps, ppo, teaching
from hcjax.training.episode_learning import Learner, Method
from hcjax.training.packing import to_examples
from hcjax.training.student_episodes import launch_episodes

ONLY = flags.DEFINE_list("only", [], "Compile just the programs whose names hold one of these.")
TEAMS = flags.DEFINE_list("teams", ["7", "20"], "The sizes of instance.")

_INSTANCES = 4096
_TRAINING_BATCH = 512
# A loop that belongs to one instance has at most a segment's steps. Any longer one has grown.
_MOST_TURNS = segments.SEGMENT_STEPS
_MOST_OVERESTIMATE = 4


class Program(NamedTuple):
    """Something to compile, with the bytes that hcjax expects it to need, if it sizes it."""

    name: str
    estimate: float | None
    function: Callable[..., Any]
    arguments: tuple[Any, ...]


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
            step = (batch, keys, spans, batch.robots.team), as_player(policy, batch), None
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
        logged = segments.logged_footprint(greedy, batch, note), (batch, keys, spans, None)
        shared = as_player(greedy, batch), note
        yield launch(f"greedy, {name}", segments.play_segment, *logged, *shared)

    horizon: Any = hcjax.get_policy("gnn-horizon")
    weights, unravel = ravel_pytree(horizon.weights)
    changer = changed_moves.MoveChanger(lambda flat: horizon.replace(weights=unravel(flat)), {})
    moves = np.zeros((_INSTANCES, segments.SEGMENT_STEPS, source.robots), np.int32)
    changes = batch, keys, moves, counts.astype(np.float32), counts
    yield launch("training gnn-horizon", changer._launch, changed_moves._CHANGING, changes, weights)


def training_steps() -> Iterator[Program]:
    """A step's batch is the user's choice, so there is nothing to estimate."""
    batch: Any = hcjax.distribution().batch(harness.SEED.value, _TRAINING_BATCH)
    labelled = datasets.Dataset(batch, batch.robots.team, np.zeros(_TRAINING_BATCH))
    for name in ("gnn-paper", "gnn"):
        settings, key = training_settings(name, {}), jax.random.key(0)
        network = build_network(name, settings)
        examples, members = to_examples([labelled], network), np.arange(_TRAINING_BATCH)
        packs = stack([examples.pack(members, examples.room(members))])
        optimiser = gradient_steps.build_optimiser(network, settings, 1000)
        variables = jax.eval_shape(network.init, key, take(packs.graph, 0))
        start = functools.partial(gradient_steps.initial_state, optimiser=optimiser)
        step: Any = gradient_steps.build_train_step(network, settings, optimiser)
        arguments = jax.eval_shape(start, variables), packs, key
        yield Program(f"training {name}", None, step.__wrapped__, arguments)


def local_training() -> Iterator[Program]:
    policy: Any = hcjax.get_policy("gnn-local")
    source = hcjax.distribution()
    batch = source.batch(harness.SEED.value, _TRAINING_BATCH)
    keys, luck = np.zeros((_TRAINING_BATCH, 2), np.uint32), np.zeros(_TRAINING_BATCH, np.float32)
    methods: dict[str, Method] = {
        "imitation": teaching.Teaching(policy, Path(), [source], 1, 0),
        "PPO": ppo.Ppo([source], 1, 0),
    }
    for name, method in methods.items():
        own = jax.eval_shape(method.own_variables, policy, take(batch, 0))
        tiling = tile_instances(batch, _TRAINING_BATCH, UNKNOWN)
        playing = tiling, luck == 0, (batch, keys), method.student(policy, own, source.steps)
        yield Program(f"playing for {name}", None, launch_episodes, playing)
        kept = jax.eval_shape(launch_episodes, *playing)[-1]
        step = jax.tree.map(lambda x: np.zeros((len(x), *x.shape[2:]), x.dtype), kept)
        examples = (batch, step, luck, luck) if step else (batch, batch.robots.team[:, None])
        learner = Learner(method, policy, training_settings("gnn-local", {}), 1000)
        params = {"network": policy.variables["params"], "method": own}
        part = Tiling(1, 1), np.ones(1, bool), take((examples, luck), None), policy, params
        yield Program(f"training by {name}", None, learner.launch, part)


def faults(memory: int, loop_turns: list[int], estimate: float | None) -> list[str]:
    found = []
    if long := [turns for turns in loop_turns if turns > _MOST_TURNS]:
        found.append(f"{len(long)} loops of up to {max(long):,} turns")
    if estimate is not None and not 1 <= estimate / memory <= _MOST_OVERESTIMATE:
        found.append(f"the estimate is {estimate / memory:.2f} of the memory")
    return found


def check() -> dict[str, Any]:
    cuda_compiler.pass_for_an_h100()
    groups = [*(launches(int(teams)) for teams in TEAMS.value), training_steps(), local_training()]
    results, failed = {}, []
    print(f"JAX {jax.__version__:<36}{'MiB':>8}{'Estimate':>10}{'Longest loop':>14}")
    for name, estimate, function, arguments in (program for group in groups for program in group):
        if ONLY.value and not any(word in name for word in ONLY.value):
            continue
        compiled = cuda_compiler.compile_for_h100(function, *arguments)
        turns = [loop.turns or 0 for loop in cuda_kernels.read_program(compiled.text).walk()]
        longest, found = max(turns), faults(compiled.bytes, turns, estimate)
        results[name] = {"bytes": compiled.bytes, "estimate": estimate, "longest_loop": longest}
        guess = "" if estimate is None else f"{estimate / 2**20:,.0f}"
        row = f"{name:<40}{compiled.bytes / 2**20:>8,.0f}{guess:>10}{longest:>14,}"
        print(row, *found, sep="  ", flush=True)
        failed += [name] * bool(found)
    if failed or not results:
        sys.exit(f"Failed: {'; '.join(failed) or 'nothing was compiled'}.")
    return results


if __name__ == "__main__":
    harness.run(check)
