"""Messages between neighbours, and their delivery within one instance."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from hcjax.core.trees import Tree, take, where
from hcjax.teams.view import View


class Outbox(Tree):
    """What teams send in one exchange. Each message is `to_all` and one port's `to_each`.

    Attributes:
      to_all: Arrays `[teams, ...]`.
      to_each: Arrays `[rows, slots, ...]`.
    """

    to_all: Any = None
    to_each: Any = None


class Inbox(Tree):
    """What teams receive in one exchange. At its own port, a team gets its own `to_all`.

    Attributes:
      to_all: Arrays `[rows or 1, slots, ...]`.
      to_each: Arrays `[rows, slots, ...]`.
      arrived: Whether the message at each port came, `[rows, slots]`, or None if all did. What
        lies at any other port is never used.
    """

    to_all: Any
    to_each: Any
    arrived: Array | None = None

    def heard(self, view: View) -> Array:
        """Marks the neighbours that were heard, `[rows, slots]`."""
        return view.is_link if self.arrived is None else view.is_link & self.arrived

    def newest(self, view: View, new: Any, old: Any) -> Any:
        """Returns `new`, from this inbox, and `old` in place of a lost message."""
        return new if self.arrived is None else where(self.heard(view) | view.is_own, new, old)


def deliver(view: View, outbox: Outbox, arrived: Array | None = None) -> Inbox:
    """Carries the messages of all the teams of an instance. `arrived` is as in `Inbox`."""
    links = view.links
    if links.slot_is_team:
        to_each = jax.tree.map(lambda array: array.swapaxes(0, 1), outbox.to_each)
        return Inbox(take(outbox.to_all, None), to_each, arrived)
    to_all = take(outbox.to_all, jnp.maximum(links.table, 0))
    return Inbox(to_all, view.at_port(outbox.to_each, _opposite_ports(view)), arrived)


def _opposite_ports(view: View) -> Array:
    """Returns the port at the other end of each link, `[rows, slots]`."""
    table = view.links.table
    if not view.links.row_budget:
        there = jnp.maximum(table, 0)
        slot = (table[there] == view.identity[:, None, None]).argmax(axis=-1)
        return there * table.shape[1] + slot
    # Sorted by (here, there) and by (there, here), the two ends of a link have the same rank.
    here = jnp.where(table < 0, table, view.rows.spread(view.identity)).ravel()
    forward, backward = jnp.lexsort((table.ravel(), here)), jnp.lexsort((here, table.ravel()))
    return backward[jnp.argsort(forward)].reshape(table.shape)
