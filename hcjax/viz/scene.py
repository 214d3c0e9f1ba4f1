"""Everything that the pictures and the report draw, worked out once."""

import collections
import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from hcjax.core.appearance import Region
from hcjax.core.robot_states import FAILED, ON_THE_ROAD, SPENT
from hcjax.viz import style
from hcjax.viz.heat import Heat, Shapes
from hcjax.viz.map_layout import Layout, lay_out
from hcjax.viz.voronoi import voronoi_borders
from hcjax.viz.world import ROBOT_STATUSES, History, World

# More marks than this would hide a region. The rest are shown as a number.
MAX_STATIONS = 24
Convoy = tuple[int, int, float, int, int, int]
"""Robots on a link: their source, destination, share of the way, lane, role and count."""


@dataclasses.dataclass(frozen=True)
class Track:
    """An episode's states, from the start.

    Attributes:
      history: The episode.
      amounts: What each team's number shows, `[1 + steps, teams]`.
      shapes: How its work lies in its region, as an index into `Heat.levels`, likewise.
      crews: The robots drawn at each team, `[1 + steps, teams, marks]`. A robot's mark is
        `status * roles + role`.
      moves: Each transfer's step from 0, source, destination and role, `[transfers, 4]`.
      convoys: The robots drawn on links, by step.
    """

    history: History
    amounts: np.ndarray
    shapes: np.ndarray
    crews: np.ndarray
    moves: np.ndarray
    convoys: dict[int, list[Convoy]]

    @property
    def steps(self) -> int:
        return len(self.amounts) - 1


@dataclasses.dataclass(frozen=True)
class Formation:
    """A team's robots of one role, in shares of the region's width and height from its centre.

    Attributes:
      places: `[robots, 2]`.
      borders: The ends of each border between two Voronoi cells, `[borders, 2, 2]`.
    """

    places: np.ndarray
    borders: np.ndarray


@dataclasses.dataclass(frozen=True)
class Scene:
    """A world and its episodes.

    Attributes:
      noun: What the amounts are: the work left or, where there is none to measure, the value.
      formations: By shape, role and count. Robots with none line up below their tile.
    """

    world: World
    tracks: list[Track]
    layout: Layout
    heat: Heat
    noun: str
    formations: dict[tuple[int, int, int], Formation]

    @functools.cached_property
    def largest(self) -> np.ndarray:
        """Each team's largest amount in any episode, `[teams]`."""
        return np.max([track.amounts.max(axis=0) for track in self.tracks], axis=0)

    @property
    def measure(self) -> str:
        return f"{self.noun} left" if self.world.work else self.noun

    @property
    def scale_name(self) -> str:
        unit = self.world.units.get("work")
        return f"{self.measure} ({unit})" if unit else self.measure

    @property
    def colour_name(self) -> str:
        if self.layout.symbols:
            return self.scale_name
        work, length = (self.world.units.get(key) for key in ("work", "length"))
        area = f"{length}²" if length else "unit area"
        return f"{self.noun} ({work}) per {area}" if work else f"{self.noun} per {area}"

    @property
    def arrow_boldness(self) -> float:
        """How strongly to draw arrows, from 0 to 1. Among many discs they would hide the rest."""
        return 0.55 if self.layout.symbols and len(self.layout.centres) > 30 else 1.0

    @property
    def statuses(self) -> list[tuple[str, int, int]]:
        """The name and index of each status but "at work" that occurs, and a role that has it."""
        roles = {
            status: int(self.world.roles[robot])
            for track in self.tracks
            if (recorded := track.history.robot_status) is not None
            for status in (ON_THE_ROAD, SPENT, FAILED)
            for robot in np.flatnonzero((recorded == status).any(axis=0))[-1:]
        }
        names = dict(enumerate(ROBOT_STATUSES)) | {SPENT: self.world.spent}
        return [(names[status], status, roles[status]) for status in sorted(roles)]

    def amount(self, number: float) -> str:
        return f"{style.brief(number)} {style.drawable(self.world.units.get('work', ''))}".strip()

    def ending(self, track: Track) -> str:
        words = {"finished": f"No {self.measure}", "stalled": "Stalled"}
        return words.get(track.history.ending, "Out of steps")


def build_scene(world: World, histories: Sequence[History]) -> Scene:
    layout, shapes = lay_out(world.positions, world.sizes), Shapes(world.regions)
    if layout.symbols:  # A disc shows nothing within its region.
        histories = [dataclasses.replace(history, regions=None) for history in histories]
    tracks = [_track(world, history, shapes) for history in histories]
    drawn = np.vstack([x.shapes for x in tracks]), np.vstack([x.amounts for x in tracks])
    heat = shapes.fit_heat(*drawn, layout.symbols)
    values = np.concatenate([history.value for history in histories])
    signed = "value" if values.min() >= 0 else "size of the value"
    noun = world.work or ("cost" if values.max() <= 0 else signed)
    formations = {} if layout.symbols else _formations(world, shapes.regions, tracks)
    return Scene(world, tracks, layout, heat, noun, formations)


def _track(world: World, history: History, shapes: Shapes) -> Track:
    amounts = np.asarray(history.remaining if world.work else np.abs(history.value), float)
    step, robot, source, destination = history.transfers.T
    teams = np.zeros((len(amounts), len(world.homes)), np.int32)
    teams[0], teams[step + 1, robot] = world.homes, destination - source
    teams = teams.cumsum(axis=0, dtype=np.int32)
    status = np.zeros_like(teams) if history.robot_status is None else history.robot_status
    convoys, on_link = _convoys(world, history.transfers, teams, status == ON_THE_ROAD)
    marks = status.astype(np.int32) * len(world.role_names) + world.roles
    crews = np.zeros((*amounts.shape, (int(status.max()) + 1) * len(world.role_names)), np.int32)
    np.add.at(crews, (np.arange(len(teams))[:, None], teams, marks), ~on_link)
    moves = np.column_stack([step, source, destination, world.roles[robot]])
    shape_by_step = shapes.follow(history.regions, len(amounts))
    return Track(history, amounts, shape_by_step, crews, moves, convoys)


def _convoys(
    world: World, transfers: np.ndarray, teams: np.ndarray, on_road: np.ndarray
) -> tuple[dict[int, list[Convoy]], np.ndarray]:
    """Returns the convoys by step, and who is on a link. The arrays are `[1 + steps, robots]`."""
    on_link, crowds = np.zeros_like(on_road), collections.defaultdict(list)
    slow = transfers[on_road[transfers[:, 0] + 1, transfers[:, 1]]]
    for step, robot, source, destination in slow.tolist():
        under_way = on_road[step + 1 :, robot] & (teams[step + 1 :, robot] == destination)
        length = int(np.append(under_way, False).argmin()) + 1
        on_link[step + 1 : step + length, robot] = True
        for done in range(1, length):
            crowds[step + done, source, destination, done / length].append(int(world.roles[robot]))
    convoys: dict[int, list[Convoy]] = {}
    for (step, source, destination, share), roles in crowds.items():
        for lane, role in enumerate(sorted(set(roles))):
            convoy = (source, destination, share, lane, role, roles.count(role))
            convoys.setdefault(step, []).append(convoy)
    return convoys, on_link


def _formations(
    world: World, by_shape: Sequence[Region], tracks: Sequence[Track]
) -> dict[tuple[int, int, int], Formation]:
    crews, found = np.concatenate([x.crews[..., : len(world.role_names)] for x in tracks]), {}
    shapes = np.concatenate([track.shapes for track in tracks])
    for role in np.unique(world.roles).tolist():
        present = crews[..., role] > 0
        wanted = np.unique(np.dstack([shapes, crews[..., role]])[present], axis=0).tolist()
        regions = [by_shape[shape] for shape, _ in wanted]
        placed = world.stations(role, regions, [min(count, MAX_STATIONS) for _, count in wanted])
        for (shape, count), region, places in zip(wanted, regions, placed, strict=True):
            if places is not None:
                size, covers = np.array(region.size), role == world.covering_role
                borders = voronoi_borders(places, size) if covers else np.zeros((0, 2, 2))
                found[shape, role, count] = Formation(places / size, borders / size)
    return found
