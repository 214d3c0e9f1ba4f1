"""All that a run needs to know, as plain arrays."""

import dataclasses
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hcjax.deploy.onboard.arena import Lab

Arrays = Mapping[str, np.ndarray]


class Model(NamedTuple):
    """The library's rules, compiled or translated. Each takes named arrays.

    `move` and `work` are the two halves of a step, and return the arrays that they change.
    """

    decide: Callable[[Arrays], Arrays]
    move: Callable[[Arrays], Arrays]
    work: Callable[[Arrays], Arrays]
    status: Callable[[Arrays], Arrays]


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """A scenario, laid out on the floor. Lengths are in metres.

    Attributes:
      lab: The floor and the robots.
      team_names: `[teams]`.
      robot_names: `[robots]`.
      roles: Each robot's role, `[robots]`.
      role_names: `[roles]`.
      covers: Whether a robot shares out its region with others, by Lloyd's law, `[robots]`.
      start: The robots' first poses, `[robots, 3]`.
      centres: The regions' centres, `[teams, 2]`.
      sizes: Their widths and heights, `[teams, 2]`.
      cells: The centres of their cells, `[teams, rows, columns, 2]`. The first row is the top.
      shares: Each cell's share of its region's work, `[teams, rows, columns]`.
      cell_moments: A cell's own second moment, for a mass of 1, `[teams]`.
      stations: Where `n` robots of a role stand: the first `n` of `[team, role, n - 1]`,
        `[teams, roles, k, k, 2]`. NaN leaves them to take any ground.
      scale: Metres to one of the scenario's units.
      max_steps: The most steps of the mission.
      event_key: The data of the key that draws random events, `[2]`.
      max_seconds: The longest run.
      timeout: The seconds that a robot has to reach its region.
      inks: Colours for text, borders, no work and then each role, `[3 + roles, 4]`.
      heat_colours: From the least work to the most, `[levels, 4]`.
      words: JSON with the word for the `work`, if it is measured, and the mission's `wording`.
    """

    lab: Lab
    team_names: np.ndarray
    robot_names: np.ndarray
    roles: np.ndarray
    role_names: np.ndarray
    covers: np.ndarray
    start: np.ndarray
    centres: np.ndarray
    sizes: np.ndarray
    cells: np.ndarray
    shares: np.ndarray
    cell_moments: np.ndarray
    stations: np.ndarray
    scale: float
    max_steps: int
    event_key: np.ndarray
    max_seconds: float
    timeout: float
    inks: np.ndarray
    heat_colours: np.ndarray
    words: str

    @property
    def work(self) -> str | None:
        return json.loads(self.words)["work"]

    def worded(self, record: dict[str, Any]) -> dict[str, Any]:
        """Returns a record of the log with its event and outcome in the mission's own words."""
        own, keys = json.loads(self.words)["wording"], record.keys() & {"event", "outcome"}
        return record | {key: own.get(record[key], record[key]) for key in keys}


def with_step_inputs(arrays: Arrays) -> dict[str, np.ndarray]:
    """Returns a copy of a decision's inputs, with those that the other rules take too."""
    more = {"next_team": arrays["team"], "coverage": np.ones_like(arrays["weight"])}
    more |= {"event_key": np.zeros(2, np.uint32), "steps_done": np.zeros((), np.int32)}
    return {name: np.array(array) for name, array in {**arrays, **more}.items()}


def first_remaining(plan: Plan, model: Model, arrays: Arrays) -> np.ndarray:
    """Returns each team's work at the start, `[teams]`."""
    return model.status(with_step_inputs(arrays))["remaining"][: len(plan.team_names)]


def save_named(path: Path, arrays: Mapping[str, Any]) -> None:
    """Saves named arrays as one record, since the Robotarium takes `.npy` but not `.npz`."""
    values = [np.asarray(array) for array in arrays.values()]
    fields = [(name, x.dtype, x.shape) for name, x in zip(arrays, values, strict=True)]
    np.save(path, np.array(tuple(values), fields), allow_pickle=False)


def load_named(path: Path) -> dict[str, Any]:
    record = np.load(path, allow_pickle=False, max_header_size=1_000_000)
    return {name: record[name].copy()[()] for name in record.dtype.names}
