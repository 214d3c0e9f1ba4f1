"""The pictures, the GIF and the table of transfers."""

import csv
import dataclasses
import html
import io
import re
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from matplotlib.text import Text
from PIL import Image, ImageColor
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

import hcjax
from hcjax import Region
from hcjax.viz import pictures, style
from hcjax.viz.heat import to_heat
from hcjax.viz.map_layout import lay_out
from hcjax.viz.voronoi import voronoi_borders
from tests.drawn import (
    AWKWARD_NAMES,
    grid_scenario,
    idle,
    marching,
    scene_of,
    watch_words,
    write_all,
)


def pixels_of(image, colour):
    """Returns the rows and columns in exactly this colour, above the key."""
    rgb = ImageColor.getrgb(colour) if isinstance(colour, str) else colour
    return np.argwhere((np.asarray(image.convert("RGB"))[:-60] == rgb).all(axis=-1))


def test_run_writes_every_output(hcjax_cli, tmp_path):
    status, _, errors = hcjax_cli("run", "example:ridge", "--policy=greedy", f"--out={tmp_path}")
    assert status == 0, errors
    assert {path.name for path in tmp_path.iterdir()} == {
        *("report.html", "start.png", "end.png", "fire.png", "episode.gif", "transfers.csv")
    }
    rows = list(csv.DictReader((tmp_path / "transfers.csv").read_text().splitlines()))
    assert rows
    assert all(float(r["weight_ratio"]) * float(r["benefit"]) > float(r["cost"]) for r in rows)


def test_crews_follow_the_assignments():
    scenario = hcjax.load_scenario("example:ridge")
    episode = hcjax.run(scenario, "greedy")
    crews = scene_of(episode).tracks[0].crews
    for found, assignment in zip(crews[1:], episode.assignments, strict=True):
        placed = [(assignment[robot.name], robot.kind) for robot in scenario.robots]
        assert found.tolist() == [
            [placed.count((team.name, kind)) for kind in ("sensor", "firefighter")]
            for team in scenario.teams
        ]


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    folder, scenario = tmp_path_factory.mktemp("awkward"), grid_scenario(AWKWARD_NAMES, columns=2)
    with matplotlib.rc_context({"text.usetex": True, "figure.facecolor": "black"}):
        write_all(marching(scenario, "-$\\bad{$"), folder)
    return folder


def test_the_start_burns_and_the_end_does_not(awkward):
    with Image.open(awkward / "start.png") as start, Image.open(awkward / "end.png") as end:
        assert start.getpixel((0, 0)) == (255, 255, 255)
        assert not len(pixels_of(start, style.NO_WORK))
        tiles = pixels_of(end, style.NO_WORK)
        hottest = pixels_of(start, style.HEAT_RGBA[255, :3])
        assert not len(pixels_of(end, style.HEAT_RGBA[255, :3]))
        assert len(pixels_of(end, style.role_colour(0))) and len(
            pixels_of(end, style.role_colour(1))
        )
    # The map is 3 units square. The hottest cell is the top left of the top right region.
    place = (hottest.mean(axis=0) - tiles.min(axis=0)) / np.ptp(tiles, axis=0)
    np.testing.assert_allclose(3 * place, [0.25, 2.25], atol=0.02)


@pytest.mark.parametrize(("dpi", "stretch"), [(144, 1), (50, 1), (72, 1.5)])
def test_heat_stays_in_its_regions_at_any_resolution_or_size(dpi, stretch):
    def place_of_hottest(dpi):
        figure.savefig(file := io.BytesIO(), dpi=dpi)
        image = Image.open(file)
        return np.median(pixels_of(image, style.HEAT_RGBA[255, :3]), axis=0) / image.size[::-1]

    figure = hcjax.draw(grid_scenario(AWKWARD_NAMES, columns=2))
    wanted = place_of_hottest(figure.dpi)
    figure.set_size_inches(stretch * figure.get_size_inches())
    np.testing.assert_allclose(place_of_hottest(dpi), wanted, atol=0.005)


def test_heat_fills_its_map_in_a_vector_file(tmp_path):
    figure = hcjax.draw(grid_scenario(AWKWARD_NAMES, columns=2))
    style.save_figure(path := tmp_path / "map.svg", figure)
    image = next(ElementTree.parse(path).iterfind(".//{*}image"))
    size = [float(image.get(side)) for side in ("width", "height")]
    assert size == pytest.approx(figure.axes[0].bbox.size, abs=1)


def test_the_gif_has_a_frame_for_each_step(awkward):
    with Image.open(awkward / "episode.gif") as gif:
        assert gif.n_frames == 4
        greens = []
        for frame in range(2):
            gif.seek(frame)
            greens.append(len(pixels_of(gif, style.role_colour(1))))
    assert greens[1] > 1.5 * greens[0]  # The arrows of step 2.


@pytest.mark.parametrize("steps", [0, 1, 23, 24, 50, 10_000])
def test_long_episodes_thin_out(steps):
    chosen = pictures.frame_steps(steps)
    assert (chosen[0], chosen[-1]) == (0, steps)
    assert chosen == sorted(set(chosen)) and len(chosen) == min(steps + 1, pictures.MAX_FRAMES)


def test_no_name_becomes_a_formula(awkward):
    with (awkward / "transfers.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert rows[2] == {
        "policy": "'-$\\bad{$",
        "step": "2",
        "robot": "'@f2",
        "kind": "firefighter",
        "source": "'=1+1",
        "destination": "<!--Forêt",
        "benefit": "2.5",
        "cost": "0.75",
        "weight_ratio": "1.25",
        "travel_cost": "0.125",
    }


@pytest.mark.parametrize(
    "points",
    [
        np.random.default_rng(0).uniform((-1, -0.5), (1, 0.5), (12, 2)),
        np.array([[-0.5, 0], [0, 0], [0.5, 0]]),
        np.array([[-0.5, -0.25], [-0.5, 0.25], [0.5, -0.25], [0.5, 0.25]]),
        np.array([[0.2, 0.1], [0.2, 0.1], [-0.3, 0]]),
    ],
)
def test_voronoi_borders_are_where_the_nearest_sensor_changes(points):
    borders = voronoi_borders(points, np.array([2, 1]))
    along = np.vstack([np.linspace(*border, 400) for border in borders])
    nearest = np.sort(cdist(along, np.unique(points, axis=0)))
    np.testing.assert_allclose(nearest[:, 0], nearest[:, 1], atol=1e-9)
    assert (np.abs(along) <= [1 + 1e-9, 0.5 + 1e-9]).all()
    grid = np.stack(np.meshgrid(np.linspace(-1, 1, 201), np.linspace(-0.5, 0.5, 101)), axis=-1)
    owner = KDTree(points).query(grid)[1]
    changes = np.vstack([grid[1:][owner[1:] != owner[:-1]], grid[:, 1:][np.diff(owner) != 0]])
    assert KDTree(along).query(changes)[0].max() < 0.015


def test_regions_are_drawn_only_where_they_can_be_read():
    ridge = hcjax.load_scenario("example:ridge")
    assert not scene_of(idle(ridge)).layout.symbols
    row = np.arange(4)[:, None] * np.array([2.0, 0])
    cases = [(row, 1, False), (row, 0.1, True), (row, 5, True), (0 * row, 1, True)]
    for positions, side, symbols in cases:
        layout = lay_out(positions + 1e6, np.full((4, 2), side))
        assert layout.symbols == symbols
        np.testing.assert_allclose(cdist(*[layout.centres] * 2), cdist(positions, positions))


def test_discs_lie_at_their_true_places_and_the_largest_are_named(monkeypatch):
    scenario = grid_scenario([f"team {k}" for k in range(100)], spacing=500)
    scene = scene_of(idle(dataclasses.replace(scenario, units={"length": "km", "work": "MW"})))
    texts, draw = [], Text.draw
    monkeypatch.setattr(Text, "draw", lambda text, pen: (texts.append(text), draw(text, pen)))
    with style.house_style():
        image = pictures.policy_sheet(scene).render([pictures.step_view(scene, scene.tracks[0], 0)])
    bold = [text.get_text() for text in texts if text.get_weight() == "bold"]
    assert set(bold) == {"idle", "team 99 · 100 MW", "team 98 · 99 MW", "team 97 · 98 MW"}
    assert any(text.get_text().startswith("500 km") for text in texts)

    def disc(amount):
        level = int(255 * (amount / 100) ** scene.heat.gamma)
        return pixels_of(image, style.HEAT_RGBA[level, :3])

    large, small = disc(100), disc(25)
    assert len(large) / len(small) == pytest.approx(4, rel=0.15)
    down, right = np.median(small, axis=0) - np.median(large, axis=0)
    assert right / down == pytest.approx(-5 / 7, rel=0.02)


def test_equal_densities_are_equally_dark_whatever_their_regions():
    densities = [np.array([[20.0, 4]]), np.array([[4.0], [50]]), np.full((100, 100), 20.0), None]
    sizes = [(1, 1), (3, 2), (1, 2), (2, 2)]
    regions = [Region(*pair) for pair in zip(sizes, densities, strict=True)]
    heat = to_heat(regions, np.array([12.0, 162, 40, 16]), symbols=False)
    assert heat.peak == pytest.approx(50)
    for levels, density in zip(heat.levels, (densities[0], densities[1], 20, 4), strict=True):
        np.testing.assert_allclose(levels, (density / 50) ** heat.gamma)


@pytest.mark.parametrize(("teams", "spacing"), [(1, 2), (4, 2), (30, 2), (4, 500)])
def test_long_names_stay_inside_the_pictures(monkeypatch, tmp_path, teams, spacing):
    scenario = grid_scenario([f"{'W' * 190}{k}" for k in range(teams)], spacing, columns=6)
    scenario = dataclasses.replace(scenario, units={"length": "M" * 20, "work": "W" * 20})
    words = watch_words(monkeypatch)
    write_all(marching(scenario, "W" * 99), tmp_path)
    assert any(text.startswith("colour: fire") for text, _ in words)
    assert [text for text, inside in words if not inside] == []


def test_characters_that_no_font_has_become_their_codes():
    assert style.drawable("Forêt Ω \U000f0000") == "Forêt Ω [U+F0000]"
    assert style.shortened("\U000f0001" * 30 + "7", 14) == "[U+F0001][U+F0001]…7"


def test_a_growing_fire_stays_on_the_colour_scale():
    episode = idle(grid_scenario(["a"]), steps=1)
    episode = dataclasses.replace(episode, team_remaining=np.array([[1.0], [3.0]]))
    heat = scene_of(episode).heat
    assert heat.peak == 12  # All of it is in a quarter of the region.
    assert heat.fading(episode.team_remaining[0]) < heat.fading(episode.team_remaining[1]) == 1


def test_one_team_with_no_fire_and_no_steps(tmp_path):
    robots = [{"name": "s", "kind": "sensor", "team": "a"}]
    scenario = hcjax.parse_scenario(
        {"teams": [{"name": "a", "position": [1e12, 0]}], "robots": robots}
    )
    write_all(idle(scenario, steps=0), tmp_path)
    with Image.open(tmp_path / "end.png") as end:
        assert len(pixels_of(end, style.NO_WORK)) > 0.3 * end.width * end.height


@pytest.mark.slow
def test_ten_thousand_teams_make_modest_files(tmp_path):
    scenario = grid_scenario([f"t{k}" for k in range(10_000)], columns=100)
    paths = write_all(marching(scenario), tmp_path)
    assert max(path.stat().st_size for path in paths) < 4e6
    with Image.open(tmp_path / "start.png") as start:
        assert max(start.size) < 1500 and len(pixels_of(start, style.HEAT_RGBA[254, :3]))


def test_notebook_displays():
    episode = marching(grid_scenario(AWKWARD_NAMES, columns=2))
    for shown in (episode, episode.scenario):
        assert len(pixels_of(Image.open(io.BytesIO(shown._repr_png_())), style.role_colour(0)))
        assert len(repr(shown)) < 80
    frame = re.fullmatch(r'<iframe [^<]*srcdoc="([^"<]*)"[^<]*></iframe>', episode._repr_html_())
    assert html.unescape(frame[1]).startswith("<!doctype html>")
