"""A sheet of maps side by side, with headings and a key: the pictures and the GIF's frames."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from PIL import Image

from hcjax.viz import style
from hcjax.viz.heat import Heat
from hcjax.viz.maps import DASHES, DPI, mark_layers
from hcjax.viz.scene import Scene, Track
from hcjax.viz.symbol_maps import SymbolPainter
from hcjax.viz.tile_maps import TilePainter

_MARGIN, _HEADING, _FOOT, _KEY = 26, 58, 26, 56
_LEAST_WIDTH, _SCALE_WIDTH = 720, 240


@dataclasses.dataclass(frozen=True)
class View:
    """What one map shows: the state after `step` steps, and arrows for `moves`."""

    track: Track
    step: int
    moves: np.ndarray
    caption: str
    boldness: float = 1.0


class Sheet:
    """One map for each title. The ground is drawn once, so that further frames are quick."""

    def __init__(self, scene: Scene, titles: Sequence[str], zoom: float = 1.0) -> None:
        kind = SymbolPainter if scene.layout.symbols else TilePainter
        self._painter = kind(scene, _map_width(scene, len(titles), zoom))
        cell_width = self._painter.width + 2 * _MARGIN
        cell_height = self._painter.height + _HEADING + _FOOT
        columns = 3 if len(titles) in (3, 5, 6) or len(titles) > 8 else min(len(titles), 2)
        self._width = max(columns * cell_width, _LEAST_WIDTH)
        self._height = math.ceil(len(titles) / columns) * cell_height + _KEY
        # The sliver keeps rounding from dropping a row or a column.
        inches = ((self._width + 0.01) / DPI, (self._height + 0.01) / DPI)
        self._figure = Figure(figsize=inches, dpi=DPI)
        self._canvas = FigureCanvasAgg(self._figure)
        self._panels = []
        for index, title in enumerate(titles):
            row, column = divmod(index, columns)
            left = (self._width - columns * cell_width) // 2 + column * cell_width + _MARGIN
            bottom = self._height - (row + 1) * cell_height + _FOOT
            axes = self._add_axes(left, bottom, self._painter.width, self._painter.height)
            self._painter.paint_ground(axes)
            heading = style.fitted(title, self._painter.width, 17, "bold")
            axes.text(0, self._painter.height + 26, heading, size=17, weight="bold")
            self._panels.append(axes)
        self._paint_key(scene)
        self._canvas.draw()
        self._ground = self._canvas.copy_from_bbox(self._figure.bbox)

    def render(self, views: Sequence[View]) -> Image.Image:
        self._canvas.restore_region(self._ground)
        for axes, view in zip(self._panels, views, strict=True):
            for artist in self._paint(axes, view):
                axes.draw_artist(artist)
                artist.remove()
        return Image.fromarray(np.asarray(self._canvas.buffer_rgba())).convert("RGB")

    def figure(self, views: Sequence[View]) -> Figure:
        """Returns the views as a figure. It keeps their artists, so it can draw no others."""
        for axes, view in zip(self._panels, views, strict=True):
            top = max((artist.zorder for artist in axes.get_children()), default=0)
            for place, artist in enumerate(self._paint(axes, view), 1):
                artist.set_zorder(top + place)
        return self._figure

    def _paint(self, axes: Axes, view: View) -> list[Artist]:
        """Returns the artists of a state, from the lowest."""
        artists = self._painter.paint_state(axes, view.track, view.step, view.moves, view.boldness)
        top = self._painter.height + 8
        size = style.size_to_fit(view.caption, self._painter.width + _MARGIN, 12)
        return [*artists, axes.text(0, top, view.caption, size=size, color=style.MUTED)]

    def _add_axes(self, left: float, bottom: float, width: float, height: float) -> Axes:
        across, up = self._figure.bbox.size
        return self._figure.add_axes((left / across, bottom / up, width / across, height / up))

    def _paint_key(self, scene: Scene) -> None:
        world = scene.world
        roles = np.unique(world.roles).tolist()
        marks = [
            (style.shortened(world.role_names[r], 18), *style.role_style(r)[:2]) for r in roles
        ]
        if world.work:
            marker = "o" if scene.layout.symbols else "s"
            marks.append((f"no {style.shortened(scene.noun, 18)}", style.NO_WORK, marker))
        handles = [
            Line2D([], [], ls="", marker=shape, color=colour, ms=9, label=label)
            for label, colour, shape in marks
        ]
        for handle in handles[len(roles) :]:
            handle.set_markeredgecolor(style.BORDER)
        handles.append(Line2D([], [], color=style.LINK, lw=2, label="link"))
        arrow = style.role_colour(roles[-1])
        handles.append(Line2D([], [], color=arrow, marker=">", label="transfer"))
        key: list[tuple[str, Any]] = [(str(handle.get_label()), handle) for handle in handles]
        if any(x.history.closed is not None and x.history.closed.any() for x in scene.tracks):
            bar = Line2D([], [], c=style.INK, ls=DASHES, lw=1, marker="|", ms=11, mew=2.5)
            key.append(("closed link", bar))
        for name, status, role in scene.statuses:
            layers = mark_layers(role, status, 10, np.empty((0, 2)))
            key.append((style.shortened(name, 18), tuple(layers)))
        # The scale takes the right of the strip, so a long key folds into more rows.
        length = sum(7 * len(label) + 30 for label, _ in key)
        rows = math.ceil(length / (self._width - 3 * _MARGIN - _SCALE_WIDTH))
        self._figure.legend(
            handles=[handle for _, handle in key],
            labels=[label for label, _ in key],
            loc="center left",
            bbox_to_anchor=((_MARGIN - 10) / self._width, 30 / self._height),
            ncols=math.ceil(len(key) / rows),
            labelspacing=0.2,
            fontsize=11.5,
            handlelength=1.2,
            handletextpad=0.4,
            columnspacing=1.2,
        )
        paint_scale(self._figure, scene.heat, scene.colour_name)


def paint_scale(figure: Figure, heat: Heat, name: str) -> None:
    """Paints the colour scale in the lower right corner, under the name of what it measures."""
    across, up = figure.bbox.size
    left = across - _MARGIN - 10 - _SCALE_WIDTH
    bar = figure.add_axes((left / across, 22 / up, _SCALE_WIDTH / across, 9 / up))
    bar.imshow(style.HEAT_RGBA[None], aspect="auto", extent=(0, 1, 0, 1))
    levels = np.array([0, 0.5, 1])
    densities = heat.peak * levels ** (1 / heat.gamma)
    bar.set_xticks(levels, [style.brief(density) for density in densities], size=10)
    bar.set_yticks([])
    bar.tick_params(length=2)
    bar.spines[:].set_visible(False)
    label = style.fitted(f"colour: {name}", _SCALE_WIDTH * DPI / figure.dpi, 11)
    bar.text(0, 1.5, label, va="bottom", size=11)


def _map_width(scene: Scene, panels: int, zoom: float) -> int:
    """Returns a width at which tiles are legible, within what a viewer will open."""
    layout = scene.layout
    longer = max(layout.extent)
    least = 760 if panels == 1 else 520
    pixels = np.clip(46 * longer / layout.side, least, 1700)
    if layout.symbols:
        pixels = np.clip(90 * math.sqrt(len(layout.centres)), 760, 1200)
    return round(max(pixels * zoom * layout.extent[0] / longer, 420))
