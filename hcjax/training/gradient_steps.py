"""The compiled training and validation steps, sharded over the devices."""

import concurrent.futures
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.sharding import PartitionSpec as P

from hcjax.core.tracing import standard_numerics
from hcjax.core.trees import take
from hcjax.networks.architecture import Params
from hcjax.networks.choice_network import ChoiceNetwork
from hcjax.networks.message_passing import is_best, log_softmax
from hcjax.runtime import devices
from hcjax.runtime.compiling import compiler_options, tuned_jit
from hcjax.runtime.launches import cpu_cores
from hcjax.training.losses import imitation_loss, regret_loss
from hcjax.training.packing import Pack

State = dict[str, Any]
"""What a checkpoint holds: the weights, the `optimiser`'s state, the `step`, and any `totals`."""


def no_totals() -> Array:
    """Returns zero sums of the loss, the wrong choices and the robots."""
    return jnp.zeros(3)


def initial_state(variables: Params, optimiser: optax.GradientTransformation) -> State:
    return {
        "variables": variables,
        "optimiser": jax.jit(optimiser.init)(variables["params"]),
        "step": jnp.zeros((), int),
        "totals": no_totals(),
    }


def build_optimiser(
    network: ChoiceNetwork, settings: Mapping[str, float], steps: int
) -> optax.GradientTransformation:
    rate, decay = settings["learning_rate"], settings["weight_decay"]
    if network.optimiser == "adamw":
        return optax.adamw(rate, weight_decay=decay)
    return muon(rate, decay, steps)


def muon(rate: float, decay: float, steps: int) -> optax.GradientTransformation:
    """Returns Muon on clipped gradients, at a rate that rises briefly and then falls."""
    warmup = min(200, steps // 10)
    schedule = optax.join_schedules(
        [
            optax.linear_schedule(0, rate, warmup),
            optax.linear_schedule(rate, rate / 100, steps - warmup),
        ],
        [warmup],
    )
    return optax.chain(
        optax.clip_by_global_norm(1.0), optax.contrib.muon(schedule, weight_decay=decay)
    )


def pack_loss(
    network: ChoiceNetwork,
    settings: Mapping[str, float],
    variables: Params,
    pack: Pack,
    key: Array | None,
) -> tuple[Array, Array]:
    """Returns the sum to minimise, and the totals to report. With no key, dropout is off."""
    graph = pack.graph
    rngs = {} if key is None else {"dropout": key}
    scores = jnp.asarray(network.apply(variables, graph, training=key is not None, rngs=rngs))
    rounds = jax.vmap(lambda one: log_softmax(graph, one))(scores)
    weights = settings["move_weight"], settings["binary_weight"]
    losses = jax.vmap(lambda one: imitation_loss(graph, one, pack.label, *weights))(rounds)
    # Every round learns from the label, and later rounds count for more.
    emphasis = jnp.arange(1.0, len(losses) + 1) ** 2
    total = (emphasis * losses).sum() / emphasis.sum()
    if settings["regret_weight"] and key is not None:
        regret = regret_loss(graph, rounds[-1], pack.stakes, jax.random.fold_in(key, 1))
        total += settings["regret_weight"] * regret
    wrong = (is_best(graph, rounds[-1]) & ~pack.label).sum()
    return total, jnp.stack([losses[-1], wrong, pack.robots])


def build_train_step(
    network: ChoiceNetwork,
    settings: Mapping[str, float],
    optimiser: optax.GradientTransformation,
) -> Callable[[State, Pack, Array], State]:
    """Returns a step over packs stacked on a first axis, which the devices divide."""

    def pack_keys(state: State, packs: Pack, key: Array) -> Array:
        return jax.random.split(jax.random.fold_in(key, state["step"]), len(packs.robots))

    def gradient(variables: Params, pack: Pack, key: Array) -> Any:
        def loss(params: Params) -> tuple[Array, Array]:
            return pack_loss(network, settings, {**variables, "params": params}, pack, key)

        return jax.grad(loss, has_aux=True)(variables["params"])

    def update(state: State, gradients: Params, totals: Array) -> State:
        variables = state["variables"]
        gradients = jax.tree.map(lambda total: total / jnp.maximum(totals[2], 1), gradients)
        updates, moments = optimiser.update(gradients, state["optimiser"], variables["params"])
        return {
            "variables": {**variables, "params": optax.apply_updates(variables["params"], updates)},
            "optimiser": moments,
            "step": state["step"] + 1,
            "totals": state["totals"] + totals,
        }

    def whole_step(state: State, packs: Pack, key: Array) -> State:
        keys = pack_keys(state, packs, key)
        return update(state, *_sum_over_packs(gradient, state["variables"], packs, keys))

    if not devices.on_cpu() or jax.device_count() > 1:
        return jax.jit(whole_step, compiler_options=compiler_options())

    @standard_numerics
    @tuned_jit
    def one_pack(state: State, packs: Pack, key: Array, number: int) -> Any:
        return gradient(state["variables"], *take((packs, pack_keys(state, packs, key)), number))

    finish = tuned_jit(lambda state, parts: update(state, *jax.tree.map(lambda *x: sum(x), *parts)))
    # XLA keeps a pack's small operations on one core, and runs what one thread sends in turn.
    senders = [concurrent.futures.ThreadPoolExecutor(1) for _ in range(cpu_cores())]

    def step_on_all_cores(state: State, packs: Pack, key: Array) -> State:
        now = {name: state[name] for name in ("variables", "step")}
        sent = [
            senders[n % len(senders)].submit(one_pack, now, packs, key, n)
            for n in range(len(packs.robots))
        ]
        return finish(state, [one.result() for one in sent])

    return step_on_all_cores


def build_validation_step(
    network: ChoiceNetwork, settings: Mapping[str, float]
) -> Callable[[Any, Pack], Array]:
    """Returns a function from the variables and stacked packs to their totals."""

    def totals(variables: Params, pack: Pack) -> Array:
        return pack_loss(network, settings, variables, pack, None)[1]

    return jax.jit(lambda variables, packs: _sum_over_packs(totals, variables, packs))


def _sum_over_packs(function: Callable[..., Any], shared: Any, *stacked: Any) -> Any:
    """Sums `function(shared, *row)` over the rows. Each device works through its own in turn."""
    mesh, axis = devices.mesh(), devices.AXIS

    def on_device(shared: Any, rows: Any) -> Any:
        results = jax.lax.map(lambda row: function(shared, *row), rows)
        return jax.lax.psum(jax.tree.map(lambda result: result.sum(axis=0), results), axis)

    sharded = jax.shard_map(
        on_device, mesh=mesh, in_specs=(P(), P(axis)), out_specs=P(), check_vma=False
    )
    return sharded(shared, stacked)
