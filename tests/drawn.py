"""Made-up episodes for the tests of the pictures and the report."""

import itertools

import numpy as np
from matplotlib.text import Text

from hcjax.evaluation.results import Episode, Transfer, to_history
from hcjax.scenarios.scenario import to_world
from hcjax.scenarios.scenario_files import parse_scenario
from hcjax.viz.outputs import write_outputs
from hcjax.viz.scene import build_scene

AWKWARD_NAMES = ["</script><img src=x onerror=alert(1)>", "$\\frac{$ 森", "=1+1", "<!--Forêt"]


def grid_scenario(names, spacing=2.0, columns=10):
    """Team `k` has fire of mass `k + 1` in its top left quarter, a sensor and a firefighter."""
    return parse_scenario(
        {
            "description": "<b>Made up</b>",
            "teams": [
                {
                    "name": name,
                    "position": [spacing * (k % columns), spacing * (k // columns)],
                    "fire": {"grid": [[4 * (k + 1), 0], [0, 0]]},
                }
                for k, name in enumerate(names)
            ],
            "links": [list(pair) for pair in itertools.pairwise(names)],
            "robots": [
                {"name": f"{prefix}{k}", "kind": kind, "team": name}
                for k, name in enumerate(names)
                for prefix, kind in (("s", "sensor"), ("@f", "firefighter"))
            ],
        }
    )


def marching(scenario, policy="march"):
    """Each firefighter but the last moves on a team in step 2, and step 3 ends every fire."""
    names = [team.name for team in scenario.teams]
    moves = tuple(
        Transfer(f"@f{k}", names[k], names[k + 1], 2.5, 0.75, 1.25, 0.125)
        for k in range(len(names) - 1)
    )
    before = {robot.name: robot.team for robot in scenario.robots}
    after = before | {move.robot: move.destination for move in moves}
    fire = np.outer([1, 0.5, 0.1, 0], [team.fire_mass for team in scenario.teams])
    return Episode(
        scenario, policy, 12.5, "extinguished", fire, (before, after, after), ((), moves, ()), -fire
    )


def idle(scenario, steps=5, policy="idle"):
    fire = np.tile([team.fire_mass for team in scenario.teams], (steps + 1, 1))
    homes = {robot.name: robot.team for robot in scenario.robots}
    return Episode(scenario, policy, 50.0, "stalled", fire, (homes,) * steps, ((),) * steps, -fire)


def watch_words(monkeypatch):
    """Returns a list that gathers each text drawn, and whether it lies inside its picture."""
    words, draw = [], Text.draw

    def watch(text, pen):
        draw(text, pen)
        if text.get_visible() and text.get_text():
            corners = text.get_window_extent(pen).corners()
            words.append((text.get_text(), all(text.figure.bbox.contains(*x) for x in corners)))

    monkeypatch.setattr(Text, "draw", watch)
    return words


def scene_of(*episodes):
    return build_scene(to_world(episodes[0].scenario), list(map(to_history, episodes)))


def write_all(episode, folder):
    return write_outputs(to_world(episode.scenario), [to_history(episode)], folder)
