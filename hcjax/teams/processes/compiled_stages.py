"""A team's program, compiled for one team, with its state and messages as rows of numbers."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hcjax.core.tracing import standard_numerics
from hcjax.runtime.compiling import compiler_options
from hcjax.teams.exchange import Inbox, Outbox
from hcjax.teams.programs import TeamProgram
from hcjax.teams.view import View


class Packed(NamedTuple):
    """A tree's arrays side by side. Passing each by itself would cost more than a stage does.

    Attributes:
      floats: `[rows, floats]`. Messages have a row for each slot, and a state has one.
      ints: `[rows, ints]`.
    """

    floats: Any
    ints: Any


class _Compiled(NamedTuple):
    """A function, with the shapes of the state and of the outbox that it packs, if any."""

    call: Any
    state: Any
    outbox: Outbox


class CompiledProgram:
    """Compiles everything at once, so that no exchange waits for the compiler.

    Attributes:
      widths: How many floats and ints a message has, in each exchange.
    """

    @standard_numerics
    def __init__(self, program: TeamProgram, example: View) -> None:
        program = program.suited_to(example.mission, example.rule)
        slots = example.links.table.shape[1]
        known: dict[Any, _Compiled] = {}
        self._steps = [_compile(program.start, slots, example)]
        self.widths: list[tuple[int, int]] = []
        for stage in (*program.stages, program.finish):
            _, state, outbox = self._steps[-1]
            packed = self._steps[-1].call.out_info
            self.widths.append((packed[1].floats.shape[1], packed[1].ints.shape[1]))
            if (key := (stage, signature((state, outbox)))) not in known:
                heard = jax.ShapeDtypeStruct((slots,), bool)
                known[key] = _compile(_unpacking(stage, state, outbox), slots, *packed, heard)
            self._steps.append(known[key])

    def start(self, view: View) -> tuple[Packed, Packed]:
        """Returns a state, and the messages of exchange 0."""
        return _on_host(*self._steps[0].call(view))

    def advance(
        self, exchange: int, state: Packed, messages: Packed, heard: np.ndarray
    ) -> tuple[Packed, Packed]:
        """Reads an exchange's messages, which `heard`, `[slots]`, marks. Returns the next one's."""
        return _on_host(*self._steps[exchange + 1].call(state, messages, heard))

    def finish(self, state: Packed, messages: Packed, heard: np.ndarray) -> np.ndarray:
        """Reads the last messages. Returns each robot's next team, `[robots]`."""
        return np.asarray(self._steps[-1].call(state, messages, heard))


def signature(tree: Any) -> Any:
    """Returns a tree's structure, shapes and types, as the key of a compiled program."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)


def _compile(function: Callable[..., Any], slots: int, *examples: Any) -> _Compiled:
    shapes: list[Any] = [None, None]

    @standard_numerics
    def packing(*arguments: Any) -> Any:
        result = jax.tree.map(jnp.asarray, function(*arguments))
        if not isinstance(result, tuple):
            return result
        shapes[:] = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), result)
        return _pack_both(result[0], result[1], slots)

    lowered = jax.jit(packing).lower(*examples)
    return _Compiled(lowered.compile(compiler_options("single")), *shapes)


def _unpacking(stage: Callable[..., Any], state: Any, outbox: Outbox) -> Callable[..., Any]:
    """Every team sends the same structure, so the team's own outbox shows that of its inbox."""

    def call(packed: Packed, messages: Packed, heard: Array) -> Any:
        def at_slots(axes: int, tree: Any) -> Any:
            return jax.tree.map(lambda x: x.update(shape=(1, len(heard), *x.shape[axes:])), tree)

        parts = _unpack(messages, (at_slots(1, outbox.to_all), at_slots(2, outbox.to_each)))
        return stage(_unpack(packed, state), Inbox(parts[0], parts[1], heard[None]))

    return call


def _pack_both(state: Any, outbox: Outbox, slots: int) -> tuple[Packed, Packed]:
    to_all = jax.tree.map(lambda x: jnp.broadcast_to(x, (slots, *x.shape[1:])), outbox.to_all)
    return _pack(state, 1), _pack((to_all, outbox.to_each), slots)


def _pack(tree: Any, rows: int) -> Packed:
    def joined(floating: bool, dtype: Any) -> Array:
        leaves = [leaf for leaf in jax.tree.leaves(tree) if _is_float(leaf) == floating]
        columns = [leaf.reshape(rows, leaf.size // rows).astype(dtype) for leaf in leaves]
        return jnp.concatenate([jnp.zeros((rows, 0), dtype), *columns], axis=1)

    return Packed(joined(True, jnp.float32), joined(False, jnp.int32))


def _unpack(packed: Packed, shapes: Any) -> Any:
    used = {True: 0, False: 0}

    def read(like: Any) -> Array:
        floating = _is_float(like)
        table, start = packed.floats if floating else packed.ints, used[floating]
        used[floating] += math.prod(like.shape) // len(table)
        return table[:, start : used[floating]].reshape(like.shape).astype(like.dtype)

    return jax.tree.map(read, shapes)


def _is_float(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jnp.floating)


def _on_host(state: Packed, messages: Packed) -> tuple[Packed, Packed]:
    return state, Packed(*map(np.array, messages))
