"""Tables with a row for each episode or team, and pictures as figures, PDF and SVG."""

import dataclasses
import io
import xml.etree.ElementTree as ElementTree

import numpy as np
import pandas
import pytest
from PIL import Image

import hcjax
from hcjax.evaluation.results import to_history
from hcjax.scenarios.scenario import to_world
from hcjax.viz import pictures
from hcjax.viz.scene import build_scene
from hcjax.viz.style import house_style

NAME = "=cmd|' /C calc'!A0 <b>$x$"


def two_teams(**parameters):
    return hcjax.parse_scenario(
        {
            "parameters": parameters,
            "teams": [
                {"name": NAME, "position": [0, 0], "weight": 2, "fire": {"mass": 30}},
                {"name": "007", "position": [3, 4], "fire": {"mass": 1}},
            ],
            "links": [[NAME, "007"]],
            "robots": [
                {"name": "s1", "kind": "sensor", "team": NAME},
                {"name": "s2", "kind": "sensor", "team": "007"},
                {"name": "f1", "kind": "firefighter", "team": "007", "capacity": 3, "speed": 2},
            ],
        }
    )


@pytest.mark.parametrize("parameters", [{}, {"travel_takes_time": 1}, {"max_steps": 200}])
@pytest.mark.parametrize("policy", ["stay", "lookahead"])
def test_the_teams_costs_add_up_to_the_episodes(policy, parameters):
    episode = hcjax.run(two_teams(extinguished_below=0, **parameters), policy)
    table = pandas.DataFrame(episode.table())
    assert len(table) == 2 * episode.steps and (table.groupby("step").robots.sum() == 3).all()
    assert table.cost.sum() == pytest.approx(episode.episode_cost, 1e-6)
    weight = np.where(table.team == NAME, 2, 1)
    np.testing.assert_allclose(
        table.cost, weight * table.remaining + table.travel_cost, 1e-5, 1e-30
    )
    np.testing.assert_allclose(table.travel_cost, table.departures * 0.3 * 5 / 2, 1e-6)
    assert table.arrivals.sum() == sum(map(len, episode.transfers)) >= (policy != "stay")


def test_run_writes_a_table_and_vector_pictures_in_which_names_stay_text(hcjax_cli, tmp_path):
    hcjax.save_scenarios(file := tmp_path / "two.yaml", two_teams())
    run, table = ("run", file, "--policy=stay,greedy"), tmp_path / "teams.csv"
    assert (
        hcjax_cli(*run, f"--table={table}", f"--out={tmp_path / 'out'}", "--picture_format=svg")[0]
        == 0
    )
    assert hcjax_cli(*run, f"--table={tmp_path / 'teams.parquet'}")[0] == 0
    text, typed = pandas.read_csv(table), pandas.read_parquet(tmp_path / "teams.parquet")
    assert set(text.team) == {f"'{NAME}", "007"} and set(typed.team) == {NAME, "007"}
    pandas.testing.assert_frame_equal(text.drop(columns="team"), typed.drop(columns="team"))
    cost = hcjax.run(file, "greedy").episode_cost
    assert typed.query("policy == 'greedy'").cost.sum() == pytest.approx(cost, 1e-6)
    for name in ("start", "end", "fire"):
        tags = {
            x.tag.rpartition("}")[2]
            for x in ElementTree.parse(tmp_path / "out" / f"{name}.svg").iter()
        }
        assert "path" in tags and "b" not in tags
    assert "already exists" in hcjax_cli(*run, f"--table={table}")[2]
    assert ".csv or .parquet" in hcjax_cli(*run, "--table=teams.xlsx")[2]


def test_compare_gives_each_episode(hcjax_cli, tmp_path):
    flags = "compare", "--policies=greedy,stay", "--count=5", f"--table={tmp_path / 'each.csv'}"
    assert hcjax_cli(*flags)[0] == 0
    each = hcjax.compare(["greedy", "stay"], count=5, per_episode=True)
    each.save(tmp_path / "same.csv")
    assert (tmp_path / "each.csv").read_text() == (tmp_path / "same.csv").read_text()
    stay = pandas.read_csv(tmp_path / "each.csv").query("policy == 'stay'")
    costs = hcjax.rollout_batch(hcjax.distribution().batch(0, 5), "stay").cost
    np.testing.assert_allclose(stay.episode_cost, costs, 1e-4)
    assert list(stay.episode) == [0, 1, 2, 3, 4] and set(stay.format) == {1}


def test_a_figure_shows_what_a_frame_of_the_animation_does():
    episode = hcjax.run("example:ridge", "greedy")
    hcjax.draw(episode, 2).savefig(file := io.BytesIO())
    scene = build_scene(to_world(episode.scenario), [to_history(episode)])
    with house_style():
        frame = pictures.policy_sheet(scene).render([pictures.step_view(scene, scene.tracks[0], 2)])
    difference = np.asarray(Image.open(file).convert("RGB"), int) - np.asarray(frame)
    assert np.abs(difference).mean() < 0.05
    (line,) = hcjax.draw(episode, "totals").axes[0].lines
    np.testing.assert_allclose(line.get_ydata(), episode.team_remaining.sum(axis=1))
    hcjax.draw(episode.scenario).savefig(file := io.BytesIO(), format="pdf")
    assert file.getvalue().startswith(b"%PDF")
    with pytest.raises(hcjax.InputError, match="of one scenario"):
        hcjax.draw([episode, dataclasses.replace(episode, scenario=two_teams())])
    with pytest.raises(hcjax.InputError, match="start, end, totals"):
        hcjax.draw(episode, "middle")
