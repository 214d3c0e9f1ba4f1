"""Turns a scenario's events into an instance's, and back."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from hcjax.core.errors import InputError
from hcjax.core.events import Change, schedule
from hcjax.core.instance import Instance
from hcjax.core.links import slots_of
from hcjax.missions.members import Event

CLOSED, FAILED, SITE = "links/closed", "robots/failed", "teams/site/"


def with_events(instance: Instance, events: Sequence[Event], team: Any, robot: Any) -> Instance:
    """Adds checked events to an instance on the host. `team` and `robot` map names to indices."""
    if not events:
        return instance
    teams, robots, links = instance.teams, instance.robots, instance.links
    ends = [[team[end] for end in link] for one in events if (link := one.close or one.open)]
    places = iter(np.transpose(slots_of(links, np.array(ends, int).reshape(-1, 2))))

    def changes(one: Event) -> Iterator[Change]:
        if one.close or one.open:
            yield from (Change(CLOSED, one.step, tuple(x), bool(one.close)) for x in next(places))
        if one.fail is not None:
            yield Change(FAILED, one.step, (robot[one.fail],), True)
        for name, given in (*one.site.items(), *one.adds.items()):
            value, like = np.asarray(given), teams.site[name]
            if value.shape != like.shape[1:]:
                raise InputError(f"An event's {name} must have the shape {list(like.shape[1:])}.")
            at = (team[one.team],)
            yield Change(SITE + name, one.step, at, value.astype(like.dtype), name in one.adds)

    scheduled = schedule(change for one in events for change in changes(one))
    if CLOSED in scheduled.changes and links.closed is None:
        links = links.replace(closed=np.zeros(links.table.shape, bool))
    if FAILED in scheduled.changes and robots.failed is None:
        robots = robots.replace(failed=np.zeros_like(robots.valid))
    if any(path.startswith(SITE) for path in scheduled.changes) and teams.may_be_empty is None:
        # A new site may leave a team infeasible, which this array lets the engine excuse.
        teams = teams.replace(may_be_empty=np.zeros_like(teams.valid))
    return instance.replace(teams=teams, robots=robots, links=links, events=scheduled)


def named_events(instance: Instance, team: Sequence[str], robot: Sequence[str]) -> list[Event]:
    """Returns the events of an instance on the host, given its teams' and robots' names."""
    links, found = instance.links, []
    for path, changes in instance.events.changes.items() if instance.events else ():
        for step, index, value, adds in zip(*vars(changes).values(), strict=True):
            what: dict[str, Any] = {}
            if path == FAILED:
                what = {"fail": robot[index[0]]}
            elif path != CLOSED:
                what = {
                    "team": team[index[0]],
                    "adds" if adds else "site": {path[len(SITE) :]: value},
                }
            elif (here := links.row_team[index[0]]) < (there := links.table[tuple(index)]):
                what = {"close" if value else "open": (team[int(here)], team[int(there)])}
            found += [Event(int(step), **what)] if step and what else []
    return sorted(found, key=lambda event: event.step)
