"""Checks the names by which a file's entries refer to each other."""

import math
from collections.abc import Collection, Mapping, Sequence

from hcjax.core.errors import suggest
from hcjax.io.documents import Document, Json, Place, peek
from hcjax.io.forms import to_setting
from hcjax.io.spellings import shown, to_name
from hcjax.missions import file_limits
from hcjax.missions.adapter import Adapter
from hcjax.missions.members import Robot
from hcjax.missions.scenario_forms import EventForm

Link = tuple[str, str]

# Looking for the nearest name takes time in proportion to the names.
_SUGGESTION_BUDGET = 20_000


def is_same_length(first: float | None, second: float | None) -> bool:
    """Says whether two lengths agree, but for float32 rounding. None equals only None."""
    if first is None or second is None:
        return first is second
    return math.isclose(first, second, rel_tol=1e-6)


def name_at(entry: Json, key: str) -> str | None:
    """Returns the name under `key`, or None, even from an entry that has other mistakes."""
    try:
        return to_name(peek(entry, key))
    except ValueError:
        return None


class References:
    """The teams, robots and links of one document. Mistakes go to its report.

    Attributes:
      links: Each link once, with its ends in the order first given, and its index in the list.
      lengths: The length of each link that has one.
      closed: Those that start closed.
    """

    def __init__(self, document: Document, lists: Mapping[str, Sequence[Json]]) -> None:
        self._document, self._lists = document, lists
        self._names = {kind: self._index(f"{kind}s") for kind in ("team", "robot")}
        self.links: dict[Link, int] = {}
        self.lengths: dict[Link, float] = {}
        for index, entry in enumerate(lists["links"]):
            self._add_link(index, entry)
        self.closed: dict[Link, None] = {}
        for index, entry in enumerate(lists["closed"]):
            try:
                if link := self._known_link(_to_link(entry), ("closed", index)):
                    self.closed[link] = None
            except ValueError as error:
                document.complain(("closed", index), str(error))

    def check_homes(self, adapter: Adapter) -> None:
        """Checks that robots start in known teams, and that each team has the robot it needs."""
        staffed, before = set(), len(self._document.mistakes)
        for index, robot in enumerate(self._lists["robots"]):
            if (team := name_at(robot, "team")) is not None:
                self._check("team", team, ("robots", index, "team"))
            if adapter.may_be_required(robot):
                staffed.add(team)
        if not isinstance(peek(self._document.content, "robots"), list | tuple):
            return
        for name, index in self._names["team"].items():
            if name not in staffed and not adapter.may_be_exempt(self._lists["teams"][index]):
                self._document.complain(
                    ("teams", index),
                    f"has no {adapter.required_robot}. Every team must start with at least one",
                )
        if not self._lists["robots"] and len(self._document.mistakes) == before:
            self._document.complain(("robots",), "is empty. List at least one")

    def check_barred(self, robot: Robot, place: Place) -> None:
        for team in robot.barred:
            if team == robot.team:
                cure = "Start it elsewhere, or lift the bar"
                self._document.complain(place, f"names its own team, {shown(team)}. {cure}")
            else:
                self._check("team", team, place)

    def check_event(self, event: EventForm, place: Place) -> None:
        for key, kind in event.names.items():
            if (name := getattr(event, key)) is not None:
                self._check(kind, name, (*place, key))
        for key, link in (("close", event.close), ("open", event.open)):
            if link:
                self._known_link(link, (*place, key))

    def _known_link(self, link: Link, place: Place) -> Link | None:
        if self._are_teams(link, place) and not self._as_first_listed(link):
            self._document.complain(
                place,
                f"there is no link between {shown(link[0])} and {shown(link[1])}. "
                "Add it to the links",
            )
        return self._as_first_listed(link)

    def _index(self, key: str) -> dict[str, int]:
        indices: dict[str, int] = {}
        for index, entry in enumerate(self._lists[key]):
            name = name_at(entry, "name")
            if name is not None and (first := indices.setdefault(name, index)) != index:
                other = self._document.entry(key, first)
                self._document.complain(
                    (key, index, "name"), f"duplicate name: {other} has it too. Rename one"
                )
        return indices

    def _check(self, kind: str, name: str, place: Place) -> bool:
        known: Collection[str] = self._names[kind]
        # With none known, the list is itself the mistake.
        if known and name not in known:
            cure = f"Add it to the {kind}s."
            if len(known) * (1 + len(self._document.mistakes)) <= _SUGGESTION_BUDGET:
                same_letters = (one for one in known if one.casefold() == name.casefold())
                cure = suggest(next(same_letters, name), known)
            self._document.complain(place, f"unknown {kind} {shown(name)}. {cure}")
        return name in known

    def _are_teams(self, link: Link, place: Place) -> bool:
        first, second = (self._check("team", name, place) for name in link)
        return first and second

    def _as_first_listed(self, link: Link) -> Link | None:
        return next((pair for pair in (link, (link[1], link[0])) if pair in self.links), None)

    def _add_link(self, index: int, entry: Json) -> None:
        place = ("links", index)
        try:
            link = _to_link(entry)
        except ValueError as error:
            self._document.complain(place, str(error))
            return
        self._are_teams(link, place)
        earlier = self._as_first_listed(link)
        self.links.setdefault(earlier or link, index)
        try:
            length = to_setting(file_limits.AMOUNT, entry[2]) if len(entry) == 3 else None
        except ValueError as error:
            self._document.complain(place, f"its length {error}")
            return
        if earlier and not is_same_length(length, self.lengths.get(earlier)):
            other = self._document.entry("links", self.links[earlier])
            self._document.complain(place, f"repeats {other} with another length. Keep one")
        elif length is not None:
            self.lengths.setdefault(earlier or link, length)


def _to_link(entry: Json) -> Link:
    if not isinstance(entry, list | tuple) or len(entry) not in (2, 3):
        raise ValueError(
            f"must be a pair of teams, such as [a, b] or [a, b, length], not {shown(entry)}"
        )
    first, second = map(to_name, entry[:2])
    if first == second:
        raise ValueError(f"links {shown(first)} to itself. Remove it")
    return first, second
