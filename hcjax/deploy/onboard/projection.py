"""Draws the work left and the robots' roles, for the Robotarium's projector or a movie."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection, LineCollection
from matplotlib.patches import Rectangle

from hcjax.deploy.onboard.arena import ROBOTARIUM
from hcjax.deploy.onboard.loop import Record
from hcjax.deploy.onboard.plan import Arrays, Plan
from hcjax.deploy.onboard.posts import with_work_at

_LONGEST_NAME = 20
# Below 1, so that a small amount shows beside a large one.
_GAMMA = 0.45


class Projection:
    """Follows a run's records. A ring shows a robot's role, and a dotted line its new region."""

    def __init__(
        self,
        axes: Axes,
        plan: Plan,
        arrays: Arrays,
        remaining: np.ndarray,
        scale: tuple[float, float] | None = None,
    ) -> None:
        """Takes the model's inputs and each team's work, `[teams]`, at the start.

        A `scale` fixes the darkest colour's work per square metre, and the colours' exponent.
        """
        self._plan, (self._peak, self._gamma) = plan, scale or (0.0, _GAMMA)
        self._team = np.array(arrays["team"][: len(plan.robot_names)])
        # A whole region in the darkest colour would hide the robots on it.
        self._headroom = 1 if scale or np.ptp(plan.shares, axis=(1, 2)).max() > 1e-9 else 4
        ink, border, self._no_work = plan.inks[:3]
        self.colours = plan.inks[3 + plan.roles]

        limits, lab = (axes.get_xlim(), axes.get_ylim()), plan.lab
        zoom = np.ptp(limits[0]) / ROBOTARIUM.width
        self._images, self.labels = [], []
        for centre, size in zip(plan.centres, plan.sizes, strict=True):
            (left, bottom), (right, top) = centre - size / 2, centre + size / 2
            extent, blank = (left, right, bottom, top), np.zeros((1, 1, 4))
            self._images.append(
                axes.imshow(blank, extent=extent, interpolation="bilinear", zorder=0)
            )
            axes.add_patch(Rectangle((left, bottom), *size, fill=False, ec=border, zorder=0.5))
            place = left + 0.015 * zoom, min(top + 0.012 * zoom, lab.depth / 2 - 0.07 * zoom)
            label = axes.text(*place, "", color=ink, size=11, va="bottom", parse_math=False)
            self.labels.append(label)
        axes.set(xlim=limits[0], ylim=limits[1])
        # Wider than a robot, which would hide what is projected under it.
        width = 3.4 * lab.radius
        self._rings = EllipseCollection(
            width, width, 0, units="xy", offsets=plan.start[:, :2], offset_transform=axes.transData
        )
        self._rings.set(facecolor="white", edgecolor=self.colours, linewidth=2, zorder=1.5)
        self._routes = LineCollection([], linewidths=1.3, linestyles=":", zorder=1)
        axes.add_collection(self._rings, autolim=False)
        axes.add_collection(self._routes, autolim=False)
        self._show_work(remaining)

    @property
    def moving(self) -> list[Artist]:
        """The artists that change with every pose."""
        return [self._routes, self._rings]

    def follow(self, record: Record) -> None:
        if record["event"] == "decision":
            self._team = np.array(record["team"])
        elif "remaining" in record:
            if "shares" in record:
                self._plan = with_work_at(self._plan, record["shares"])
            self._show_work(np.array(record["remaining"]))
        elif record["event"] == "poses":
            places, away = np.array(record["poses"])[:, :2], record["away"]
            self._rings.set_offsets(places)
            routes = np.stack([places, self._plan.centres[self._team]], axis=1)
            self._routes.set(segments=routes[away], color=self.colours[away])

    def _show_work(self, remaining: np.ndarray) -> None:
        plan, colours = self._plan, self._plan.heat_colours
        cell_areas = plan.sizes.prod(axis=1) / plan.shares[0].size
        densities = plan.shares * (remaining / cell_areas)[:, None, None]
        self._peak = max(self._peak, self._headroom * densities.max())
        for team, name in enumerate(self._plan.team_names.tolist()):
            level = (densities[team] / (self._peak or 1)) ** self._gamma
            heat = colours[(np.minimum(level, 1) * (len(colours) - 1)).astype(int)]
            self._images[team].set_data(heat if remaining[team] else self._no_work[None, None])
            short = name if len(name) <= _LONGEST_NAME else f"{name[: _LONGEST_NAME - 1]}…"
            left = f"{remaining[team]:.3g}" if remaining[team] else "done"
            self.labels[team].set_text(f"{short}  {left}" if self._plan.work else short)
