"""All that the engine asks of a mission: what a load is worth, and what it does to a site."""

import abc
import functools
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from hcjax.core import own_methods
from hcjax.core.settings import Setting

Site = dict[str, Array]
"""Everything about one team's task, as a flat dict of arrays."""

RobotState = dict[str, Array]
"""One robot's own state, such as the water that it has left, as a dict of scalars."""

_SHORTCUTS = {
    "_marginal": ("value", "decay_curve", "effectiveness"),
    "_forecast": ("value", "decay_curve", "effectiveness", "advance"),
    "_typical_event": ("random_event", "expects_events"),
}
# Each used mission's digests, without its samplers and with them. As in JAX's caches, equal
# missions are one key.
_DIGESTS: dict["Rules", dict[bool, str]] = {}


class Rules(abc.ABC):
    """The part of a `Mission` that needs no sampler. A policy may wrap rules to revalue them."""

    robot_keys: ClassVar[Mapping[str, Setting]] = {}

    def __init_subclass__(cls) -> None:
        # An inherited shortcut would go on computing its own class's rules.
        def owner(name: str) -> int:
            return next((at for at, base in enumerate(cls.__mro__) if name in vars(base)), 10**6)

        for shortcut, uses in _SHORTCUTS.items():
            if min(map(owner, uses)) < owner(shortcut):
                setattr(cls, shortcut, getattr(Rules, shortcut))

    @abc.abstractmethod
    def value(self, site: Site, load: Array) -> Array:
        """Values one team.

        Args:
          site: The team's task.
          load: The sum of its robots' capabilities, `[capabilities]`. It may be one that is not
            feasible, or hold fractions of robots.

        Returns:
          `F`, a scalar. More is better. It is never NaN.
        """

    def feasible(self, site: Site, load: Array) -> Array:
        """Says whether a team may have a load. The engine also refuses an empty team.

        Args:
          site: The team's task.
          load: `[capabilities]`.

        Returns:
          A boolean scalar. By default true.
        """
        return jnp.array(True)

    def features(self, site: Site, load: Array) -> Array:
        """Describes a site to a network, beside its load and value.

        Args:
          site: The team's task.
          load: `[capabilities]`.

        Returns:
          A vector. By default an empty one.
        """
        return jnp.zeros(0)

    def advance(self, site: Site, load: Array) -> Site:
        """Lets a team work for one step.

        Args:
          site: The team's task.
          load: That of the robots that are there, `[capabilities]`.

        Returns:
          The site one step later, with the same keys and shapes. By default it is unchanged.
        """
        return site

    def remaining(self, site: Site) -> Array:
        """Measures the work left. An episode is finished when no team has any.

        Args:
          site: The team's task.

        Returns:
          A scalar that is not negative. By default 1, so that the work never ends.
        """
        return jnp.array(1.0)

    def random_event(self, key: Array, site: Site) -> Site:
        """Lets chance change a site, after each step's `advance`.

        Args:
          key: A random key that no policy sees, and that is the same for every policy compared.
          site: The team's task.

        Returns:
          The site, with the same keys and shapes. By default it is unchanged.
        """
        return site

    def expects_events(self, site: Site) -> Array:
        """Says whether `random_event` can change a site. If so, an episode runs to its last step.

        Args:
          site: The team's task.

        Returns:
          A boolean scalar. By default, whether the mission defines `random_event`.
        """
        return jnp.array(type(self).random_event is not Rules.random_event)

    def advance_robot(self, state: RobotState, site: Site) -> RobotState:
        """Changes the state of a robot that is at its team, after each step's work.

        Args:
          state: A scalar for each of `robot_keys`.
          site: Its team's task, before that step.

        Returns:
          The state, with the same keys. By default it is unchanged.
        """
        return state

    def robot_capability(self, state: RobotState, capability: Array) -> Array:
        """Says what a robot can do in its present state.

        Args:
          state: A scalar for each of `robot_keys`.
          capability: The one that it was given, `[capabilities]`.

        Returns:
          What it adds to its team's load, `[capabilities]`. By default `capability`.
        """
        return capability

    def pass_to_neighbours(self, site: Site) -> Site:
        """Says what a site passes to every team that it is linked to, after each step's `advance`.

        Args:
          site: The team's task.

        Returns:
          A flat dict of arrays. By default an empty one.
        """
        return {}

    def take_from_neighbours(self, site: Site, passed: Site) -> Site:
        """Lets what the neighbours passed change a site.

        Args:
          site: The team's task.
          passed: The sum of their `pass_to_neighbours`.

        Returns:
          The site, with the same keys and shapes. By default it is unchanged.
        """
        return site

    def scale(self, site: Site, load: Array) -> Array:
        """Gives the size of the value, against which rounding error is judged.

        Args:
          site: The team's task.
          load: `[capabilities]`.

        Returns:
          A scalar that is not negative. By default `abs(F)`.
        """
        return jnp.abs(self.value(site, load))

    @property
    def name(self) -> str:
        """What stored datasets and policies call this mission."""
        kind = type(self)
        # A built-in mission has a short name, which its subclasses do not inherit.
        return vars(kind).get("_short_name", f"{kind.__module__}:{kind.__qualname__}")

    def _marginal(self, site: Site, load: Array) -> Callable[[Array], Array]:
        """Returns a pytree that maps one robot's arrival, departure or swap to the change in `F`.

        The engine builds it once a team and calls it once a candidate.
        """
        return Partial(_difference(self), site, load, self.value(site, load))

    def _forecast(self, site: Site, load: Array, steps: int) -> Array:
        """Returns `F` summed over the next `steps` steps, if nobody moves."""
        total = self.value(site, load)
        for _ in range(steps - 1):
            site = self.advance(site, load)
            total += self.value(site, load)
        return total

    def _typical_event(self, site: Site) -> tuple[Array, Site] | None:
        """Returns the chance that a step's event changes a site, and the mean result, if known."""
        return None

    def _digest(self, samplers: bool) -> str:
        """Hashes what a user's code in these rules computes now. It is empty if there is none."""
        return ""

    # A mission is a static argument, so equal missions must share compiled programs.
    def __eq__(self, other: object) -> bool:
        return other is self or (type(other) is type(self) and _equal(vars(self), vars(other)))

    def __hash__(self) -> int:
        return hash(type(self))

    def __setattr__(self, name: str, value: Any) -> None:
        # A user's own `jit` calls nothing of ours before it runs a program that it has compiled.
        if (hasattr(type(self), name) or name in vars(self)) and self in _DIGESTS:
            _forget_programs()
        super().__setattr__(name, value)


def notice_changes(mission: Rules, samplers: bool = True) -> None:
    """Forgets compiled programs if the mission no longer computes what it did, for any reason.

    A caller that draws nothing can save the time of tracing the `samplers`.
    """
    if (known := _DIGESTS.get(mission)) and known[samplers] != mission._digest(samplers):
        _forget_programs()
    note_use(mission)


def note_use(mission: Rules) -> None:
    """Records that a compiled program may now hold what the mission computes."""
    if mission not in _DIGESTS:
        _DIGESTS[mission] = {samplers: mission._digest(samplers) for samplers in (False, True)}


def _forget_programs() -> None:
    _DIGESTS.clear()
    own_methods.kept_calls.cache_clear()
    jax.clear_caches()


def _equal(first: dict[str, Any], second: dict[str, Any]) -> bool:
    """Compares attributes that may hold arrays. Any that cannot be compared count as different."""
    try:
        structures: list[object] = [jax.tree.structure(one) for one in (first, second)]
        leaves = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
        same = (a is b or np.array_equal(a, b) for a, b in leaves)
        return structures[0] == structures[1] and all(same)
    except (TypeError, ValueError):
        return False


@functools.cache
def _difference(mission: Rules) -> Callable[..., Array]:
    """Cached, since a function's identity is part of a pytree's structure."""
    return lambda site, load, before, change: mission.value(site, load + change) - before
