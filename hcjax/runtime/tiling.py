"""Cuts a batch into chunks and blocks.

An item is one entry of a batch, such as an instance. A launch is one call of a compiled program,
which gives each device a chunk of items. A device works through its chunk a block at a time.
"""

import math
from typing import Literal

import jax

from hcjax.core.footprint import SEARCH, Footprint
from hcjax.core.instance import Instance, option_count, option_shape
from hcjax.core.settings import COUNT, resolve
from hcjax.core.trees import Tree, length, static
from hcjax.runtime import devices
from hcjax.runtime.devices import on_cpu

Layout = Literal["vmap", "long sums", "lanes", "single", "alone"]
"""How a block runs: by `vmap`, by `vmap` over sums of many terms, in lanes, or as one item, which
is either small or a long search."""

# About what stays in a CPU's cache, and what keeps a GPU's kernels longer than their launches.
_OPTIONS_A_BLOCK, _OPTIONS_A_WIDE_BLOCK = 8192, 2**22
_MOST_OPTIONS_IN_LANES = 2048
# Up to this many small instances go one by one, which compiles soonest.
_FEW_INSTANCES = 3
_LEAST_CHUNK, _MOST_CHUNK = 64, 2**18
# A launch holds its arguments, the block at work, and their states.
_COPIES_OF_AN_INSTANCE = 4


class Tiling(Tree):
    """The shape of a launch.

    Attributes:
      chunk: The most items on each device. A chunk that is partly empty costs less work.
      block: The items that a device works on at once.
      devices: How many devices share the launch.
      layout: How a block is vectorised.
    """

    chunk: int = static()
    block: int = static()
    devices: int = static(default=1)
    layout: Layout = static(default="vmap")

    def with_block(self, block: int) -> "Tiling":
        return self.replace(block=min(self.chunk, block))

    def shared(self, count: int) -> "Tiling":
        """Has all the devices share so many items, if they are more than a block."""
        return self.replace(devices=devices.count() if count > self.block else 1)


def item_bytes(batch: Instance, footprint: Footprint) -> float:
    """Estimates an accelerator's memory for each instance. `batch` need only have shapes."""
    own = sum(math.prod(x.shape[1:]) * x.dtype.itemsize for x in jax.tree.leaves(batch))
    return _COPIES_OF_AN_INSTANCE * own + footprint.bytes(*option_shape(batch))


def tile_instances(
    batch: Instance, chunk_size: int | None, footprint: Footprint = SEARCH
) -> Tiling:
    """Tiles a batch for a function that works on each instance's options."""
    if footprint.alone and on_cpu():
        return with_layout(tile_items(length(batch), 1, 0, 1), batch, footprint)
    if _is_small(batch) and length(batch) <= _FEW_INSTANCES:
        return with_layout(Tiling(1, 1), batch, footprint)
    block = block_size(option_count(batch), batch.links.slot_is_team and footprint.lanes)
    tiling = tile_items(length(batch), block, item_bytes(batch, footprint), chunk_size)
    return with_layout(tiling, batch, footprint)


def tile_traced(batch: Instance) -> Tiling:
    """Tiles a batch inside a user's own `jit`, where the devices and XLA's options are theirs."""
    block = _power_of_two(_OPTIONS_A_WIDE_BLOCK / option_count(batch))
    return Tiling(length(batch), length(batch)).with_block(block)


def with_layout(tiling: Tiling, batch: Instance, footprint: Footprint = SEARCH) -> Tiling:
    """Keeps the chunk and the devices, and chooses the block and layout for these instances."""
    if footprint.alone and on_cpu():
        return tiling.with_block(1).replace(layout="alone")
    small, lanes = _is_small(batch), footprint.lanes and _is_small(batch)
    layout: Layout = "single" if small and tiling.chunk == 1 else "lanes" if lanes else "vmap"
    return tiling.with_block(block_size(option_count(batch), lanes)).replace(layout=layout)


def block_size(options: int, lanes: bool) -> int:
    """Returns how many instances with so many options a device works on at once."""
    if not on_cpu():
        return _power_of_two(_OPTIONS_A_WIDE_BLOCK / options)
    if lanes and options <= _MOST_OPTIONS_IN_LANES:
        return 64 if options <= 256 else 32
    return max(1, _OPTIONS_A_BLOCK // options)


def tile_items(count: int, block: int, bytes_an_item: float, chunk_size: int | None) -> Tiling:
    """Tiles `count` items, of which a device takes `block` at once."""
    if chunk_size is not None:
        chunk = int(resolve({"chunk_size": COUNT}, {"chunk_size": chunk_size})["chunk_size"])
    elif on_cpu():
        chunk = block * (8 if count <= 32 * block else 32)
    else:
        wanted = max(-(-count // devices.count()), _LEAST_CHUNK)
        fitting = devices.memory_limit() / 2 / bytes_an_item
        chunk = _power_of_two(min(2 * wanted - 1, fitting, _MOST_CHUNK))
    return Tiling(chunk, chunk).with_block(block).shared(count) if count > 1 else Tiling(1, 1)


def _power_of_two(most: float) -> int:
    """Returns the greatest that is at most this, or else 1."""
    return 1 << max(int(most).bit_length() - 1, 0)


def _is_small(batch: Instance) -> bool:
    return on_cpu() and batch.links.slot_is_team and option_count(batch) <= _MOST_OPTIONS_IN_LANES
