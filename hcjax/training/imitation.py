"""Imitation of a dataset's exact labels, by a one-step network."""

import functools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from hcjax.core.errors import InputError
from hcjax.core.mission import Mission
from hcjax.core.trees import Tree, static
from hcjax.networks.architecture import Params
from hcjax.networks.choice_network import ChoiceNetwork
from hcjax.runtime import devices
from hcjax.runtime.compiling import tuned_jit
from hcjax.training import datasets
from hcjax.training.cohorts import Cohort, even_share, sum_over_parts
from hcjax.training.gradient_steps import Examples, Learner, Numbers, State, Totals, Turn
from hcjax.training.loop import Point, Schedule
from hcjax.training.losses import pack_loss
from hcjax.training.packing import TABLES, Room, Rows, to_rows

# Packs get the room that so many trial epochs need. An epoch that needs more is dealt again.
_TRIAL_EPOCHS = 8
# A split that would take more of a device's memory stays on the host.
_SHARE_OF_MEMORY = 0.25
# An accelerator's memory for each choice of a batch, each unit of width and each round.
_BYTES_A_UNIT = 64


class Splits(NamedTuple):
    """Datasets as a network's graphs, and the `statistics` that they decide, on the host."""

    training: Rows
    validation: Rows
    statistics: Params

    @classmethod
    def read(cls, data: Sequence[Path], mission: Mission, network: ChoiceNetwork) -> "Splits":
        training, validation = (_rows(data, mission, network, x) for x in datasets.SPLITS[:2])
        # On the host, which has room for it all.
        with devices.suited_to():
            statistics = network.statistics(lambda: _whole_graph(training))
        return cls(training, validation, jax.device_get(statistics))

    def bytes_a_member(self, settings: Any) -> float:
        choices = settings["batch_size"] * self.training.counts[:, -1].mean()
        return _BYTES_A_UNIT * choices * settings["width"] * (settings["rounds"] + 2)


class PackLoss(Tree):
    """The loss on packs of so much `room`."""

    network: ChoiceNetwork = static()
    room: Room = static()

    def __call__(
        self, state: State, numbers: Numbers, dealt: Array, rows: Rows, turn: Turn
    ) -> tuple[Array, Totals]:
        """`dealt` has the instances of each pack of a stretch, `[steps, packs, places]`."""
        key = jax.random.fold_in(turn.key, turn.part)
        return self.on_pack(state, numbers, rows, dealt[turn.place, turn.part], key)

    def on_pack(
        self, state: State, numbers: Numbers, rows: Rows, chosen: Array, key: Array | None
    ) -> tuple[Array, Totals]:
        variables = {**state["fixed"], "params": state["params"]}
        return pack_loss(self.network, numbers, variables, rows.pack(chosen, self.room), key)


class Imitation:
    """A pass is an epoch, whose batches follow from the seed and its number alone."""

    def __init__(self, cohort: Cohort, network: ChoiceNetwork, splits: Splits, code: str) -> None:
        self._cohort, self._network, self._splits = cohort, network, splits
        settings, (training, validation, _) = cohort.members[0].settings, splits
        # A quarter of a batch stays in a CPU's cache.
        packs = int(settings["packs"]) or math.lcm(
            4 if devices.on_cpu() else 1, cohort.devices_each
        )
        if packs % cohort.devices_each:
            raise InputError(
                f"packs ({packs}) must be a multiple of the {cohort.devices_each} devices."
            )
        steps, batches = (math.ceil(len(x.counts) / settings["batch_size"]) for x in splits[:2])
        epochs, random = int(settings["epochs"]), np.random.default_rng(0)
        self.schedule = Schedule(epochs, steps, points=epochs, breaks_passes=True)
        self._packs = steps, packs
        trials = np.stack([training.deal(random, self._packs) for _ in range(_TRIAL_EPOCHS)])
        self._loss = PackLoss(network, training.room(trials))
        shape = self.schedule.last_step, self.schedule.stretch, packs
        self.learner = Learner(self._loss, network.optimiser, *shape, code=code)
        self._held_out = validation.deal(random, (batches, packs))
        self._held_out_loss = PackLoss(network, validation.room(self._held_out))
        self._epoch = functools.lru_cache(1)(self._deal_epoch)
        self._resident = functools.cache(lambda split: cohort.share(splits[split]))

    def start(self) -> list[tuple[Params, Params]]:
        training, network = self._splits.training, self._network
        initialise = jax.jit(network.init)
        with devices.suited_to():
            first = _whole_graph(training.subset(np.arange(1), training.room(np.arange(1))))
            keys = [jax.random.split(jax.random.key(x.seed))[0] for x in self._cohort.members]
            found = [dict(initialise(key, first)) for key in keys]
        return jax.device_get([(one.pop("params"), one | self._splits.statistics) for one in found])

    def collect(self, state: State, numbers: Numbers, steps: range) -> Examples:
        epoch, first = divmod(steps.start, self.schedule.steps)
        dealt = self._epoch(epoch)[:, first : first + len(steps)]
        dealt, rows = self._window(0, dealt, self.learner.stretch, self._loss.room)
        return Examples((dealt,), rows)

    def validate(self, state: State, numbers: Numbers) -> list[Point]:
        cohort, loss, sums = self._cohort, self._held_out_loss, []
        size = even_share(len(self._held_out), 64)
        for first in range(0, len(self._held_out), size):
            dealt, rows = self._window(
                1, self._held_out[None, first : first + size], size, loss.room
            )
            sums.append(cohort.each(held_out_totals, (state, numbers, dealt), rows, loss))
        totals = [np.sum(one, axis=0, dtype=float).tolist() for one in cohort.read(sums)]
        return [_named("validation", x / robots, wrong / robots) for x, wrong, robots in totals]

    def training_point(self, step: int, loss: float, error_rate: float) -> Point:
        return {"epoch": step // self.schedule.steps} | _named("train", loss, error_rate)

    def variables(self, state: State) -> Params:
        return {"params": state["params"], **state["fixed"]}

    def _deal_epoch(self, epoch: int) -> np.ndarray:
        """Returns each member's instances, `[members, steps, packs, places]`."""
        training, found = self._splits.training, []
        for member in self._cohort.members:
            random = np.random.default_rng([member.seed, epoch])
            dealt = training.deal(random, self._packs)
            while np.greater(training.room(dealt), self._loss.room).any():
                dealt = training.deal(random, self._packs)
            found.append(dealt)
        return np.stack(found)

    def _window(self, split: int, dealt: np.ndarray, steps: int, room: Room) -> tuple[Any, Rows]:
        """Places `dealt`, `[members or 1, up to steps, packs, places]`, and its rows."""
        missing = [(0, 0), (0, steps - dealt.shape[1]), (0, 0), (0, 0)]
        dealt, rows = np.pad(dealt, missing, constant_values=-1), self._splits[split]
        if sum(x.nbytes for x in jax.tree.leaves(rows)) < _SHARE_OF_MEMORY * devices.memory_limit():
            return self._cohort.place(list(dealt)), self._resident(split)
        rows = rows.subset(dealt.ravel(), tuple(size * dealt[..., 0].size for size in room))
        dealt = np.where(dealt < 0, -1, np.arange(dealt.size).reshape(dealt.shape))
        return self._cohort.place(list(dealt)), self._cohort.share(rows)


@tuned_jit
def held_out_totals(
    state: State, numbers: Numbers, dealt: Array, rows: Rows, loss: PackLoss
) -> Totals:
    """Sums over the packs in `dealt`, `[batches, packs, places]`."""

    def over_batches(part: Array) -> Totals:
        one = functools.partial(loss.on_pack, state, numbers, rows, key=None)
        return jax.lax.map(one, dealt[:, part])[1].sum(axis=0)

    return sum_over_parts(over_batches, dealt.shape[1])


def _whole_graph(rows: Rows) -> Any:
    everything = np.arange(len(rows.counts))
    return _pack(rows, everything, rows.room(everything)).graph


_pack = jax.jit(Rows.pack, static_argnums=2)


def _rows(data: Sequence[Path], mission: Mission, network: ChoiceNetwork, split: str) -> Rows:
    parts = [datasets.load_dataset(folder, split, mission=mission) for folder in data]
    if any(len(part.objective) for part in parts):
        rows = to_rows(parts, network)
        if np.count_nonzero(rows.counts.sum(axis=0)) == len(TABLES):
            return rows
    raise InputError(
        f"{', '.join(map(str, data))}: the {split} split has no instance with an admissible move. "
        "Generate more instances: a tenth of each size is for validation."
    )


def _named(split: str, loss: float, error_rate: float) -> Point:
    return {f"{split}/loss": loss, f"{split}/accuracy": 1 - error_rate}
