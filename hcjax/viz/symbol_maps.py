"""A map of discs at the teams' true places, whose areas show the work. Lengths are in pixels."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from hcjax.viz import style
from hcjax.viz.maps import PLATE, MapPainter
from hcjax.viz.scene import Scene, Track

_LEAST_RADIUS = 1.8
# A label tries these directions, at each of these distances from its disc.
_DIRECTIONS = np.array([[1, 0], [-1, 0], [0, 1], [0, -1], [1, 1], [-1, 1], [1, -1], [-1, -1]])
_DISTANCES = (4, 20, 42, 70, 105)


class SymbolPainter(MapPainter):
    """Labels the largest amounts, each with its team's name and robots."""

    _note = "a disc's area shows its amount, not its region"

    def __init__(self, scene: Scene, width: int) -> None:
        super().__init__(scene, width)
        self._type_size, self._marker = 12.0, 7.0
        self._radii = np.zeros(len(self._centres))

    def _paint_teams(self, axes: Axes, track: Track, step: int) -> list[Artist]:
        heat, amounts = self._scene.heat, track.amounts[step]
        shares = np.minimum(amounts / (self._scene.largest.max() or 1), 1)
        self._radii = np.maximum(self._side / 2 * np.sqrt(shares), _LEAST_RADIUS)
        levels = np.minimum(amounts / heat.peak, 1) ** heat.gamma
        colours = style.HEAT_RGBA[(255 * levels).astype(np.uint8)] / 255
        colours[amounts <= 0] = style.NO_WORK_RGBA / 255
        # Small discs lie on large ones, so that none is hidden.
        order = np.lexsort([-self._scene.largest, -amounts])
        rims = np.where(amounts[order] > 0, style.RIM, style.BORDER).tolist()
        x, y = self._centres[order].T
        area = (2 * self._radii[order]) ** 2
        discs = axes.scatter(
            x, y, area, colours[order], edgecolors=rims, linewidths=0.6, zorder=4.5
        )
        labelled = order[: style.most_labels(len(order))]
        return [discs, *self._paint_labels(axes, labelled, amounts, track.crews[step])]

    def _to_edge(self, teams: np.ndarray, heading: np.ndarray, gap: np.ndarray) -> np.ndarray:
        return heading * (self._radii[teams] + 1.5)

    def _paint_labels(
        self, axes: Axes, teams: np.ndarray, amounts: np.ndarray, crews: np.ndarray
    ) -> list[Artist]:
        artists: list[Artist] = []
        places: dict[int, list[np.ndarray]] = {}
        taken, leaders, idle = np.empty((0, 4)), [], crews.copy()
        idle[:, : self._roles] = 0
        for rank, team in enumerate(teams):
            leads = rank < style.LEADING and amounts[team] > 0
            name = style.shortened(self._scene.world.team_names[team], 22)
            text = f"{name} · {self._scene.amount(amounts[team])}" if amounts[team] else name
            size = self._type_size + 1.5 if leads else self._type_size - 1.5
            label = axes.text(0, 0, text, size=size, weight="bold" if leads else "normal")
            label.set(ha="center", va="center", bbox=PLATE, zorder=7 - rank / 100)
            half = np.array([label.get_window_extent().width / 2 + 3, size + 1])
            middle = self._free_place(team, half, taken, teams)
            if middle is None:
                label.remove()
                continue
            label.set_position((middle[0], middle[1] + size / 2))
            taken = np.vstack([taken, [*middle, *half]])
            counts, idle[team] = _present(crews[team]), 0
            below = middle - [0, size / 2 + 1]
            artists += [label, *self._line_up(axes, below, 2 * half[0], counts, places)]
            low, high = middle - [half[0], 0], middle + np.array([half[0], size])
            end = np.clip(self._centres[team], low, high)
            way = end - self._centres[team]
            leaders.append([self._centres[team] + way * self._radii[team] / np.hypot(*way), end])
        # A team with no label still shows those that are not at work.
        rows: dict[int, list[np.ndarray]] = {}
        for team in np.flatnonzero(idle.any(axis=1)):
            below = self._centres[team] - [0, self._radii[team] + self._marker / 2 + 2]
            artists += self._line_up(axes, below, 0, _present(idle[team]), rows)
        return [
            *artists,
            *self._paint_marks(axes, rows, order=6),
            *self._paint_marks(axes, places),
            self._lines(axes, leaders, style.INK, 0.7, 5),
        ]

    def _free_place(
        self, team: int, half: np.ndarray, taken: np.ndarray, labelled: np.ndarray
    ) -> np.ndarray | None:
        """Returns the middle of a label that is near, covers little, and meets no other."""
        gaps = np.repeat(_DISTANCES, len(_DIRECTIONS))[:, None]
        ways = np.tile(_DIRECTIONS, (len(_DISTANCES), 1))
        unit = ways / np.hypot(*ways.T)[:, None]
        middles = self._centres[team] + unit * (self._radii[team] + gaps) + ways * half
        bounds = np.array([self.width, self.height])
        inside = ((middles >= half) & (middles <= bounds - half)).all(axis=1)
        meets = (np.abs(middles[:, None] - taken[:, :2]) < half + taken[:, 2:]).all(axis=2).any(1)
        apart = np.abs(middles[:, None] - self._centres) - self._radii[:, None]
        harm = self._radii**2
        harm[labelled] += 1000
        cost = np.where(inside & ~meets, (apart < half).all(axis=2) @ harm + gaps[:, 0], np.inf)
        return middles[cost.argmin()] if np.isfinite(cost.min()) else None


def _present(crew: np.ndarray) -> dict[int, int]:
    return {mark: count for mark, count in enumerate(crew.tolist()) if count}
