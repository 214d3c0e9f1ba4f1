"""Checks that a mission keeps the promises that the engine relies on."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from hcjax.core.appearance import Appearance
from hcjax.core.decay import DecayMission
from hcjax.core.errors import InputError, describe_failure
from hcjax.core.mission import Mission
from hcjax.core.rules import Site
from hcjax.core.settings import Setting, resolve, without_unused
from hcjax.core.tracing import standard_numerics
from hcjax.missions.generator_defaults import setting_table

_TEAMS = 256
_LATER_ROBOTS = 4
_STEPS = 50


@standard_numerics
def check_mission(mission: Mission | type[Mission], seed: int = 0) -> None:
    """Raises `InputError`, naming the method at fault, unless the mission conforms.

    Every method runs under `jit` and `vmap` on sampled sites, at the loads that the engine meets:
    none, one robot, the founders, larger teams and fractions of them. Then it does so again after
    the sites have advanced through an episode.

    Args:
      mission: A mission, or its class.
      seed: Draws the sites and robots.
    """
    mission = mission() if isinstance(mission, type) else mission
    if not isinstance(mission, Mission):
        raise InputError(f"{type(mission).__name__} is not a subclass of hcjax.Mission.")
    probe = _Probe(mission)
    settings = probe.settings()
    site_key, robot_key = jax.random.split(jax.random.key(seed))
    site = probe.sites("sample_site", jax.random.split(site_key, _TEAMS), shared=settings)
    robots = probe.robots(robot_key, settings)
    loads = np.cumsum(robots, axis=0)
    site = probe.sites("fit_site", site, loads[-1], like=site)

    founders = loads[mission.founders - 1]
    if not (feasible := probe.feasible(site, founders)).all():
        raise probe.error(
            "feasible",
            f"refuses the founders' load {founders[feasible.argmin()].tolist()}. Every team starts "
            f"with one robot of each rank below founders ({mission.founders}), so sample_robot "
            "must give those ranks what a team needs.",
        )
    probe.methods_at_loads(site, robots)
    probe.wider_world(site, robots[0])
    expects = probe.array(
        "expects_events",
        probe.call(
            "expects_events", site, loads[-1], function=lambda one, _: mission.expects_events(one)
        ),
        (),
    )
    for number in range(_STEPS):
        site = probe.sites("advance", site, loads[-1], like=site)
        if expects.any():
            keys = jax.random.split(jax.random.fold_in(site_key, number), _TEAMS)
            site = probe.sites("random_event", keys, site, like=site)
    probe.methods_at_loads(site, robots)


class _Probe:
    """Calls a mission's methods for many teams at once. Arrays are `[_TEAMS, ...]`."""

    def __init__(self, mission: Mission) -> None:
        self.mission = mission
        self._compiled: dict[str, Callable[..., Any]] = {}

    def error(self, method: str, complaint: str) -> InputError:
        return InputError(f"{type(self.mission).__name__}.{method} {complaint}")

    def settings(self) -> dict[str, float]:
        """Checks the class's attributes, and returns the default settings."""
        mission = self.mission
        names = getattr(mission, "capabilities", None)
        if not (isinstance(names, tuple | list) and names and all(type(n) is str for n in names)):
            raise self.error("capabilities", 'must be a tuple of names, such as ("lift",).')
        if not isinstance(mission.founders, int) or mission.founders < 1:
            raise self.error("founders", "must be a whole number of at least 1.")
        for member in ("settings", "scenario_keys", "robot_keys"):
            table = getattr(mission, member)
            if not isinstance(table, Mapping) or not all(
                isinstance(s, Setting) for s in table.values()
            ):
                raise self.error(member, "must map each name to a hcjax.Setting.")
        look = mission.appearance
        if not isinstance(look, Appearance) or len(look.roles) not in (0, len(names)):
            raise self.error("appearance", "must be a hcjax.Appearance with a role a capability.")
        if look.covering_role not in (None, *(look.roles or names)):
            raise self.error("appearance", f"has no role {look.covering_role!r} to cover with.")
        own, table = mission.settings, setting_table(mission)
        try:
            return without_unused(table, resolve(table, {n: s.default for n, s in own.items()}))
        except InputError as error:
            raise self.error("settings", f"has a wrong default. {error}") from None

    def wider_world(self, site: Any, capability: np.ndarray) -> None:
        """Tries the methods for neighbours' effects, and for a robot's state."""
        if passed := self.call("pass_to_neighbours", site, capability, function=self._passed):
            self.sites("take_from_neighbours", site, passed, like=site)
        if first := self.mission.read_robot({}):
            state: Any = {name: np.full(_TEAMS, x, np.float32) for name, x in first.items()}
            state = self.sites("advance_robot", state, site, like=state)
            able = self.call("robot_capability", state, capability)
            able = self.array("robot_capability", able, capability.shape[1:])
            self.require("robot_capability", able, np.isfinite(able), "must be finite")

    def _passed(self, site: Any, _: Any) -> Any:
        return self.mission.pass_to_neighbours(site)

    def call(self, method: str, *rows: Any, shared: Any = None, function: Any = None) -> Any:
        """Maps a method over `rows`, with `shared` as its last argument if there is one."""
        arguments = rows if shared is None else (*rows, shared)
        if method not in self._compiled:
            axes = (0,) * len(rows) + (None,) * (shared is not None)
            target = function or getattr(self.mission, method)
            self._compiled[method] = jax.jit(jax.vmap(lambda *given: target(*given), axes))
        try:
            return jax.device_get(self._compiled[method](*arguments))
        except Exception as error:
            complaint = f"failed under jit{describe_failure(error)}"
            if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
                complaint += "\nIts arguments are traced: use jax.numpy, and jnp.where for `if`."
            raise self.error(method, complaint) from error

    def array(self, method: str, result: Any, shape: tuple[int, ...] | None) -> np.ndarray:
        """Checks that a result has this shape, or is a vector if that is None."""
        wanted = "a vector" if shape is None else f"shape {shape}" if shape else "a scalar"
        if not isinstance(result, np.ndarray) or result.dtype.kind not in "biuf":
            kind = result.dtype if isinstance(result, np.ndarray) else type(result).__name__
            raise self.error(method, f"must return {wanted}, not {kind}.")
        if result.ndim != 2 if shape is None else result.shape[1:] != shape:
            raise self.error(method, f"must return {wanted}, not shape {result.shape[1:]}.")
        return result

    def require(self, method: str, result: Any, fine: Any, rule: str, load: Any = None) -> None:
        """Raises unless every row of `fine` is all true."""
        rows = fine.reshape(_TEAMS, -1).all(axis=1)
        if not rows.all():
            row = rows.argmin()
            at = "" if load is None else f" at the load {np.round(load[row], 4).tolist()}"
            shown = np.array2string(result[row], threshold=8).replace("nan", "NaN")
            raise self.error(method, f"returned {shown}{at}. {rule}")

    def sites(self, method: str, *rows: Any, shared: Any = None, like: Any = None) -> Site:
        site = self.call(method, *rows, shared=shared)
        if not isinstance(site, dict) or not all(
            isinstance(name, str) and isinstance(array, np.ndarray) for name, array in site.items()
        ):
            raise self.error(method, "must return a flat dict from names to arrays.")
        if like is not None and _layout(site) != _layout(like):
            raise self.error(method, f"must keep the site as {_layout(like)}, not {_layout(site)}.")
        for name, array in site.items():
            self.require(method, array, ~np.isnan(array), f"No NaN may be in the site's {name!r}.")
        return site

    def robots(self, key: Any, settings: dict[str, float]) -> np.ndarray:
        """Returns a robot of each rank for each team, `[ranks, _TEAMS, capabilities]`."""
        method, robots = "sample_robot", []
        for rank in range(self.mission.founders + _LATER_ROBOTS):
            keys = jax.random.split(jax.random.fold_in(key, rank), _TEAMS)
            drawn = self.call(method, keys, np.full(_TEAMS, rank), shared=settings)
            drawn = self.array(method, drawn, (len(self.mission.capabilities),))
            self.require(method, drawn, np.isfinite(drawn), "Capabilities must be finite.")
            robots.append(drawn.astype(np.float32))
        return np.stack(robots)

    def feasible(self, site: Site, load: np.ndarray) -> np.ndarray:
        feasible = self.array("feasible", self.call("feasible", site, load), ())
        if feasible.dtype != bool:
            raise self.error("feasible", f"must return a bool, not {feasible.dtype}.")
        return feasible

    def methods_at_loads(self, site: Site, robots: np.ndarray) -> None:
        remaining = self.array("remaining", self.call("remaining", site), ())
        fine = np.isfinite(remaining) & (remaining >= 0)
        self.require("remaining", remaining, fine, "It must be finite and not negative.")
        loads = np.cumsum(robots, axis=0)
        for load in (*loads, robots[-1], 0 * loads[0], 0.37 * loads[-1]):
            self._methods_at(site, load)
        for change in (robots[-1], -robots[-2]):
            self._shortcut(site, loads[-2], change)

    def _methods_at(self, site: Site, load: np.ndarray) -> None:
        if isinstance(self.mission, DecayMission):
            kinds = len(self.mission.capabilities) - 1
            worth = self.call("effectiveness", site, load, function=self._effectiveness)
            fine = np.isfinite(worth := self.array("effectiveness", worth, (kinds,))) & (worth >= 0)
            self.require("effectiveness", worth, fine, "It must be finite and not negative.")
            curve = np.stack(self.call("decay_curve", site, load[:, 0]), axis=-1)
            curve = self.array("decay_curve", curve, (2,))
            self.require("decay_curve", curve, curve >= 0, "Neither may be negative.", load)
        value = self.array("value", self.call("value", site, load), ())
        unusable = ~self.feasible(site, load) | ~load.any(axis=1)
        rule = "It must be finite, or -inf where a team is empty or not feasible."
        self.require("value", value, np.isfinite(value) | (unusable & (value < 0)), rule, load)
        scale = self.array("scale", self.call("scale", site, load), ())
        fine = unusable | (np.isfinite(scale) & (scale >= 0))
        self.require("scale", scale, fine, "It must be finite and not negative.", load)
        features = self.array("features", self.call("features", site, load), None)
        fine = unusable[:, None] | np.isfinite(features)
        self.require("features", features, fine, "Features must be finite.", load)

    def _effectiveness(self, site: Site, _: Any) -> Any:
        assert isinstance(self.mission, DecayMission)
        worth = self.mission.effectiveness(site)
        return jax.numpy.asarray(worth) if isinstance(worth, list | tuple) else worth

    def _shortcut(self, site: Site, load: np.ndarray, change: np.ndarray) -> None:
        """Catches a subclass that changed the value, and inherited its parent's differences."""
        if type(self.mission)._marginal is Mission._marginal:
            return
        before, after = (self.call("value", site, at) for at in (load, load + change))

        def gain(site: Site, load: Any, change: Any) -> Any:
            return self.mission._marginal(site, load)(change)

        given = self.array(
            "_marginal", self.call("_marginal", site, load, change, function=gain), ()
        )
        fine = np.abs(given - (after - before)) <= 1e-4 * (np.abs(before) + np.abs(after)) + 1e-30
        rule = "That is not the change in value. Set `_marginal = hcjax.Mission._marginal`."
        self.require("_marginal", given, fine, rule, load)


def _layout(site: Site) -> dict[str, str]:
    return {name: f"{array.dtype}{list(array.shape[1:])}" for name, array in site.items()}
