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
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle
from PIL import Image

from hcjax.core.errors import InputError, how_to_install
from hcjax.deploy.client import Loaded
from hcjax.deploy.onboard.loop import Record
from hcjax.deploy.onboard.plan import Plan, first_remaining
from hcjax.deploy.onboard.projection import Projection
from hcjax.io import storage
from hcjax.viz import style
from hcjax.viz.pictures import gif_palette

_FRAMES_A_SECOND = 12.5
_MOST_FRAMES = 160
_LEAST_STRIDE = 10
_LAST_FRAME_SECONDS = 2
_WIDTH, _TALLEST, _MARGIN, _HEADING = 720, 720, 7, 41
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


def write_movie(path: Path, plan: Plan, loaded: Loaded, records: Sequence[Record]) -> None:
    """Writes the run, sped up, as the `.gif` or `.mp4` that `path` names."""
    with style.house_style(), storage.atomic_path(path) as scratch:
        frames = _frames(plan, loaded, records)
        if path.suffix == ".gif":
            _write_gif(scratch, frames, gif_palette(len(plan.role_names)))
        else:
            _write_mp4(scratch, frames)


def _write_gif(path: Path, frames: Iterator[Image.Image], palette: Image.Image) -> None:
    first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    pauses = [1000 / _FRAMES_A_SECOND] * len(rest) + [1000 * _LAST_FRAME_SECONDS]
    first.save(path, save_all=True, append_images=rest, duration=pauses if rest else 1000, loop=0)


def _write_mp4(path: Path, frames: Iterator[Image.Image]) -> None:
    # The extra's own writer forks, which JAX's threads make unsafe.
    first = next(frames)
    source = (
        f"-f rawvideo -pix_fmt rgb24 -s {first.width}x{first.height} -r {_FRAMES_A_SECOND} -i -"
    )
    options = f"-v error {source} -pix_fmt yuv420p".split()
    command = [_ffmpeg(), *options, f"file:{path}"]
    pixels = b"".join(frame.tobytes() for frame in itertools.chain([first], frames))
    if (done := subprocess.run(command, input=pixels, capture_output=True)).returncode:
        raise OSError(f"FFmpeg could not write the movie: {done.stderr.decode(errors='replace')}")


def _frames(plan: Plan, loaded: Loaded, records: Sequence[Record]) -> Iterator[Image.Image]:
    drawn = [style.shortened(name, 16) for name in plan.team_names.tolist()]
    plan = dataclasses.replace(plan, team_names=np.array(drawn))
    lab, (right, top) = plan.lab, plan.lab.half_size
    pixel = max(lab.width / (_WIDTH - 2 * _MARGIN), lab.depth / _TALLEST)
    # Video encoders like multiples of 8.
    height = 8 * int(np.ceil((lab.depth / pixel + 2 * _MARGIN + _HEADING) / 8))
    figure = Figure(figsize=(_WIDTH / 80, (height + 0.01) / 80), dpi=80)
    canvas = FigureCanvasAgg(figure)
    left, bottom = -pixel * _WIDTH / 2, -top - pixel * _MARGIN
    axes = figure.add_axes((0, 0, 1, 1), xlim=(left, -left), ylim=(bottom, bottom + pixel * height))
    axes.set_axis_off()
    axes.add_patch(Rectangle((-right, -top), 2 * right, 2 * top, fill=False, ec=style.MUTED))
    roles = np.unique(plan.roles)
    keys = [Line2D([], [], ls="", marker="o", color=plan.inks[3 + role]) for role in roles]
    names = [style.shortened(name, 36 // len(roles) + 3) for name in plan.role_names[roles]]
    spacing = {"handletextpad": 0, "columnspacing": 0.5, "borderaxespad": 0.2}
    axes.legend(keys, names, loc="upper right", ncols=len(keys), fontsize=11, **spacing)
    caption = axes.text(left + pixel * _MARGIN, top + 15 * pixel, "", size=12)
    projection = Projection(
        axes, plan, loaded.inputs, first_remaining(plan, loaded.model, loaded.inputs)
    )
    bodies = PolyCollection([], facecolors=projection.colours, linewidths=0)
    axes.add_collection(bodies, autolim=False)
    moving = [*projection.moving, bodies, caption]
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
        # The regions are slow to draw, and change only with a step.
        ground = None if "remaining" in record else ground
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
