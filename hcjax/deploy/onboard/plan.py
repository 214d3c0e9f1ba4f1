"""All that a run needs to know, as plain arrays."""

import dataclasses
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

Arrays = Mapping[str, np.ndarray]


class Model(NamedTuple):
    """The library's rules, compiled or translated. Each maps named arrays to one array."""

    decide: Callable[[Arrays], np.ndarray]
    trip: Callable[[Arrays], np.ndarray]
    burn: Callable[[Arrays], np.ndarray]


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """A scenario, laid out on the floor. Lengths are in metres.

    Attributes:
      team_names: `[teams]`.
      robot_names: `[robots]`.
      is_sensor: `[robots]`.
      start: The robots' first poses, `[robots, 3]`.
      centres: The regions' centres, `[teams, 2]`.
      sizes: Their widths and heights, `[teams, 2]`.
      cells: The centres of their cells, `[teams, rows, columns, 2]`. The first row is the top.
      shares: Each cell's share of its region's fire, `[teams, rows, columns]`.
      cell_moments: A cell's own second moment, for a mass of 1, `[teams]`.
      sensor_posts: Where `n` sensors do best: the first `n` of `[team, n - 1]`, `[teams, k, k, 2]`.
      scale: Metres to one of the scenario's units.
      max_steps: The most steps of the fire.
      max_seconds: The longest run.
      timeout: The seconds that a robot has to reach its region.
      inks: Colours for text, borders, no fire, sensors and firefighters, `[5, 4]`.
      fire_colours: From the least fire to the most, `[levels, 4]`.
    """

    team_names: np.ndarray
    robot_names: np.ndarray
    is_sensor: np.ndarray
    start: np.ndarray
    centres: np.ndarray
    sizes: np.ndarray
    cells: np.ndarray
    shares: np.ndarray
    cell_moments: np.ndarray
    sensor_posts: np.ndarray
    scale: float
    max_steps: int
    max_seconds: float
    timeout: float
    inks: np.ndarray
    fire_colours: np.ndarray


def save_named(path: Path, arrays: Mapping[str, Any]) -> None:
    """Saves named arrays as one record, since the Robotarium takes `.npy` but not `.npz`."""
    values = [np.asarray(array) for array in arrays.values()]
    fields = [(name, x.dtype, x.shape) for name, x in zip(arrays, values, strict=True)]
    np.save(path, np.array(tuple(values), fields), allow_pickle=False)


def load_named(path: Path) -> dict[str, Any]:
    record = np.load(path, allow_pickle=False, max_header_size=1_000_000)
    return {name: record[name].copy()[()] for name in record.dtype.names}
