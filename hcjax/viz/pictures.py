"""The still pictures and the animation of a scene's episodes."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator
from PIL import Image, ImageOps

from hcjax.viz import style
from hcjax.viz.scene import Scene, Track, build_scene
from hcjax.viz.sheets import Sheet, View
from hcjax.viz.world import History, World

MAX_FRAMES = 24
_FRAME_PIXELS = (720, 720)


def policy_sheet(scene: Scene, zoom: float = 1.0) -> Sheet:
    return Sheet(scene, [track.history.policy for track in scene.tracks], zoom)


def step_view(scene: Scene, track: Track, step: int) -> View:
    """Shows the state after `step` steps, or the last, and the transfers that come next."""
    step = min(step, track.steps)
    moves = track.moves[track.moves[:, 0] == step]
    when = f"After {style.counted(step, 'step')}" if step else "Start"
    coming = f" · next, {style.counted(len(moves), 'transfer')}" if step < track.steps else ""
    return View(track, step, moves, f"{when} · {_total(scene, track, step)}{coming}")


def end_view(scene: Scene, track: Track) -> View:
    """Shows the last state, and every transfer that led to it."""
    left = f" · {_total(scene, track, -1)}" if track.amounts[-1].any() else ""
    caption = (
        f"{style.drawable(scene.ending(track))} after {style.counted(track.steps, 'step')}{left} · "
        f"{style.counted(len(track.moves), 'transfer')} · "
        f"{'cost' if scene.world.work else 'episode'} {style.brief(track.history.cost)}"
    )
    return View(track, track.steps, track.moves, caption, boldness=0.5)


def _total(scene: Scene, track: Track, step: int) -> str:
    return f"{style.shortened(scene.noun, 20)} {scene.amount(track.amounts[step].sum())}"


def map_figure(scene: Scene, step: int | None) -> Figure:
    """Draws each episode after so many steps, or with None at its end."""
    if step is None:
        return policy_sheet(scene).figure([end_view(scene, track) for track in scene.tracks])
    return policy_sheet(scene).figure([step_view(scene, track, step) for track in scene.tracks])


def scenario_figure(world: World, start: History) -> Figure:
    scene = build_scene(world, [start])
    teams = style.counted(len(world.regions), "team")
    title = f"{teams}, {style.counted(len(world.homes), 'robot')}"
    return Sheet(scene, [title], zoom=0.75).figure([step_view(scene, scene.tracks[0], 0)])


def start_and_end(scene: Scene) -> Figure:
    """Draws the first episode's start beside its end."""
    track = scene.tracks[0]
    sheet = Sheet(scene, [f"{track.history.policy}: {when}" for when in ("start", "end")])
    return sheet.figure([step_view(scene, track, 0), end_view(scene, track)])


def frame(world: World, now: History, first: History, title: str) -> np.ndarray:
    """Draws one state on the colour scale of the `first`, as `[height, width, 3]` bytes."""
    scene = build_scene(world, [now, first])
    view = View(scene.tracks[0], 0, scene.tracks[0].moves, _total(scene, scene.tracks[0], 0))
    with style.house_style():
        image = Sheet(scene, [title], zoom=0.75).render([view])
    return np.asarray(ImageOps.pad(image, _FRAME_PIXELS, Image.Resampling.LANCZOS, "white")).copy()


def frame_steps(steps: int) -> list[int]:
    """Picks the steps to animate. Most happens early, so long episodes thin out later."""
    chosen = [0]
    while chosen[-1] < steps:
        last, frames_left = max(chosen[-1], 1), MAX_FRAMES - len(chosen)
        chosen.append(max(chosen[-1] + 1, round(last * (steps / last) ** (1 / frames_left))))
    return chosen


def animation(scene: Scene, sheet: Sheet) -> list[Image.Image]:
    """Returns frames that share one palette, so that colours do not flicker."""
    frames, palette = [], gif_palette(len(scene.world.role_names))
    for step in frame_steps(max(track.steps for track in scene.tracks)):
        frame = sheet.render([step_view(scene, track, step) for track in scene.tracks])
        frames.append(frame.quantize(palette=palette, dither=Image.Dither.NONE))
    return frames


def save_gif(
    path: Path, frames: Sequence[Image.Image], seconds: float, first: float = 1, last: float = 1
) -> None:
    """Shows each frame for `seconds`, but the `first` and the `last` so many times as long."""
    pauses = np.full(len(frames), 1000 * seconds)
    pauses[0], pauses[-1] = first * pauses[0], last * pauses[-1]
    durations = pauses.round().tolist() if len(frames) > 1 else pauses[0]
    frames[0].save(path, save_all=True, append_images=frames[1:], duration=durations, loop=0)


def gif_palette(roles: int) -> Image.Image:
    """Returns the heat map's colours, and each ink's blends with white, which smooth its edges."""
    inks = {
        style.INK,
        style.BORDER,
        style.NO_WORK,
        style.RIM,
        *map(style.role_colour, range(roles)),
    }
    solid = np.array([list(bytes.fromhex(ink[1:])) for ink in sorted(inks)])
    blends = 255 + np.linspace(0, 1, 16)[:, None, None] * (solid - 255)
    colours = np.vstack([blends.reshape(-1, 3), style.HEAT_RGBA[::2, :3]])
    # Pillow matches colours coarsely, and would take a near white for the paper.
    colours[colours.min(axis=1) > 244] = 255
    palette = Image.new("P", (1, 1))
    palette.putpalette(colours.round().astype(np.uint8).tobytes())
    return palette


def total_chart(scene: Scene) -> Figure:
    """Draws the total amount over time under each policy, on a linear and a logarithmic scale."""
    figure = Figure(figsize=(10, 4), dpi=120, layout="constrained")
    linear, logarithmic = figure.subplots(1, 2)
    lines, labels, columns = [], [], min(len(scene.tracks), 3)
    room = 700 / columns - 115  # Points for a name, beside its line and its cost.
    for index, track in enumerate(scene.tracks):
        history = track.history
        total, colour = track.amounts.sum(axis=1), style.policy_colour(index)
        lines += linear.plot(total, color=colour, lw=2, marker="o", markevery=[-1], clip_on=False)
        logarithmic.plot(np.where(total > 0, total, np.nan), color=colour, lw=2)
        labels.append(f"{style.fitted(history.policy, room, 9)}: cost {style.brief(history.cost)}")
    linear.set_ylim(bottom=0)
    linear.set_title(
        style.fitted(f"Total {scene.scale_name}", 300, 11, "bold"), loc="left", weight="bold"
    )
    logarithmic.set_title("The same, on a logarithmic scale", loc="left", color=style.MUTED)
    totals = np.concatenate([track.amounts.sum(axis=1) for track in scene.tracks])
    positive = totals[totals > 0] if totals.any() else np.ones(1)
    logarithmic.set_ylim(10 ** np.ceil(np.log10(positive.min()) - 1), 1.5 * positive.max())
    logarithmic.set_yscale("log")
    logarithmic.minorticks_off()
    for axes in (linear, logarithmic):
        axes.set(xlabel="step", xlim=(0, max(1, *(each.steps for each in scene.tracks))))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda total, _: style.brief(total)))
        axes.grid(axis="y", color=style.LINK, lw=0.5)
    figure.legend(lines, labels, loc="outside lower center", ncols=columns)
    return figure
