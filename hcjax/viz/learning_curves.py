"""The picture of training: a panel for each measure, and a band over the seeds."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, PercentFormatter

from hcjax.core.seed_intervals import over_seeds
from hcjax.viz import style

Points = Sequence[Mapping[str, float]]

_TITLES = {
    "train/loss": "Training loss",
    "validation/loss": "Held-out loss",
    "train/accuracy": "Training accuracy",
    "validation/accuracy": "Held-out accuracy",
    "validation/cost": "Held-out episode cost",
    "validation/finished": "Held-out episodes finished",
}
_SHARES = ("accuracy", "finished")


def write_picture(path: Path, bands: Mapping[str, Sequence[Points]]) -> None:
    with style.house_style():
        style.save_figure(path, draw(bands))


def draw(bands: Mapping[str, Sequence[Points]]) -> Figure:
    """`bands` has the runs of each label, one for each seed."""
    logged = {name for runs in bands.values() for run in runs for point in run for name in point}
    measures = [name for name in _TITLES if name in logged] or ["train/loss"]
    named = list(bands)[: len(style.POLICIES)] if len(bands) > 1 else []
    size = max(6.5, 3.1 * len(measures)), 3 + 0.2 * len(named[::2])
    figure = Figure(figsize=size, dpi=120, layout="constrained")
    panels = figure.subplots(1, len(measures), squeeze=False)[0]
    for axes, measure in zip(panels, measures, strict=True):
        # The named ones are drawn last, over the rest.
        for number, runs in reversed(list(enumerate(bands.values()))):
            colour = style.policy_colour(number) if number < len(style.POLICIES) else style.LINK
            _draw_band(axes, runs, measure, colour)
        _set_axes(axes, measure)
    if named:
        keys = [Line2D([], [], color=style.policy_colour(n), lw=2) for n in range(len(named))]
        labels = [style.shortened(name, 60) for name in named]
        figure.legend(keys, labels, loc="outside lower center", ncols=2)
    figure.suptitle(_caption(bands), fontsize=9, color=style.MUTED)
    return figure


def _draw_band(axes: Axes, runs: Sequence[Points], measure: str, colour: str) -> None:
    by_step = [{point["step"]: point.get(measure, np.nan) for point in run} for run in runs]
    steps = sorted({step for run in by_step for step in run})
    values = np.array([[run.get(step, np.nan) for step in steps] for run in by_step], float)
    values = np.where(np.isfinite(values), values, np.nan).reshape(len(runs), -1)
    mean, margin = over_seeds(values)
    if len(runs) > 1:
        axes.plot(steps, values.T, color=colour, lw=0.6, alpha=0.45)
    axes.plot(steps, mean, color=colour, lw=2, marker="o", ms=3)
    # A wide interval, as of two seeds, is cut off so that it does not flatten the curves.
    limits = axes.dataLim.frozen()
    axes.fill_between(steps, mean - margin, mean + margin, color=colour, alpha=0.15, lw=0)
    axes.dataLim.set(limits)


def _set_axes(axes: Axes, measure: str) -> None:
    low, high = axes.dataLim.intervaly
    if measure.endswith(_SHARES):
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        if measure.endswith("finished"):
            axes.set_ylim(-0.05, 1.05)
    elif 0 < 20 * low < high:
        style.set_log_scale(axes, low, high)
    axes.set_title(_TITLES[measure], fontsize=9)
    axes.set_xlabel("step")
    axes.xaxis.set_major_locator(MaxNLocator(4, integer=True))
    axes.grid(axis="y", color=style.LINK, lw=0.5)


def _caption(bands: Mapping[str, Sequence[Points]]) -> str:
    seeds, unnamed = max(map(len, bands.values())), len(bands) - len(style.POLICIES)
    notes = [f"{style.counted(seeds, 'seed')}."]
    if seeds > 1:
        notes.append("Faint lines are seeds, bold ones their mean, and bands its 95% interval.")
    if unnamed > 0:
        notes.append(f"{style.counted(unnamed, 'more point')} in grey.")
    return " ".join(notes)
