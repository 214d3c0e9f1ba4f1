"""Who takes part in a run, and where each one listens."""

import hashlib
import json
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np

from hcjax.core.errors import InputError, suggest
from hcjax.core.links import round_up
from hcjax.core.mission import Mission
from hcjax.scenarios.scenario import Scenario, link_indices
from hcjax.teams.processes.briefings import MOST_OPTIONS
from hcjax.teams.programs import TeamProgram

FIRST_PORT = 17448
_LOCATOR = re.compile(r"(?:(?P<protocol>[a-z-]+)/)?[^/\s]+:(?P<port>\d{1,5})(?:[?#]\S*)?")


class Roster(NamedTuple):
    """The teams of a file. With several scenarios, a process plays the same place in each.

    Attributes:
      mission: The rules.
      names: Those of the largest scenario.
      neighbours: The teams that each is linked to, in any scenario.
      most_robots: How many robots a team must be able to hold.
      slots: Likewise for a team and its neighbours.
    """

    mission: Mission
    names: tuple[str, ...]
    neighbours: tuple[tuple[int, ...], ...]
    most_robots: int
    slots: int

    def place(self, name: str) -> int:
        if name not in self.names:
            raise InputError(f"The scenario has no team {name!r}. {suggest(name, self.names)}")
        return self.names.index(name)

    def setup(self, program: TeamProgram) -> int:
        """Returns 64 bits that differ if two parties have another mission, policy or graph."""
        facts = [self.mission.name, self.neighbours, len(program.stages)]
        digest = hashlib.sha256(json.dumps(facts).encode())
        for weights in jax.tree.leaves(program):
            digest.update(np.asarray(weights, "<f4").tobytes())
        return int.from_bytes(digest.digest()[:8])

    def addresses(self, given: Sequence[str]) -> dict[int, str]:
        """Reads entries `TEAM=HOST:PORT` or `TEAM=PROTOCOL/HOST:PORT` as Zenoh locators."""
        found: dict[int, str] = {}
        for entry in given:
            # A name, and a locator, may each hold an equals sign.
            named = [name for name in self.names if entry.startswith(f"{name}=")]
            team = self.place(max(named, key=len, default=entry.partition("=")[0]))
            locator = entry[len(self.names[team]) + 1 :]
            parts = _LOCATOR.fullmatch(locator)
            if not parts or not 0 < int(parts["port"]) < 2**16:
                raise InputError(
                    f"--address={entry}: write TEAM=HOST:PORT, or TEAM=tls/HOST:PORT for TLS."
                )
            locator = locator if parts["protocol"] else f"tcp/{locator}"
            if team in found or locator in found.values():
                raise InputError(f"--address={entry}: each team needs one address of its own.")
            found[team] = locator
        return found

    def with_defaults(self, addresses: Mapping[int, str]) -> dict[int, str]:
        """Puts every team that has no address on loopback, at a port that its place decides."""
        usual = {team: f"tcp/127.0.0.1:{FIRST_PORT + team}" for team in range(len(self.names))}
        return usual | dict(addresses)


def make_roster(scenarios: Sequence[Scenario]) -> Roster:
    largest = max(scenarios, key=lambda one: len(one.teams))
    linked: list[set[int]] = [set() for _ in largest.teams]
    degree = 0
    for scenario in scenarios:
        link_ends = link_indices(scenario)[0]
        degree = max(degree, int(np.bincount(link_ends.ravel(), minlength=1).max()))
        for first, second in link_ends.tolist():
            linked[first].add(second)
            linked[second].add(first)
    most_robots, slots = round_up(max(len(one.robots) for one in scenarios)), round_up(degree + 1)
    if most_robots * slots > MOST_OPTIONS:
        raise InputError(
            f"A team's process cannot weigh {most_robots:,} robots against {degree:,} links. "
            "Split the team that has the most links."
        )
    names = tuple(team.name for team in largest.teams)
    neighbours = tuple(tuple(sorted(teams)) for teams in linked)
    return Roster(largest.mission, names, neighbours, most_robots, slots)
