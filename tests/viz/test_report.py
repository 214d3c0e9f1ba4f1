"""The report, in headless Chromium."""

import dataclasses
import shutil

import pytest
from helpers import need

import hcjax
from hcjax.viz.report import report_html
from hcjax.viz.scene import build_scene
from tests.drawn import AWKWARD_NAMES, grid_scenario, idle, marching, scene_of
from tests.viz.drifting import drifting_scenario
from tests.viz.troubled import troubled

_OFFLINE = [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
]
_NO_FIRE_PIXELS = """(canvas) => {
  const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
  return data.filter((red, i) => i % 4 == 0 && red == 233 && data[i + 1] == 241).length;
}"""


@pytest.fixture(scope="module")
def browser():
    names = ("chromium", "chromium-browser", "google-chrome")
    executable = next(filter(None, map(shutil.which, names)), None)
    need(executable, "Chromium is not on the PATH.")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=executable, args=_OFFLINE)


@pytest.fixture
def show(browser, tmp_path):
    """Opens a page, and at the end checks that it raised, asked and fetched nothing."""
    page, path = browser.new_page(viewport={"width": 1280, "height": 900}), tmp_path / "page.html"
    faults = []
    page.on("pageerror", lambda error: faults.append(error))
    page.on("dialog", lambda dialog: (faults.append(dialog), dialog.dismiss()))
    page.on("console", lambda message: message.type == "error" and faults.append(message.text))
    page.on("request", lambda request: request.url != path.as_uri() and faults.append(request.url))

    def open_page(*episodes, content=None):
        path.write_text(content or report_html(scene_of(*episodes)), "utf-8")
        page.goto(path.as_uri())
        return page

    yield open_page
    page.close()
    assert faults == []


def rows(page, table):
    return page.locator(f"#{table} tbody tr").evaluate_all(
        "(rows) => rows.map((row) => [...row.cells].map((cell) => cell.textContent))"
    )


@pytest.fixture(scope="module")
def pair():
    scenario = grid_scenario(AWKWARD_NAMES, columns=2)
    return marching(scenario), idle(scenario, policy="<i>idle</i>")


def test_it_explains_the_run_and_names_stay_text(show, pair):
    page = show(*pair)
    assert rows(page, "policies") == [
        ["march", "12.5", "", "No fire left", "3", "3", "0.375", "0"],
        ["<i>idle</i>", "50", "", "Stalled", "5", "0", "0", "10"],
    ]
    first = ["2", "march", "■ @f0", *AWKWARD_NAMES[:2], "2.5", "0.75", "1.25", "0.125"]
    assert rows(page, "transfers")[0] == first
    assert [row[0] for row in rows(page, "teams")] == AWKWARD_NAMES[::-1]
    assert page.inner_text("#description") == "<b>Made up</b>"
    assert page.locator("img").count() == 0
    left, right = (canvas.bounding_box() for canvas in page.locator("canvas").all())
    assert left["y"] == right["y"] and left["x"] + left["width"] < right["x"]


def test_the_slider_moves_the_maps_and_the_teams(show, pair):
    page = show(*pair)
    marched, idled = page.locator("canvas").all()
    assert marched.evaluate(_NO_FIRE_PIXELS) < 100
    page.locator("#step").fill("2")
    assert page.inner_text("#when") == "Step 2 of 5"
    teams = rows(page, "teams")
    assert (teams[0][2:], teams[3][2:]) == (["▲1 ■2 0.4", "▲1 ■1 4"], ["▲1 ■0 0.1", "▲1 ■1 1"])
    page.locator("#step").fill("5")
    assert marched.evaluate(_NO_FIRE_PIXELS) > 10_000 > 100 > idled.evaluate(_NO_FIRE_PIXELS)


def test_play_pauses_and_stops_at_the_end(show, pair):
    page = show(*pair)
    page.clock.install(time=0)
    page.clock.pause_at(1000)
    page.click("#play")
    page.clock.run_for(1300)
    page.click("#play")
    page.clock.run_for(5000)
    assert page.input_value("#step") == "2"
    page.click("#play")
    page.clock.run_for(5000)
    assert (page.input_value("#step"), page.inner_text("#play")) == ("5", "Play")


def test_choosing_a_policy_a_team_and_a_step(show, pair):
    page = show(*pair)
    page.locator("#policies input").nth(1).uncheck()
    assert page.locator("canvas:visible").count() == page.locator("#totals polyline").count() == 1
    linear = page.get_attribute("#totals polyline", "points")
    page.check("#logarithmic")
    assert page.get_attribute("#totals polyline", "points") != linear
    x, y = page.evaluate("[views[0].tiles[3].x, views[0].tiles[3].y]")
    page.locator("canvas").first.click(position={"x": x, "y": y})
    assert AWKWARD_NAMES[3] in page.inner_text("#tip")
    assert [row[4] for row in rows(page, "transfers")] == [AWKWARD_NAMES[3]]
    page.click("#unfollow")
    page.check("#next-only")
    assert rows(page, "transfers") == []
    page.locator("#step").fill("1")
    assert len(rows(page, "transfers")) == 3


@pytest.mark.parametrize(("count", "spacing"), [(4, 2), (12, 500), (100, 2), (1000, 500)])
def test_the_three_largest_are_named_in_bold(show, count, spacing):
    names = [f"team {k}" for k in range(count)]
    page = show(marching(grid_scenario(names, spacing, columns=int(count**0.5))))
    script = """() => {
      const [drawn, { pen }] = [[], views[0]];
      pen.fillText = (text) => pen.font.startsWith("bold") && drawn.push(text.split(" \u00b7")[0]);
      drawMaps();
      return drawn;
    }"""
    assert page.evaluate(script) == names[:-4:-1]
    assert page.evaluate("map.symbols") == (spacing == 500)
    scale = page.evaluate("views[0].scale")
    page.click("#zoom-in")
    assert page.evaluate("views[0].scale") > scale
    assert page.evaluate("document.documentElement.scrollWidth") <= 1280


def test_thousands_of_teams_come_a_page_at_a_time(show):
    page = show(marching(grid_scenario([f"t{k}" for k in range(2000)], columns=50)))
    page.click("#teams-pager >> text=Next")
    assert [row[0] for row in rows(page, "teams")] == [f"t{1949 - k}" for k in range(50)]
    page.fill("#search", "T1234")
    assert [row[0] for row in rows(page, "teams")] == ["t1234"]


def test_the_notebook_frame_runs(show, pair):
    frame = show(content=pair[0]._repr_html_()).frame_locator("iframe")
    frame.locator("#step").fill("3")
    assert "No fire left" in frame.locator("figcaption").inner_text()


@pytest.mark.parametrize("spacing", [2, 500])
def test_it_shows_closures_statuses_and_why_it_stalled(show, spacing):
    world, history, calm = troubled(5, spacing)
    page = show(content=report_html(build_scene(world, [history, calm])))
    assert page.inner_text("#stalls") == "p stalled. <b>t4</b>."
    assert all(x in page.inner_text("#key") for x in ("closed link", "road", "dry", "failed"))
    page.locator("#step").fill("2")
    crews = {row[0]: row[2].split()[:2] for row in rows(page, "teams")}
    assert [crews[f"t{k}"] for k in (0, 1, 3)] == [["▲0", "■0"], ["▲2", "■2"], ["▲0", "■1"]]
    script = """() => {
      const [drawn, [view]] = [[], views];
      Object.assign(view, { drawMark: (mark) => drawn.push(mark), drawBar: (x) => drawn.push(x) });
      view.draw();
      return drawn;
    }"""
    assert sorted(map(str, page.evaluate(script))) == [*"0001112356", "[3, 4]"]
    x, y = page.evaluate("[views[0].tiles[1].x, views[0].tiles[1].y]")
    page.locator("canvas").first.hover(position={"x": x, "y": y})
    assert "firefighter 1 + 1 on the road" in page.inner_text("#tip")
    page = show(content=report_html(build_scene(world, [calm])))
    assert page.locator("#key svg").count() == 0 and page.is_hidden("#stalls")


@pytest.mark.parametrize(
    ("given", "listed", "admits"),
    [
        ({}, [], "Hamilton's rule admits a move when weight ratio"),
        ({"altruism": 0.5}, ["altruism 0.5"], "when altruism (0.5) \u00d7 weight ratio"),
        ({"rule": 1.0}, ["rule spare"], "cost, or its team would not miss the robot."),
        ({"rule": 2.0}, ["rule open"], "whatever its benefit and cost."),
    ],
)
def test_it_states_the_rule_in_use(show, given, listed, admits):
    world, _, calm = troubled()
    parameters = {"cost_weight": 0.3, "rule": 0.0, "altruism": 1.0, "failure_rate": 0.0} | given
    world = dataclasses.replace(world, parameters=parameters)
    page = show(content=report_html(build_scene(world, [calm])))
    assert page.inner_text("#parameters").split(" \u00b7 ")[1:] == listed
    assert admits in page.inner_text("#rule")


def test_the_map_follows_work_that_moves_within_its_region(show):
    page = show(hcjax.run(drifting_scenario(), "stay"))
    left_is_darker = """(canvas) => {
      const pen = canvas.getContext("2d");
      const red = (x) => pen.getImageData(x * canvas.width, 0.35 * canvas.height, 1, 1).data[0];
      return red(0.45) < red(0.55);
    }"""
    sides = []
    for step in "012":
        page.locator("input[type=range]").fill(step)
        page.evaluate("new Promise(requestAnimationFrame)")
        sides.append(page.locator("figure canvas").evaluate(left_is_darker))
    assert sides == [True, False, True]
