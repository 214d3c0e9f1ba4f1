"""The colours and type that the pictures and the report share."""

import contextlib
import functools
import warnings
from collections.abc import Iterator
from pathlib import Path

import matplotlib.font_manager
import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, to_rgba_array
from matplotlib.figure import Figure
from matplotlib.textpath import text_to_path
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator
from PIL import Image

from hcjax.core.robot_states import AT_WORK, FAILED, ON_THE_ROAD, SPENT
from hcjax.io import storage

INK = "#23272f"
MUTED = "#6b7280"
LINK = "#d3d6dc"
BORDER = "#b9b2a6"
RIM = "#6b3a2a"
# A colour, a Matplotlib marker and a character for each role. None is a colour of the heat map.
ROLES = (
    ("#1d63d8", "^", "▲"),
    ("#0b8a6a", "s", "■"),
    ("#8a3ffc", "o", "●"),
    ("#23272f", "D", "◆"),
    ("#1192b8", "v", "▼"),
    ("#6f7d00", "*", "★"),
)
NO_WORK = "#e9f1ec"
POLICIES = ("#0072b2", "#d55e00", "#009e73", "#aa4499", "#e69f00", "#56b4e9", "#6b7280", "#332288")

HEAT = LinearSegmentedColormap.from_list(
    "heat", ["#fffaf0", "#fee6a8", "#fdb654", "#f4762d", "#d2322a", "#7c1238"]
)
HEAT_RGBA = HEAT(np.arange(256), bytes=True)
NO_WORK_RGBA = (255 * to_rgba_array(NO_WORK)[0]).round().astype(np.uint8)
# So many of the largest amounts are named in bold.
LEADING = 3

PLAIN_TICKS = FuncFormatter(lambda number, _: f"{number:,.6g}")

# Where installed, these draw the scripts that Matplotlib's own font lacks.
_FALLBACK_FONTS = ("Noto Sans CJK JP", "Microsoft YaHei", "Hiragino Sans", "Arial Unicode MS")


@contextlib.contextmanager
def house_style() -> Iterator[None]:
    """Sets the user's Matplotlib settings aside, and keeps `$` in a name from starting TeX."""
    settings = {
        "text.parse_math": False,
        "text.color": INK,
        "font.family": _fonts(),
        "font.size": 9,
        "axes.edgecolor": LINK,
        "axes.labelcolor": MUTED,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "xtick.color": MUTED,
        "ytick.color": MUTED,
        "legend.frameon": False,
        # Publishers refuse the default, Type 3.
        "pdf.fonttype": 42,
        "svg.hashsalt": "hcjax",
    }
    with matplotlib.style.context(["default", settings]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Matplotlib currently does not")
        yield


def save_figure(path: Path, figure: Figure) -> None:
    """Writes PNG, PDF or SVG, by the name. It leaves out the date, so that the bytes repeat."""
    stamp = {".pdf": "CreationDate", ".svg": "Date"}.get(path.suffix, "Software")
    with house_style(), storage.atomic_path(path) as scratch:
        # In a vector file, the resolution is only that of the heat maps.
        dpi = figure.dpi * (1 if path.suffix == ".png" else 4)
        figure.savefig(scratch, dpi=dpi, metadata={stamp: None})
        if path.suffix == ".png":
            Image.open(scratch).convert("RGB").save(scratch)


def set_log_scale(axes: Axes, low: float, high: float) -> None:
    """Makes the y axis logarithmic, in plain numbers, since the house style has no TeX."""
    axes.set_yscale("log")
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 200 * low else (1,)))
    axes.yaxis.set_minor_locator(NullLocator())
    axes.yaxis.set_major_formatter(PLAIN_TICKS)


@functools.cache
def _fonts() -> list[str]:
    installed = matplotlib.font_manager.get_font_names()
    return ["DejaVu Sans", *(font for font in _FALLBACK_FONTS if font in installed)]


@functools.cache
def _characters() -> set[int]:
    """Returns the code points that some font has in both normal and bold."""
    manager = matplotlib.font_manager

    def in_font(name: str, weight: str) -> set[int]:
        file = manager.findfont(manager.FontProperties(family=name, weight=weight))
        return set(manager.get_font(file).get_charmap())

    return {code for x in _fonts() for code in in_font(x, "normal") & in_font(x, "bold")}


def drawable(text: str) -> str:
    """Writes each character that no font has as its code, such as `[U+68EE]`."""
    if text.isascii():
        return text
    return "".join(x if ord(x) in _characters() else f"[U+{ord(x):04X}]" for x in text)


def most_labels(teams: int) -> int:
    """Returns how many discs are named."""
    return teams if teams <= 16 else 10


def role_style(role: int) -> tuple[str, str, str]:
    """Returns a role's colour, marker and character. Past the list, they pair up anew."""
    return ROLES[role % len(ROLES)][0], *ROLES[(role + role // len(ROLES)) % len(ROLES)][1:]


def role_colour(role: int) -> str:
    return role_style(role)[0]


def robot_mark(role: int, status: int) -> list[tuple[str, float, str, str]]:
    """Returns a mark's layers, from below: each one's marker, relative size, fill and rim."""
    colour, shape, _ = role_style(role)
    return {
        AT_WORK: [(shape, 1.0, colour, "white")],
        ON_THE_ROAD: [("o", 1.15, "white", colour), (shape, 0.65, colour, "white")],
        SPENT: [(shape, 0.85, "white", colour)],
        FAILED: [("X", 1.0, colour, "white")],
    }[status]


def arrow_bend(role: int) -> float:
    """Returns the angle by which a role's arrows bend, so that all roles show on one link."""
    return (0.5, 0.22, 0.36, 0.08, 0.64, 0.78)[role % len(ROLES)]


def policy_colour(index: int) -> str:
    return POLICIES[index % len(POLICIES)]


def brief(number: float) -> str:
    """Writes a number to about three figures."""
    return f"{number:,.0f}" if 100 <= abs(number) < 1e7 else f"{number:.3g}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def text_width(text: str, size: float, weight: str = "normal") -> float:
    """Returns the width in points. The margin covers the rounding of glyphs to whole pixels."""
    return size * sum(_letter_width(letter, weight) for letter in text) + 0.3 * len(text)


@functools.cache
def _letter_width(letter: str, weight: str) -> float:
    font = matplotlib.font_manager.FontProperties(family=_fonts(), weight=weight, size=100)
    one, two = (
        text_to_path.get_text_width_height_descent(f"|{letter * count}|", font, ismath=False)[0]
        for count in (1, 2)
    )
    return (two - one) / 100


def size_to_fit(text: str, room: float, size: float) -> float:
    """Returns a smaller size of type if a line, which must stay whole, is too wide."""
    return size * min(1, room / max(text_width(text, size), 1))


def fitted(name: str, room: float, size: float, weight: str = "normal", most: int = 80) -> str:
    """Shortens a name to `most` letters, and until it is no wider than `room` points."""
    most = min(most, len(name))
    while text_width(text := shortened(name, most), size, weight) > room and most > 3:
        most -= 1
    return text


def shortened(name: str, most: int) -> str:
    """Cuts the middle out of a long name, since numbered names differ at the end."""
    kept = min(len(name), most)
    while True:
        tail = (kept - 1) // 2
        text = drawable(name if kept == len(name) else f"{name[: kept - 1 - tail]}…{name[-tail:]}")
        # Codes may take a name to twice its room.
        if len(text) <= 2 * most or kept <= 3:
            return text
        kept -= 1
