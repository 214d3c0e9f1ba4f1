"""Pictures follow work that moves within its region."""

import itertools

import numpy as np
import pytest
from PIL import Image, ImageSequence

import hcjax
from hcjax.deploy import client, movie
from hcjax.deploy.simulator import Simulator
from hcjax.deploy.staging import stage
from hcjax.evaluation.frames import FramePainter
from hcjax.viz import pictures, style
from hcjax.viz.heat import Shapes
from tests.drawn import scene_of
from tests.viz.drifting import drifting_scenario

SCENARIO = drifting_scenario()


def hot_side(image):
    pixels = np.asarray(image, int)[..., :3]
    columns = (np.abs(pixels - style.HEAT_RGBA[-1, :3]).max(axis=-1) < 12).nonzero()[1]
    assert len(columns) > 2000
    return "left" if np.median(columns) < pixels.shape[1] / 2 else "right"


def test_maps_show_the_work_and_its_robot_where_they_now_are():
    scene = scene_of(hcjax.run(SCENARIO, "stay"))
    frames = pictures.animation(scene, pictures.policy_sheet(scene))
    assert [hot_side(frame.convert("RGB")) for frame in frames] == ["left", "right"] * 2
    places = [scene.formations[shape, 0, 1].places[0, 0] for shape in scene.tracks[0].shapes[:, 0]]
    assert places == pytest.approx([-0.25, 0.25] * 2, abs=0.01)


def test_an_environments_frames_do_too():
    painter, start = FramePainter(SCENARIO), hcjax.to_instance(SCENARIO)
    later = start.replace(
        teams=start.teams.replace(site={"cells": start.teams.site["cells"][..., ::-1]})
    )
    assert [hot_side(painter.paint(state)) for state in (start, later)] == ["left", "right"]


def test_the_testbeds_movie_does_too(tmp_path):
    plan, loaded = stage("test", SCENARIO), client.load(lambda now: now.robots.team, SCENARIO)
    client.run_logged(plan, loaded, Simulator, tmp_path / "log")
    records, robot_x = [{"event": "end", "seconds": 0}], []  # Each such record makes a frame.
    for before, record in itertools.pairwise(client.read_log(tmp_path / "log")):
        if record["event"] == "work":
            records += [record, records[0]]
            robot_x.append(before["poses"][0][0])
    assert robot_x == pytest.approx([-0.25, 0.25, -0.25], abs=0.06)
    movie.write_movie(tmp_path / "run.gif", SCENARIO, plan, loaded, records)
    with Image.open(tmp_path / "run.gif") as gif:
        sides = [hot_side(frame.convert("RGB")) for frame in ImageSequence.Iterator(gif)]
    assert sides == ["left", "right"] * 2


def test_work_that_gathers_stays_on_the_scale_and_work_that_shrinks_keeps_its_shape():
    by_step = [[hcjax.Region((1, 1), np.array([row]))] for row in ([4.0, 4], [3.0, 3], [0, 5.0])]
    shapes = Shapes(by_step[0])
    followed = shapes.follow(by_step, 4)
    assert followed.ravel().tolist() == [0, 0, 1, 1]
    assert shapes.fit_heat(followed, np.array([[8], [6], [5], [5]]), symbols=False).peak == 10
