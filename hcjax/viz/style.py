"""The colours and type that the pictures and the report share."""

import contextlib
import warnings
from collections.abc import Iterator

import matplotlib.font_manager
import matplotlib.style
import numpy as np
from matplotlib.colors import LinearSegmentedColormap

INK = "#23272f"
MUTED = "#6b7280"
LINK = "#d3d6dc"
BORDER = "#b9b2a6"
SENSOR = "#1d63d8"
FIREFIGHTER = "#0b8a6a"
NO_FIRE = "#e9f1ec"
POLICIES = ("#0072b2", "#d55e00", "#009e73", "#aa4499", "#e69f00", "#56b4e9", "#6b7280", "#332288")

FIRE = LinearSegmentedColormap.from_list(
    "fire", ["#fffaf0", "#fee6a8", "#fdb654", "#f4762d", "#d2322a", "#7c1238"]
)
FIRE_RGBA = FIRE(np.arange(256), bytes=True)

# Where installed, these draw the scripts that Matplotlib's own font lacks.
_FALLBACK_FONTS = ("Noto Sans CJK JP", "Microsoft YaHei", "Hiragino Sans", "Arial Unicode MS")


@contextlib.contextmanager
def house_style() -> Iterator[None]:
    """Sets the user's Matplotlib settings aside, and keeps `$` in a name from starting TeX."""
    installed = matplotlib.font_manager.get_font_names()
    settings = {
        "text.parse_math": False,
        "text.color": INK,
        "font.family": ["DejaVu Sans", *(font for font in _FALLBACK_FONTS if font in installed)],
        "font.size": 9,
        "axes.edgecolor": LINK,
        "axes.labelcolor": MUTED,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "xtick.color": MUTED,
        "ytick.color": MUTED,
        "legend.frameon": False,
    }
    with matplotlib.style.context(["default", settings]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        yield


def policy_colour(index: int) -> str:
    return POLICIES[index % len(POLICIES)]


def brief(number: float) -> str:
    """Writes a number to about three figures."""
    return f"{number:,.0f}" if 100 <= abs(number) < 1e7 else f"{number:.3g}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def shortened(name: str, most: int) -> str:
    """Cuts the middle out of a long name, since numbered names differ at the end."""
    if len(name) <= most:
        return name
    tail = (most - 1) // 2
    return f"{name[: most - 1 - tail]}…{name[-tail:]}"
