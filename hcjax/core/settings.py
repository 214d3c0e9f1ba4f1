"""Named numbers with defaults and limits, shared by files, flags and sweeps."""

import dataclasses
import math
import numbers
from collections.abc import Mapping
from typing import Any

from hcjax.core.errors import InputError, suggest

# Arrays are float32, where products of larger numbers overflow.
LARGEST = 1e12


@dataclasses.dataclass(frozen=True)
class Setting:
    """A number that users may change.

    Attributes:
      default: Its value when nobody sets it.
      help: What it means.
      low: The least value allowed.
      high: The greatest value allowed.
      whole: Whether it must be an integer.
      words: Names for the values 0, 1, 2 and so on, which may be given in their place.
      off: For one that turns on a feature of the wider world, the value that leaves it off.
    """

    default: float
    help: str = ""
    low: float = 0.0
    high: float = LARGEST
    whole: bool = False
    words: tuple[str, ...] = ()
    off: float | None = None

    def number(self, value: Any) -> Any:
        """Returns the number that one of `words` stands for. Anything else comes back as it is."""
        is_word = isinstance(value, str) and value.strip().lower() in self.words
        return self.words.index(value.strip().lower()) if is_word else value

    def shown(self, value: float) -> float | str:
        """Undoes `number`."""
        return self.words[int(value)] if self.words else value

    def complaint(self, value: float) -> str | None:
        """Says what is wrong with `value`, if anything."""
        if self.words and (isinstance(value, str) or value not in range(len(self.words))):
            return f"must be one of {', '.join(self.words)}, not {value!r:.80}"
        if not isinstance(value, numbers.Real) and not hasattr(value, "dtype"):
            return f"must be a number, not {value!r:.80}"
        try:
            finite = math.isfinite(value)
        except TypeError:
            return (
                "must be one plain number, not an array or a value that JAX is tracing. To give "
                "each instance its own, pass its range to hcjax.distribution as vary="
            )
        if not finite:
            return f"must be a finite number, not {value}"
        if self.whole and value != int(value):
            return f"must be a whole number, not {value:g}"
        if value < self.low:
            return f"must be at least {self.low:g}, not {value:g}"
        if value > self.high:
            return f"must be at most {self.high:g}, not {value:g}"
        return None


def positive(default: float, help: str) -> Setting:
    return Setting(default, help, low=1 / LARGEST)


def span(name: str, low: float, high: float, help: str) -> dict[str, Setting]:
    """Returns the two positive settings `NAME_min` and `NAME_max`."""
    return {
        f"{name}_min": positive(low, f"Least {help}."),
        f"{name}_max": positive(high, f"Greatest {help}."),
    }


def resolve(
    table: Mapping[str, Setting],
    given: Mapping[str, Any],
    ranges: Mapping[str, tuple[float, float]] | None = None,
) -> dict[str, float]:
    """Returns every setting in `table`, with the checked `given` values over the defaults.

    A setting in `ranges` will be drawn from there instead.
    """
    given = dict(given)
    for name in given:
        if name not in table:
            raise InputError(f"Unknown setting {name!r}. {suggest(name, table)}")
        given[name] = table[name].number(given[name])
        if complaint := table[name].complaint(given[name]):
            raise InputError(f"The setting {name} {complaint}.")
    values = {name: float(given.get(name, setting.default)) for name, setting in table.items()}
    ends = {name: (value, value) for name, value in values.items()} | dict(ranges or {})
    for name, (_, least) in ends.items():
        partner = name.removesuffix("_min") + "_max"
        if name.endswith("_min") and partner in ends and least > (most := ends[partner][0]):
            raise InputError(f"{name} ({least:g}) is above {partner} ({most:g}).")
    return values


def switched_on(table: Mapping[str, Setting], values: Mapping[str, Any]) -> set[str]:
    """Names the features of the wider world that these values turn on."""
    features = {name: one for name, one in table.items() if one.off is not None and name in values}
    return {name for name, one in features.items() if one.number(values[name]) != one.off}


def without_unused(table: Mapping[str, Setting], values: Mapping[str, Any]) -> dict[str, Any]:
    """Drops the features that are off. Code then tests for a feature by its name, at no cost."""
    off = {name for name, one in table.items() if one.off is not None} - switched_on(table, values)
    return {name: value for name, value in values.items() if name not in off}


def _share(help: str) -> Setting:
    return Setting(0.0, help, high=1, off=0)


RULES = ("hamilton", "spare", "open")
HAMILTON, SPARE, OPEN = range(len(RULES))

COMMON = {
    "cost_weight": Setting(0.3, "Weight of travel in the objective (lambda)."),
    "cost_scale": Setting(1.0, "Cost of one unit of travel time (alpha)."),
    "travel_takes_time": Setting(0, "1 if a robot helps nobody on its way.", high=1, whole=True),
    "message_loss": Setting(0.0, "Chance that a message between two teams is lost.", high=1),
    "rule": Setting(0, f"Admits moves: {', '.join(RULES)}.", 0, 2, True, words=RULES, off=0),
    "altruism": Setting(1.0, "Weight of the benefit in Hamilton's rule (k).", off=1),
    "failure_rate": _share("Chance, in a unit of time, that a robot fails."),
}

GENERATOR = {
    **COMMON,
    "teams_min": Setting(3, "Fewest teams.", low=1, high=100_000, whole=True),
    "teams_max": Setting(7, "Most teams.", low=1, high=100_000, whole=True),
    "robots_per_team_min": Setting(3, "Fewest robots a team.", low=1, high=1000, whole=True),
    "robots_per_team_max": Setting(3, "Most robots a team.", low=1, high=1000, whole=True),
    "spacing": positive(3.0, "Teams lie in a square of side spacing * sqrt(teams)."),
    "separation": Setting(1.75, "Least distance between two teams."),
    "link_radius": Setting(7.5, "Longest link outside the spanning tree."),
    "link_probability": Setting(0.3, "Chance of each such link.", high=1),
    **span("weight", 1.0, 2.0, "weight of a team"),
    **span("speed", 0.5, 1.5, "speed of a robot"),
    "idle_share": _share("Share of the teams that start with no work."),
    "junction_share": _share("Share of the teams that start with no work or robots, and may."),
    "detour_max": Setting(1.0, "Greatest ratio of a link's length to the straight line.", 1, off=1),
    "pinned_share": _share("Chance that a robot never moves."),
    "barred_share": _share("Chance that a robot is barred from some team."),
    "late_share": _share("Chance that a robot starts on its way to its team."),
    "surprise_steps": Setting(
        0, "Steps within which a link closes and robots fail.", high=1e6, whole=True, off=0
    ),
}

MAX_STEPS = Setting(50, "Steps in an episode.", low=1, high=10_000, whole=True)
SEED = Setting(0, "The random seed.", high=2**31 - 1, whole=True)
COUNT = Setting(1024, "How many.", low=1, high=2**31 - 1, whole=True)
