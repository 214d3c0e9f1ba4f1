"""Trains a one-step network to imitate exact labels."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from hcjax.core.errors import InputError
from hcjax.core.mission import Mission
from hcjax.core.trees import stack
from hcjax.networks.architecture import Params
from hcjax.networks.choice_network import ChoiceNetwork
from hcjax.runtime import devices
from hcjax.training import datasets, gradient_steps
from hcjax.training.packing import Examples, Pack, to_examples
from hcjax.training.run_folders import Run


def imitate(
    open_run: Callable[[], Run],
    data: Sequence[Path],
    mission: Mission,
    network: ChoiceNetwork,
    settings: Mapping[str, float],
    seed: int,
    checkpoint_every: int,
) -> Params:
    """Returns the trained variables, which are the same whether or not the run was interrupted.

    Args:
      open_run: Opens where checkpoints and curves go, once the data is seen to be sound.
      data: Dataset folders, whose training splits are mixed.
      mission: Their mission.
      network: What to train.
      settings: From `training_settings`.
      seed: Seeds the weights, the order and dropout.
      checkpoint_every: Steps between checkpoints. Each epoch also ends with one.
    """
    training, validation = (
        _examples(data, mission, network, split) for split in datasets.SPLITS[:2]
    )
    feed = Feed(training, validation, settings, seed)
    last_step = int(settings["epochs"]) * feed.steps_an_epoch
    optimiser = gradient_steps.build_optimiser(network, settings, last_step)
    train_step = gradient_steps.build_train_step(network, settings, optimiser)
    validate = gradient_steps.build_validation_step(network, settings)
    weights_key, step_key = jax.random.split(jax.random.key(seed))
    variables = initial_variables(network, training, weights_key)

    run = open_run()
    state = run.restore(devices.replicate(gradient_steps.initial_state(variables, optimiser)))
    first = int(state["step"])
    with tqdm(None, "Training", last_step, initial=first, unit="step", mininterval=1) as bar:
        for step in range(first + 1, last_step + 1):
            state = train_step(state, feed.training_batch(step - 1), step_key)
            bar.update()
            epoch, within = divmod(step, feed.steps_an_epoch)
            if within == 0:
                held_out = sum(validate(state["variables"], p) for p in feed.validation_batches)
                point = _means("train", state["totals"]) | _means("validation", held_out)
                run.log(step, {"epoch": epoch, **point})
                bar.set_postfix(accuracy=f"{point['validation/accuracy']:.2%}")
                state["totals"] = devices.replicate(gradient_steps.no_totals())
            if within == 0 or step % checkpoint_every == 0:
                run.save(step, state)
    return jax.device_get(state["variables"])


def initial_variables(network: ChoiceNetwork, training: Examples, key: jax.Array) -> dict[str, Any]:
    first, everything = np.arange(1), np.arange(len(training))
    variables = jax.jit(network.init)(key, training.pack(first, training.room(first)).graph)
    whole = network.statistics(lambda: training.pack(everything, training.room(everything)).graph)
    return {**variables, **whole}


class Feed:
    """Makes each step's batch from the seed and the step alone, so that a run can resume."""

    def __init__(
        self,
        training: Examples,
        validation: Examples,
        settings: Mapping[str, float],
        seed: int,
    ) -> None:
        self._training, self._seed = training, seed
        # A quarter of a batch stays in a CPU's cache.
        usual = math.lcm(4 if devices.on_cpu() else 1, jax.device_count())
        self._packs = int(settings["packs"]) or usual
        if self._packs % jax.device_count():
            raise InputError(
                f"packs ({self._packs}) must be a multiple of the {jax.device_count()} devices."
            )
        size = settings["batch_size"]
        self.steps_an_epoch = math.ceil(len(training) / size)
        self._epoch = functools.lru_cache(1)(self._deal_epoch)
        rooms = [training.room(self._epoch(epoch)) for epoch in range(int(settings["epochs"]))]
        self._room = np.max(rooms, axis=0)
        packs = math.ceil(len(validation) / size) * self._packs
        dealt = validation.deal(np.random.default_rng(0), packs)
        room = validation.room(dealt)
        self.validation_batches = [
            self._batch(validation, members, room)
            for members in np.split(dealt, packs // self._packs)
        ]

    def training_batch(self, step: int) -> Pack:
        epoch, within = divmod(step, self.steps_an_epoch)
        return self._batch(self._training, self._epoch(epoch)[within], self._room)

    def _deal_epoch(self, epoch: int) -> np.ndarray:
        random = np.random.default_rng([self._seed, epoch])
        dealt = self._training.deal(random, self.steps_an_epoch * self._packs)
        return dealt.reshape(self.steps_an_epoch, self._packs, -1)

    def _batch(self, examples: Examples, members: np.ndarray, room: np.ndarray) -> Pack:
        return devices.shard(stack([examples.pack(row, room) for row in members]))


def _examples(
    data: Sequence[Path], mission: Mission, network: ChoiceNetwork, split: str
) -> Examples:
    parts = [datasets.load_dataset(folder, split, mission=mission) for folder in data]
    if any(len(part.objective) for part in parts):
        examples = to_examples(parts, network)
        if examples.counts.sum(axis=0).all():
            return examples
    raise InputError(
        f"{', '.join(map(str, data))}: the {split} split has no instance with an admissible move. "
        "Generate more instances: a tenth of each size is for validation."
    )


def _means(split: str, totals: Any) -> dict[str, float]:
    loss, wrong, robots = np.asarray(totals).tolist()
    if not math.isfinite(loss):
        raise InputError("Training diverged: the loss is not finite. Lower --learning_rate.")
    return {f"{split}/loss": loss / robots, f"{split}/accuracy": 1 - wrong / robots}
