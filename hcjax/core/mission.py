"""A mission: its rules, its random sites and robots, and how it meets files and pictures."""

import abc
from collections.abc import Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from hcjax.core import own_methods
from hcjax.core.appearance import Appearance, Region
from hcjax.core.rules import RobotState, Rules, Site
from hcjax.core.settings import Setting

Settings = Mapping[str, Any]
"""Each setting's value, by name. Under `jit` the values are traced."""


class Mission(Rules):
    """A team's value as a function of the sum of its robots' capabilities.

    Each method is written for one team or one robot, in JAX, and the engine maps it over the
    rest. A `site` is a dict of arrays that holds everything about one team's task. A `load`,
    `[capabilities]`, is the sum of the capability vectors of the team's robots.

    Attributes:
      capabilities: A name for each entry of a capability vector.
      settings: The numbers that the samplers read, which flags and sweeps may set.
      founders: How many robots the generator deals to every team before the rest fall at random.
      scenario_keys: Keys that a team in a scenario file may have in place of `site`, each with its
        default and limits. `read_site` turns them into a site.
      robot_keys: The numbers of a robot's own state, each with its default and limits. A robot in
        a scenario file may have them as keys.
      appearance: The words for its work and its robots.
    """

    capabilities: ClassVar[tuple[str, ...]]
    settings: ClassVar[Mapping[str, Setting]] = {}
    founders: ClassVar[int] = 1
    scenario_keys: ClassVar[Mapping[str, Setting]] = {}
    appearance: ClassVar[Appearance] = Appearance()
    # Scalars of a site that an export's short program does not take, with the values it assumes.
    _assumed_arrays: ClassVar[Mapping[str, float]] = {}
    # Scalars that a site has only where they are used, so that they cost nothing elsewhere.
    _optional_arrays: ClassVar[tuple[str, ...]] = ()
    # Those of `robot_keys` that change nothing while they are 0, and then need not be held either.
    _optional_state: ClassVar[tuple[str, ...]] = ()

    @abc.abstractmethod
    def sample_site(self, key: Array, settings: Settings) -> Site:
        """Draws one team's site.

        Args:
          key: A random key.
          settings: The generator's settings and the mission's own.

        Returns:
          A flat dict of arrays. Its keys, shapes and types are those of every site.
        """

    @abc.abstractmethod
    def sample_robot(self, key: Array, rank: Array, settings: Settings) -> Array:
        """Draws one robot.

        Args:
          key: A random key.
          rank: A scalar. Every team gets one robot of each rank below `founders`.
          settings: The generator's settings and the mission's own.

        Returns:
          Its capabilities, `[capabilities]`.
        """

    def fit_site(self, site: Site, mean_load: Array) -> Site:
        """Adjusts a drawn site to the drawn robots.

        Args:
          site: From `sample_site`.
          mean_load: The load of all the robots over the number of teams, `[capabilities]`.

        Returns:
          The site. By default it is unchanged.
        """
        return site

    def read_site(self, given: Mapping[str, np.ndarray]) -> Mapping[str, ArrayLike]:
        """Builds a site from a team's own keys in a scenario file. It runs on the host.

        Args:
          given: A number, or an array of numbers, for each of `scenario_keys`.

        Returns:
          The arrays that `sample_site` names. By default `given`.

        Raises:
          ValueError: To refuse the team. Its message is shown with the place in the file.
        """
        return given

    def read_robot(self, given: Mapping[str, float]) -> Mapping[str, float]:
        """Builds a robot's first state from its own keys in a scenario file. It runs on the host.

        Args:
          given: Those of `robot_keys` that the robot has.

        Returns:
          A number for each of `robot_keys`. By default the rest take their defaults.

        Raises:
          ValueError: To refuse the robot. Its message is shown with the place in the file.
        """
        return {name: given.get(name, setting.default) for name, setting in self.robot_keys.items()}

    def sample_robot_state(
        self, key: Array, capability: Array, settings: Settings
    ) -> RobotState | None:
        """Draws one robot's first state.

        Args:
          key: A random key.
          capability: From `sample_robot`, `[capabilities]`.
          settings: The generator's settings and the mission's own.

        Returns:
          A scalar for each of `robot_keys`, by default its default. None if robots have no state.
        """
        return {name: jnp.array(x, float) for name, x in self.read_robot({}).items()} or None

    def region_density(self, site: Mapping[str, np.ndarray]) -> ArrayLike | None:
        """Says where in a team's region the work lies. It runs on the host.

        Args:
          site: The team's task, at the step that is drawn.

        Returns:
          Numbers that are not negative, `[rows, columns]`, top row first, in any unit. By default
          None, which spreads the work evenly.
        """
        return None

    def robot_stations(self, region: Region, role: str, count: int) -> ArrayLike | None:
        """Says where a team's robots of one role stand. It runs on the host.

        Args:
          region: The team's region.
          role: One of `appearance.roles`, or by default of `capabilities`.
          count: How many such robots the team has, at least 1.

        Returns:
          Offsets from the region's centre, `[count, 2]`. By default None: robots of the covering
          role spread out by Lloyd's algorithm, and the rest take the densest ground that is free.
        """
        return None

    def _digest(self, samplers: bool) -> str:
        return own_methods.digest(self, samplers)
