"""The paper's figure 6: episodes at a size seen in training, and at a much larger one."""

import io
from typing import Any

from absl import flags
from PIL import Image

import hcjax
from experiments import harness, paper
from hcjax.evaluation.results import to_history
from hcjax.io.terminal import format_table
from hcjax.scenarios.random_scenarios import sample_scenarios
from hcjax.scenarios.scenario import to_world
from hcjax.viz.pictures import start_and_end
from hcjax.viz.scene import build_scene
from hcjax.viz.style import house_style

SIZES = flags.DEFINE_list("sizes", "5,30", "The numbers of teams.")
POLICIES = flags.DEFINE_list("policies", "gnn-paper,gnn-refined,greedy", "The first is drawn.")
_WIDTH = 1400


def experiment() -> dict[str, Any]:
    quick = harness.QUICK.value
    rows, pictures = [], []
    for teams in [None] if quick else map(int, SIZES.value):
        (scenario,) = sample_scenarios(hcjax.distribution(teams), harness.SEED.value, count=1)
        episodes = [hcjax.run(scenario, name) for name in (["greedy"] if quick else POLICIES.value)]
        keys = ("policy", "outcome", "steps", "episode_cost")
        rows += [
            {"teams": len(scenario.teams), **{key: getattr(episode, key) for key in keys}}
            for episode in episodes
        ]
        with house_style():
            figure = start_and_end(build_scene(to_world(scenario), [to_history(episodes[0])]))
            figure.savefig(file := io.BytesIO(), dpi=_WIDTH / figure.get_figwidth())
        pictures.append(Image.open(file))
    print(format_table(list(rows[0]), (list(row.values()) for row in rows), text_columns=3))

    sheet = Image.new("RGB", (_WIDTH, sum(picture.height for picture in pictures)))
    for number, picture in enumerate(pictures):
        sheet.paste(picture, (0, sum(above.height for above in pictures[:number])))
    paper.save(sheet.save)
    return {"episodes": rows}


if __name__ == "__main__":
    harness.run(experiment)
