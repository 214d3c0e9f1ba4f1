"""The client's loop, its faults and its refusals."""

import dataclasses
import json
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import FIRE, need, need_robotarium
from PIL import Image, ImageSequence

import hcjax
from hcjax.cli import testbed
from hcjax.deploy import client, movie
from hcjax.deploy.exporting import export_policy
from hcjax.deploy.onboard import stopping
from hcjax.deploy.onboard.robotarium import RobotariumBackend
from hcjax.deploy.plain_model import PlainModel
from hcjax.deploy.simulator import Simulator
from hcjax.deploy.staging import stage
from hcjax.policies.export_files import DEFAULT_SIZES, write_export
from hcjax.viz import style
from tests.drawn import idle, scene_of, watch_words

pytestmark = pytest.mark.slow

NO_ERRORS = {"collision": 0, "boundary": 0, "actuator": 0}
ALL = ["s1", "s2", "f1", "f2"]


def two_regions(**changes):
    """The firefighters start in the east, which has no fire."""
    west = {"name": "west", "position": [-0.6, 0], "size": [0.8, 0.8], "fire": {"grid": [[30]]}}
    return {
        "format": 1,
        "parameters": {"decay_time": 1, **changes.pop("parameters", {})},
        "teams": [west | changes, {"name": "east", "position": [0.6, 0], "size": [0.8, 0.8]}],
        "links": [["west", "east"]],
        "robots": [
            {"name": "s1", "kind": "sensor", "team": "west"},
            {"name": "s2", "kind": "sensor", "team": "east"},
            {"name": "f1", "kind": "firefighter", "team": "east", "capacity": 2},
            {"name": "f2", "kind": "firefighter", "team": "east"},
        ],
    }


@pytest.fixture(scope="module")
def greedy(tmp_path_factory):
    path = tmp_path_factory.mktemp("export") / "greedy.npz"
    write_export(path, export_policy("greedy", FIRE, DEFAULT_SIZES[:1]))
    return str(path)


@pytest.fixture(scope="module")
def loaded(greedy):
    return client.load(greedy, hcjax.parse_scenario(two_regions()))


@pytest.fixture
def run(loaded, tmp_path):
    """Runs a scenario, and returns what the log file holds."""

    def call(connect=Simulator, mapping=None, decide=None, **options):
        scenario = hcjax.parse_scenario(mapping or two_regions())
        ready = dataclasses.replace(
            loaded,
            inputs=PlainModel(FIRE, DEFAULT_SIZES[0]).scenario_arrays(scenario),
            model=loaded.model._replace(decide=decide or loaded.model.decide),
        )
        client.run_logged(stage("test", scenario, **options), ready, connect, tmp_path / "log")
        return client.read_log(tmp_path / "log")

    return call


def events(records, name):
    return [record for record in records if record["event"] == name]


def places_at_first_burn(records):
    return np.array(records[records.index(events(records, "burn")[0]) - 1]["poses"])[:, :2]


@pytest.mark.parametrize(
    "mapping",
    [
        two_regions(),
        two_regions(growth={"rate": 0.3, "cap": 25}),
        two_regions(parameters={"travel_takes_time": True}),
        two_regions(parameters={"ignition_rate": 0.3, "max_steps": 6}),
    ],
)
def test_robots_do_what_the_library_does(run, mapping):
    episode, records = hcjax.run(hcjax.parse_scenario(mapping), "greedy"), run(mapping=mapping)
    fire = [record["remaining"] for record in events(records, "burn")]
    np.testing.assert_allclose(fire, episode.team_remaining[1:], rtol=0.01)
    assert [record["robot"] for record in events(records, "arrival")].count("f1") == sum(
        move.robot == "f1" for moves in episode.transfers for move in moves
    )
    assert (records[-1]["outcome"], records[-1]["errors"]) == (episode.outcome, NO_ERRORS)
    assert episode.outcome == "extinguished" or np.diff(fire, axis=0).max() > 0


def test_a_fitted_map_keeps_its_own_units(run):
    mapping = two_regions(position=[96, 50], size=[3, 3], fire={"grid": [[0.2]]})
    mapping["teams"][1] |= {"position": [100, 50], "size": [3, 3]}
    mapping["parameters"] |= {"cost_weight": 0.01, "max_steps": 1}
    burn = events(run(mapping=mapping, fit=True), "burn")[0]
    assert burn["unit_coverage"][0] == pytest.approx(3**2 / 6, rel=0.01)


def test_sensors_settle_at_their_voronoi_centroids(run):
    mapping = two_regions(size=[1.2, 0.6], parameters={"max_steps": 1})
    mapping["robots"][2:] = [{"name": "s3", "kind": "sensor", "team": "west"}]
    places = places_at_first_burn(run(mapping=mapping))[[0, 2]]
    np.testing.assert_allclose(sorted(places.tolist()), [[-0.9, 0], [-0.3, 0]], atol=0.04)


def stuck(robot):
    class Stuck(Simulator):
        def send(self, commands):
            super().send(commands * (np.arange(len(commands)) != robot)[:, None])

    return Stuck


def test_sensing_comes_from_where_the_sensor_really_is(run):
    records = run(stuck(0), two_regions(parameters={"max_steps": 1}), seed=3)
    off_centre = np.linalg.norm(places_at_first_burn(records)[0] - [-0.6, 0])
    assert off_centre > 0.15
    mass = 30 * 0.8**2
    sensing = 1 / (1 + np.exp(-1 / (mass * (0.8**2 / 6 + off_centre**2))))
    assert events(records, "burn")[0]["remaining"][0] == pytest.approx(
        mass * np.exp(-3 * sensing), 1e-3
    )


def test_a_robot_that_never_arrives_is_reported_and_helps_nobody(run):
    records = run(stuck(2), timeout=15)
    assert [(x["robot"], x["to"]) for x in events(records, "timeout")] == [("f1", "west")]
    assert {tuple(x["working"]) for x in events(records, "burn")} == {(True, True, False, True)}
    assert events(records, "burn")[0]["remaining"][0] > 30 * 0.8**2 * np.exp(-1)
    ending = records[-1]
    assert (ending["outcome"], ending["lost"], ending["errors"]) == (
        "extinguished",
        ["f1"],
        NO_ERRORS,
    )


def test_twenty_robots_swap_sides_and_crowd_into_one_region(run):
    mapping = two_regions(parameters={"max_steps": 2, "decay_time": 1000})
    mapping["robots"][2:] = [
        {"name": f"f{n}", "kind": "firefighter", "team": ("west", "east")[n % 2]} for n in range(18)
    ]
    moves = iter([lambda team: 1 - team, lambda team: 0 * team])
    is_fighter = (np.arange(32) >= 2) & (np.arange(32) < 20)
    records = run(
        mapping=mapping,
        decide=lambda x: {
            "team": np.where(is_fighter, next(moves)(x["team"]), x["team"]),
            "refused": np.zeros(32, bool),
        },
    )
    assert [records[-1][key] for key in ("transfers", "timeouts", "errors")] == [27, 0, NO_ERRORS]


def raises(error):
    def spoil(poses, first):
        raise error

    return spoil


def signals(number):
    return lambda poses, first: signal.raise_signal(number)


@pytest.mark.parametrize(
    ("spoil", "outcome", "cause", "unseen"),
    [
        (
            lambda poses, first: (poses * [[1], [np.nan], [1], [1]], 0),
            "fault",
            "pose of 's2'",
            ["s2"],
        ),
        (lambda poses, first: (poses, 0.6), "fault", "stale: they are 0.60 s old", ALL),
        (lambda poses, first: (first, 0), "fault", "stale: none has changed", ALL),
        (lambda poses, first: (poses[1:], 0), "fault", "shape (3, 3)", ALL),
        (lambda poses, first: (poses * [[1], [0], [1], [1]], 0), "fault", "is lost: it jumped", []),
        (raises(OSError("no tracker")), "fault", "OSError: no tracker", ALL),
        (raises(KeyboardInterrupt()), "interrupted", "", []),
        *[(signals(x), "interrupted", "", []) for x in (signal.SIGTERM, signal.SIGUSR1)],
    ],
)
def test_a_fault_stops_every_robot_and_keeps_the_log(run, spoil, outcome, cause, unseen):
    sent = []

    class Faulty(Simulator):
        def read(self):
            if len(sent) < 10 or (outcome == "interrupted" and len(sent) > 12):
                self.last = self.poses.copy()
                return super().read()
            return spoil(self.poses.copy(), self.last)

        def send(self, commands):
            sent.append(commands)
            super().send(commands)

    records = run(Faulty)
    assert sent[9].any()
    np.testing.assert_array_equal(sent[-1], np.zeros((4, 2)), strict=True)
    driven = len(events(records, "poses"))
    assert driven <= 10 + 0.5 / 0.033 and not np.any(sent[driven:])
    assert records[-1]["outcome"] == outcome and cause in records[-1].get("cause", "")
    assert (records[-1]["stopped"], records[-1]["may_be_moving"]) == (not unseen, unseen)


def test_stops_go_on_through_a_gap_in_the_radio(run):
    class Coasting(Simulator):
        """From its 30th period, it hears and says nothing for 3 s, and keeps its last speeds."""

        periods = 0

        def read(self):
            return self.poses.copy(), 0.033 * (self.periods - 30) * (30 < self.periods < 120)

        def send(self, commands):
            self.periods += 1
            if not 30 < self.periods < 120:
                in_force.append(commands)
            super().send(in_force[-1])

    in_force = []
    records = run(Coasting)
    assert in_force[29].any() and not in_force[-1].any()
    assert [record["may_be_moving"] for record in events(records, "stopping")] == [ALL]
    assert (records[-1]["outcome"], records[-1]["stopped"]) == ("fault", True)


def test_an_earlier_log_stays_until_the_run_has_ended(run, tmp_path):
    class Witness(Simulator):
        def close(self):
            seen.append((tmp_path / "log").read_text())

    (tmp_path / "log").write_text("earlier")
    seen = []
    assert run(Witness, max_seconds=0.2)[-1]["event"] == "end"
    assert seen == ["earlier"] and [path.name for path in tmp_path.iterdir()] == ["log"]


def test_a_run_ends_within_its_time(run):
    ending = run(max_seconds=2)[-1]
    assert (ending["outcome"], ending["stopped"]) == ("out_of_time", True)
    assert 1.9 < ending["seconds"] < 2


@pytest.mark.parametrize("connect", [Simulator, RobotariumBackend])
def test_back_ends_count_errors_for_one_run_only(connect):
    if connect is RobotariumBackend:
        need_robotarium()

    def errors(start, speed):
        backend = connect(np.array(start, float))
        backend.read()
        backend.send(np.full((2, 2), speed))
        backend.send(np.zeros((2, 2)))  # After a fault, no reading comes first.
        return backend.close()

    assert all(errors([[1.7, 0, 0], [1.7, 0.05, 0]], 0.2).values())
    assert errors([[0, 0, 0], [1, 0, 0]], 0.1) == NO_ERRORS


def test_the_robotarium_simulator_finds_no_errors(run):
    need_robotarium()
    ending = run(RobotariumBackend)[-1]
    assert [ending[key] for key in ("outcome", "transfers", "timeouts", "errors")] == [
        *("extinguished", 2, 0, NO_ERRORS)
    ]


def test_movies(run, loaded, tmp_path):
    need(shutil.which("ffprobe"), "FFmpeg is not on the PATH.")
    records, scenario = run(max_seconds=1.5), hcjax.parse_scenario(two_regions())
    plan = stage("test", scenario)
    for name in ("run.gif", "run.mp4"):
        movie.write_movie(tmp_path / name, scenario, plan, loaded, records)
    count = "ffprobe -v error -count_frames -show_entries stream=nb_read_frames -of csv=p=0"
    frames = int(subprocess.check_output([*count.split(), tmp_path / "run.mp4"]))
    assert Image.open(tmp_path / "run.gif").n_frames == frames == 7


def test_the_movie_has_links_whole_labels_and_the_colours_of_the_stills(
    run, loaded, tmp_path, monkeypatch
):
    text = json.dumps(two_regions(fire={"grid": [[10, 40]]}, position=[3, 0]))
    mapping = json.loads(text.replace("west", "W" * 99))
    scenario = hcjax.parse_scenario(mapping)
    inputs = PlainModel(FIRE, DEFAULT_SIZES[0]).scenario_arrays(scenario)
    records = run(mapping=mapping, max_seconds=0.1, fit=True)
    ready, words = dataclasses.replace(loaded, inputs=inputs), watch_words(monkeypatch)
    plan = stage("test", scenario, fit=True)
    movie.write_movie(tmp_path / "run.gif", scenario, plan, ready, records)
    assert all(inside for _, inside in words)
    # Labels come after the robots, with the caption, so that none is hidden.
    assert [text[:4] for text, _ in words[-3:-1]] == ["WWWW", "east"]
    with Image.open(tmp_path / "run.gif") as gif:
        floor = np.asarray(gif.convert("RGB"), int)[:-60]
    stills = scene_of(idle(scenario)).heat.levels[0].ravel()
    for colour in style.HEAT_RGBA[(255 * stills).astype(int), :3]:
        assert (np.abs(floor - colour).max(axis=-1) < 8).sum() > 2000
    assert (floor[:, floor.shape[1] // 2][60:-30] < 240).any()  # Between the regions.


def test_the_movie_dashes_a_link_while_it_is_closed(loaded, tmp_path):
    link = ["west", "east"]
    events = [{"step": 1, "open": link}, {"step": 2, "close": link}]
    scenario = hcjax.parse_scenario({**two_regions(), "closed": [link], "events": events})
    records = []
    for step in range(3):
        records += [{"event": "work", "step": step, "remaining": [1, 0]}] * bool(step)
        records += [{"event": "end", "seconds": step}]  # Each makes a frame.
    movie.write_movie(tmp_path / "run.gif", scenario, stage("test", scenario), loaded, records)
    with Image.open(tmp_path / "run.gif") as gif:
        frames = np.array([frame.convert("L") for frame in ImageSequence.Iterator(gif)])
    between_the_regions = frames[:, 60:-90, 345:375]
    assert (between_the_regions.min(axis=(1, 2)) < 80).tolist() == [True, False, True]


def test_an_mp4_needs_the_extra_or_ffmpeg_on_the_path(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setitem(sys.modules, "imageio_ffmpeg", None)
    movie.check_encoder(Path("run.gif"))
    with pytest.raises(hcjax.InputError, match=r"ffmpeg on the PATH or, .*\[video\]"):
        movie.check_encoder(Path("run.mp4"))

    (tmp_path / "imageio_ffmpeg.py").write_text("def get_ffmpeg_exe(): return 'ffmpeg'")
    monkeypatch.syspath_prepend(tmp_path)
    del sys.modules["imageio_ffmpeg"]
    movie.check_encoder(Path("run.mp4"))


LAB = """
import sys, jax.monitoring
from hcjax.deploy.simulator import Simulator

class Fleet(Simulator):
    def __init__(self, start):
        super().__init__(start)
        self.compilations = []
        jax.monitoring.register_event_duration_secs_listener(
            lambda event, *_, **__: self.compilations.append(event))

    def close(self):
        heavy = {"flax", "optax", "jraph", "orbax"} & {name.split(".")[0] for name in sys.modules}
        return {"heavy imports": len(heavy), "compilations": len(self.compilations)}
"""


def test_the_client_is_thin_and_compiles_before_anything_moves(tmp_path):
    (tmp_path / "lab.py").write_text(LAB)
    (tmp_path / "two.json").write_text(json.dumps(two_regions()))
    flags = ["two.json", "--policy=gnn-paper", "--backend=lab:Fleet", "--out=run", "--json"]
    done = subprocess.run(
        [sys.executable, "-m", "hcjax.cli.testbed", *flags],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    ending = json.loads(done.stdout)
    assert ending["errors"] == {"heavy imports": 0, "compilations": 0}
    assert ending["steps"] > 0


class Untouchable(Simulator):
    def __init__(self, start):
        pytest.fail("The robots were called up.")


class Deaf(Simulator):
    def send(self, commands):
        raise OSError("no radio")


def crowded():
    mapping = two_regions()
    mapping["robots"] += [{"name": f"x{n}", "kind": "sensor", "team": "east"} for n in range(17)]
    return mapping


@pytest.mark.parametrize(
    ("mapping", "flag", "cause"),
    [
        (crowded(), "--fit", "has 21 robots, but the arena takes at most 20"),
        (two_regions(position=[-1.3, 0]), "--nofit", "'west' spans x = -1.7 to -0.9"),
        (two_regions(position=[-0.6, 0.7]), "--nofit", "'west' spans y = 0.3 to 1.1"),
        (two_regions(position=[-50, 0]), "--fit", "robots need 0.3 m a side"),
        (two_regions(), "--policy=two.json", "not an hcjax export"),
        (two_regions(), "--policy=exact", "cannot be exported"),
        (two_regions(), "--backend=rsp", "Did you mean 'rps'"),
        (two_regions(), "--backend=no_such_lab:Fleet", "No module named 'no_such_lab'"),
        (two_regions(), "--backend=pathlib:Path", "must be a class with read and send and close"),
        (two_regions(), "--timeout=nan", "must be positive"),
        (two_regions(), "--out=.", "already exists"),
        (two_regions(), "--network=gnn", "only for a policy that was trained with your own"),
        (two_regions(parameters={"message_loss": 0.5}), "--nofit", "Pass --team_processes"),
    ],
)
def test_refusals_come_before_anything_moves(
    greedy, tmp_path, monkeypatch, capsys, mapping, flag, cause
):
    monkeypatch.chdir(tmp_path)
    Path("two.json").write_text(json.dumps(mapping))
    flags = [f"--policy={greedy}", f"--backend={__name__}:Untouchable", flag]
    assert testbed.main(["two.json", *flags]) == 2
    assert cause in capsys.readouterr().err
    assert not Path("out").exists()


def test_robots_that_cannot_be_stopped_are_reported(greedy, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(stopping, "GIVE_UP_AFTER", 0.2)
    flags = [f"--policy={greedy}", f"--backend={__name__}:Deaf", f"--out={tmp_path}"]
    assert testbed.main(["example:arena", *flags]) == 1
    errors = capsys.readouterr().err
    assert "OSError: no radio" in errors
    assert "MAY STILL BE MOVING" in errors


def crowd_west(instance):
    return 0 * instance.robots.team


plain_crowd_west = hcjax.host_policy(crowd_west)


@pytest.mark.parametrize("name", ["crowd_west", "plain_crowd_west"])
def test_a_users_policy_drives_robots_under_the_referee(name, tmp_path, capsys):
    (file := tmp_path / "two.json").write_text(json.dumps(two_regions(parameters={"max_steps": 1})))
    flags = [f"--policy={__name__}:{name}", f"--out={tmp_path / 'run'}", "--json"]
    assert testbed.main([str(file), *flags]) == 0
    output, errors = capsys.readouterr()
    assert [json.loads(output)[key] for key in ("transfers", "refused")] == [2, 1]
    assert "kept back" in errors
