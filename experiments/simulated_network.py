"""The teams' own code on a simulated network with its own clock, all in one process."""

import dataclasses
import heapq
import itertools
import math
from collections.abc import Callable

from hcjax.teams.processes.member import Compiler, Member
from hcjax.teams.processes.roster import Roster
from hcjax.teams.processes.wire import WORLD

Fate = Callable[[int, int, bytes, float], list[tuple[float, bytes]]]
"""Maps a sender, a receiver, a message and the time to the delay and bytes of each copy."""


def prompt(sender: int, receiver: int, message: bytes, now: float) -> list[tuple[float, bytes]]:
    return [(0.001, message)]


class SimulatedNetwork:
    """Is the world's `Transport`. While the world waits, the teams run."""

    def __init__(self, roster: Roster, compiler: Compiler, fate: Fate = prompt) -> None:
        self._roster, self._compiler, self.fate = roster, compiler, fate
        self._time, self._order = 0.0, itertools.count()
        self._events: list[tuple[float, int, int, bytes | None]] = []
        self._alarms: dict[int, float] = {}
        self.members: dict[int, Member] = {}
        for team in range(len(roster.names)):
            self.start(team)

    def start(self, team: int) -> None:
        self.members[team] = Member(self._roster, team, self._compiler, _Port(self, team))

    def kill(self, team: int) -> None:
        self.members.pop(team, None)

    def carry(self, sender: int, receiver: int, message: bytes) -> None:
        for delay, copy in self.fate(sender, receiver, message, self._time):
            self._schedule(self._time + delay, receiver, copy)

    def send(self, peer: int, message: bytes) -> None:
        self.carry(WORLD, peer, message)

    def receive(self, seconds: float) -> bytes | None:
        until = self._time + seconds
        while self._events and self._events[0][0] <= until:
            self._time, _, party, message = heapq.heappop(self._events)
            if party == WORLD:
                return message
            if member := self.members.get(party):
                if message is not None:
                    member.handle(message)
                member.wake()
                if member.next_wake not in (math.inf, self._alarms.get(party)):
                    self._alarms[party] = member.next_wake
                    self._schedule(member.next_wake, party, None)
        self._time = until
        return None

    def reaches(self, peer: int) -> bool:
        return peer == WORLD or peer in self.members

    def now(self) -> float:
        return self._time

    def _schedule(self, time: float, party: int, message: bytes | None) -> None:
        heapq.heappush(self._events, (time, next(self._order), party, message))


@dataclasses.dataclass(frozen=True)
class _Port:
    """A team's `Transport`."""

    network: SimulatedNetwork
    team: int

    def send(self, peer: int, message: bytes) -> None:
        self.network.carry(self.team, peer, message)

    def receive(self, seconds: float) -> bytes | None:
        raise NotImplementedError("The network hands each team its messages.")

    def reaches(self, peer: int) -> bool:
        return self.network.reaches(peer)

    def now(self) -> float:
        return self.network.now()
