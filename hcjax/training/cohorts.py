"""Trainings that run as one: their members are the first axis of every array and program."""

import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, PartitionSpec

from hcjax.core.footprint import Footprint
from hcjax.core.trees import PyTree, Tree, length, stack, static, take
from hcjax.runtime import devices
from hcjax.runtime.batches import map_instances
from hcjax.runtime.compiling import tuned_jit
from hcjax.runtime.launches import Launch
from hcjax.scenarios.generator import Distribution

MEMBERS, PARTS = "members", "parts"
"""The mesh's axes. Devices divide the members, and those that share one divide its batches."""


class Member(NamedTuple):
    """One training. Those of a cohort differ only in their seeds and in traced numbers.

    Attributes:
      folder: Its run's.
      seed: Seeds the weights, the instances and the order.
      settings: From `training_settings`.
      sources: Any distributions that it plays, which get equal shares of the examples.
    """

    folder: Path
    seed: int
    settings: Mapping[str, float]
    sources: Sequence[Distribution] = ()


class Cohort:
    """Holds its members' arrays on the devices, and runs functions that are written for one member.

    Attributes:
      members: In order.
      mesh: The devices, by `MEMBERS` and `PARTS`. It is None on a lone CPU, where there is one
        member, no axis for it, and each launch of a function is spread over the cores.
    """

    def __init__(self, members: Sequence[Member], size: int = 1) -> None:
        """Pads to `size`, so that cohorts share their compiled programs."""
        self.members, self.mesh, self._size = members, None, max(size, len(members))
        if takes_many():
            every = devices.mesh().devices
            rows = largest_divisor(every.size, self._size)
            self.mesh = Mesh(every.reshape(rows, -1), (MEMBERS, PARTS))
            self._size = -(-self._size // rows) * rows

    @property
    def devices_each(self) -> int:
        return 1 if self.mesh is None else self.mesh.shape[PARTS]

    def place(self, trees: Sequence[PyTree]) -> PyTree:
        """Puts a tree of each member on the devices."""
        if self.mesh is None:
            return jax.device_put(trees[0])
        padding = [trees[-1]] * (self._size - len(trees))
        return devices.place(stack([*trees, *padding]), self.mesh, PartitionSpec(MEMBERS))

    def share(self, tree: PyTree) -> PyTree:
        """Puts what all the members read on the devices."""
        if self.mesh is None:
            return jax.device_put(tree)
        return devices.place(tree, self.mesh, PartitionSpec())

    def read(self, placed: PyTree) -> list[PyTree]:
        """Fetches each member's tree."""
        found = devices.fetch(placed)
        return [found if self.mesh is None else take(found, n) for n in range(len(self.members))]

    def each(self, function: Callable[..., PyTree], own: tuple[Any, ...], *shared: Any) -> PyTree:
        """Calls `function(*own, *shared)` for every member, and leaves the results in place."""
        if self.mesh is None:
            return function(*own, *shared)
        return on_members(Stage(function, self.mesh), own, shared)


def takes_many() -> bool:
    """Says whether members gain by running together. A lone CPU is as quick with one at a time."""
    return not devices.on_cpu() or devices.count() > 1


def cohort_size(members: int, bytes_each: float) -> int:
    """Returns how many members to train at once, in as few equal cohorts as fit the memory."""
    fitting = devices.count() * max(1, min(devices.memory_limit() / 2 // bytes_each, members))
    return even_share(members, int(fitting)) if takes_many() else 1


def even_share(total: int, most: int) -> int:
    """Returns the size of the fewest nearly equal shares of `total` that are at most `most`."""
    return math.ceil(total / math.ceil(total / most))


def largest_divisor(total: int, most: int) -> int:
    return max(n for n in range(1, most + 1) if total % n == 0)


class Stage(Tree):
    function: Callable[..., PyTree] = static()
    mesh: Mesh = static()


@tuned_jit
def on_members(stage: Stage, own: tuple[Any, ...], shared: tuple[Any, ...]) -> PyTree:
    def on_device(own: tuple[Any, ...], shared: tuple[Any, ...]) -> PyTree:
        def one(own: tuple[Any, ...]) -> PyTree:
            return stage.function(*own, *shared)

        # Under vmap, every loop would copy its whole state at each turn.
        if length(own) == 1:
            return jax.tree.map(lambda x: jnp.asarray(x)[None], one(take(own, 0)))
        return jax.vmap(one)(own)

    split = PartitionSpec(MEMBERS)
    specs: dict[str, Any] = {"in_specs": (split, PartitionSpec()), "out_specs": split}
    return jax.shard_map(on_device, mesh=stage.mesh, check_vma=False, **specs)(own, shared)


def map_episodes(launch: Launch, items: Any, *shared: Any, footprint: Footprint) -> PyTree:
    """Does `map_instances` within `Cohort.each`, where a member's devices divide the items."""
    if (sharing := _sharing()) == 1:
        return map_instances(launch, items, None, *shared, footprint=footprint)
    count = length(items)
    some = take(items, jnp.minimum(_own_share(-(-count // sharing)), count - 1))
    found = map_instances(launch, some, None, *shared, footprint=footprint)
    return jax.tree.map(lambda x: jax.lax.all_gather(x, PARTS, tiled=True)[:count], found)


def sum_over_parts(function: Callable[[jax.Array], PyTree], parts: int) -> PyTree:
    """Sums a function of a part's number, within `Cohort.each`. Each device takes its own."""
    sharing = _sharing()
    found = sum_over(function, _own_share(parts // sharing))
    return found if sharing == 1 else jax.lax.psum(found, PARTS)


def sum_over(function: Callable[[jax.Array], PyTree], numbers: jax.Array) -> PyTree:
    """Sums a function of each of these, `[count]`, in turn."""
    if len(numbers) == 1:
        return function(numbers[0])
    return jax.tree.map(lambda x: x.sum(axis=0), jax.lax.map(function, numbers))


def _sharing() -> int:
    return jax.sharding.get_abstract_mesh().shape.get(PARTS, 1)


def _own_share(size: int) -> jax.Array:
    return jnp.arange(size) + (0 if _sharing() == 1 else size * jax.lax.axis_index(PARTS))
