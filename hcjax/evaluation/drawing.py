"""The pictures of scenarios and episodes, as Matplotlib figures."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from hcjax.core.errors import InputError
from hcjax.evaluation.results import Episode, to_history
from hcjax.scenarios.scenario import Scenario, starting_history, to_world
from hcjax.viz import pictures
from hcjax.viz.scene import build_scene
from hcjax.viz.style import house_style


def draw(subject: Scenario | Episode | Sequence[Episode], what: str | int = "end") -> Figure:
    """Draws one of the pictures of `hcjax run`, to change or to save in any format.

    Args:
      subject: An episode, several of one scenario to show side by side, or a scenario for its map.
      what: The map at the `start`, at the `end` or after so many steps, or the `totals` over time.

    Returns:
      A figure that pyplot does not hold. Call its `savefig`.
    """
    is_step = isinstance(what, int | np.integer) and what >= 0
    if not is_step and what not in ("start", "end", "totals"):
        raise InputError(f"what must be start, end, totals or a number of steps, not {what!r:.80}.")
    if isinstance(subject, Scenario):
        if what not in (0, "start", "end"):
            raise InputError(f"A scenario has only its start. For {what!r}, draw hcjax.run of it.")
        with house_style():
            return pictures.scenario_figure(to_world(subject), starting_history(subject))
    episodes = list(subject) if isinstance(subject, Sequence) else [subject]
    if not episodes or not all(isinstance(one, Episode) for one in episodes):
        raise InputError("draw takes a scenario, an episode from hcjax.run, or a list of those.")
    if len({_names(one.scenario) for one in episodes}) > 1:
        raise InputError("Episodes that are drawn side by side must be of one scenario.")
    scene = build_scene(to_world(episodes[0].scenario), list(map(to_history, episodes)))
    with house_style():
        if what == "totals":
            return pictures.total_chart(scene)
        return pictures.map_figure(scene, int(what) if is_step else 0 if what == "start" else None)


def _names(scenario: Scenario) -> tuple[object, ...]:
    teams = ((team.name, team.position) for team in scenario.teams)
    return *teams, *scenario.links, *((robot.name, robot.team) for robot in scenario.robots)
