"""A floor and robots of the user's own."""

import importlib.util
import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import hcjax
from hcjax.cli import testbed
from hcjax.deploy import time_budget
from hcjax.deploy.lab_files import LabFile, load_lab
from hcjax.deploy.onboard.arena import ROBOTARIUM, Lab, distances
from hcjax.deploy.onboard.loop import Run
from hcjax.deploy.onboard.plan import Model
from hcjax.deploy.onboard.robotarium import parking_places
from hcjax.deploy.onboard.stopping import Stopper
from hcjax.deploy.onboard.watchdog import PoseError, Watchdog
from hcjax.deploy.ros2.poses import in_other_frame, read_pose
from hcjax.deploy.simulator import Simulator
from hcjax.deploy.staging import stage
from hcjax.deploy.time_budget import budget_for

NO_ERRORS = {"collision": 0, "boundary": 0, "actuator": 0}
PLAIN = "format: 1\nfloor: [10, 6]\nperiod: 0.05\nrobot: {radius: 0.17, top_speed: 0.3}\n"
ODOMETRY = "ros2: {pose_type: nav_msgs/msg/Odometry, start: {%s}}"
LAB = Lab(10, 6, 0.05, 0.17, 0.3)


@pytest.fixture
def read(tmp_path):
    def call(text, encoding="utf-8"):
        (tmp_path / "lab.yaml").write_bytes(text.encode(encoding))
        return load_lab(tmp_path / "lab.yaml")

    return call


def test_a_lab_file_is_read_as_a_scenario_is(read):
    typed = 'Floor:\r\n- 10\r\n- "6,0"\r\nPERIOD: 5e-2\r\nrobot: {Radius: .17, top speed: 0.3}\r\n'
    assert read(PLAIN).lab == read(typed, "utf-16").lab == LAB
    more = read(
        f"{PLAIN}most_robots: 7\ntracker: {{noise: 0.005, latency: 0.1}}\n"
        "ros2:\n  command_type: twist stamped\n  pose_topic: /mocap/{robot}\n  names: {a: tb1}\n"
    )
    assert (more.lab, more.most_robots) == (LAB._replace(noise=0.005, latency=0.1), 7)
    wiring = more.wiring
    assert (wiring.command_type, wiring.pose_topic) == ("TwistStamped", "/mocap/{robot}")
    assert (wiring.names, wiring.network) == ({"a": "tb1"}, "loopback")


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("[10, 6]", "[10]", "line 2, floor: must be two lengths"),
        ("[10, 6]", "[10, -6]", r"floor\[1\]: must be positive"),
        ("0.17", "17", "radius: must be at most 10"),
        ("0.17", "1.7", "need 18.5 m a side to pass each other"),
        ("0.05", ".nan", "period: must be a finite number"),
        ("top_speed", "topspeed", "Did you mean 'top_speed'"),
        ("format: 1", "format: 2", "Upgrade hcjax"),
        ("period: 0.05", "", "period: is missing"),
        ("format: 1", "tracker: {latency: 8}", "latency: is over 100 periods"),
        ("format: 1", "ros2: {pose_topic: /pose}", "with {robot} in it"),
        ("format: 1", "ros2: {command_type: Wrench}", "Twist or TwistStamped"),
        ("format: 1", "ros2: {pose_type: Pose}", "PoseStamped or Odometry"),
        ("format: 1", "ros2: {start: {a: [0, 0, 0]}}", "only for `pose_type: Odometry`"),
        ("format: 1", ODOMETRY % "a: [0, 0]", r"start: must give each robot \[x, y, heading"),
        ("format: 1", ODOMETRY % "a: [0, 0, 90]", "Give it in radians"),
        ("format: 1", ODOMETRY % "a: [0, 40, 0]", "puts 'a' off the floor"),
        ("format: 1", ODOMETRY % "a: [1, 1, 0], b: [1, 1.3, 0]", "on top of each other"),
    ],
)
def test_mistakes_in_a_lab_file_are_named(read, old, new, cause):
    with pytest.raises(hcjax.InputError, match=cause):
        read(PLAIN.replace(old, new))


def test_the_simulator_obeys_the_lab():
    simulator = Simulator(np.array([[0.0, 0, 0], [1, 0, np.pi], [4.5, 2, 0]]), LAB)
    for _ in range(30):
        simulator.send(np.array([[0.6, 0], [0.3, 0], [0.3, 0]]))
    np.testing.assert_allclose(simulator.poses[:, 0], [0.45, 0.55, 4.95])
    # At 15 mm a period, the gap falls to 0.34 m in the 22nd, and the last robot touches its wall.
    assert simulator.close() == pytest.approx(
        {"collision": 8.5, "boundary": 8.5, "actuator": 30}, abs=0.5
    )


def test_the_simulators_tracker_is_as_poor_as_the_lab_says():
    late = Simulator(np.zeros((1, 3)), LAB._replace(latency=0.1))
    seen = []
    for _ in range(5):
        seen.append(late.read()[0][0, 0])
        late.send(np.array([[0.2, 0]]))
    np.testing.assert_allclose(seen, [0, 0, 0, 0.01, 0.02])
    noisy = Simulator(np.zeros((2000, 3)), LAB._replace(noise=0.005))
    np.testing.assert_allclose(noisy.read()[0].std(axis=0), [0.005, 0.005, 0.005 / 0.17], rtol=0.1)
    assert not noisy.poses.any()


def two_sides(robots, reach, side):
    teams = [
        {"name": name, "position": [x, 0], "size": [side, side], "fire": {"grid": [[1]]}}
        for name, x in (("west", -reach), ("east", reach))
    ]
    fleet = [
        {
            "name": f"r{n}",
            "kind": "firefighter" if n > 1 else "sensor",
            "team": teams[n % 2]["name"],
        }
        for n in range(robots)
    ]
    return {
        "parameters": {"max_steps": 1},
        "teams": teams,
        "links": [["west", "east"]],
        "robots": fleet,
    }


def swapping(robots):
    """Returns a model that sends every robot to the other side, and its inputs."""
    model = Model(
        decide=lambda x: {"team": 1 - x["team"], "refused": np.zeros(robots, bool)},
        move=lambda x: {"team": x["next_team"]},
        work=lambda x: {},
        status=lambda x: {"remaining": np.ones(2), "worked_on": np.ones(2, bool)},
    )
    team = np.arange(robots) % 2
    inputs = {"team": team, "transit": 0 * team, "robot_valid": team < 2, "weight": np.ones(2)}
    return model, inputs | {"steps_left": np.array(1)}


@pytest.mark.parametrize(
    ("lab", "robots", "reach", "side", "told"),
    [
        (ROBOTARIUM._replace(noise=0.005, latency=0.033), 20, 0.9, 1, False),
        (Lab(12, 8, 0.05, 0.17, 0.3, 0.005, 0.05), 40, 3.2, 4.5, False),
        (Lab(1.2, 0.8, 0.02, 0.018, 0.1), 12, 0.3, 0.4, True),
        (Lab(8, 5, 0.25, 0.1, 2, latency=0.5), 10, 2, 2, True),
        (Lab(10, 6, 0.1, 0.1, 0.5, noise=0.04), 10, 3, 2.5, True),
        (Lab(300, 200, 0.05, 0.06, 0.4), 6, 1, 0.9, True),
        (Lab(14, 2.2, 0.05, 0.17, 0.5), 6, 4, 2, True),
    ],
    ids=["robotarium", "hall", "table", "fast and late", "noisy", "vast", "corridor"],
)
def test_two_crowds_swap_sides_in_any_lab(lab, robots, reach, side, told):
    known = lab if told else lab._replace(noise=0, latency=0)
    scenario = hcjax.parse_scenario(two_sides(robots, reach, side))
    plan = stage("test", scenario, LabFile("the floor", known, robots))
    backend = Simulator(plan.start, lab)
    ending = Run(plan, *swapping(robots), backend, lambda record: None).run()
    assert [ending[key] for key in ("outcome", "transfers", "timeouts", "errors")] == [
        *("out_of_steps", robots, 0, NO_ERRORS)
    ]
    assert (np.sign(backend.poses[:, 0]) == np.where(np.arange(robots) % 2, -1, 1)).all()


def test_time_limits_grow_with_the_floor():
    scenario = hcjax.parse_scenario(two_sides(2, 1, 1))
    wide = LabFile("the floor", ROBOTARIUM._replace(width=9.6, depth=6), 20)
    plans = stage("", scenario), stage("", scenario, wide), stage("", scenario, wide, timeout=7)
    found = [(plan.timeout, plan.max_seconds) for plan in plans]
    np.testing.assert_allclose(found, [(60, 900), (180, 2700), (7, 2700)])


def test_the_watchdog_names_the_robots_whose_poses_are_old():
    with pytest.raises(PoseError, match=r"pose of 'b' is stale: it is 0\.60 s old"):
        Watchdog(LAB, ["a", "b"]).check(np.zeros((2, 3)), np.array([0.05, 0.6]))
    Watchdog(LAB._replace(period=0.5), ["a", "b"]).check(np.zeros((2, 3)), np.array([0.05, 0.6]))


def test_the_watchdog_takes_a_late_pose_but_no_jump():
    watchdog, poses = Watchdog(LAB, ["a", "b"]), np.array([[1.0, 1, 0], [-1, 1, 0]])
    watchdog.check(poses, 0)
    # Half a second at the top speed.
    watchdog.check(poses := poses + np.array([0.15, 0, 3]), 0)
    with pytest.raises(PoseError, match=r"pose of 'b' is lost: it jumped 1\.31 m"):
        watchdog.check(poses * [[1], [0]], 0)


@pytest.mark.parametrize(
    ("quaternion", "pose"),
    [
        ((0, 0, 0.707, 0.707), (1, 2, np.pi / 2)),
        ((0, 0, -0.5, -(0.75**0.5)), (1, 2, np.pi / 3)),
        *[((0, 0, z, 0), [np.nan] * 3) for z in (0, 0.5, 2, np.nan, np.inf)],
    ],
)
def test_a_quaternion_that_is_no_rotation_is_a_lost_pose(quaternion, pose):
    turn = SimpleNamespace(**dict(zip("xyzw", quaternion, strict=True)))
    stamped = SimpleNamespace(
        pose=SimpleNamespace(position=SimpleNamespace(x=1, y=2), orientation=turn)
    )
    for message in (stamped, SimpleNamespace(pose=stamped)):
        np.testing.assert_allclose(read_pose(message), pose)


def test_odometry_is_carried_onto_the_floor():
    # Two metres ahead and one to the left, from a start that faces along y.
    first, now, start = np.array([[5, 5, np.pi], [3, 4, -2.5], [1, -1, np.pi / 2]])
    np.testing.assert_allclose(
        in_other_frame(now, first, start), [0, 1, 1.5 * np.pi - 2.5], atol=1e-12
    )


@pytest.mark.parametrize(
    ("mapping", "more", "flag", "cause"),
    [
        (two_sides(32, 3, 3), "", "--fit", "32 robots, but the floor of lab.yaml takes at most 31"),
        (two_sides(4, 3, 3), "most_robots: 3", "--fit", "takes at most 3. Remove 1"),
        (two_sides(4, 4, 3), "", "--nofit", "the floor of lab.yaml spans -5 to 5 m"),
        (two_sides(4, 1, 0.5), "", "--nofit", "robots need 0.927 m a side"),
        (two_sides(4, 3, 3), "", "--backend=rps", "Drop --lab"),
        (two_sides(4, 3, 3), "", "--lab=labs.yaml", "labs.yaml: no such file"),
        (two_sides(4, 3, 3), "ros2: {names: {r1: 7-up}}", "--backend=ros2", "'/7-up/pose'"),
        (two_sides(4, 3, 3), "ros2: {names: {r1: r2}}", "--backend=ros2", "two uses"),
        (two_sides(4, 3, 3), "ros2: {names: {R1: tb}}", "--backend=ros2", "which has no 'R1'"),
        (two_sides(2, 3, 3), ODOMETRY % "r0: [1, 1, 0]", "--backend=ros2", "heading] for 'r1'"),
        (two_sides(4, 3, 3), "", "--backend=ros2", "cannot import rclpy"),
    ],
)
def test_what_a_lab_cannot_do_is_refused_before_anything_moves(
    tmp_path, monkeypatch, capsys, mapping, more, flag, cause
):
    find = importlib.util.find_spec
    monkeypatch.setattr(importlib.util, "find_spec", lambda x: None if x == "rclpy" else find(x))
    monkeypatch.chdir(tmp_path)
    Path("two.json").write_text(json.dumps(mapping))
    Path("lab.yaml").write_text(PLAIN + more)
    assert testbed.main(["two.json", "--lab=lab.yaml", flag]) == 2
    assert cause in capsys.readouterr().err
    assert not Path("out").exists()


def test_the_robotarium_gets_lanes_to_park_in_and_time_by_the_fleet():
    budgets = []
    for robots in (4, 20):
        plan = stage("test", hcjax.parse_scenario(two_sides(robots, 0.9, 1)))
        places = parking_places(plan.start)
        assert np.sort(distances(places, places))[:, 1].min() > 0.5
        budgets.append(budget := budget_for(plan, *swapping(robots)))
        # Each robot has 1.8 m to drive, at 0.2 m/s or less.
        assert budget.set_up + 9 < budget.set_up + budget.rehearsal < budget.duration <= 900
    assert budgets[0].set_up < budgets[1].set_up


@pytest.mark.parametrize("noise", [0, 0.005])
def test_only_robots_that_are_seen_at_rest_count_as_stopped(noise):
    class Runaway(Simulator):
        def send(self, commands):
            super().send(commands + np.array([[0, 0], [0.1, 0], [0, 1.0], [0, 0]]))

    start = np.array([[0, 0, 0], [0, 1, 0], [0, 2, 0], [0, -1, np.pi]])
    stopper = Stopper(LAB, Runaway(start, LAB._replace(noise=noise)), 4)
    stopper.stop()
    assert stopper.moving.tolist() == [False, True, True, False]


def test_a_bundle_whose_rehearsal_collides_is_refused(monkeypatch):
    plan = stage("test", hcjax.parse_scenario(two_sides(4, 0.9, 1)), max_seconds=1)
    monkeypatch.setattr(time_budget, "parking_places", np.zeros_like)
    with pytest.raises(hcjax.InputError, match="rehearsal had a collision"):
        budget_for(plan, *swapping(4))


def test_a_run_counts_the_set_up_against_its_time():
    plan = stage("test", hcjax.parse_scenario(two_sides(4, 0.9, 1)), max_seconds=100)
    ticks = []
    run = Run(
        plan, *swapping(4), Simulator(plan.start), ticks.append, lambda: 98 + 0.033 * len(ticks)
    )
    ending = run.run()
    assert ending["outcome"] == "out_of_time"
    assert 1.5 < ending["seconds"] < 2
