"""What every map has: links, a scale, arrows and rows of robots. Lengths are in pixels."""

import abc
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_rgba_array
from matplotlib.lines import Line2D

from hcjax.core.robot_states import ON_THE_ROAD
from hcjax.viz import style
from hcjax.viz.scene import Convoy, Scene, Track

# At this resolution a point, which is Matplotlib's unit for type and lines, is a pixel.
DPI = 72
# Keeps text legible on arrows and on the darkest colours.
PLATE = {"boxstyle": "round,pad=0.15", "color": "white", "alpha": 0.88, "linewidth": 0}
DASHES = (0, (2.5, 2))


class MapPainter(abc.ABC):
    """Paints a scene on axes that are `width` pixels wide and `height` high."""

    def __init__(self, scene: Scene, width: int) -> None:
        layout = scene.layout
        self._scene, self._roles = scene, len(scene.world.role_names)
        self._scale = width / layout.extent[0]
        self.width, self.height = width, round(layout.extent[1] * self._scale)
        self._centres = layout.centres * self._scale
        self._side = layout.side * self._scale
        self._type_size = float(np.clip(6.5 + self._side / 14, 8.5, 15))
        self._marker = float(np.clip(3.5 + self._side / 13, 5, 13))

    def paint_ground(self, axes: Axes) -> None:
        """Paints what no step changes: links and the scale."""
        layout, world = self._scene.layout, self._scene.world
        axes.set(xlim=(0, self.width), ylim=(0, self.height))
        axes.set_axis_off()
        width = float(np.clip(self._side / 45, 0.4, 2))
        self._lines(axes, self._centres[world.links], style.LINK, width, 0)
        length = layout.scale_bar * self._scale
        bar = [[(0, -5), (0, -9), (length, -9), (length, -5)]]
        self._lines(axes, bar, style.MUTED, 1, 0).set_clip_on(False)
        unit = style.drawable(world.length_unit(layout.scale_bar))
        label = f"{style.brief(layout.scale_bar)} {unit}"
        label += f"    ({self._note})" if self._note else ""
        size = style.size_to_fit(label, self.width - length, 10.5)
        axes.text(length + 6, -8, label, va="center", size=size, color=style.MUTED)

    def paint_state(
        self, axes: Axes, track: Track, step: int, moves: np.ndarray, boldness: float = 1.0
    ) -> list[Artist]:
        """Paints the state after `step` steps, with arrows for `moves`. Returns what it added."""
        artists = self._paint_teams(axes, track, step)
        if track.history.closed is not None:
            artists += self._paint_closed(axes, self._scene.world.links[track.history.closed[step]])
        if step in track.convoys:
            artists += self._paint_convoys(axes, track.convoys[step])
        if len(moves):
            artists += self._paint_arrows(axes, moves, boldness * self._scene.arrow_boldness)
        return sorted(artists, key=Artist.get_zorder)

    @property
    @abc.abstractmethod
    def _note(self) -> str:
        """How to read the amounts, for the foot of the map."""

    @abc.abstractmethod
    def _paint_teams(self, axes: Axes, track: Track, step: int) -> list[Artist]:
        """Paints the teams, their names and their robots."""

    @abc.abstractmethod
    def _to_edge(self, teams: np.ndarray, heading: np.ndarray, gap: np.ndarray) -> np.ndarray:
        """Returns the way from each team's centre to just outside it, as complex numbers.

        `gap` is the distance to the arrow's other team.
        """

    def _line_up(
        self,
        axes: Axes,
        middle: np.ndarray,
        width: float,
        counts: dict[int, int],
        places: dict[int, list[np.ndarray]],
    ) -> list[Artist]:
        """Adds a row to `places`. If it will not fit, each kind gets one mark and a number."""
        pitch, (x, y) = self._marker + 2.5, middle
        fits = sum(counts.values()) * pitch <= max(width, 3 * pitch)
        letter = 0.6 * self._type_size
        spans = [n * pitch if fits else pitch + letter * len(str(n)) for n in counts.values()]
        x, numbers = x - sum(spans) / 2, []
        for (mark, count), span in zip(counts.items(), spans, strict=True):
            row = x + pitch * (np.arange(count if fits else 1) + 0.5)
            places.setdefault(mark, []).append(np.column_stack([row, np.full(len(row), y)]))
            if not fits:
                colour = style.role_colour(mark % self._roles)
                numbers.append(self._text(axes, x + pitch, y, count, colour, "center_baseline"))
            x += span
        return numbers

    def _paint_marks(
        self, axes: Axes, places: dict[int, list[np.ndarray]], order: int = 8
    ) -> list[Artist]:
        marks: list[Artist] = []
        for mark, points in places.items():
            status, role = divmod(mark, self._roles)
            layers = mark_layers(role, status, self._marker, np.vstack(points), zorder=order)
            marks += map(axes.add_line, layers)
        return marks

    def _open_stretch(self, links: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Returns where links, `[links, 2]`, leave one team and meet the other, and the heading."""
        first, second = (self._centres @ [1, 1j])[links.T]
        heading, gap = np.exp(1j * np.angle(second - first)), np.abs(second - first)
        start = first + self._to_edge(links[:, 0], heading, gap)
        return start, second + self._to_edge(links[:, 1], -heading, gap), heading

    def _paint_closed(self, axes: Axes, links: np.ndarray) -> list[Artist]:
        """Dashes the links, and puts a bar across each, which shows where teams hide the rest."""
        start, end, heading = self._open_stretch(links)
        bars = ((start + end) / 2 + np.outer([-1j, 1j], heading) * 0.8 * self._marker).T
        dashes = self._lines(axes, self._centres[links], style.INK, self._marker / 8, 1)
        dashes.set_linestyle([DASHES])
        return [dashes, self._lines(axes, to_points(bars), style.INK, self._marker / 3.5, 7)]

    def _paint_convoys(self, axes: Axes, convoys: list[Convoy]) -> list[Artist]:
        """Paints robots under way to the right of their link, so that those who meet both show."""
        source, destination, share, lane, roles, counts = map(np.array, zip(*convoys, strict=True))
        start, end, heading = self._open_stretch(np.column_stack([source, destination]))
        ahead = heading * self._marker
        middles = start + share * (end - start) - 1j * ahead * (0.6 + 1.5 * lane)
        noses = to_points(middles[:, None] + np.outer(ahead, [1.45, 0.45 + 0.55j, 0.45 - 0.55j]))
        colours = [style.role_colour(role) for role in roles]
        tips = PolyCollection(list(noses), facecolors=colours, linewidths=0, zorder=8)
        behind = to_points(middles - ahead - heading * 0.4 * self._type_size)
        numbers = [
            self._text(axes, x, y, count, colour, "center", ha="center")
            for (x, y), count, colour in zip(behind, counts, colours, strict=True)
            if count > 1
        ]
        places = {ON_THE_ROAD * self._roles + r: [to_points(middles[roles == r])] for r in roles}
        return [axes.add_collection(tips, False), *numbers, *self._paint_marks(axes, places)]

    def _paint_arrows(self, axes: Axes, moves: np.ndarray, boldness: float) -> list[Artist]:
        routes, counts = np.unique(moves[:, 1:], axis=0, return_counts=True)
        source, destination, roles = routes.T
        bends = np.array([style.arrow_bend(role) for role in roles])
        # As complex numbers, points turn by multiplying.
        centres = self._centres @ [1, 1j]
        heading = np.exp(1j * np.angle(centres[destination] - centres[source]))
        turn = np.exp(1j * bends)
        gap = np.abs(centres[destination] - centres[source])
        start = centres[source] + self._to_edge(source, heading * turn, gap)
        end = centres[destination] + self._to_edge(destination, -heading / turn, gap)
        control = (start + end) / 2 + 0.5j * bends * (end - start)
        widths = np.clip(self._side / 50, 0.5, 2) * np.minimum(counts**0.6, 2.6)
        head = np.exp(1j * np.angle(end - control)) * (min(self._side / 9, 5) + 2.6 * widths)
        # Between teams that nearly touch, an arrow shrinks to nothing.
        head *= np.clip(((end - start) / heading).real / (1.2 * np.abs(head)), 0, 1)
        widths *= head != 0
        t = np.linspace(0, 1, 13)[:, None]
        shafts = (1 - t) ** 2 * start + 2 * t * (1 - t) * control + t**2 * (end - 0.8 * head)
        heads = end - np.array([[0], [1 + 0.42j], [1 - 0.42j]]) * head
        inks = to_rgba_array([style.role_colour(role) for role in roles])[:, :3]
        colours = inks * boldness + (1 - boldness)
        tips = PolyCollection(list(to_points(heads.T)), facecolors=colours, linewidths=0, zorder=4)
        return [
            self._lines(axes, to_points(shafts.T), colours, widths, 4),
            axes.add_collection(tips, autolim=False),
        ]

    def _text(
        self,
        axes: Axes,
        x: float,
        y: float,
        text: str | int,
        colour: str,
        va: str = "bottom",
        **more: Any,
    ) -> Artist:
        size = 0.88 * self._type_size
        return axes.text(
            x, y, str(text), color=colour, size=size, va=va, zorder=6, bbox=PLATE, **more
        )

    @staticmethod
    def _lines(axes: Axes, lines: Any, colour: Any, width: Any, order: int) -> LineCollection:
        collection = LineCollection(lines, colors=colour, linewidths=width, zorder=order)
        axes.add_collection(collection, autolim=False)
        return collection


def mark_layers(
    role: int, status: int, size: float, points: np.ndarray, **more: Any
) -> list[Line2D]:
    """Returns the artists, from below, of a robot's mark at `points`, `[robots, 2]`."""
    (x, y), layers = points.T, []
    for shape, scale, fill, rim in style.robot_mark(role, status):
        side = size * scale * (1 if shape in "sD" else 1.2)
        layers.append(Line2D(x, y, ls="", marker=shape, ms=side, mfc=fill, mec=rim, **more))
        layers[-1].set_markeredgewidth(side / (11 if rim == "white" else 7))
    return layers


def to_points(numbers: np.ndarray) -> np.ndarray:
    return np.stack([numbers.real, numbers.imag], axis=-1)
