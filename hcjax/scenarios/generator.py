"""Random instances, as a pure function of a key."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hcjax.core.errors import InputError
from hcjax.core.footprint import Footprint
from hcjax.core.instance import Instance, Robots, Teams, model_terms
from hcjax.core.links import EMPTY, FEW_TEAMS, round_up, trace_links
from hcjax.core.mission import Mission, Settings
from hcjax.core.radio import Radio, radio_key
from hcjax.core.rules import note_use, notice_changes
from hcjax.core.settings import COUNT, Setting, resolve, switched_on, without_unused
from hcjax.core.tracing import standard_numerics
from hcjax.core.trees import Tree, stack, static, take
from hcjax.missions.generator_defaults import setting_table
from hcjax.missions.mission_lookup import mission_or_default
from hcjax.missions.random_regions import uniform
from hcjax.runtime import devices
from hcjax.runtime.compiling import tuned_jit
from hcjax.runtime.launches import launch_all, per_item
from hcjax.runtime.tiling import Tiling, block_size, tile_items
from hcjax.scenarios.episode_keys import instance_key
from hcjax.scenarios.families import LAYOUTS, NO_WORK, get_family
from hcjax.scenarios.layouts import arrange, scatter_teams
from hcjax.scenarios.random_features import with_features

# Lloyd is twice as fast while its cells stay in cache.
_TEAMS_A_BLOCK = 256
_SITES_AT_ONCE = 64
# Few, so that progress shows and Ctrl-C is heard.
_LONG_SEARCHES_A_LAUNCH = 4
# An accelerator's memory for a site that Lloyd is working on, and for a team that is being linked.
_BYTES_A_SITE, _BYTES_A_TEAM = 2500, 4000
_IDLE = ("idle_share", "junction_share")
_PLAIN = get_family("default")


class Distribution(Tree):
    """A distribution of instances. Its settings are traced, so new numbers compile nothing.

    Attributes:
      mission: The mission that draws sites and robots.
      settings: Every setting's value, but for the features of the wider world that are off.
      vary: Settings that each instance draws log-uniformly, with their ranges.
      teams: The most teams that an instance has.
      robots: The padded number of robots.
      slots: The room for a team and its neighbours.
      layout: An index into `LAYOUTS`.
      bases: As in a `Family`.
      base_settings: What those teams' sites have in place of `settings`.
      steps: The length of an episode.
      lossy: Whether messages may be lost.
    """

    mission: Mission = static()
    settings: dict[str, Any]
    vary: dict[str, tuple[Any, Any]]
    teams: int = static()
    robots: int = static()
    slots: int = static(default=48)
    layout: int = 0
    bases: int = 0
    base_settings: dict[str, Any] = dataclasses.field(default_factory=dict)
    steps: int = _PLAIN.steps
    lossy: bool = static(default=False)

    @property
    def description(self) -> dict[str, Any]:
        """What stored work records of it, beside the mission."""
        shape = {"layout": LAYOUTS[self.layout], "bases": self.bases, "steps": self.steps}
        unusual = {name: x for name, x in shape.items() if x != getattr(_PLAIN, name)}
        bases = {"base_settings": self.base_settings} if self.base_settings else {}
        return {"settings": self.settings, "vary": self.vary, **unusual, **bases}

    @property
    def option_shape(self) -> tuple[int, int]:
        """The robots of an instance, and about how many options each has."""
        return self.robots, max(self.teams, 8) if self.teams <= FEW_TEAMS else self.slots // 2

    @standard_numerics
    def sample(self, key: Array) -> Instance:
        """Draws one instance. Fit for `jit` and `vmap`.

        Args:
          key: A random key.

        Returns:
          The instance, padded to the distribution's largest size.
        """
        note_use(self.mission)
        settings, site_keys = self.draw_settings(key), self.site_keys(key)
        size_key, place_key, weight_key, robot_key = jax.random.split(jax.random.fold_in(key, 2), 4)
        count = _team_count(key, settings)
        per_team = _draw_whole(jax.random.fold_in(size_key, 1), settings, "robots_per_team")
        # A row of 8 slots is one CPU vector. A row of 7 takes three times as long.
        teams = 8 if self.teams == 7 else self.teams
        position, neighbour, linked = scatter_teams(place_key, settings, count, teams)
        position, regular = arrange(jnp.asarray(self.layout), position, count, settings["spacing"])
        neighbour = jnp.concatenate([neighbour, jnp.maximum(regular, 0)], axis=1)
        linked = jnp.concatenate([linked & (self.layout == 0), regular >= 0], axis=1)
        valid = jnp.arange(teams) < count
        own = jnp.broadcast_to(jnp.arange(teams)[:, None], neighbour.shape)
        pairs = jnp.stack([own.ravel(), neighbour.ravel()], axis=1)
        site = jax.lax.map(
            lambda row: self.mission.sample_site(row[0], self.site_settings(settings, row[1])),
            (site_keys, jnp.arange(self.teams)),
            batch_size=_SITES_AT_ONCE,
        )
        site = take(site, jnp.minimum(jnp.arange(teams), self.teams - 1))
        robots = self._sample_robots(robot_key, settings, count, per_team)
        junction = None
        if "junction_share" in settings:
            junctions = _share_of(count, settings["junction_share"])
            elsewhere = junctions + (robots.team - junctions) % (count - junctions)
            robots, junction = robots.replace(team=elsewhere), jnp.arange(teams) < junctions
        mean_load = robots.capability.sum(axis=0) / count
        loss = jnp.asarray(settings["message_loss"], float)
        terms = model_terms(settings)
        terms = {k: jnp.asarray(x, int if k == "rule" else float) for k, x in terms.items()}
        instance = Instance(
            mission=self.mission,
            teams=Teams(
                weight=uniform(weight_key, settings, "weight", (teams,)),
                position=position,
                site=jax.vmap(self.mission.fit_site, (0, None))(site, mean_load),
                valid=valid,
                may_be_empty=junction,
            ),
            robots=robots,
            links=trace_links(pairs, linked.ravel(), teams, self.slots),
            **terms,
            steps_left=jnp.asarray(self.steps, int),
            radio=Radio(loss, radio_key(jax.random.fold_in(key, 5))) if self.lossy else None,
        )
        return with_features(instance, jax.random.fold_in(key, 6), settings)

    def batch(
        self, seed: int, count: int, start: int = 0, chunk_size: int | None = None
    ) -> Instance:
        """Draws a batch on the host. An instance depends only on the seed and its number.

        Args:
          seed: The random seed.
          count: How many instances.
          start: The number of the first.
          chunk_size: The instances that a device draws at a time.

        Returns:
          The instances along a first axis, as NumPy arrays.
        """
        resolve({"count": COUNT}, {"count": count})
        notice_changes(self.mission)
        numbers = np.zeros(count, np.int32), np.arange(start, start + count, dtype=np.uint32)
        with devices.suited_to(count * math.prod(self.option_shape)):
            tiling = tile_draws(self, count, chunk_size)
            batch = launch_all(_draw, tiling, numbers, stack([self]), np.array([seed]))
        if batch.links.overflow.any():
            return self.replace(slots=2 * self.slots).batch(seed, count, start, chunk_size)
        return _narrowed(batch)

    def draw_settings(self, key: Array) -> dict[str, Any]:
        """Returns the settings of the instance that has this key."""
        fractions = jax.random.uniform(jax.random.fold_in(key, 0), (len(self.vary),))
        drawn = {
            name: low * (high / low) ** fraction
            for (name, (low, high)), fraction in zip(
                sorted(self.vary.items()), fractions, strict=True
            )
        }
        settings = {**self.settings, **drawn}
        if shares := [settings[name] for name in _IDLE if name in settings]:
            idle = _share_of(_team_count(key, settings), jnp.array(shares).max())
            settings["idle_teams"] = idle
        return settings

    def site_keys(self, key: Array) -> Array:
        """Returns the keys of the sites of the instance that has this key, `[teams]`."""
        return jax.random.split(jax.random.fold_in(key, 1), self.teams)

    def site_settings(self, settings: Settings, team: Array) -> Settings:
        """Returns the settings of one team's site, given those of its instance."""
        at_base = {
            name: jnp.where(
                (team < self.bases) | (team < settings.get("idle_teams", 0)), value, settings[name]
            )
            for name, value in self.base_settings.items()
        }
        return {**settings, **at_base}

    def _sample_robots(
        self, key: Array, settings: Settings, count: Array, per_team: Array
    ) -> Robots:
        team_key, kind_key, speed_key = jax.random.split(key, 3)
        index = jnp.arange(self.robots)
        rank, valid = index // count, index < count * per_team
        hosts = jnp.where(self.bases > 0, jnp.minimum(self.bases, count), count)
        anywhere = jax.random.randint(team_key, index.shape, 0, hosts)
        team = jnp.where(rank < self.mission.founders, index % count, anywhere)
        capability = jax.vmap(lambda key, rank: self.mission.sample_robot(key, rank, settings))(
            jax.random.split(kind_key, self.robots), rank
        )
        return Robots(
            team=jnp.where(valid, team, 0),
            capability=jnp.where(valid[:, None], capability.astype(float), 0),
            speed=uniform(speed_key, settings, "speed", index.shape),
            transit=jnp.zeros_like(index),
            valid=valid,
        )


def distribution(
    teams: int | Sequence[int] | None = None,
    mission: Mission | str | None = None,
    vary: Mapping[str, Sequence[float]] | None = None,
    *,
    family: str = "default",
    **settings: float,
) -> Distribution:
    """Describes random instances.

    Args:
      teams: The number of teams, or its least and greatest. The default is 3 to 7.
      mission: A mission or its name. By default the paper's.
      vary: Settings that each instance draws log-uniformly, as `{name: (low, high)}`.
      family: A named kind of instance, such as `depot` or `corridor`.
      **settings: Any setting of the generator or the mission. They go over the family's.

    Returns:
      A distribution, whose `sample` and `batch` draw the instances.
    """
    mission = mission_or_default(mission)
    if teams is not None:
        least, most = (teams, teams) if np.ndim(teams) == 0 else teams  # type: ignore[misc]
        settings = {**settings, "teams_min": least, "teams_max": most}  # type: ignore[dict-item]
    table = setting_table(mission)
    ranges = {name: _checked_range(table, name, *ends) for name, ends in (vary or {}).items()}
    kind = get_family(family)
    values = resolve(table, {**kind.defaults(table), **settings}, ranges)

    spacing = ranges.get("spacing", (values["spacing"],))[0]
    separation = ranges.get("separation", (values["separation"],))[-1]
    if separation > 0.75 * spacing:
        raise InputError(
            f"Teams cannot be placed {separation:g} apart at a spacing of {spacing:g}. "
            "Keep separation below 0.75 times spacing."
        )
    if values["robots_per_team_min"] < mission.founders:
        raise InputError(f"robots_per_team_min must be at least {mission.founders}, the founders.")
    most_teams = int(values["teams_max"])
    idle = switched_on(table, values).union(ranges).intersection(_IDLE)
    at_base = kind.base_hints or (NO_WORK if idle else {})
    return Distribution(
        mission,
        without_unused(table, values) | {name: values[name] for name in ranges},
        ranges,
        most_teams,
        most_teams * int(values["robots_per_team_max"]),
        layout=LAYOUTS.index(kind.layout),
        bases=kind.bases,
        base_settings={name: x for name, x in at_base.items() if name in table},
        steps=kind.steps,
        lossy=values["message_loss"] > 0 or "message_loss" in ranges,
    )


def tile_draws(
    source: Distribution, count: int, chunk_size: int | None, uses: Sequence[Footprint] = ()
) -> Tiling:
    """Tiles launches that draw so many instances, and then put them to any `uses`."""
    if any(use.alone for use in uses) and devices.on_cpu():
        return tile_items(count, 1, 0, chunk_size or _LONG_SEARCHES_A_LAUNCH)
    # Drawing's own figure leaves room for the instance itself.
    most = drawing_bytes(source) + max((x.bytes(*source.option_shape) for x in uses), default=0)
    block = block_size(math.prod(source.option_shape), source.teams <= FEW_TEAMS)
    return tile_items(count, block, most, chunk_size)


def drawing_bytes(source: Distribution) -> float:
    """Estimates an accelerator's memory for each instance that it draws."""
    return _BYTES_A_SITE * min(source.teams, _SITES_AT_ONCE) + _BYTES_A_TEAM * source.teams


def draw_on_device(
    tiling: Tiling, valid: Array, numbers: tuple[Array, Array], sources: Distribution, seeds: Array
) -> Instance:
    """Draws instances in one launch, and leaves them there.

    Args:
      tiling: The launch's.
      valid: False for padding, `[items]`.
      numbers: Each instance's source, and its own number there, both `[items]`.
      sources: Distributions of one shape, stacked.
      seeds: One for each of those.
    """
    batch = _draw(tiling, valid, numbers, sources, seeds)
    if sources.teams > FEW_TEAMS and devices.fetch(batch.links.overflow).any():
        wider = sources.replace(slots=2 * sources.slots)
        return draw_on_device(tiling, valid, numbers, wider, seeds)
    return _narrowed(batch, valid)


def _draw(
    tiling: Tiling, valid: Array, numbers: tuple[Array, Array], sources: Distribution, seeds: Array
) -> Instance:
    # The settings are drawn apart, so that the costly program serves any choice of `vary`.
    items = _draw_settings(sources, seeds, *numbers)
    return _sample_given(for_drawing(tiling, sources.teams), valid, items)


def for_drawing(tiling: Tiling, teams: int) -> Tiling:
    """Suits a tiling to drawing instances of so many teams. An accelerator takes all at once."""
    block = max(1, _TEAMS_A_BLOCK // teams) if devices.on_cpu() else tiling.chunk
    return tiling.with_block(block).replace(layout="long sums")


def _narrowed(batch: Instance, valid: Array | bool = True) -> Instance:
    """Drops the slots that no link of the `valid` instances, `[items]`, needs."""
    if batch.links.slot_is_team:
        return batch
    table = batch.links.table
    used = ((table != EMPTY).sum(axis=-1).max(axis=-1) * valid).max()
    slots = round_up(int(devices.fetch(used)), least=16)
    return batch.replace(links=batch.links.resized(table.shape[-2], min(slots, table.shape[-1])))


@tuned_jit
def _draw_settings(
    sources: Distribution, seeds: Array, which: Array, indices: Array
) -> tuple[Array, Distribution]:
    """Returns each instance's key, and its distribution with nothing left to `vary`."""

    def draw(source: Distribution, seed: Array, index: Array) -> tuple[Array, Distribution]:
        key = instance_key(jax.random.key(seed), index)
        drawn = {name: x.astype(float) for name, x in source.draw_settings(key).items()}
        return jax.random.key_data(key), source.replace(settings=drawn, vary={})

    return jax.vmap(draw)(*take((sources, seeds), which), indices)


@per_item
def _sample_given(key: Array, source: Distribution) -> Instance:
    return source.sample(jax.random.wrap_key_data(key))


def _checked_range(
    table: Mapping[str, Setting], name: str, low: float, high: float
) -> tuple[float, float]:
    for end in (low, high):
        resolve({name: table[name]} if name in table else table, {name: end})
    if table[name].whole or not 0 < low <= high:
        raise InputError(f"Cannot vary {name}: it needs a real setting, and 0 < low <= high.")
    return float(low), float(high)


def _team_count(key: Array, settings: Settings) -> Array:
    """Returns the number of teams in the instance that has this key."""
    size_key = jax.random.split(jax.random.fold_in(key, 2), 4)[0]
    return _draw_whole(jax.random.fold_in(size_key, 0), settings, "teams")


def _share_of(count: Array, share: Array) -> Array:
    """Returns that share of so many teams, leaving at least one."""
    return jnp.minimum(jnp.round(share * count).astype(int), count - 1)


def _draw_whole(key: Array, settings: Settings, name: str) -> Array:
    least, most = (jnp.asarray(settings[f"{name}_{end}"]).astype(int) for end in ("min", "max"))
    return jax.random.randint(key, (), least, most + 1)
