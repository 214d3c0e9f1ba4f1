"""A policy as what each team does between exchanges, and its run over a whole instance."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from hcjax.core.instance import Instance
from hcjax.core.tracing import standard_numerics
from hcjax.teams.exchange import Inbox, Outbox, deliver
from hcjax.teams.view import View, whole_view

Stage = Callable[[Any, Inbox], tuple[Any, Outbox]]


class TeamProgram(Protocol):
    """A pytree of pure functions, which serve a view of one team or of many."""

    def start(self, view: View) -> tuple[Any, Outbox]:
        """Returns the first state and outbox."""

    @property
    def stages(self) -> Sequence[Stage]:
        """What follows each exchange but the last. Each returns the next state and outbox."""

    def finish(self, state: Any, inbox: Inbox) -> Array:
        """Returns each robot's next team, `[robots]`, as the view's links name it."""


@standard_numerics
def run_program(program: TeamProgram, instance: Instance) -> Array:
    """Runs every team's program, over the instance's radio. Returns the next teams, `[robots]`."""
    view, stages = whole_view(instance), tuple(program.stages)
    radio = jax.tree.map(jnp.asarray, instance.radio)

    def inbox(outbox: Outbox, exchange: Array | int) -> Inbox:
        if radio is None:
            return deliver(view, outbox)
        ends = view.links.table, view.rows.spread(view.identity)
        return deliver(view, outbox, radio.delivers(view.steps_left, jnp.asarray(exchange), *ends))

    def play(some: Sequence[Stage], first: Array | int, now: tuple[Any, Outbox]) -> Any:
        for offset, stage in enumerate(some):
            now = stage(now[0], inbox(now[1], first + offset))
        return now

    pairs = _closing_pairs(stages)
    opening = len(stages) - 2 * pairs
    now = play(stages[:opening], 0, program.start(view))
    if pairs:
        now = jax.lax.fori_loop(0, pairs, lambda n, x: play(stages[-2:], opening + 2 * n, x), now)
    return program.finish(now[0], inbox(now[1], len(stages)))


def _closing_pairs(stages: Sequence[Stage]) -> int:
    """Counts the repeats of the last two stages that can be one loop, and so compile once."""
    end = len(stages)
    # A pair must also follow its own second stage, so that the state keeps its structure.
    while end >= 3 and tuple(stages[end - 3 : end]) == (stages[-1], *stages[-2:]):
        end -= 2
    return (len(stages) - end) // 2
