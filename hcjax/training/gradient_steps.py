"""The optimiser's steps, a stretch at a time, for any loss."""

import concurrent.futures
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from hcjax.core.trees import PyTree, Tree, static, where
from hcjax.networks.architecture import Params
from hcjax.runtime.compiling import tuned_jit
from hcjax.runtime.launches import cpu_cores, for_any_thread
from hcjax.training.cohorts import Cohort, largest_divisor, sum_over, sum_over_parts
from hcjax.training.optimisers import Optimiser, build_optimiser

State = dict[str, Any]
"""What a checkpoint holds of a member: the `params` that are trained, the variables that are
`fixed`, the `optimiser`'s state, the `step`, the `totals` since the last point of the curves, and
the step at which it `diverged`, or 0."""

Numbers = dict[str, Any]
"""A member's `seed` and its traced settings, as scalars."""

Totals = Array
"""Sums of the loss, of the wrong choices, and of the examples' weights, `[3]`."""

# Steps through this, as a share of 2**32, cover 0 to 1 evenly.
_GOLDEN_RATIO = 2654435769


class Examples(NamedTuple):
    """What a stretch of steps learns from.

    Attributes:
      groups: Each member's own, in groups that differ in shape. A step takes one group.
      shared: Anything that all the members read.
    """

    groups: tuple[PyTree, ...]
    shared: PyTree = None


class Turn(NamedTuple):
    """Names a `part` of the batch of a `step`, which has a `place` in its stretch."""

    step: Array
    place: Array
    part: Array
    key: Array


class Loss(Protocol):
    """A method's loss. It is a pytree, and `Cohort.each` shares it."""

    def __call__(
        self, state: State, numbers: Numbers, group: PyTree, shared: PyTree, turn: Turn, /
    ) -> tuple[Array, Totals]:
        """Returns the sum to minimise over one part of a batch, and its totals."""


class Learner(Tree):
    """How a method's weights are updated.

    Attributes:
      loss: The method's.
      optimiser: Its kind.
      last_step: Where the rate's schedule ends.
      stretch: The most steps that one launch takes.
      parts: Into how many a batch is cut, for the devices or a CPU's cores.
      shares: How many steps each group of examples gets, in proportion.
      code: Tells apart networks that look alike to JAX, though a user has edited them.
    """

    loss: Loss
    optimiser: Optimiser = static()
    last_step: int = static()
    stretch: int = static()
    parts: int = static()
    shares: tuple[int, ...] = static(default=(1,))
    code: str = static(default="")


@tuned_jit
def initial_state(params: Params, fixed: Params, numbers: Numbers, learner: Learner) -> State:
    moments = build_optimiser(learner.optimiser, numbers, 0, learner.last_step).init(params)
    counters = {name: jnp.zeros((), int) for name in ("step", "diverged")}
    return {
        "params": params,
        "fixed": fixed,
        "optimiser": moments,
        "totals": jnp.zeros(3),
    } | counters


def take_steps(
    cohort: Cohort,
    learner: Learner,
    state: State,
    numbers: Numbers,
    examples: Examples,
    steps: range,
) -> State:
    """Takes up to a stretch of `steps`. A member that is further on, or has diverged, waits."""
    if cohort.mesh is not None:
        span = np.int32(steps.start), np.int32(steps.stop)
        own = state, numbers, examples.groups
        return cohort.each(scan_steps, own, examples.shared, learner, *span)
    # XLA would keep a scan's small operations on one core. It runs what one thread sends in turn.
    gradient, parts = for_any_thread(_gradient_on_a_core), np.arange(learner.parts)
    shares = parts.reshape(largest_divisor(len(parts), cpu_cores()), -1)
    for place, step in enumerate(steps):
        given = {name: state[name] for name in ("params", "fixed")}, numbers, *examples, learner
        sent = [
            sender.submit(gradient, share, *given, step, place)
            for share, sender in zip(shares, _senders(), strict=False)
        ]
        state = _finish_step(state, numbers, learner, step, [one.result() for one in sent])
    return state


def scan_steps(
    state: State,
    numbers: Numbers,
    groups: tuple[PyTree, ...],
    shared: PyTree,
    learner: Learner,
    first: Array,
    end: Array,
) -> State:
    def one_step(state: State, place: Array) -> tuple[State, None]:
        step = first + place
        part = functools.partial(_gradient, state, numbers, groups, shared, learner, step, place)
        found = sum_over_parts(part, learner.parts)
        return _updated(state, numbers, learner, jnp.where(step < end, step, -1), *found), None

    return jax.lax.scan(one_step, state, jnp.arange(learner.stretch))[0]


def _gradient(
    state: State,
    numbers: Numbers,
    groups: tuple[PyTree, ...],
    shared: PyTree,
    learner: Learner,
    step: Array,
    place: Array,
    part: Array,
) -> tuple[Params, Totals]:
    turn = Turn(step, place, part, jax.random.fold_in(jax.random.key(numbers["seed"]), step))

    def on_group(group: PyTree) -> Callable[[], tuple[Params, Totals]]:
        def loss(params: Params) -> tuple[Array, Totals]:
            return learner.loss(state | {"params": params}, numbers, group, shared, turn)

        return lambda: jax.grad(loss, has_aux=True)(state["params"])

    # The group follows from the step alone, so that under vmap only one branch runs.
    drawn = jnp.asarray(step, jnp.uint32) * jnp.uint32(_GOLDEN_RATIO) / 2.0**32
    ends = np.cumsum(learner.shares) / sum(learner.shares)
    return jax.lax.switch((drawn >= ends[:-1]).sum(), [on_group(group) for group in groups])


def _updated(
    state: State, numbers: Numbers, learner: Learner, step: Array, gradient: Params, totals: Totals
) -> State:
    gradient = jax.tree.map(lambda total: total / jnp.maximum(totals[2], 1), gradient)
    optimiser = build_optimiser(learner.optimiser, numbers, step, learner.last_step)
    changes, moments = optimiser.update(gradient, state["optimiser"], state["params"])
    params = optax.apply_updates(state["params"], changes)
    due = (state["step"] == step) & (state["diverged"] == 0)
    finite = jnp.isfinite(totals[0] + optax.tree.norm(params))
    after = {"params": params, "optimiser": moments, "totals": state["totals"] + totals}
    before = {name: state[name] for name in after}
    # With 64-bit numbers switched on, an update would widen the weights.
    state = state | where(due & finite, optax.tree.cast_like(after, before), before)
    diverged = jnp.where(due & ~finite, state["step"] + 1, state["diverged"])
    return state | {"step": state["step"] + (due & finite), "diverged": diverged}


@tuned_jit
def _gradient_on_a_core(parts: Array, *given: Any) -> tuple[Params, Totals]:
    return sum_over(functools.partial(_gradient, *given), parts)


@tuned_jit
def _finish_step(
    state: State, numbers: Numbers, learner: Learner, step: Array, parts: Sequence[PyTree]
) -> State:
    return _updated(state, numbers, learner, step, *jax.tree.map(lambda *x: sum(x), *parts))


@functools.cache
def _senders() -> list[concurrent.futures.Executor]:
    return [concurrent.futures.ThreadPoolExecutor(1) for _ in range(cpu_cores())]
