"""One team: it takes a briefing, trades messages with its neighbours, and answers the world."""

import dataclasses
import heapq
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from hcjax.core.errors import HcjaxWarning, describe_failure
from hcjax.core.settings import OPEN
from hcjax.teams.processes import wire
from hcjax.teams.processes.briefings import Briefing, Tally, read_briefing
from hcjax.teams.processes.compiled_stages import CompiledProgram, Packed, signature
from hcjax.teams.processes.roster import Roster
from hcjax.teams.processes.wire import WORLD, Header, Kind, Rejected, Transport, require
from hcjax.teams.programs import TeamProgram, count_exchanges
from hcjax.teams.view import View

# While it waits, a team looks this often for neighbours that are no longer connected.
POLL_SECONDS = 0.05
_SIZES_KEPT = 8


class Compiler:
    """Compiles a program once for each of the last few sizes of briefing."""

    def __init__(self, program: TeamProgram) -> None:
        self.program = program
        self._known: dict[Any, CompiledProgram] = {}

    def __call__(self, view: View) -> CompiledProgram:
        key = signature(view)
        try:
            found = self._known.pop(key, None) or CompiledProgram(self.program, view)
        except (TypeError, ValueError, IndexError) as error:
            message = f"The mission fails on the site in a briefing{describe_failure(error)}"
            warnings.warn(message, HcjaxWarning, stacklevel=2)
            raise Rejected("malformed") from None
        self._known = dict(list(self._known.items())[1 - _SIZES_KEPT :]) | {key: found}
        return found


@dataclasses.dataclass
class _Decision:
    """A decision under way. `messages` are the team's own in the open `exchange`."""

    briefing: Briefing
    neighbours: dict[int, int]
    program: CompiledProgram
    began: float
    delivered: np.ndarray
    delays: np.ndarray
    state: Packed
    messages: Packed
    exchange: int = 0

    @property
    def closes(self) -> float:
        # Counted from the briefing, so that a team that has waited is not late for the next.
        return self.began + (self.exchange + 1) * self.briefing.timing.deadline


class Member:
    """Reacts to messages and to the clock. It keeps nothing from one step to the next.

    Args:
      roster: The teams. It uses only the mission and its own neighbours.
      identity: Its place among them.
      compiler: Compiles its program.
      transport: Carries messages to its neighbours and the world.
      on_decision: Takes each briefing, with its robots' next teams, `[robots]`.
    """

    def __init__(
        self,
        roster: Roster,
        identity: int,
        compiler: Compiler,
        transport: Transport,
        on_decision: Callable[[Briefing, np.ndarray], None] = lambda briefing, teams: None,
    ) -> None:
        self._mission, self._peers = roster.mission, dict.fromkeys(roster.neighbours[identity])
        self._identity, self._setup = identity, roster.setup(compiler.program)
        self._compiler, self._transport, self._on_decision = compiler, transport, on_decision
        self._most_exchanges = count_exchanges(compiler.program, roster.mission, np.array(OPEN))
        self._run, self._step, self._past_runs = 0, -1, set[int]()
        self._decision: _Decision | None = None
        self._received: dict[tuple[int, int], tuple[Header, list[np.ndarray]]] = {}
        self._delayed: list[tuple[float, int, bytes]] = []
        self.tally, self._reported = Tally(), Tally().to_array()
        self.stopped = False

    def serve(self) -> None:
        """Runs until the world tells it to stop."""
        while not self.stopped:
            seconds = min(self.next_wake - self._transport.now(), POLL_SECONDS)
            message = self._transport.receive(seconds)
            # What has already come counts as in time, even if this process was held up.
            while message is not None and not self.stopped:
                self.handle(message)
                message = self._transport.receive(0)
            self.wake()

    @property
    def next_wake(self) -> float:
        """When it must next `wake`, if nothing comes."""
        closes = self._decision.closes if self._decision else math.inf
        return min(closes, self._delayed[0][0] if self._delayed else math.inf)

    def handle(self, message: bytes) -> None:
        """Acts on a message, or else counts it. Call `wake` afterwards."""
        warm_up = None
        try:
            header, arrays = wire.decode(message)
            from_world = header.kind in (Kind.WARM_UP, Kind.BRIEFING, Kind.STOP)
            known = header.sender == WORLD if from_world else header.sender in self._peers
            require(known and header.receiver == self._identity, "stranger")
            warm_up = header if header.kind == Kind.WARM_UP else None
            require(header.setup == self._setup, "mismatched")
            require(header.run not in self._past_runs, "stale")
            (self._handle_world if from_world else self._handle_neighbour)(header, arrays)
        except Rejected as rejection:
            self.tally.rejected[rejection.reason] += 1
            if warm_up and rejection.reason not in ("stale", "repeated"):
                # An empty answer is a refusal, which spares the world its wait.
                self._answer(warm_up._replace(setup=self._setup), Kind.READY, [])

    def wake(self) -> None:
        """Closes every exchange that is complete or overdue, and sends what is due."""
        while (decision := self._decision) and not self._awaits(decision):
            self._close_exchange(decision)
        while self._delayed and self._delayed[0][0] <= self._transport.now():
            self._transport.send(*heapq.heappop(self._delayed)[1:])

    def _handle_world(self, header: Header, arrays: list[np.ndarray]) -> None:
        if header.run == self._run:
            require(header.step != self._step, "repeated")
            require(header.step > self._step, "stale")
        if header.kind == Kind.STOP:
            require(not arrays)
            self.stopped = True
            return
        began = self._transport.now()
        briefing = read_briefing(arrays, self._mission, self._identity, self._peers)
        program = self._compiler(briefing.view)
        if header.run != self._run and self._step >= 0:
            self._past_runs.add(self._run)
        self._run, self._step, self._decision = header.run, header.step, None
        if header.kind == Kind.WARM_UP:
            unreached = [team for team in self._peers if not self._transport.reaches(team)]
            self._answer(header, Kind.READY, [np.array(unreached, int)])
            return
        view, exchange = briefing.view, np.arange(len(program.widths))[:, None]
        delivered = briefing.radio.delivers(
            view.steps_left, exchange, view.identity, view.links.table
        )
        random = np.random.default_rng([*briefing.radio.key, header.step, self._identity])
        delays = briefing.timing.delay * random.random(delivered.shape)
        self._decision = _Decision(
            briefing, briefing.neighbours, program, began, delivered, delays, *program.start(view)
        )
        self._send_exchange(self._decision)

    def _handle_neighbour(self, header: Header, arrays: list[np.ndarray]) -> None:
        """Keeps a neighbour's message. It may have been briefed first, and be a step ahead."""
        require(header.kind == Kind.EXCHANGE and header.exchange < self._most_exchanges)
        key, decision = (header.sender, header.exchange), self._decision
        if (kept := self._received.get(key)) and kept[0].run == header.run:
            require(header.step != kept[0].step, "repeated")
        if header.run == self._run and header.step <= self._step:
            still_open = decision is not None and header.exchange >= decision.exchange
            require(header.step == self._step and still_open, "stale")
            assert decision is not None
            _require_fit(decision, header, arrays)
        elif kept and self._is_current(kept[0]):
            # Nothing that claims to be from the future displaces what this step has yet to read.
            require(not decision or header.exchange < decision.exchange, "stale")
        self._received[key] = header, arrays

    def _is_current(self, header: Header) -> bool:
        return (header.run, header.step) == (self._run, self._step)

    def _message(self, decision: _Decision, sender: int) -> list[np.ndarray] | None:
        """Returns a neighbour's message in the open exchange, if it has come."""
        key = (sender, decision.exchange)
        if key not in self._received or not self._is_current(self._received[key][0]):
            return None
        try:
            _require_fit(decision, *self._received[key])
        except Rejected as rejection:  # It came before the briefing, which gives the sizes.
            self.tally.rejected[rejection.reason] += 1
            del self._received[key]
            return None
        return self._received[key][1]

    def _awaits(self, decision: _Decision) -> bool:
        return self._transport.now() < decision.closes and any(
            self._message(decision, team) is None and self._transport.reaches(team)
            for team in decision.neighbours
        )

    def _close_exchange(self, decision: _Decision) -> None:
        messages, heard = decision.messages, np.zeros(decision.delivered.shape[1], bool)
        for team, slot in decision.neighbours.items():
            if message := self._message(decision, team):
                messages.floats[slot], messages.ints[slot] = message
                heard[slot] = True
        self.tally.missed += len(decision.neighbours) - int(heard.sum())
        if decision.exchange + 1 < len(decision.program.widths):
            decision.state, decision.messages = decision.program.advance(
                decision.exchange, decision.state, messages, heard
            )
            decision.exchange += 1
            self._send_exchange(decision)
            return
        teams = decision.program.finish(decision.state, messages, heard)
        teams = teams[decision.briefing.view.robots.valid]
        counts = self.tally.to_array()
        news = np.minimum(counts - self._reported, np.iinfo(np.int32).max)
        self._answer(self._header(), Kind.DECISION, [teams, news])
        self._decision, self._reported = None, counts
        self._on_decision(decision.briefing, teams)

    def _send_exchange(self, decision: _Decision) -> None:
        """Sends the open exchange's messages, but for those that the radio loses or holds."""
        exchange, (floats, ints) = decision.exchange, decision.messages
        for team, slot in decision.neighbours.items():
            header = self._header()._replace(exchange=exchange, receiver=team)
            message = wire.encode(header, [floats[slot], ints[slot]])
            self.tally.messages += 1
            self.tally.bytes += len(message)
            if not decision.delivered[exchange, slot]:
                continue
            if delay := decision.delays[exchange, slot]:
                heapq.heappush(self._delayed, (self._transport.now() + delay, team, message))
            else:
                self._transport.send(team, message)

    def _header(self) -> Header:
        return Header(Kind.EXCHANGE, 0, self._setup, self._run, self._step, self._identity, WORLD)

    def _answer(self, about: Header, kind: Kind, arrays: list[np.ndarray]) -> None:
        header = about._replace(kind=kind, sender=self._identity, receiver=WORLD)
        self._transport.send(WORLD, wire.encode(header, arrays))


def _require_fit(decision: _Decision, header: Header, arrays: list[np.ndarray]) -> None:
    require(header.sender in decision.neighbours, "stranger")
    require(header.exchange < len(decision.program.widths))
    floats, ints = decision.program.widths[header.exchange]
    require(sum(array.size for array in arrays) <= floats + ints, "oversized")
    wire.require_layout(arrays, ("f", (floats,)), ("i", (ints,)))
