"""A map of regions at true scale, with heat maps and robots. Lengths are in pixels."""

import functools

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.image import BboxImage

from hcjax.viz import style
from hcjax.viz.maps import PLATE, MapPainter, to_points
from hcjax.viz.scene import MAX_STATIONS, Scene, Track

_CORNERS = np.array([[-0.5, -0.5], [0.5, -0.5], [0.5, 0.5], [-0.5, 0.5]])
# A tile of this side has room for its amount.
_ROOMY_SIDE = 64
# How far a name may reach into the margin.
_OVERHANG = 16


class _Pixels(Artist):
    """An image that fills its axes. `imshow` would spend most of a frame resampling it."""

    def __init__(self, axes: Axes, rgba: np.ndarray) -> None:
        super().__init__()
        self._box, self._rgba = axes.bbox, rgba
        self.set_zorder(2)

    def draw(self, renderer: RendererBase) -> None:
        columns, rows = np.multiply(self._box.size, renderer.get_image_magnification()).round()
        if (rows, columns) != self._rgba.shape[:2]:
            image = BboxImage(self._box, origin="lower", interpolation="nearest", data=self._rgba)
            image.set_figure(self.figure)
            image.draw(renderer)
            return
        context = renderer.new_gc()
        renderer.draw_image(context, round(self._box.x0), round(self._box.y0), self._rgba)
        context.restore()


class TilePainter(MapPainter):
    """Names every team that has room, and the largest amounts in bold."""

    def __init__(self, scene: Scene, width: int) -> None:
        super().__init__(scene, width)
        self._sizes = np.maximum(scene.layout.sizes * self._scale, 2)
        # Most work keeps its shape, so one raster serves every frame.
        self._rasterise = functools.lru_cache(len(scene.tracks))(self._raster_of)

    @property
    def _note(self) -> str:
        return "a region's number is its total" if self._side >= _ROOMY_SIDE else ""

    def _paint_teams(self, axes: Axes, track: Track, step: int) -> list[Artist]:
        amounts, shapes = track.amounts[step], track.shapes[step]
        outlines = self._centres[:, None] + _CORNERS[[0, 1, 2, 3, 0]] * self._sizes[:, None]
        artists = [
            axes.add_artist(_Pixels(axes, self._heat_map(amounts, shapes))),
            self._lines(axes, outlines, style.BORDER, 0.9, 3),
            *self._paint_crews(axes, track.crews[step], shapes),
            *self._paint_names(axes, amounts),
        ]
        if self._side >= _ROOMY_SIDE:
            corners = self._centres + self._sizes * [0.5, -0.5] + [-4, 3]
            for (x, y), amount in zip(corners[amounts > 0], amounts[amounts > 0], strict=True):
                artists.append(self._text(axes, x, y, style.brief(amount), style.INK, ha="right"))
        return artists

    def _to_edge(self, teams: np.ndarray, heading: np.ndarray, gap: np.ndarray) -> np.ndarray:
        # Where tiles are far enough apart, an arrow also keeps clear of names and crews.
        clearance = np.clip((gap - 1.4 * self._side) / 3, 0, self._type_size + 2)
        half = self._sizes[teams] / 2 + min(self._side / 15, 4) + np.outer(clearance, [0, 1])
        return heading / (np.abs(to_points(heading)) / half).max(axis=1)

    def _raster_of(self, shapes: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """Returns each pixel's team or -1, and its level unfaded. The first row is the bottom."""
        owners = np.full((self.height, self.width), -1)
        levels = np.zeros(owners.shape, dtype=np.float32)
        bounds = (self.width, self.height)
        low = np.clip((self._centres - self._sizes / 2).round(), 0, bounds).astype(int)
        high = np.clip((self._centres + self._sizes / 2).round(), 0, bounds).astype(int)
        for team in np.argsort(self._scene.largest):
            (left, bottom), (right, top) = low[team], high[team]
            grid = self._scene.heat.levels[shapes[team]][::-1]
            owners[bottom:top, left:right] = team
            if grid.size > 1:
                rows = np.linspace(0, grid.shape[0], top - bottom, endpoint=False).astype(int)
                columns = np.linspace(0, grid.shape[1], right - left, endpoint=False).astype(int)
                grid = grid[np.ix_(rows, columns)]
            levels[bottom:top, left:right] = grid
        return owners, levels

    def _heat_map(self, amounts: np.ndarray, shapes: np.ndarray) -> np.ndarray:
        owners, levels = self._rasterise(tuple(shapes.tolist()))
        covered = owners >= 0
        owners = owners[covered]
        levels = levels[covered] * self._scene.heat.fading(amounts, shapes)[owners]
        colours = style.HEAT_RGBA[(255 * levels).astype(np.uint8)]
        colours[amounts[owners] <= 0] = style.NO_WORK_RGBA
        rgba = np.zeros((*covered.shape, 4), dtype=np.uint8)
        rgba[covered] = colours
        return rgba

    def _paint_names(self, axes: Axes, amounts: np.ndarray) -> list[Artist]:
        """Names the largest amounts first, and leaves out a name that would cover another."""
        taken, names = np.empty((0, 3)), list[Artist]()
        for rank, team in enumerate(np.lexsort([-self._scene.largest, -amounts])):
            leads = rank < style.LEADING and amounts[team] > 0
            size = max(self._type_size, 13) if leads else self._type_size
            weight = "bold" if leads else "normal"
            cramped = leads and self._side < _ROOMY_SIDE
            amount = f" · {self._scene.amount(amounts[team])}" if cramped else ""
            letters = max(14, int(2.7 * self._sizes[team, 0] / self._type_size))
            room = min(self.width - style.text_width(amount, size, weight), 0.7 * size * letters)
            name = style.fitted(self._scene.world.team_names[team], room, size, weight, letters)
            name += amount
            x, y = self._centres[team] + [0, self._sizes[team, 1] / 2 + 3]
            half = style.text_width(name, size, weight) / 2
            x = np.clip(x, half - _OVERHANG, self.width + _OVERHANG - half)
            beside = taken[np.abs(taken[:, 0] - x) < taken[:, 2] + half, 1]
            # A leading name may also go below its tile, or across it.
            drop = self._sizes[team, 1] + size + 7
            lines = y - np.array([0, 1, 0.5][: 3 if leads else 1]) * drop
            for y in [line for line in lines if (np.abs(beside - line) >= size + 1).all()][:1]:
                taken = np.vstack([taken, [x, y, half]])
                names.append(axes.text(x, y, name, size=size, weight=weight))
                names[-1].set(ha="center", va="bottom", bbox=PLATE, zorder=9 if leads else 7)
        return names

    def _paint_crews(self, axes: Axes, crews: np.ndarray, shapes: np.ndarray) -> list[Artist]:
        """Puts `crews`, `[teams, marks]`, at their stations, or else in a row below their tile."""
        places: dict[int, list[np.ndarray]] = {}
        borders, artists = [np.empty((0, 2, 2))], []
        for team, crew in enumerate(crews.tolist()):
            centre, size, waiting, crowded = self._centres[team], self._sizes[team], {}, 0
            # Only those at work, whose mark is their role, have formations.
            for role, count in enumerate(crew):
                if formation := self._scene.formations.get((int(shapes[team]), role, count)):
                    places.setdefault(role, []).append(centre + formation.places * size)
                    borders.append(centre + formation.borders * size)
                    if count > MAX_STATIONS:
                        x, y = centre - size / 2 + [3, 3 + crowded * self._type_size]
                        colour, _, mark = style.role_style(role)
                        artists.append(self._text(axes, x, y, f"{mark}{count}", colour))
                        crowded += 1
                elif count:
                    waiting[role] = count
            below = centre - [0, size[1] / 2 + 0.5 * self._marker + 3]
            artists += self._line_up(axes, below, 1.15 * size[0], waiting, places)
        artists += self._paint_marks(axes, places)
        ink = style.role_colour(self._scene.world.covering_role or 0)
        return [*artists, self._lines(axes, np.vstack(borders), (ink, 0.55), 1, 3)]
