"""Trains a local network in passes. Each plays episodes, and then learns from their states."""

import collections
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from tqdm import tqdm

from hcjax.core.errors import InputError
from hcjax.core.footprint import UNKNOWN
from hcjax.core.instance import Instance
from hcjax.core.trees import by_shape, concatenate, length, take
from hcjax.networks.architecture import Params
from hcjax.networks.local.local_features import fit_statistics
from hcjax.networks.local.local_policy import LocalPolicy, feature_tables
from hcjax.runtime import devices
from hcjax.runtime.batches import map_instances
from hcjax.runtime.launches import launch_all, per_item
from hcjax.runtime.tiling import tile_items
from hcjax.scenarios.generator import Distribution
from hcjax.training.cost_curves import CURVE_POINTS, RELATIVE_COST, relative_costs, warn_if_worse
from hcjax.training.gradient_steps import State, muon
from hcjax.training.run_folders import Run
from hcjax.training.student_episodes import Played, Student, play
from hcjax.training.training_instances import HELD_OUT, draw

# Features are scaled to so many states of each distribution.
_STATES_TO_FIT = 512
_WEIGHT_DECAY = 0.01

Examples = Any
"""A pytree of a method's own, whose arrays are `[examples, ...]`, or one row of that."""


class Method(Protocol):
    """A way to train a local network: how to collect examples, and what loss to take on them.

    Attributes:
      passes: How many times training stops to collect examples.
    """

    passes: int

    def own_variables(self, policy: LocalPolicy, example: Instance) -> Params:
        """Initialises the method's `own` weights, such as a critic's, which are trained too."""

    def student(self, policy: LocalPolicy, own: Params, steps: int) -> Student:
        """Returns the behaviour policy, which collects episodes of so many steps."""

    def examples(self, number: int, students: Sequence[Student]) -> list[Examples]:
        """Collects the batches of one pass, with a student for each distribution."""

    def loss(self, policy: LocalPolicy, own: Params, example: Examples, uniform: Array) -> Array:
        """Returns one example's loss, a scalar. `uniform` is a random scalar from 0 to 1."""


def learn_from_episodes(
    run: Run,
    method: Method,
    start: LocalPolicy,
    sources: Sequence[Distribution],
    settings: Mapping[str, float],
    seed: int,
    checkpoint_every: int,
) -> Params:
    """Returns the trained variables, which are the same whether or not the run was interrupted.

    Args:
      run: Where checkpoints and curves go.
      method: What it learns from.
      start: The policy to go on from. If it is untrained, its features are scaled first.
      sources: Distributions, which get equal shares of the examples.
      settings: From `training_settings`.
      seed: Seeds the instances and the order.
      checkpoint_every: Steps between checkpoints, which wait for the end of a pass.
    """
    held_out = [draw(source, seed, mix, 0, HELD_OUT) for mix, source in enumerate(sources)]
    own = method.own_variables(start, take(held_out[0][0], 0))

    def play_held_out(policy: LocalPolicy) -> list[Played]:
        return [play(Student(policy, x.steps), *held_out[mix]) for mix, x in enumerate(sources)]

    if not start.variables["statistics"]["team"][2].any():
        start = _with_statistics(start, play_held_out(start), seed)
    first_costs = _mean_costs(play_held_out(start))
    steps = -(-int(settings["steps"]) // method.passes)
    learner = Learner(method, start, settings, steps * method.passes)
    state = devices.fetch(run.restore(devices.replicate(learner.initial_state(own))))
    done, last = int(state["step"]), steps * method.passes
    with tqdm(None, "Training", last, initial=done, unit="step", mininterval=1) as bar:
        for number in range(done // steps, method.passes):
            parts = _with_params(start, state["params"]), state["params"]["method"]
            students = [method.student(*parts, source.steps) for source in sources]
            groups, losses = _joined(method.examples(number, students)), []
            random = np.random.default_rng([seed, number])
            shares = np.array([length(group) for group in groups])
            for group in random.choice(len(groups), steps, p=shares / shares.sum()):
                state, loss = learner.step(state, groups[group], random)
                if not np.isfinite(loss):
                    raise InputError(
                        f"The loss or its gradient became {loss} at step {state['step']}, so "
                        f"training stopped. {run.folder} keeps its last good checkpoint. Look for "
                        "a log, root or division in the network, or try a lower --learning_rate."
                    )
                losses.append(loss)
                bar.update()
            before, done = done, int(state["step"])
            if on_curve := done * CURVE_POINTS // last > before * CURVE_POINTS // last:
                costs = _mean_costs(play_held_out(_with_params(start, state["params"])))
                means = {
                    "train/loss": np.mean(losses).item(),
                    "validation/cost": costs.mean().item(),
                }
                run.log(done, point := means | relative_costs(costs, first_costs))
                bar.set_postfix(cost=f"{point[RELATIVE_COST]:.4f}")
            if on_curve or done // checkpoint_every > before // checkpoint_every:
                run.save(done, devices.replicate(state))
    warn_if_worse(run, "--steps")
    return jax.device_get(_with_params(start, state["params"]).variables)


class Learner:
    """Takes the optimiser's steps. Each core or device finds the gradient of a part of a batch."""

    def __init__(
        self, method: Method, start: LocalPolicy, settings: Mapping[str, float], steps: int
    ) -> None:
        self._start, self._loss = start, method.loss
        self._optimiser = muon(settings["learning_rate"], _WEIGHT_DECAY, steps)
        parts = max(2, jax.device_count())
        self._shape = parts, -(-int(settings["batch_size"]) // parts)
        self.launch, self._update = per_item(self._gradient), jax.jit(self._updated)

    def initial_state(self, own: Params) -> State:
        params = {"network": self._start.variables["params"], "method": own}
        moments = jax.jit(self._optimiser.init)(params)
        return {"params": params, "optimiser": moments, "step": jnp.zeros((), int)}

    def step(
        self, state: State, examples: Examples, random: np.random.Generator
    ) -> tuple[State, float]:
        """Returns the next state, and the loss, which is NaN if the gradient is not finite."""
        chosen = take(examples, random.integers(length(examples), size=self._shape))
        parts = chosen, random.random(self._shape, np.float32)
        tiling, shared = tile_items(self._shape[0], 1, 0, 1), (self._start, state["params"])
        state, loss = self._update(state, launch_all(self.launch, tiling, parts, *shared))
        return state, float(loss)

    def _gradient(
        self, examples: Examples, uniform: Array, start: LocalPolicy, params: Params
    ) -> Any:
        def mean_loss(params: Params) -> Array:
            loss = functools.partial(self._loss, _with_params(start, params), params["method"])
            return jax.vmap(loss)(examples, uniform).mean()

        return jax.value_and_grad(mean_loss)(params)

    def _updated(self, state: State, parts: Any) -> tuple[State, Array]:
        loss, gradient = jax.tree.map(lambda x: x.mean(axis=0), parts)
        changes, moments = self._optimiser.update(gradient, state["optimiser"], state["params"])
        params = optax.apply_updates(state["params"], changes)
        state = {"params": params, "optimiser": moments, "step": state["step"] + 1}
        return state, loss + 0 * optax.tree.norm(params)


def _with_params(policy: LocalPolicy, params: Params) -> LocalPolicy:
    return policy.replace(variables={**policy.variables, "params": params["network"]})


def _with_statistics(policy: LocalPolicy, episodes: Iterable[Played], seed: int) -> LocalPolicy:
    random, rows = np.random.default_rng(seed), collections.defaultdict(list)
    for played in episodes:
        states = played.instances(*played.draw_states(random, _STATES_TO_FIT))
        tables = map_instances(_launch_tables, states, None, footprint=UNKNOWN)
        for name, (table, counts) in tables.items():
            rows[name].append(table[counts])
    statistics = {name: fit_statistics(np.concatenate(some)) for name, some in rows.items()}
    return policy.replace(variables={**policy.variables, "statistics": statistics})


_launch_tables: Callable[..., Any] = per_item(feature_tables)


def _joined(batches: Sequence[Examples]) -> list[Examples]:
    """Joins the batches that one compiled program can take."""
    return [concatenate([batches[k] for k in group]) for group in by_shape(batches)]


def _mean_costs(episodes: Iterable[Played]) -> np.ndarray:
    return np.array([-played.objective.sum(axis=1, dtype=float).mean() for played in episodes])
