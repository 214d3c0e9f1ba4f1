"""What the planner knows of the rest of an episode: the roads, and the events to be expected."""

import jax
import jax.numpy as jnp
from jax import Array

from hcjax.core import loads, loops
from hcjax.core.admission import free_to_move, unbarred
from hcjax.core.instance import Instance
from hcjax.core.rules import Rules, Site
from hcjax.core.transition import remaining, work, working_load
from hcjax.core.travel import direct_roads, travel_steps, travel_time
from hcjax.core.trees import Tree, changed, take, where

# An event's chance is estimated from so many draws, and its effect from a few of those that strike.
_DRAWS, _STRIKES = 2048, 4
# A robot that its team cannot do without is tried this much as often as the others.
_NEEDED = 0.1


class Outlook(Tree):
    """What every plan is played against.

    Attributes:
      start: The present state.
      time: Each robot's travel time on each link, or inf if unusable, `[robots, teams, teams]`.
      toward: The next team on its quickest road between two teams, or the first of the two if it
        has no road, `[robots, teams, teams]`.
      mobility: How often to try each robot elsewhere, `[robots]`.
      chance: The probability that a step's event changes each site, `[teams]`, or None if never.
      strikes: Random keys under which an event does change the site, `[teams, strikes]`.
      strength: Multiplies each team's load, `[teams]`. It is 1 unless the search is adding noise.
      to_the_end: As in `Budget`.
    """

    start: Instance
    time: Array
    toward: Array
    mobility: Array
    chance: Array | None
    strikes: Array | None
    strength: Array
    to_the_end: Array | bool

    def work(
        self, now: Instance, step: Array, steps: Array, load: Array | None = None
    ) -> tuple[Instance, Array]:
        """Lets a step's time pass, with the mean effect of its events.

        Args:
          now: The state once the robots have moved.
          step: Its number in the plan, from 0.
          steps: How many steps are played. The last stands for the rest of the episode.
          load: Any load to use in place of the robots' own, `[teams, capabilities + 1]`.

        Returns:
          The next state, and each team's `w F`, `[teams]`.
        """
        load = working_load(now) if load is None else load
        after, value = work(now, load=load * self.strength[:, None])
        beyond = jnp.where(step == steps - 1, self.start.steps_left - steps, 0)
        # A loss is taken to last. A gain may use up the work that yields it.
        value += beyond * jnp.where(remaining(now) > 0, jnp.minimum(value, 0), value)
        if self.chance is None or self.strikes is None:
            return after, value
        expect, site = jax.vmap(_after_mean_event, (None, 0, 0, 0)), after.teams.site
        site = site | expect(now.mission, site, self.chance, self.strikes)
        return after.replace(teams=after.teams.replace(site=site)), value


def look_out(instance: Instance, to_the_end: Array | bool = False) -> Outlook:
    roads, robots = direct_roads(instance.links, instance.teams.position), instance.robots
    start = instance.replace(radio=None, roads=None if instance.links.length is None else roads)
    time = jax.vmap(lambda robot: _link_times(start, roads, robot))(jnp.arange(len(robots.team)))
    toward = jax.vmap(_next_teams, (0, None))(time, start.transit_rate)
    mobility = jnp.where(loads.can_be_spared(start), 1, _NEEDED)
    mobility *= free_to_move(robots.replace(transit=0 * robots.transit))
    return Outlook(start, time, toward, mobility, *_events(start), jnp.ones(len(roads)), to_the_end)


def lookup(table: Array, *index: Array) -> Array:
    """Returns `table[index]`, with the indices clipped. On a CPU one flat index is faster."""
    flat = jnp.ravel_multi_index(index, table.shape, mode="clip")
    return jnp.take(table.ravel(), flat, mode="clip")


def _link_times(instance: Instance, roads: Array, robot: Array) -> Array:
    own, position = take(instance.robots, robot), instance.teams.position
    usable = (roads < jnp.inf) & unbarred(own.barred, jnp.arange(len(roads)))
    time = travel_time(position[:, None], position[None], own.speed, roads)
    return jnp.where(jnp.eye(len(roads), dtype=bool), 0, jnp.where(usable, time, jnp.inf))


def _next_teams(time: Array, transit_rate: Array) -> Array:
    """Returns one robot's next hops, `[teams, teams]`, by Floyd-Warshall on steps, then travel."""
    team = jnp.arange(len(time))
    apart = team != team[:, None]
    linked = apart & (time < jnp.inf)
    tie_break = time / (len(team) * jnp.max(time, where=linked, initial=1e-20))
    steps = jnp.maximum(travel_steps(time, transit_rate), 1) + tie_break

    def through(via: Array, known: tuple[Array, Array]) -> tuple[Array, Array]:
        steps, first = known
        detour = steps[:, via, None] + steps[via]
        return where(apart & (detour < steps), (detour, first[:, via, None]), known)

    direct = jnp.where(linked, steps, jnp.inf), jnp.where(linked, team, team[:, None])
    return loops.fori_loop(0, len(team), through, direct)[1]


def _events(instance: Instance) -> tuple[Array | None, Array | None]:
    """Returns an `Outlook`'s `chance` and `strikes`, by Monte Carlo from keys of its own."""
    mission, teams = instance.mission, instance.teams
    if type(mission).random_event is Rules.random_event:
        return None, None
    keys = jax.random.split(jax.random.key(0), _DRAWS)

    def strikes(key: Array, site: Site) -> Array:
        struck = changed(site, mission.random_event(key, site))
        return jnp.array([False, *((x != site[name]).any() for name, x in struck.items())]).any()

    hits = jax.vmap(lambda site, valid: jax.vmap(strikes, (0, None))(keys, site) & valid)
    running = jnp.cumsum(hits(teams.site, teams.valid), axis=1)
    # A rare event may strike too seldom, and is then repeated.
    ranks = jnp.arange(_STRIKES) % jnp.maximum(running[:, -1:], 1)
    return running[:, -1] / _DRAWS, keys[(running[:, None] > ranks[..., None]).argmax(axis=-1)]


def _after_mean_event(mission: Rules, site: Site, chance: Array, strikes: Array) -> Site:
    """Returns the mean of each array of real numbers that an event changes."""
    struck = jax.vmap(lambda key: changed(site, mission.random_event(key, site)))(strikes)
    return {
        name: site[name] + (chance * (drawn - site[name]).mean(axis=0)).astype(site[name].dtype)
        for name, drawn in struck.items()
        if jnp.issubdtype(site[name].dtype, jnp.floating)
    }
