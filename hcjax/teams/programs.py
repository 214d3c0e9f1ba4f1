"""A policy as what each team does between exchanges, and its run over a whole instance."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from hcjax.core import loops
from hcjax.core.instance import Instance
from hcjax.core.rules import Rules
from hcjax.core.tracing import standard_numerics
from hcjax.teams.exchange import Inbox, Outbox, deliver
from hcjax.teams.view import View, whole_view

Stage = Callable[[Any, Inbox], tuple[Any, Outbox]]


class TeamProgram(Protocol):
    """A decentralised policy: a pytree of pure functions, for a view of one team or of many."""

    def suited_to(self, mission: Rules, rule: Array | None) -> "TeamProgram":
        """Returns the program for instances with this `rule`, which may need more exchanges."""

    def start(self, view: View) -> tuple[Any, Outbox]:
        """Returns the first state and outbox."""

    @property
    def stages(self) -> Sequence[Stage]:
        """What follows each exchange but the last. Each returns the next state and outbox."""

    def finish(self, state: Any, inbox: Inbox) -> Array:
        """Returns each robot's next team, `[robots]`, as the view's links name it."""


def count_exchanges(program: TeamProgram, mission: Rules, rule: Any) -> int:
    return len(program.suited_to(mission, rule).stages) + 1


@standard_numerics
def run_program(program: TeamProgram, instance: Instance) -> Array:
    """Runs every team's program, over the instance's radio. Returns the next teams, `[robots]`."""
    program = program.suited_to(instance.mission, instance.rule)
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

    def play_pair(pair: Sequence[Stage], first: int, number: Array, now: Any) -> Any:
        return play(pair, first + 2 * number, now)

    now, done = program.start(view), 0
    while done < len(stages):
        if repeats := _repeated_pairs(stages, done):
            now = loops.fori_loop(
                0, repeats, functools.partial(play_pair, stages[done : done + 2], done), now
            )
        else:
            now = play(stages[done : done + 1], done, now)
        done += 2 * repeats or 1
    return program.finish(now[0], inbox(now[1], len(stages)))


def _repeated_pairs(stages: Sequence[Stage], first: int) -> int:
    """Counts the repeats of two stages from `first` on that can be one loop, and compile once."""
    end, pair = first, stages[first : first + 2]
    # A pair must also follow its own second stage, so that the state keeps its structure.
    while first and len(pair) == 2 and stages[end - 1 : end + 2] == (pair[1], *pair):
        end += 2
    return (end - first) // 2
