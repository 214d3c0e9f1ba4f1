"""The optimisers, built at each step from traced numbers, so that one program serves any rate."""

from collections.abc import Mapping
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from hcjax.core.trees import by_shape
from hcjax.networks.architecture import Params

Optimiser = Literal["adamw", "adam", "muon"]
"""AdamW at a constant rate, Adam with a cosine decay, or Muon with a warm-up and a linear decay."""

_MUON_DECAY = 0.01


def build_optimiser(
    kind: Optimiser, numbers: Mapping[str, Any], step: Array | int, last_step: int
) -> optax.GradientTransformation:
    """Returns the optimiser for one step, from the `learning_rate` and any `weight_decay`."""
    rate = numbers["learning_rate"]
    if kind == "adamw":
        return optax.adamw(rate, weight_decay=numbers["weight_decay"])
    if kind == "adam":
        return optax.adam(rate * optax.cosine_decay_schedule(1, last_step, 0.02)(step))
    warmup = min(200, last_step // 10)
    share = optax.join_schedules(
        [optax.linear_schedule(0, 1, warmup), optax.linear_schedule(1, 0.01, last_step - warmup)],
        [warmup],
    )
    rate, decay = rate * share(step), numbers.get("weight_decay", _MUON_DECAY)
    for_matrices = _orthogonalised(), optax.add_decayed_weights(decay), optax.scale(-rate)
    muon = optax.partition(
        {"matrix": optax.chain(*for_matrices), "other": optax.adam(rate, nesterov=True)},
        lambda params: jax.tree.map(lambda x: "matrix" if x.ndim == 2 else "other", params),
    )
    return optax.chain(optax.clip_by_global_norm(1.0), muon)


def _orthogonalised() -> optax.GradientTransformation:
    """Returns Muon's directions. Each array costs it 30 kernels, so it takes them `in_stacks`."""
    axes = optax.contrib.MuonDimensionNumbers(reduction_axis=1, output_axis=2)
    muon = optax.contrib.scale_by_muon(weight_dimension_numbers=lambda stacks: [axes] * len(stacks))

    def update(updates: Params, state: Any, params: Params = None) -> tuple[Params, Any]:
        matrices, structure = jax.tree.flatten(updates)
        stacks: Any
        stacks, groups = in_stacks(matrices)
        stacks, state = muon.update(stacks, state)
        for alike, directions in zip(groups, stacks, strict=True):
            for number, direction in zip(alike, directions, strict=True):
                inputs, outputs = matrices[number].shape
                matrices[number] = direction[:inputs, :outputs] * max(1, outputs / inputs) ** 0.5
        return jax.tree.unflatten(structure, matrices), state

    return optax.GradientTransformation(
        lambda x: muon.init(in_stacks(jax.tree.leaves(x))[0]), update
    )


def in_stacks(matrices: list[Array]) -> tuple[list[Array], list[list[int]]]:
    """Returns a few stacks, and the matrices in each. Zeros pad them, and change no direction."""
    side = int(np.median([max(x.shape) for x in matrices] or 1))
    padded = [jnp.pad(x, [(0, max(side - size, 0)) for size in x.shape]) for x in matrices]
    groups = by_shape(padded)
    return [jnp.stack([padded[number] for number in alike]) for alike in groups], groups
