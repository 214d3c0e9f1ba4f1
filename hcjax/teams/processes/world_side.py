"""The world's side: it briefs each team on its own region, and collects their moves."""

import secrets
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from hcjax.core.errors import HcjaxWarning, InputError
from hcjax.core.instance import Instance, axis_sizes, field_arrays
from hcjax.core.links import link_pairs
from hcjax.core.plain_policy import PlainPolicy
from hcjax.core.radio import Radio
from hcjax.teams.processes import wire
from hcjax.teams.processes.briefings import Tally, Timing, write_briefings
from hcjax.teams.processes.launcher import Processes
from hcjax.teams.processes.member import POLL_SECONDS
from hcjax.teams.processes.roster import Roster
from hcjax.teams.processes.wire import WORLD, Header, Kind, Rejected, Transport, require
from hcjax.teams.programs import TeamProgram, count_exchanges

_WARM_UP_SECONDS = 0.25


class TeamsPolicy(PlainPolicy):
    """A policy whose every decision is made by the teams' own processes.

    Args:
      name: The program's.
      roster: The teams.
      program: What they must be running.
      transport: To each team.
      timing: How long teams wait for each other.
      patience: Seconds to wait for the teams to start, and to compile.
      pace: The least seconds that a decision takes.
      started: The teams' processes, if they were started for this run.

    Attributes:
      radio: If set, it loses the messages, in place of each instance's.
      tallies: One for each decision so far.
      absences: For each decision, the teams that gave none, and whose robots therefore stayed.
    """

    def __init__(
        self,
        name: str,
        roster: Roster,
        program: TeamProgram,
        transport: Transport,
        timing: Timing,
        patience: float = 600.0,
        pace: float = 0.0,
        started: Processes | None = None,
    ) -> None:
        super().__init__(self.decide, central=False)
        self.__name__ = name
        self.radio: Radio | None = None
        self._roster, self._transport, self._timing = roster, transport, timing
        self._patience, self._pace, self._started = patience, pace, started or Processes(())
        self._setup, self._program, self._exchanges = roster.setup(program), program, 0
        self._run, self._step = secrets.randbits(64), 0
        self._warmed_up: set[Any] = set()
        self._tally = Tally()
        self.tallies: list[Tally] = []
        self.absences: list[list[int]] = []

    def decide(self, instance: Instance) -> np.ndarray:
        """Returns each robot's next team, `[robots]`. Only its home team can move a robot."""
        roster, transport = self._roster, self._transport
        instance = instance.replace(radio=self.radio or instance.radio)
        self._exchanges = count_exchanges(self._program, instance.mission, instance.rule)
        briefings = list(write_briefings(instance, roster.most_robots, roster.slots, self._timing))
        arrays = {team: briefing for team, _, briefing in briefings}
        sites = ((name, array.shape[1:]) for name, array in instance.teams.site.items())
        self._warm_up(arrays, (*field_arrays(instance), *sites, axis_sizes(instance)["bars"]))
        self._step += 1
        for team, briefing in arrays.items():
            self._send(Kind.BRIEFING, team, briefing)

        assignment, waiting = np.array(instance.robots.team), {t: own for t, own, _ in briefings}

        def take_decision(header: Header, answer: list[np.ndarray]) -> None:
            if header.kind == Kind.READY:
                return  # A team answers each warm-up that piled up while it compiled.
            require(header.kind == Kind.DECISION and header.step == self._step, "stale")
            require(header.sender in waiting, "repeated")
            own, counts = waiting[header.sender], self._tally.to_array().shape
            wire.require_layout(answer, ("i", own.shape), ("i", counts))
            require((answer[1] >= 0).all())
            assignment[own] = answer[0]
            self._tally = Tally.total([self._tally], answer[1])
            del waiting[header.sender]

        # Two more deadlines carry the briefing out, and the decision back.
        began = transport.now()
        closes = began + (self._exchanges + 2) * self._timing.deadline
        while any(map(transport.reaches, waiting)) and (left := closes - transport.now()) > 0:
            self._listen(min(left, POLL_SECONDS), take_decision)
        self._listen(0, take_decision)
        while (left := began + self._pace - transport.now()) > 0:
            self._listen(left, take_decision)
        for team in waiting:
            self._warn_of_absence(team)
        if self._tally.missed > self._unavoidable_misses(instance, list(waiting)):
            warnings.warn(
                f"Messages between teams missed the deadline of {self._timing.deadline:g} s, so "
                "teams decided without them, and the results may not repeat. If the computer or "
                "the network is busy, raise --deadline.",
                HcjaxWarning,
                stacklevel=2,
            )
        self.tallies.append(self._tally)
        self.absences.append(sorted(waiting))
        self._tally = Tally()
        return assignment

    def stop_teams(self) -> None:
        """Tells every team to exit."""
        self._step += 1
        for team in range(len(self._roster.names)):
            self._send(Kind.STOP, team, [])

    def _unavoidable_misses(self, instance: Instance, absent: list[int]) -> int:
        """Counts the messages to teams that decided which no deadline would have let through."""
        link_ends = link_pairs(instance.links)
        sender, receiver = np.concatenate([link_ends, link_ends[:, ::-1]]).T
        lost = np.tile(np.isin(sender, absent), (self._exchanges, 1))
        if instance.radio:
            exchange = np.arange(self._exchanges)[:, None]
            lost |= ~instance.radio.delivers(instance.steps_left, exchange, sender, receiver)
        return int(lost[:, ~np.isin(receiver, absent)].sum())

    def _warn_of_absence(self, team: int) -> None:
        message = f"The team {self._roster.names[team]!r} gave no decision, so its robots stay."
        if command := self._started.command_if_ended(team):
            message += f" Its process has ended. It rejoins if you run: {command}"
        elif self._transport.reaches(team):
            message += " If it is only slow, as on a busy computer, raise --deadline."
        warnings.warn(message, HcjaxWarning, stacklevel=2)

    def _warm_up(self, briefings: Mapping[int, list[np.ndarray]], size: Any) -> None:
        """Has the teams compile for a `size` that is new, and waits until they are all linked."""
        new = [team for team in briefings if (team, size) not in self._warmed_up]
        # Teams on one computer share a cache, so the others need not compile what one has.
        self._await_ready({team: briefings[team] for team in new[:1]}, linked=False)
        self._await_ready({team: briefings[team] for team in new}, linked=True)
        self._warmed_up |= {(team, size) for team in new}

    def _await_ready(self, briefings: Mapping[int, list[np.ndarray]], linked: bool) -> None:
        transport, unreached = self._transport, dict[int, set[int]]()
        first_step, gives_up = self._step + 1, transport.now() + self._patience

        def take_answer(header: Header, answer: list[np.ndarray]) -> None:
            require(header.kind == Kind.READY, "stale")
            if not answer:
                raise InputError(
                    f"The team {self._roster.names[header.sender]!r} cannot use its briefing. "
                    "Give every process the same version of the mission."
                )
            require(len(answer) == 1 and answer[0].ndim == 1)
            if header.step >= first_step:
                neighbours = set(self._roster.neighbours[header.sender]) if linked else set()
                unreached[header.sender] = neighbours.intersection(answer[0].tolist())

        def unready() -> list[int]:
            gone = {*self._started.killed(), *(self.absences[-1] if self.absences else ())}
            return [
                t
                for t in briefings
                if t not in gone and (t not in unreached or unreached[t] - gone)
            ]

        while teams := unready():
            if transport.now() > gives_up:
                raise InputError(self._complaint(teams, unreached))
            self._step += 1
            for team in teams:
                self._send(Kind.WARM_UP, team, briefings[team])
            asks_again = transport.now() + _WARM_UP_SECONDS
            while unready() and (left := asks_again - transport.now()) > 0:
                self._listen(left, take_answer)

    def _complaint(self, teams: list[int], unreached: Mapping[int, set[int]]) -> str:
        names, start = self._roster.names, f"After {self._patience:g} s,"
        if silent := [team for team in teams if team not in unreached]:
            listed = ", ".join(repr(names[team]) for team in silent[:10])
            return f"{start} {listed} had not answered. Is `hcjax team` running at each address?"
        team, other = teams[0], min(unreached[teams[0]])
        return (
            f"{start} {names[team]!r} could not reach its neighbour {names[other]!r}. "
            "Give each the other's --address."
        )

    def _listen(self, seconds: float, take: Callable[[Header, list[np.ndarray]], None]) -> None:
        """Waits that long for a message, and then takes all that have come."""
        while (message := self._transport.receive(seconds)) is not None:
            seconds = 0
            try:
                header, arrays = wire.decode(message)
                known = 0 <= header.sender < len(self._roster.names)
                require(known and header.receiver == WORLD, "stranger")
                require(header.run == self._run, "stale")
                if header.setup != self._setup and not self.tallies:
                    raise InputError(
                        f"The team {self._roster.names[header.sender]!r} has another policy, "
                        "mission or graph. Give every process the same file and flags."
                    )
                require(header.setup == self._setup, "mismatched")
                take(header, arrays)
            except Rejected as rejection:
                self._tally.rejected[rejection.reason] += 1

    def _send(self, kind: Kind, team: int, arrays: list[np.ndarray]) -> None:
        header = Header(kind, 0, self._setup, self._run, self._step, WORLD, team)
        if len(message := wire.encode(header, arrays)) > wire.LARGEST_MESSAGE:
            raise InputError(
                f"The site and robots of {self._roster.names[team]!r} take {len(message):,} bytes, "
                f"and a message may have {wire.LARGEST_MESSAGE:,}."
            )
        self._transport.send(team, message)
