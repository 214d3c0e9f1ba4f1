"""A sweep's picture: a row for each measure, and a column for each setting that varies."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullLocator, PercentFormatter

from hcjax.sweeps.result_table import Records, metrics_of, over_seeds
from hcjax.sweeps.sweep_files import Sweep
from hcjax.viz import style

_MOST_COLUMNS = 8
_MOST_TICKS = 8


def write_plot(sweep: Sweep, records: Records, path: Path) -> None:
    with style.house_style():
        style.save_figure(path, draw(sweep, records))


def draw(sweep: Sweep, records: Records) -> Figure:
    policies = [style.shortened(name, 30) for name in sweep.job.policies]
    titles = {
        "episode_cost": "Episode cost",
        "relative_cost": f"Cost over {style.shortened(policies[0], 14)}'s",
        "finished": "Episodes finished",
        "transfers": "Transfers",
        "gain_share": "Gain share",
    }
    if len(policies) == 1:
        del titles["relative_cost"]
    metrics = [metric for metric in metrics_of(sweep) if metric in titles]
    moving = [name for name in sweep.varied if len({point[name] for point in sweep.points}) > 1]
    names = moving[:_MOST_COLUMNS]
    size = (max(6.5, 0.8 + 3 * len(names)), 1.1 + 1.85 * len(metrics))
    figure = Figure(figsize=size, dpi=120, layout="constrained")
    panels = figure.subplots(
        len(metrics), len(names) or 1, sharex="col", sharey="row", squeeze=False
    )
    for metric, row in zip(metrics, panels, strict=True):
        values, margins = over_seeds(sweep, records, metric)
        for axes, name in zip(row, names or [""], strict=True):
            for index, (value, margin) in enumerate(zip(values.T, margins.T, strict=True)):
                colour = style.policy_colour(index)
                if not name:
                    axes.errorbar(index, value[0], margin[0], fmt="o", color=colour)
                else:
                    _draw_policy(axes, sweep, name, value, margin, colour, len(moving) == 1)
            axes.grid(axis="y", color=style.LINK, lw=0.5)
        _set_measure_axis(row[0], metric, values)
        row[0].set_ylabel(titles[metric], color=style.INK)
    for axes, name in zip(panels[-1], names, strict=False):
        _set_setting_axis(axes, sweep, name)
    if not names:
        panels[-1, 0].set_xticks(range(len(policies)), policies)
        panels[-1, 0].set_xlim(-0.5, len(policies) - 0.5)
    keys = [Line2D([], [], color=style.policy_colour(i), lw=2) for i in range(len(policies))]
    figure.legend(keys, policies, loc="outside lower center", ncols=min(len(policies), 4))
    figure.suptitle(_caption(sweep, records, moving), fontsize=9, color=style.MUTED)
    figure.align_ylabels()
    return figure


def _places(sweep: Sweep, name: str) -> tuple[np.ndarray, list[str]]:
    """Returns where each point lies along a setting, `[points]`, and any words at 0, 1, ...."""
    values = [point[name] for point in sweep.points]
    words = [value for value in dict.fromkeys(values) if isinstance(value, str)]
    return np.array(list(map(words.index, values)) if words else values, float), words


def _draw_policy(
    axes: Axes,
    sweep: Sweep,
    name: str,
    values: np.ndarray,
    margins: np.ndarray,
    colour: str,
    alone: bool,
) -> None:
    """Draws `values` and `margins`, each `[points]`, against a setting that may vary `alone`."""
    x, _ = _places(sweep, name)
    if name in sweep.drawn:
        axes.errorbar(x, values, margins, fmt="o", ms=3.5, lw=0.6, color=colour, alpha=0.7)
        return
    # Each row holds the points that differ in this setting alone.
    levels = np.unique(x)
    lines = np.argsort(x, kind="stable").reshape(len(levels), -1).T
    if alone:
        mean = values[lines].mean(axis=0)
        axes.errorbar(levels, mean, margins[lines[0]], fmt="none", lw=1, color=colour)
    else:
        gaps = np.full((len(lines), 1), np.nan)
        faint = (np.hstack([column[lines], gaps]).ravel() for column in (x, values))
        axes.plot(*faint, color=colour, lw=0.7, alpha=0.3, marker=".", ms=2)
    # A level with a failed point gets no mean, since the others would bias it.
    axes.plot(levels, values[lines].mean(axis=0), color=colour, lw=2, marker="o", ms=4, zorder=3)


def _set_measure_axis(axes: Axes, metric: str, values: np.ndarray) -> None:
    known = values[~np.isnan(values)]
    wide = known.size and known.min() > 0 and known.max() > 8 * known.min()
    if metric in ("finished", "gain_share"):
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        if metric == "finished":
            axes.set_ylim(-0.05, 1.05)
    elif wide and metric != "transfers":
        style.set_log_scale(axes, known.min(), known.max())


def _set_setting_axis(axes: Axes, sweep: Sweep, name: str) -> None:
    x, words = _places(sweep, name)
    levels = np.unique(x)
    axes.set_xlabel(name, color=style.INK)
    if words:
        axes.set_xticks(levels, [style.shortened(word, 14) for word in words])
        return
    if levels[0] > 0 and len(levels) > 2 and _unevenness(np.log(levels)) < _unevenness(levels):
        axes.set_xscale("log")
        if levels[-1] < 100 * levels[0]:
            axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_minor_locator(NullLocator())
    if len(levels) <= _MOST_TICKS and name not in sweep.drawn:
        axes.set_xticks(levels)
    axes.xaxis.set_major_formatter(style.PLAIN_TICKS)


def _unevenness(levels: np.ndarray) -> float:
    """Returns how far sorted numbers are from evenly spaced, over their range."""
    even = np.linspace(levels[0], levels[-1], len(levels))
    return float(np.abs(levels - even).max() / np.ptp(levels))


def _caption(sweep: Sweep, records: Records, moving: list[str]) -> str:
    facts = [
        style.counted(len(sweep.points), "point"),
        style.counted(len(sweep.seeds), "seed"),
        f"{style.counted(sweep.job.count, 'episode')} a trial",
    ]
    if failed := sum(bool(record["error"]) for record in records):
        facts.append(f"{style.counted(failed, 'trial')} failed")
    if len(moving) > _MOST_COLUMNS:
        facts.append(f"{len(moving) - _MOST_COLUMNS} more settings vary")
    notes = []
    if len(moving) > 1 and set(moving) - set(sweep.drawn):
        notes.append("Faint lines hold the other settings fixed, and bold lines are their mean.")
    if len(moving) <= 1 or sweep.drawn:
        notes.append("Bars are 95% confidence intervals, over the seeds and the episodes.")
    return "\n".join([" · ".join(facts), *notes])
