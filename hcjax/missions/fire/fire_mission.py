"""Fire-fighting: sensors find the fire, and firefighters put it out."""

from collections.abc import Callable, Mapping
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from hcjax.core import accurate
from hcjax.core.appearance import Appearance
from hcjax.core.decay import DecayMission
from hcjax.core.mission import Settings
from hcjax.core.rules import RobotState, Site
from hcjax.core.settings import LARGEST, Setting, span
from hcjax.missions import random_regions
from hcjax.missions.fire.fire_sites import FIRE, fire_site
from hcjax.missions.lloyd import coverage_at


def sensing(site: Site, count: Array) -> Array:
    """Returns `psi` with `count` sensors."""
    return jnp.where(count > 0.5, jax.nn.sigmoid(_sensing_logit(site, count)), 0)


def _sensing_logit(site: Site, count: Array) -> Array:
    coverage = site["mass"] * coverage_at(site["unit_coverage"], count)
    # With no fire, the floor keeps this and its gradient finite. Sensing saturates long before.
    floored = jnp.where(coverage > 1e-18, coverage, 1e-18)
    return site["sigmoid_slope"] * (1 / floored - site["sigmoid_midpoint"])


def _fuel(site: Site) -> Array:
    """Returns the mass after this step's growth, before anybody fights it."""
    mass = site["mass"]
    return jnp.maximum(mass, jnp.minimum(mass * site["growth"], site["growth_cap"]))


def _with_mass(site: Site, mass: Array) -> Site:
    return {**site, "mass": jnp.where(mass < site["extinguished_below"], 0, mass)}


def _gain(
    fuel: Array, left: Array, power: Array, rate: Array, up: Array, down: Array, change: Array
) -> Array:
    """Returns the change in `F`, without subtracting two nearly equal values.

    `left` is the fire left at this `power` and `rate`. A sensor more adds `up` to the rate, and
    one less takes off `down`.
    """
    extra_rate = jnp.where(change[0] > 0.5, up, jnp.where(change[0] < -0.5, -down, 0))
    new_rate = rate + extra_rate
    extra = change[1] * new_rate + power * extra_rate
    # After a large loss, start again from the fuel: `left` may have underflowed.
    anew = extra < -1
    factor = accurate.expm1(-jnp.where(anew, jnp.maximum(power + change[1], 0) * new_rate, extra))
    return jnp.where(anew, left - fuel - fuel * factor, -left * factor)


class Fire(DecayMission):
    """The paper's mission. A sensor's capability is `(1, 0)`, a firefighter's `(0, capacity)`."""

    _short_name = "fire"
    capabilities = ("sensors", "power")
    appearance = Appearance("fire", ("sensor", "firefighter"), covering_role="sensor", spent="dry")
    settings: ClassVar[Mapping[str, Setting]] = {
        **FIRE,
        **random_regions.SETTINGS,
        **span("capacity", 0.5, 2.0, "capacity of a firefighter"),
        "sensor_share": Setting(0.2, "Chance that a robot after the founders is a sensor.", high=1),
        "growth_rate_min": Setting(0.0, "Least growth rate of a fire."),
        "growth_rate_max": Setting(0.0, "Greatest growth rate of a fire."),
        "growth_cap_ratio": Setting(2.0, "Growth stops at this multiple of the start.", low=1),
        "tank_max": Setting(0, "Largest tank. The least is a third.", 0, 1e6, whole=True, off=0),
        "refill_share": Setting(0.0, "Chance that a team refills tanks.", high=1, off=0),
    }
    robot_keys: ClassVar[Mapping[str, Setting]] = {
        "tank": Setting(0, "Steps that a full tank lasts. 0 is no tank.", high=1e6, whole=True),
        "water": Setting(0, "Steps that are left in it.", high=1e6, whole=True),
    }
    _assumed_arrays: ClassVar[Mapping[str, float]] = {"ignition_chance": 0.0, "ignition_mass": 10.0}
    _optional_arrays = ("refills", "spread")
    _optional_state = ("tank", "water")

    def decay_curve(self, site: Site, count: Array) -> tuple[Array, Array]:
        return _fuel(site), site["full_rate"] * sensing(site, count)

    def advance(self, site: Site, load: Array) -> Site:
        return _with_mass(site, -self.value(site, load))

    def pass_to_neighbours(self, site: Site) -> Site:
        return {"mass": site["mass"]} if "spread" in site else {}

    def take_from_neighbours(self, site: Site, passed: Site) -> Site:
        return _with_mass(
            site, jnp.minimum(site["mass"] + site["spread"] * passed["mass"], LARGEST)
        )

    def advance_robot(self, state: RobotState, site: Site) -> RobotState:
        water = jnp.maximum(state["water"] - (site["mass"] > 0), 0)
        return {**state, "water": jnp.where(site.get("refills", 0) > 0, state["tank"], water)}

    def robot_capability(self, state: RobotState, capability: Array) -> Array:
        dry = (state["tank"] > 0) & (state["water"] <= 0)
        return capability.at[1].multiply(~dry)

    def read_robot(self, given: Mapping[str, float]) -> Mapping[str, float]:
        tank = given.get("tank", 0)
        if (water := given.get("water", tank)) > tank:
            raise ValueError(f"has {water:g} of water, but its tank holds {tank:g}")
        return {"tank": tank, "water": water}

    def random_event(self, key: Array, site: Site) -> Site:
        ignites = jax.random.uniform(key) < site["ignition_chance"]
        return {**site, "mass": site["mass"] + ignites * site["ignition_mass"]}

    def expects_events(self, site: Site) -> Array:
        if type(self).random_event is not Fire.random_event:
            return jnp.array(True)
        return jnp.asarray(site["ignition_chance"] * site["ignition_mass"] > 0)

    def remaining(self, site: Site) -> Array:
        return site["mass"]

    def scale(self, site: Site, load: Array) -> Array:
        return site["mass"]

    def features(self, site: Site, load: Array) -> Array:
        return jnp.stack([site["mass"], sensing(site, load[0])])

    def sample_site(self, key: Array, settings: Settings) -> Site:
        region = random_regions.sample_region(key, settings)
        rate = self.sample_growth_rate(key, settings)
        cap = region.mass * settings["growth_cap_ratio"]
        site = fire_site(region.mass, region.unit_coverage(), rate, cap, settings)
        if "refill_share" in settings:
            refills = jax.random.uniform(jax.random.fold_in(key, 98)) < settings["refill_share"]
            site["refills"] = refills.astype(float)
        return site

    def sample_growth_rate(self, key: Array, settings: Settings) -> Array:
        """Draws the growth rate of the site that has this key."""
        return random_regions.uniform(jax.random.fold_in(key, 99), settings, "growth_rate")

    def sample_robot(self, key: Array, rank: Array, settings: Settings) -> Array:
        kind_key, capacity_key = jax.random.split(key)
        is_sensor = (rank == 0) | (jax.random.uniform(kind_key) < settings["sensor_share"])
        capacity = random_regions.uniform(capacity_key, settings, "capacity")
        return jnp.stack([is_sensor, jnp.where(is_sensor, 0, capacity)])

    def sample_robot_state(
        self, key: Array, capability: Array, settings: Settings
    ) -> RobotState | None:
        if "tank_max" not in settings:
            return None
        most = jnp.asarray(settings["tank_max"], int)
        tank = jax.random.randint(key, (), (most + 2) // 3, most + 1) * (capability[1] > 0)
        return {"tank": tank.astype(float), "water": tank.astype(float)}

    def _marginal(self, site: Site, load: Array) -> Callable[[Array], Array]:
        count, full_rate = load[0], site["full_rate"]
        fewer, now, more = (_sensing_logit(site, count + extra) for extra in (-1, 0, 1))
        rate = full_rate * jnp.where(count > 0.5, accurate.sigmoid(now), 0)
        # Near saturation, 1 - psi has the digits that psi lacks.
        blind = [accurate.sigmoid(-logit) for logit in (fewer, now, more)]
        up = full_rate * (jnp.where(count > 0.5, blind[1], 1) - blind[2])
        down = jnp.where(count > 1.5, full_rate * (blind[0] - blind[1]), rate)
        fuel, power = _fuel(site), jnp.maximum(load[1], 0)
        return Partial(_gain, fuel, fuel * accurate.exp(-power * rate), power, rate, up, down)

    def _forecast(self, site: Site, load: Array, steps: int) -> Array:
        """Holds `psi` fixed, as `lookahead` is defined to."""
        kept = jnp.exp(-self.decay_curve(site, load[0])[1] * jnp.maximum(load[1], 0))
        total = jnp.zeros_like(kept)
        for _ in range(steps):
            site = {**site, "mass": _fuel(site) * kept}
            total -= site["mass"]
        return total

    def _typical_event(self, site: Site) -> tuple[Array, Site]:
        chance = jnp.where(self.expects_events(site), site["ignition_chance"], 0)
        return chance, {**site, "mass": site["mass"] + (chance > 0) * site["ignition_mass"]}
