"""Renders a testbed run as a GIF or an MP4."""

import dataclasses
import importlib.util
import itertools
import shutil
import subprocess
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle
from PIL import Image

from hcjax.core.appearance import Region
from hcjax.core.errors import InputError, how_to_install
from hcjax.deploy.client import Loaded
from hcjax.deploy.onboard.loop import Record
from hcjax.deploy.onboard.plan import Plan, first_remaining
from hcjax.deploy.onboard.posts import with_work_at
from hcjax.deploy.onboard.projection import Projection
from hcjax.io import storage
from hcjax.scenarios.scenario import Scenario, closed_links, link_indices
from hcjax.viz import style
from hcjax.viz.heat import Heat, Shapes
from hcjax.viz.maps import DASHES, PLATE
from hcjax.viz.pictures import gif_palette, save_gif
from hcjax.viz.sheets import paint_scale

_FRAMES_A_SECOND = 12.5
_MOST_FRAMES = 160
_LEAST_STRIDE = 10
_LAST_FRAME_REPEATS = 25
_WIDTH, _TALLEST, _MARGIN, _HEADING, _KEY = 720, 720, 7, 26, 52
_DPI = 80
# A robot's outline in radii, as complex numbers, which turn by multiplying. It points along x.
_OUTLINE = np.array([1.15, -0.8 + 0.8j, -0.4, -0.8 - 0.8j])


def check_encoder(path: Path) -> None:
    """Raises unless a movie can be written here. Call it before the run."""
    if path.suffix == ".mp4":
        _ffmpeg()


def _ffmpeg() -> str:
    """Returns the program of the extra `video` if the user installed that, or else the system's."""
    if importlib.util.find_spec("imageio_ffmpeg"):
        import imageio_ffmpeg

        return str(imageio_ffmpeg.get_ffmpeg_exe())
    if program := shutil.which("ffmpeg"):
        return program
    raise InputError(
        "An MP4 needs FFmpeg, but a GIF does not. "
        f"Put ffmpeg on the PATH or, {how_to_install('video')}."
    )


def write_movie(
    path: Path, scenario: Scenario, plan: Plan, loaded: Loaded, records: Sequence[Record]
) -> None:
    """Writes the run, sped up, as the `.gif` or `.mp4` that `path` names."""
    with style.house_style(), storage.atomic_path(path) as scratch:
        frames = _frames(scenario, plan, loaded, records)
        if path.suffix == ".gif":
            palette = gif_palette(len(plan.role_names))
            indexed = [x.quantize(palette=palette, dither=Image.Dither.NONE) for x in frames]
            save_gif(scratch, indexed, 1 / _FRAMES_A_SECOND, last=_LAST_FRAME_REPEATS)
        else:
            _write_mp4(scratch, frames)


def _write_mp4(path: Path, frames: Iterator[Image.Image]) -> None:
    # The extra's own writer forks, which JAX's threads make unsafe.
    first = next(frames)
    size = f"{first.width}x{first.height}"
    source = f"-f rawvideo -pix_fmt rgb24 -s {size} -r {_FRAMES_A_SECOND} -i -"
    options = f"-v error {source} -pix_fmt yuv420p".split()
    command = [_ffmpeg(), *options, f"file:{path}"]
    pixels = b"".join(frame.tobytes() for frame in itertools.chain([first], frames))
    if (done := subprocess.run(command, input=pixels, capture_output=True)).returncode:
        raise OSError(f"FFmpeg could not write the movie: {done.stderr.decode(errors='replace')}")


def _heat(plan: Plan, start: np.ndarray, steps: Sequence[Record]) -> Heat:
    """Fits the scale of the still pictures, in the scenario's units, to each step's work."""

    def regions(shares: np.ndarray) -> list[Region]:
        return list(map(Region, plan.sizes / plan.scale, shares))

    shapes = Shapes(first := regions(plan.shares))
    by_step = [
        first,
        *(regions(with_work_at(plan, step["shares"]).shares) for step in steps if "shares" in step),
    ]
    amounts = np.array([start, *(step["remaining"] for step in steps)])
    return shapes.fit_heat(shapes.follow(by_step, len(amounts)), amounts, symbols=False)


def _paint_key(figure: Figure, plan: Plan, heat: Heat, any_closed: bool) -> None:
    roles = np.unique(plan.roles)
    keys = [Line2D([], [], ls="", marker="o", color=plan.inks[3 + role]) for role in roles]
    links = {"link": Line2D([], [], color=style.LINK, lw=2)}
    if any_closed:
        links["closed link"] = Line2D([], [], color=style.INK, ls=DASHES, lw=2)
    keys += links.values()
    columns = len(keys) if len(keys) <= 3 else -(-len(keys) // 2)
    names = [style.fitted(name, 390 / columns - 30, 11) for name in plan.role_names[roles].tolist()]
    spacing = {"handlelength": 1.2, "handletextpad": 0.4, "columnspacing": 0.8, "labelspacing": 0.2}
    figure.legend(keys, [*names, *links], loc="lower left", ncols=columns, fontsize=11, **spacing)
    measure = f"{plan.work} per unit area" if plan.work else "density, for a mass of 1"
    paint_scale(figure, heat, measure)


def _fitted_names(plan: Plan, points_a_metre: float) -> np.ndarray:
    """Shortens each name so that its label ends before the next one, or the floor's edge."""
    x, y = ((plan.centres + plan.sizes * [-0.5, 0.5]) * points_a_metre).T
    in_the_way = (x > x[:, None]) & (np.abs(y - y[:, None]) < 14)
    ends = np.where(in_the_way, x, plan.lab.half_size[0] * points_a_metre).min(axis=1)
    rooms = ends - x - (style.text_width("  0.0888", 11) if plan.work else 6)
    names = zip(plan.team_names.tolist(), rooms, strict=True)
    return np.array([style.fitted(name, room, 11, most=20) for name, room in names])


def _frames(
    scenario: Scenario, plan: Plan, loaded: Loaded, records: Sequence[Record]
) -> Iterator[Image.Image]:
    lab, (right, top) = plan.lab, plan.lab.half_size
    pixel = max(lab.width / (_WIDTH - 2 * _MARGIN), lab.depth / _TALLEST)
    # Video encoders like multiples of 8.
    height = 8 * int(np.ceil((lab.depth / pixel + 2 * _MARGIN + _HEADING + _KEY) / 8))
    figure = Figure(figsize=(_WIDTH / _DPI, (height + 0.01) / _DPI), dpi=_DPI)
    canvas = FigureCanvasAgg(figure)
    left, bottom = -pixel * _WIDTH / 2, -top - pixel * (_MARGIN + _KEY)
    axes = figure.add_axes((0, 0, 1, 1), xlim=(left, -left), ylim=(bottom, bottom + pixel * height))
    axes.set_axis_off()
    axes.add_patch(Rectangle((-right, -top), 2 * right, 2 * top, fill=False, ec=style.MUTED))
    links = plan.centres[link_indices(scenario)[0]]
    closed = closed_links(scenario, max(record.get("step", 0) for record in records))
    axes.add_collection(LineCollection(list(links), colors=style.LINK, lw=2, zorder=-1))
    dashes = LineCollection(list(links[closed[0]]), colors=style.INK, lw=2, ls=[DASHES], zorder=-1)
    axes.add_collection(dashes)
    start = first_remaining(plan, loaded.model, loaded.inputs)
    heat = _heat(plan, start, [record for record in records if "remaining" in record])
    _paint_key(figure, plan, heat, bool(closed.any()))
    caption = axes.text(left + pixel * _MARGIN, top + 9 * pixel, "", size=12)
    plan = dataclasses.replace(plan, team_names=_fitted_names(plan, 72 / _DPI / pixel))
    projection = Projection(
        axes, plan, loaded.inputs, start, (heat.peak / plan.scale**2, heat.gamma)
    )
    for label in projection.labels:
        label.set_bbox(PLATE)
    bodies = PolyCollection([], facecolors=projection.colours, linewidths=0)
    axes.add_collection(bodies, autolim=False)
    moving = [*projection.moving, bodies, *projection.labels, caption]
    for artist in moving:
        artist.set_animated(True)

    ticks = sum(record["event"] == "poses" for record in records)
    stride = max(_LEAST_STRIDE, -(-ticks // _MOST_FRAMES))
    speed = f"{stride * lab.period * _FRAMES_A_SECOND:.0f}x speed"
    ground, step, tick, poses = None, 0, -1, plan.start
    for record in records:
        event, step = record["event"], record.get("step", step)
        tick += event == "poses"
        if event == "poses" and tick % stride and tick < ticks - 1:
            continue
        projection.follow(record)
        if "remaining" in record:
            dashes.set_segments(list(links[closed[step]]))
            ground = None  # The regions are slow to draw, and change only with a step.
        if event not in ("poses", "end"):
            continue
        if ground is None:
            canvas.draw()
            ground = canvas.copy_from_bbox(figure.bbox)
        canvas.restore_region(ground)
        poses = np.array(record.get("poses", poses))
        outlines = poses[:, :2] @ [[1], [1j]] + lab.radius * _OUTLINE * np.exp(1j * poses[:, 2:])
        bodies.set_verts(list(np.stack([outlines.real, outlines.imag], axis=-1)))
        note = record.get("outcome", speed).replace("_", " ")
        caption.set_text(f"{record['seconds']:.0f} s · step {step} · {note}")
        for artist in moving:
            axes.draw_artist(artist)
        yield Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
