"""Everything that the pictures and the report draw, worked out once."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from hcjax.viz import style
from hcjax.viz.heat import Heat, to_heat
from hcjax.viz.map_layout import Layout, lay_out
from hcjax.viz.voronoi import voronoi_borders
from hcjax.viz.world import History, World

# More marks than this would hide a region. The rest are shown as a number.
MAX_STATIONS = 24


@dataclasses.dataclass(frozen=True)
class Track:
    """An episode's states, from the start.

    Attributes:
      history: The episode.
      amounts: What each team's number shows, `[1 + steps, teams]`.
      crews: Each team's robots in each role, `[1 + steps, teams, roles]`.
      moves: Each transfer's step from 0, source, destination and role, `[transfers, 4]`.
    """

    history: History
    amounts: np.ndarray
    crews: np.ndarray
    moves: np.ndarray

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
      formations: By team, role and count. Robots with none line up below their tile.
    """

    world: World
    tracks: list[Track]
    layout: Layout
    heat: Heat
    noun: str
    formations: dict[tuple[int, int, int], Formation]

    @property
    def measure(self) -> str:
        return f"{self.noun} left" if self.world.work else self.noun

    @property
    def scale_name(self) -> str:
        return (
            f"{self.measure} ({unit})" if (unit := self.world.units.get("work")) else self.measure
        )

    @property
    def colour_name(self) -> str:
        if self.layout.symbols:
            return self.scale_name
        work, length = (self.world.units.get(key) for key in ("work", "length"))
        area = f"{length}²" if length else "unit area"
        return f"{self.noun} ({work}) per {area}" if work else f"{self.noun} per {area}"

    @property
    def arrow_boldness(self) -> float:
        """Among many discs, arrows at full strength would be all that one saw."""
        return 0.55 if self.layout.symbols and len(self.layout.centres) > 30 else 1.0

    def amount(self, number: float) -> str:
        return f"{style.brief(number)} {style.drawable(self.world.units.get('work', ''))}".strip()

    def ending(self, track: Track) -> str:
        words = {"finished": f"No {self.measure}", "stalled": "Stalled"}
        return words.get(track.history.ending, "Out of steps")


def build_scene(world: World, histories: Sequence[History]) -> Scene:
    layout, tracks = lay_out(world.positions, world.sizes), [_track(world, h) for h in histories]
    largest = np.max([track.amounts.max(axis=0) for track in tracks], axis=0)
    heat = to_heat(world.regions, largest, layout.symbols)
    values = np.concatenate([history.value for history in histories])
    signed = "value" if values.min() >= 0 else "size of the value"
    noun = world.work or ("cost" if values.max() <= 0 else signed)
    formations = {} if layout.symbols else _formations(world, tracks)
    return Scene(world, tracks, layout, heat, noun, formations)


def _track(world: World, history: History) -> Track:
    amounts = np.asarray(history.remaining if world.work else np.abs(history.value), float)
    step, robot, source, destination = history.transfers.T
    role = world.roles[robot]
    changes = np.zeros((*amounts.shape, len(world.role_names)), dtype=np.int32)
    np.add.at(changes[0], (world.homes, world.roles), 1)
    np.add.at(changes, (step + 1, source, role), -1)
    np.add.at(changes, (step + 1, destination, role), 1)
    moves = np.column_stack([step, source, destination, role])
    return Track(history, amounts, changes.cumsum(axis=0, dtype=np.int32), moves)


def _formations(world: World, tracks: Sequence[Track]) -> dict[tuple[int, int, int], Formation]:
    crews, found = np.concatenate([track.crews for track in tracks]), {}
    for role in np.unique(world.roles).tolist():
        wanted = [
            (team, count)
            for team in range(len(world.regions))
            for count in np.unique(crews[:, team, role]).tolist()
            if count
        ]
        regions = [world.regions[team] for team, _ in wanted]
        placed = world.stations(role, regions, [min(count, MAX_STATIONS) for _, count in wanted])
        for (team, count), region, places in zip(wanted, regions, placed, strict=True):
            if places is not None:
                size, covers = np.array(region.size), role == world.covering_role
                borders = voronoi_borders(places, size) if covers else np.zeros((0, 2, 2))
                found[team, role, count] = Formation(places / size, borders / size)
    return found
