"""Writes the pictures, the report and the table of transfers for `run --out`."""

from collections.abc import Sequence
from pathlib import Path

from hcjax.io import storage
from hcjax.viz import pictures
from hcjax.viz.report import report_html
from hcjax.viz.scene import build_scene
from hcjax.viz.style import house_style, save_figure
from hcjax.viz.transfers_csv import transfers_csv
from hcjax.viz.world import History, World

_FRAME_SECONDS = 0.6


def write_outputs(
    world: World, histories: Sequence[History], folder: Path, still: str = "png"
) -> list[Path]:
    """Writes the files for episodes of one world, with the policies side by side in each."""
    scene = build_scene(world, histories)
    remaining = world.wording.get("remaining", "remaining")
    stills = (f"{x}.{still}" for x in ("start", "end", remaining))
    names = "report.html", *stills, "episode.gif", "transfers.csv"
    with storage.atomic_files(folder) as scratch, house_style():
        report, start, end, totals, gif, table = (scratch / name for name in names)
        storage.write_text(report, report_html(scene))
        storage.write_text(table, transfers_csv(world, histories))
        save_figure(start, pictures.map_figure(scene, 0))
        save_figure(end, pictures.map_figure(scene, None))
        save_figure(totals, pictures.total_chart(scene))
        frames = pictures.animation(scene, pictures.policy_sheet(scene))
        with storage.atomic_path(gif) as file:
            pictures.save_gif(file, frames, _FRAME_SECONDS, first=2, last=4)
    return [folder / name for name in names]
