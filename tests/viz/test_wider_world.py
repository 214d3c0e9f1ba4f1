"""Closed links, and robots that are not at work, in the pictures."""

import dataclasses

import numpy as np
import pytest
from matplotlib.legend import Legend
from PIL import Image

from hcjax.viz import notebook, pictures, style
from hcjax.viz.outputs import write_outputs
from hcjax.viz.scene import build_scene
from tests.drawn import watch_words
from tests.viz.troubled import troubled

NEW_WORDS = {"closed link", "on the road", "dry", "failed"}


def in_grey(world, history, step):
    scene = build_scene(world, [history])
    with style.house_style():
        view = pictures.step_view(scene, scene.tracks[0], step)
        image = pictures.policy_sheet(scene).render([view])
    return np.asarray(image.convert("L"))[:-60] < 200


def test_each_robot_is_drawn_once_and_moves_along_its_links():
    world, history, _ = troubled()
    track = build_scene(world, [history]).tracks[0]
    assert track.convoys == {
        1: [(0, 1, 1 / 3, 0, 0, 1), (0, 1, 1 / 3, 1, 1, 1)],
        2: [(0, 1, 2 / 3, 0, 0, 1), (0, 1, 2 / 3, 1, 1, 1)],
        4: [(1, 2, 1 / 2, 0, 1, 1)],
    }
    assert track.crews.sum(axis=(1, 2)).tolist() == [10, 8, 8, 10, 9, 10]
    crews = track.crews.reshape(6, 5, 4, 2)
    assert crews[0, 2].tolist() == [[1, 0], [0, 1], [0, 0], [0, 0]]
    assert crews[2, 3].tolist() == [[0, 0], [0, 0], [0, 1], [1, 0]]
    assert crews[5, :3, 0].tolist() == [[0, 0], [2, 1], [1, 2]]


@pytest.mark.parametrize(("teams", "spacing"), [(5, 2), (5, 500), (40, 500)])
def test_statuses_and_closures_differ_in_shape(teams, spacing):
    world, history, _ = troubled(teams, spacing)
    seen = [in_grey(world, dataclasses.replace(history, closed=None), 2)]
    for status in range(4):
        history.robot_status[:, 7] = status
        seen.append(in_grey(world, history, 2))
    assert all((a != b).sum() > 5 for k, a in enumerate(seen) for b in seen[:k])


@pytest.mark.parametrize("spacing", [2, 500])
def test_a_traveller_is_drawn_between_its_teams(spacing):
    world, history, _ = troubled(5, spacing)
    history.robot_status[:, 2:], history.closed[:], history.remaining[:] = 0, False, 1
    rows, columns = np.nonzero((in_grey(world, history, 2) & ~in_grey(world, history, 1))[58:])
    layout = build_scene(world, [history]).layout
    across = (columns.mean() - 26) / 760 * layout.extent[0] - layout.centres[0, 0]
    assert len(rows) and 0.55 < across / spacing < 0.75


@pytest.mark.parametrize("spacing", [2, 500])
def test_the_key_names_only_what_occurs(monkeypatch, tmp_path, spacing):
    world, history, calm = troubled(5, spacing)
    words = watch_words(monkeypatch)
    write_outputs(world, [calm, history], tmp_path)
    assert {text for text, inside in words if inside} >= NEW_WORDS
    with Image.open(tmp_path / "episode.gif") as gif:
        assert gif.n_frames == 6
    words.clear()
    history.closed[:], history.robot_status[:, :6] = False, 0
    in_grey(world, history, 0)
    assert NEW_WORDS & {text for text, _ in words} == {"dry", "failed"}


def test_the_whole_key_fits_beside_the_scale(monkeypatch):
    boxes, draw = [], Legend.draw
    monkeypatch.setattr(Legend, "draw", lambda key, pen: (draw(key, pen), boxes.append(key)))
    world, history, _ = troubled()
    with style.house_style():
        pictures.policy_sheet(build_scene(world, [history]), zoom=0.5)
    box = boxes[0].get_window_extent()
    assert box.y0 >= 0 and box.x1 < boxes[0].figure.axes[-1].bbox.x0


def test_every_robot_may_have_failed(tmp_path):
    world, history, calm = troubled()
    history = dataclasses.replace(calm, robot_status=np.full((2, 10), 3))
    assert build_scene(world, [history]).formations == {}
    assert all(path.stat().st_size for path in write_outputs(world, [history], tmp_path))


def test_records_of_nothing_change_no_picture():
    world, _, calm = troubled()
    nothing = {"robot_status": np.zeros((2, 10), int), "closed": np.zeros((2, 4), bool)}
    first, second = (build_scene(world, [x]) for x in (calm, dataclasses.replace(calm, **nothing)))
    one, other = (notebook._png(pictures.start_and_end(scene)) for scene in (first, second))
    assert one == other
