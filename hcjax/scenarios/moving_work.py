"""Where in its region each team's work lies, as an episode changes the sites."""

from collections.abc import Iterator, Mapping

import numpy as np
from jax.typing import ArrayLike

from hcjax.core.appearance import Region
from hcjax.core.mission import Mission
from hcjax.missions.mission_lookup import adapter_for
from hcjax.scenarios.event_arrays import SITE
from hcjax.scenarios.later_states import States
from hcjax.scenarios.scenario import Scenario


def work_can_move(mission: Mission) -> bool:
    """Only a mission's own `region_density` depends on the site."""
    return type(mission).region_density is not Mission.region_density


def regions_at(scenario: Scenario, site: Mapping[str, ArrayLike]) -> list[Region]:
    """Returns each team's region when the sites are these arrays, `[teams, ...]` or padded."""
    adapter, regions = adapter_for(scenario.mission), []
    for index, team in enumerate(scenario.teams):
        own = {name: np.asarray(array)[index] for name, array in site.items()}
        regions.append(adapter.region(adapter.team_with(team, own, scenario.parameters)))
    return regions


def regions_by_step(scenario: Scenario, states: States | None) -> list[list[Region]] | None:
    """Returns the regions at the start and after each stored step, or None if none can change."""
    if states is None or not work_can_move(scenario.mission):
        return None
    return [regions_at(scenario, site) for site in _sites(states)]


def _sites(states: States) -> Iterator[Mapping[str, ArrayLike]]:
    later = {x: states.changing[SITE + x] for x in states.site if SITE + x in states.changing}
    yield states.site
    for arrays in zip(*later.values(), strict=True):
        yield {**states.site, **dict(zip(later, arrays, strict=True))}
